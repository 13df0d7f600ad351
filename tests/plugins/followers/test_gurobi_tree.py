"""Gurobi calls back only in a MIP, and a fixed decision may leave none."""

import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from small_models import rival


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
@pytest.mark.parametrize(("weight", "objective"), [(1, -2.5), (-1, -3.5)])
def test_a_tree_without_integers(solver, weight, objective):
    """With a negative weight, the relaxation wants a reply that the follower would not give."""
    m = rival()
    m.loss.set_value(weight * m.rival.y - 2 * m.x)
    result = bl.evaluate(m, {"x": 1.5}, method="branch-and-cut", solver=solver)
    assert (result.status, result.objective) == ("feasible", pytest.approx(objective))
    m.x.fix(1.5)
    m.z = pyo.Var(bounds=(0, 1))
    assert bl.solve(m, method="branch-and-cut", solver=solver).status == "optimal"


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_a_reply_that_breaks_the_leaders_row(solver):
    m = rival()
    m.x.fix(1.5)
    m.z = pyo.Var(bounds=(0, 1))
    m.coupling = pyo.Constraint(expr=m.rival.y >= 1 + m.z)
    assert bl.solve(m, method="branch-and-cut", solver=solver).status == "infeasible"
