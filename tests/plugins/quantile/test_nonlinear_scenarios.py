"""Nonlinear models with random data, against closed forms on fine grids."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import integrate, stats

import bilevel_core as bl
import nonlinear_scenarios as cases
from bilevel_core.plugin import Discrete
from bilevel_plugins.quantile import quasi_gradient
from bilevel_plugins.shared.scenarios.discrete import representatives
from nonlinear_scenarios import measure

TASTES = np.array([110.0, 150, 190, 250])
MANY_TASTES = np.random.default_rng(0).uniform(100, 260, 200)


def assert_proven(result, optimum):
    assert (result.status, result.verified) == ("optimal", True), result.reason
    assert result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-6)


def use(tastes, prices):
    return np.clip(40 * (tastes / prices - 1), 0, 500)


@pytest.mark.parametrize(
    ("make", "data", "criterion"),
    [
        (cases.fund, [0.02, 0.07], "expectation"),
        (cases.plant, [500, 700, 900, 1150], "cvar"),
        (cases.buyer, [50, 90], "expectation"),
        (cases.well, [0.2, 0.5, 0.9, 1.4], "quantile"),
        (cases.discounter, [10, 25], "expectation"),
    ],
)
def test_a_few_scenarios_are_proven(make, data, criterion):
    case = make(data)
    assert_proven(bl.solve(case.judged(criterion)), case.optimum(measure(criterion)))


@pytest.mark.parametrize(
    ("case", "semantics"),
    [
        (cases.platform([0.001, 0.02, 0.025, 0.03]), "optimistic"),
        (cases.insurer([1e5, 3e5, 2e5, 2e6]), "optimistic"),
        (cases.quota([0.2, 0.9, 0.5, 4], pyo.Reals), "pessimistic"),
        (cases.quota([0.2, 0.9, 0.5, 4], pyo.Integers), "optimistic"),
    ],
)
def test_a_quantile_gives_up_a_scenario_that_no_decision_serves(case, semantics):
    assert case.optimum(measure("expectation")) == np.inf
    result = bl.solve(case.judged("quantile"), semantics=semantics)
    assert_proven(result, case.optimum(measure("quantile")))
    assert np.isinf(result.scenario_frame()["loss"]).sum() == 1


def test_a_scenario_that_is_given_up_does_not_impose_its_followers_domain():
    m, debt = cases.blank([1.0, 50], 0, 20)
    f = m.later.f = bl.Follower()
    f.spent = pyo.Var(bounds=(0, 20))
    f.gain = pyo.Objective(expr=pyo.sqrt(m.x - m.xi) * f.spent - f.spent**2 / 2, sense=pyo.maximize)
    m.aim = bl.Quantile(m.x - 4 * f.spent, alpha=0.5)
    # It spends √(x - ξ), and x - ξ = 4 is best.
    assert_proven(bl.solve(m), debt[0] + 4 - 4 * 2)


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
def test_ties_in_each_scenario(semantics):
    case = cases.twins([1, 2.5], semantics)
    result = bl.solve(case.judged("expectation"), semantics=semantics)
    assert_proven(result, case.optimum(measure("expectation")))


def test_a_pessimist_meets_one_reply_before_the_draw():
    m, rate = cases.blank([1.0, 2, 6], 0.5, 4)
    f = m.f = bl.Follower()
    f.y = pyo.Var(bounds=(-5, 5))
    f.square = pyo.Constraint(expr=f.y**2 == m.x)
    f.cost = pyo.Objective(expr=f.y**2)
    m.loss = pyo.Expression(expr=(m.x - 2) ** 2 + (m.xi - 2) * f.y)
    case = cases.Case(m, lambda x: (x - 2) ** 2 + (rate - 2) * np.sqrt(x))
    result = bl.solve(case.judged("expectation"), semantics="pessimistic")
    assert_proven(result, case.optimum(measure("expectation")))


def with_chance_on_use(tastes):
    """Its logarithm is undefined where the consumer buys nothing, which only misses the chance."""
    case = cases.retailer(tastes)
    m, losses = case.judged("expectation"), case.losses
    m.later.served = bl.Chance(level=0.75)
    m.later.served.use = pyo.Constraint(expr=pyo.log(m.later.consumer.use) >= np.log(60))

    def allowed(x):
        return np.where((use(tastes, x) >= 60).mean(1, keepdims=True) >= 0.75, losses(x), np.inf)

    return m, replace(case, losses=allowed).optimum(measure("expectation"))


def with_limit_on_use(tastes):
    case = cases.retailer(tastes)
    m, losses = case.judged("expectation"), case.losses
    m.strain = pyo.Constraint(expr=bl.CVaR(pyo.exp(m.later.consumer.use / 50), alpha=0.75) <= 2.5)

    def allowed(x):
        strain = measure("cvar")(np.exp(use(tastes, x) / 50))
        return np.where(strain[:, None] <= 2.5, losses(x), np.inf)

    return m, replace(case, losses=allowed).optimum(measure("expectation"))


def with_chance_on_data(tastes):
    case = cases.retailer(tastes)
    m, losses = case.judged("expectation"), case.losses
    m.cheap = bl.Chance(level=0.5)
    m.cheap.margin = pyo.Constraint(expr=pyo.sqrt(m.xi - 2 * m.x) >= 7)

    def allowed(x):
        return np.where((tastes - 2 * x >= 49).mean(1, keepdims=True) >= 0.5, losses(x), np.inf)

    return m, replace(case, losses=allowed).optimum(measure("expectation"))


@pytest.mark.parametrize("make", [with_chance_on_use, with_limit_on_use, with_chance_on_data])
def test_chances_and_limits_are_proven(make):
    m, optimum = make(np.array([40.0, 150, 190, 250]))
    assert_proven(bl.solve(m), optimum)


def test_quasi_gradient_keeps_to_a_limit_on_many_scenarios():
    m, optimum = with_limit_on_use(MANY_TASTES[:60])
    result = bl.solve(m, method="quasi-gradient")
    assert (result.status, result.bound) == ("feasible", None)
    assert optimum - 1e-6 <= result.objective <= optimum + 1e-3 * abs(optimum)


def test_quasi_gradient_keeps_to_a_linear_chance_constraint():
    m, demand = cases.blank(np.arange(1.0, 21), 0, 30)
    m.served = bl.Chance(level=0.8)
    m.served.all = pyo.Constraint(expr=m.x >= m.xi)
    m.cost = pyo.Objective(expr=m.x)
    assert demand[15] <= bl.solve(m, method="quasi-gradient").objective < demand[15] + 0.01


def test_quasi_gradient_reports_all_the_scenarios_after_searching_on_a_few(monkeypatch):
    brief = replace(quasi_gradient._ONE_BY_ONE, starts=0, steps=1, batch=4, polishes=2)
    monkeypatch.setattr(quasi_gradient, "_ONE_BY_ONE", brief)
    case = cases.well(np.linspace(0.1, 1.5, 7) ** 2)
    result = bl.solve(case.judged("expectation"), method="quasi-gradient")
    assert result.objective == pytest.approx(case.losses(result.decision["x"]).mean())
    assert result.objective < case.losses(np.array([[0.0], [1.5], [3.0]])).mean(axis=1).min()


def test_stand_ins_keep_the_extremes_and_the_mean():
    data = np.random.default_rng(1).lognormal(size=(500, 1))
    few = representatives(Discrete.equally_likely(data), 24)
    assert (len(few), few.values.min(), few.values.max()) == (24, data.min(), data.max())
    assert few.probabilities @ few.values[:, 0] == pytest.approx(data.mean(), rel=0.02)


def test_auto_proves_a_whole_price_on_many_scenarios():
    case = cases.retailer(MANY_TASTES[:40])
    m = case.judged("quantile")
    m.x.domain, m.x.bounds = pyo.Integers, (60, 90)
    result = bl.solve(m)
    assert result.method == "search-and-prove"
    assert_proven(result, measure("quantile")(case.losses(np.arange(60.0, 91)[:, None])).min())


def test_auto_proves_what_it_searched_for():
    case = cases.insurer(np.linspace(1e5, 4e5, 8))
    result = bl.solve(case.judged("quantile"))
    assert result.method == "search-and-prove"
    assert_proven(result, case.optimum(measure("quantile")))
    assert bl.solve(cases.insurer(np.linspace(1e5, 2e6, 8)).judged("cvar")).status == "infeasible"


def test_a_monotone_loss_needs_one_scenario():
    m = cases.plant(stats.uniform(400, 800)).model
    m.aim = bl.Quantile(m.loss, alpha=0.75, nondecreasing_in=m.xi)
    result = bl.solve(m)
    assert (result.method, result.basis) == ("monotone", "exact")
    assert_proven(result, cases.plant([1000.0]).optimum(measure("expectation")))


def test_a_convex_follower_is_validated_on_thousands_of_draws():
    m = cases.retailer(stats.uniform(50, 200)).judged("expectation")
    validation = bl.evaluate(m, {"x": 80}, samples=5).validation
    mean = integrate.quad(lambda taste: (35 - 80) * use(taste, 80) / 200, 50, 250, points=[80])[0]
    assert validation["samples"] == 10_000
    assert validation["low"] < mean < validation["high"] < 0.97 * mean


def test_an_undefined_function_is_named():
    result = bl.evaluate(cases.insurer([5.0, 30]).judged("expectation"), {"x": 10})
    assert result.status == "infeasible"
    assert "xi = 30, 'log[1] in aim' is undefined" in result.reason


@pytest.mark.parametrize("make", [cases.retailer, cases.fund, cases.well])
def test_scenario_search_declines(make):
    with pytest.raises(bl.NotApplicable, match="nonlinear"):
        bl.solve(make(TASTES).judged("quantile"), method="scenario-search")
