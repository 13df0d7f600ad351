"""The global solvers on nonlinear programs, held against a grid."""

import itertools
import math
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from expressions import Expressions, value_of


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_no_claim_is_beaten_by_a_grid(solver):
    proven = 0
    for seed in range(20):
        m, whole = pyo.ConcreteModel(), seed % 3 == 0
        m.x = pyo.Var(bounds=(-2, 2))
        m.y = pyo.Var(bounds=(-2, 2), within=pyo.Integers if whole else pyo.Reals)
        made = Expressions(m, [m.x, m.y], np.random.default_rng(seed))
        loss, body = made.new(2), made.new(2)
        m.loss, m.row = pyo.Objective(expr=loss), pyo.Constraint(expr=body <= 1.01)
        best, steps = math.inf, np.linspace(-1.999, 1.9993, 12).tolist()
        for m.x.value, m.y.value in itertools.product(steps, range(-2, 3) if whole else steps):
            if value_of(body) <= 1.01 and value_of(loss) < best:
                best = value_of(loss)
        result = bl.solve(m, solver=solver, time_limit=0.5, gap=1e-4, second_opinion="off")
        assert result.status != "infeasible" or best == math.inf
        assert result.bound is None or result.bound <= best + 1e-4 * (1 + abs(best))
        proven += result.status == "optimal"
    assert proven >= 10


def test_scip_keeps_a_whole_number_inside_a_logarithm_s_domain():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(-2, 2), within=pyo.Integers)
    m.row, m.loss = pyo.Constraint(expr=m.x + m.y <= 1), pyo.Objective(expr=pyo.log(m.y) + m.x)
    result = bl.solve(m, solver="scip", second_opinion="off")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2))


_RIPPLE = """
import pyomo.environ as pyo, bilevel_core as bl
m = pyo.ConcreteModel()
m.x = pyo.Var(range(3), bounds=(-5, 5))
m.loss = pyo.Objective(expr=sum(pyo.sin(m.x[k] * m.x[k - 1] + k) for k in (1, 2)))
print(bl.solve(m, solver="scip").status)
"""


def test_ipopt_prints_no_banner():
    """It would print once in each process."""
    finished = subprocess.run([sys.executable, "-c", _RIPPLE], capture_output=True, text=True)
    assert (finished.stdout, finished.stderr) == ("optimal\n", "")
