"""Problems on which SCIP, as it is bundled, kills or hangs Python."""

import subprocess
import sys

import pytest

METIS_CORRUPTS_THE_HEAP = """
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
SYMMETRY_WITHOUT_PRESOLVE = """
import pyomo.environ as pyo
import bilevel_core as bl

m = pyo.ConcreteModel()
m.own, m.rivals = pyo.Var(bounds=(0, None)), bl.Follower()
q = m.rivals.q = pyo.Var(range(2), bounds=(0, None))
margin = 12 - q[0] - q[1] - m.own
m.rivals.potential = pyo.Objective(expr=-margin * (q[0] + q[1]) - q[0] * q[1])
m.loss = pyo.Objective(expr=-margin * m.own)
print(round(bl.solve(m, second_opinion="always", time_limit=20).objective, 3) == -12)
"""


@pytest.mark.parametrize(
    "program", [METIS_CORRUPTS_THE_HEAP, SYMMETRY_WITHOUT_PRESOLVE], ids=["metis", "symmetry"]
)
def test_python_survives(program):
    finished = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=120
    )
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "True\n", "")
