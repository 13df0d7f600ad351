"""Unbounded relaxations, continuous links, refusals and stopped searches."""

import logging
import signal

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core._evaluation import check
from bilevel_core.plugin import Context

OPEN = [("value-function", "highs"), ("branch-and-cut", "scip")]


def pair(x_domain, x_bounds, y_bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=x_domain, bounds=x_bounds)
    m.f = bl.Follower()
    m.f.y = pyo.Var(within=pyo.Integers, bounds=y_bounds)
    return m


def covering(x_domain=pyo.Integers, x_bounds=(0, 7), y_bounds=(0, None)):
    """The follower answers y = ceil(x / 2)."""
    m = pair(x_domain, x_bounds, y_bounds)
    m.f.cover = pyo.Constraint(expr=2 * m.f.y >= m.x)
    m.f.cost = pyo.Objective(expr=m.f.y)
    return m


@pytest.mark.parametrize(("method", "solver"), OPEN)
def test_moore_and_bard(method, solver):
    m = pair(pyo.Integers, (0, None), (0, None))
    m.f.rows = pyo.ConstraintList()
    for a, b, limit in ((-25, 20, 30), (1, 2, 10), (2, -1, 15), (-2, -10, -15)):
        m.f.rows.add(a * m.x + b * m.f.y <= limit)
    m.f.cost = pyo.Objective(expr=m.f.y)
    m.loss = pyo.Objective(expr=-m.x - 10 * m.f.y)
    result = bl.solve(m, method=method, solver=solver)
    assert (result.status, result.objective, m.x.value, m.f.y.value) == ("optimal", -22, 2, 2)


def test_an_unbounded_relaxation_of_a_bounded_problem():
    m = covering()
    m.loss = pyo.Objective(expr=m.x - 3 * m.f.y)
    result = bl.solve(m)
    assert (result.status, result.objective, result.method) == ("optimal", -5, "value-function")
    with pytest.raises(bl.NotApplicable, match="unbounded"):
        bl.solve(m, method="branch-and-cut")


def test_an_unbounded_leader():
    m = covering()
    m.free = pyo.Var()
    m.loss = pyo.Objective(expr=m.free - m.f.y)
    assert bl.solve(m, method="value-function").status == "unbounded"


def test_decisions_without_bounds_earn_no_false_proof():
    m = covering(x_bounds=(0, None))
    m.loss = pyo.Objective(expr=m.x - 3 * m.f.y)
    result = bl.solve(m, method="value-function", time_limit=1)
    assert result.status in ("feasible", "unbounded")
    assert result.bound is None


@pytest.mark.parametrize(("method", "solver"), OPEN)
def test_a_follower_that_is_always_unbounded(method, solver):
    m = covering()
    m.f.cost.sense = pyo.maximize
    m.loss = pyo.Objective(expr=m.x + m.f.y)
    assert bl.solve(m, method=method, solver=solver).status == "infeasible"


@pytest.mark.parametrize(("method", "solver"), OPEN)
def test_a_follower_that_is_unbounded_at_some_decisions(method, solver):
    m = pair(pyo.Integers, (0, 5), (1, None))
    m.f.cost = pyo.Objective(expr=(m.x - 2.5) * m.f.y)
    m.cap = pyo.Constraint(expr=m.f.y <= 9)
    m.loss = pyo.Objective(expr=m.x - m.f.y)
    result = bl.solve(m, method=method, solver=solver)
    assert (result.status, result.objective) == ("optimal", 2)


def test_a_continuous_link_with_an_optimum():
    m = covering(pyo.Reals, y_bounds=(0, 9))
    m.loss = pyo.Objective(expr=-m.x - 3 * m.f.y)
    result = bl.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-19))
    with pytest.raises(bl.NotApplicable, match="continuous 'x'"):
        bl.solve(m, method="branch-and-cut")


def test_progress_shows_only_bounds_that_the_result_keeps(monkeypatch):
    bounds = []
    monkeypatch.setattr(Context, "progress", lambda _, best, bound, nodes: bounds.append(bound))
    m = covering(pyo.Reals, y_bounds=(0, 9))
    m.loss = pyo.Objective(expr=m.x - 3 * m.f.y)
    result = bl.solve(m, method="value-function")
    assert bounds == sorted(bounds)
    assert bounds[-1] == pytest.approx(result.bound, abs=1e-8)


def test_a_continuous_link_whose_infimum_is_not_attained():
    m = covering(pyo.Reals, y_bounds=(0, 9))
    m.loss = pyo.Objective(expr=m.x - 3 * m.f.y)  # tends to -6 as x falls to 6
    result = bl.solve(m)
    assert result.status == "feasible"
    assert "ε" in result.reason
    assert result.bound == pytest.approx(-6)
    assert -6 < result.objective < -6 + 1e-4


def test_a_continuous_link_to_a_mixed_follower():
    m = pair(pyo.Reals, (0, 10), (0, 1))
    m.f.bought = pyo.Var(bounds=(0, 20))
    m.f.cover = pyo.Constraint(expr=m.f.bought + 6 * m.f.y >= m.x)
    m.f.cost = pyo.Objective(expr=m.f.bought + 5 * m.f.y)
    m.loss = pyo.Objective(expr=-m.f.bought)  # the follower buys all of x up to 5
    result = bl.solve(m)
    assert result.objective == pytest.approx(-5)
    assert result.bound <= -5 + 1e-6
    assert result.effort["nodes"] < 100


