"""Problems at the edge of floating point, each with an answer that is plain by hand."""

import pyomo.environ as pyo
import pytest
from scipy import stats

import bilevel_core as bl
from kkt_cases import assert_proven, model_of
from oracles.continuous import random_case, rescaled
from support import SOLVERS


def test_a_reference_does_not_move_a_followers_variable():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.f = bl.Follower()
    m.f.y = pyo.Var(bounds=(0, 5))
    m.f.floor = pyo.Constraint(expr=m.f.y >= m.x - 1)
    m.f.cost = pyo.Objective(expr=m.f.y)
    m.loss = pyo.Objective(expr=-m.f.y)
    m.alias, m.row, m.block = pyo.Reference(m.f.y), pyo.Reference(m.f.floor), pyo.Reference(m.f)
    result = bl.solve(m)
    assert (result.objective, result.decision) == (-1, {"x": 2, "f.y": 1})


@pytest.mark.parametrize("big", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_users_big_m_does_not_leak(big, solver):
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(bounds=(0, 0.02)), pyo.Var(within=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x <= big * m.b)
    m.loss = pyo.Objective(expr=10 * m.b - 100 * m.x)
    assert not bl.evaluate(m, {"x": 0.0009, "b": 0}, solver=solver).verified
    assert bl.solve(m, solver=solver).objective in (None, pytest.approx(0))


@pytest.mark.parametrize("big", [1e9, 1e10])
def test_a_large_fixed_cost_does_not_hide_a_small_preference(big):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(1, 1))
    m.f = bl.Follower()
    m.f.z, m.f.y = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Integers, bounds=(0, 5))
    m.f.forced = pyo.Constraint(expr=m.f.z >= m.x)
    m.f.cost = pyo.Objective(expr=big * m.f.z + m.f.y)
    m.loss = pyo.Objective(expr=m.x - m.f.y)
    assert bl.solve(m).objective == 1


def test_costs_that_differ_in_the_eighth_digit_are_no_tie():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.f = bl.Follower()
    m.f.y = pyo.Var(range(2), within=pyo.NonNegativeReals)
    m.f.need = pyo.Constraint(expr=m.f.y[0] + m.f.y[1] == 1000 + m.x)
    m.f.cost = pyo.Objective(expr=10_000_000 * m.f.y[0] + 10_000_001 * m.f.y[1])
    m.loss = pyo.Objective(expr=m.x - m.f.y[1])
    assert bl.solve(m).objective == pytest.approx(0)


def test_costs_beyond_precision_are_proven_only_in_rational_arithmetic():
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(2), bounds=(0, 1))
    m.loss = pyo.Objective(expr=1e15 * m.v[0] - m.v[1])
    result = bl.solve(m)
    assert (result.status, result.bound, result.solver) == ("optimal", -1, "rational arithmetic")
    m.loss.expr += m.v[0] * m.v[1]
    result = bl.solve(m)
    assert (result.status, result.bound) == ("feasible", None)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_convex_objective_that_falls_along_a_flat_direction(solver):
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(2))
    m.loss = pyo.Objective(expr=(m.v[0] - m.v[1]) ** 2 - m.v[1])
    assert bl.solve(m, solver=solver).status == "unbounded"


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_a_nonconvex_continuous_objective(solver):
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(2), bounds=(0, 2))
    m.room = pyo.Constraint(expr=m.v[0] + m.v[1] <= 3)
    m.loss = pyo.Objective(expr=-m.v[0] * m.v[1])
    result = bl.solve(m, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2.25, abs=1e-5))


def test_certainty_leaves_out_no_scenario_however_rare():
    m = pyo.ConcreteModel()
    m.d, m.x = bl.Random(data=stats.binom(100, 0.5)), pyo.Var(bounds=(0, 200))
    m.loss = bl.Quantile(m.d + m.x, alpha=1)
    assert bl.solve(m).objective == pytest.approx(100)
    m.loss.expr = m.x
    m.sure = bl.Chance(level=1)
    m.sure.covered = pyo.Constraint(expr=m.x >= m.d)
    assert bl.solve(m).objective == pytest.approx(100)


def test_a_scenario_with_unbounded_recourse_is_a_good_one():
    m = pyo.ConcreteModel()
    m.d, m.x = bl.Random(data=bl.Scenarios({"d": [0, 1, 2, 3]})["d"]), pyo.Var(bounds=(0, 1))
    m.later = bl.Recourse()
    m.later.y = pyo.Var(within=pyo.NonNegativeReals)
    m.later.room = pyo.Constraint(expr=m.d * m.later.y <= 6)
    m.loss = bl.Quantile(m.x - m.later.y, alpha=0.5)
    assert bl.evaluate(m, {"x": 0}).objective == pytest.approx(-6)


def test_an_infeasible_sample_proves_nothing_about_the_distribution():
    m = pyo.ConcreteModel()
    m.d, m.x = bl.Random(data=stats.uniform()), pyo.Var(bounds=(0, 0.91))
    m.safe = bl.Chance(level=0.9)
    m.safe.covered = pyo.Constraint(expr=m.x >= m.d)
    m.loss = pyo.Objective(expr=m.x)
    assert bl.solve(m, samples=30).status == "unknown"
    m.impossible = pyo.Constraint(expr=m.x >= 1)
    assert bl.solve(m, samples=30).status == "infeasible"


def test_a_bounded_follower_with_a_singular_hessian():
    result = bl.solve(model_of(rescaled(random_case(1455), 1455)))
    assert_proven(result, 11)
    assert_proven(bl.solve(model_of(random_case(1455))), 11)


@pytest.mark.parametrize("method", ["auto", "kkt-bigm", "kkt-pao"])
def test_a_huge_bound_is_no_bound(method):
    """The follower takes y = max(0, x - 1), so the leader's best is -3 at x = 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(bounds=(0, 1e30))
    m.rival.cover = pyo.Constraint(expr=(-1e30, m.x - m.rival.y, 1))
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.loss = pyo.Objective(expr=m.rival.y - 2 * m.x)
    assert bl.solve(m, method=method).objective == pytest.approx(-3, abs=1e-12)
