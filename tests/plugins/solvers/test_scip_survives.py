"""SCIP's bundled METIS corrupts the heap on a grid like this one, unless Ipopt is kept from it."""

import subprocess
import sys

PROGRAM = """
import pyomo.environ as pyo
import bilevel_core as bl

side, m = 80, pyo.ConcreteModel()
v = m.v = pyo.Var(range(side), range(side), bounds=(-1, 1))
inner = range(side - 1)
m.rows = pyo.Constraint(
    inner, inner, rule=lambda _, i, j: v[i, j] + 2 * v[i + 1, j] - 1.5 * v[i, j + 1] <= 1
)
products = sum(v[i, i] * v[i, (i + 7) % side] for i in range(side))
m.loss = pyo.Objective(expr=products + sum((i * j % 5 - 2) * v[i, j] for i, j in v))
print(bl.solve(m, time_limit=60).verified)
"""


def test_a_large_nonconvex_problem_neither_kills_nor_hangs_python():
    finished = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=120
    )
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "True\n", "")