@pytest.mark.parametrize(("method", "solver"), OPEN)
def test_a_continuous_link_that_an_equation_ties_to_a_grid(method, solver):
    m = covering(pyo.Reals, y_bounds=(0, 9))
    m.count = pyo.Var(within=pyo.Integers, bounds=(0, 20))
    m.tie = pyo.Constraint(expr=m.x == 0.3 * m.count + 0.1)
    m.loss = pyo.Objective(expr=m.x - 3 * m.f.y)
    result = bl.solve(m, method=method, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(6.1 - 12))


@pytest.mark.parametrize("method", ["value-function", "branch-and-cut"])
def test_a_product_of_the_followers_variables_is_refused_by_name(method):
    m = covering(y_bounds=(0, 9))
    m.f.cost.expr = m.f.y**2
    m.loss = pyo.Objective(expr=m.x)
    with pytest.raises(bl.NotApplicable, match=r"product of 'f\.y' and 'f\.y'"):
        bl.solve(m, method=method)


@pytest.mark.parametrize(("method", "solver"), OPEN)
def test_an_infeasible_relaxation_without_bounds(method, solver):
    m = covering(x_bounds=(None, None), y_bounds=(None, None))
    m.low = pyo.Constraint(expr=2 * m.f.y <= m.x - 1)
    m.loss = pyo.Objective(expr=m.x)
    assert bl.solve(m, method=method, solver=solver).status == "infeasible"


def test_auto_follows_the_solver():
    m = covering(y_bounds=(0, 9))
    m.loss = pyo.Objective(expr=m.x - 3 * m.f.y)
    assert bl.solve(m).method == "branch-and-cut"
    assert bl.solve(m, solver="highs").method == "value-function"
    with pytest.raises(bl.NotApplicable, match="scip"):
        bl.solve(m, method="branch-and-cut", solver="highs")


def interdiction(count, knapsacks):
    """Invented, and hard: profits, weights and prices are nearly equal."""
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    base = random.integers(500, 1000, count)
    m.x = pyo.Var(range(count), within=pyo.Binary)
    m.f = bl.Follower()
    m.f.y = pyo.Var(range(count), within=pyo.Binary)

    def weighed(variables):
        return sum(int(base[j] + random.integers(9)) * variables[j] for j in variables)

    m.f.link = pyo.Constraint(range(count), rule=lambda f, j: f.y[j] + m.x[j] <= 1)
    m.f.room = pyo.Constraint(range(knapsacks), rule=lambda f, _: weighed(f.y) <= 90 * count)
    m.budget = pyo.Constraint(expr=weighed(m.x) <= 300 * count)
    profit = weighed(m.f.y)
    m.f.gain = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.loss = pyo.Objective(expr=profit)
    return m


@pytest.mark.parametrize(
    ("method", "solver", "knapsacks"), [(*OPEN[0], 1), (*OPEN[1], 1), (*OPEN[1], 2)]
)
def test_a_stopped_search_keeps_its_point_and_bound(method, solver, knapsacks):
    result = bl.solve(interdiction(50, knapsacks), method=method, solver=solver, time_limit=2)
    assert result.status == "feasible"
    assert "time limit" in result.reason
    assert result.bound < result.objective


@pytest.mark.parametrize("solver", ["auto", "scip"])
def test_an_interrupted_tree_keeps_its_bound(caplog, solver):
    """Ctrl-C comes with the first report of progress, so the search is under way."""

    def press(record):
        if "searching" in record.getMessage() and "bound" in record.getMessage():
            signal.raise_signal(signal.SIGINT)

    caplog.set_level(logging.INFO, "bilevel")
    caplog.handler.addFilter(press)
    try:
        result = bl.solve(interdiction(50, 2), solver=solver, time_limit=30)
    finally:
        caplog.handler.removeFilter(press)
    assert "interrupted" in result.reason
    assert result.bound is not None


def test_the_check_gives_up_on_a_follower_that_no_solver_finishes(monkeypatch):
    """Subset sum with real weights: the search has a decision at once, but it cannot be checked."""
    monkeypatch.setattr(check, "_LEAST_GRACE", 0.5)
    weight, price = np.random.default_rng(1).uniform(1, 100, (2, 60))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), within=pyo.Binary)
    m.f = bl.Follower()
    m.f.y = pyo.Var(range(60), within=pyo.Binary)
    packed = sum(weight[j] * m.f.y[j] for j in m.x)
    m.f.link = pyo.Constraint(range(60), rule=lambda f, j: f.y[j] + m.x[j] <= 1)
    m.f.room = pyo.Constraint(expr=packed <= weight.sum() / 5)
    m.f.gain = pyo.Objective(expr=packed, sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=sum(price[j] * m.x[j] for j in m.x) <= price.sum() / 5)
    m.loss = pyo.Objective(expr=packed)
    result = bl.solve(m, time_limit=1)
    assert (result.status, result.objective) == ("unknown", None)
    assert "time limit" in result.reason
