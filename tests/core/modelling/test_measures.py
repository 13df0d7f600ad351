"""Sums of risk measures and limits on them, against enumeration and linear programs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse, stats
from scipy.optimize import linprog

import bilevel_core as bl
from oracles import risks
from scenario_cases import ALPHA, bakery, value


@pytest.mark.parametrize("kind", risks.KINDS)
@pytest.mark.parametrize("shape", risks.SHAPES)
@pytest.mark.slow
def test_composed_measures_agree_with_enumeration(shape, kind):
    first = 2 * (risks.KINDS.index(kind) + 3 * risks.SHAPES.index(shape))
    for seed in range(first, first + 2):
        case = risks.random_case(seed, shape, kind)
        best = risks.best_on_grid(case)
        for method in ("scenario-search", "auto"):
            result = bl.solve(risks.model_of(case), method=method, semantics=case.base.semantics)
            assert result.status == ("optimal" if best < np.inf else "infeasible"), seed
            sign = -1 if case.maximised else 1
            assert best == np.inf or sign * result.objective == pytest.approx(best, abs=1e-5), seed


def newsvendor(data=None):
    m = pyo.ConcreteModel()
    m.demand = bl.Random(data=data or bl.Scenarios({"d": [10, 20, 30, 40]})["d"])
    m.stock, m.later = pyo.Var(bounds=(0, 50)), bl.Recourse()
    m.later.short = pyo.Var(within=pyo.NonNegativeReals)
    m.later.cover = pyo.Constraint(expr=m.later.short >= m.demand - m.stock)
    return m, m.stock + 1.2 * m.later.short


@pytest.mark.parametrize("method", ["auto", "scenario-search", "scenario-milp-textbook"])
@pytest.mark.parametrize("form", ["inline", "declared", "nested", "clone"])
def test_mean_plus_cvar_however_it_is_written(form, method):
    """With a stock s, the mean is s + 0.3 Σ (d - s)+ and the tail s + 1.2 (40 - s): 73 at 10."""
    m, cost = newsvendor()
    mean, tail = bl.Expectation(cost), bl.CVaR(cost, alpha=0.75)
    if form in ("declared", "nested"):
        m.mean, m.tail = mean, tail
    m.blend = bl.Expectation(cost + tail) if form == "nested" else pyo.Objective(expr=mean + tail)
    if form == "nested":
        m.mean.deactivate()
    result = bl.solve(m.clone() if form == "clone" else m, method=method)
    assert (result.status, result.objective, result.alpha) == ("optimal", pytest.approx(73), None)


def test_a_measure_stays_one_when_it_is_added_to_in_place():
    m, cost = newsvendor()
    total = bl.CVaR(cost, alpha=0.75)
    total *= 1.0
    total += bl.Expectation(cost)
    m.blend = pyo.Objective(expr=total)
    assert bl.solve(m).objective == pytest.approx(73)
    m.blend.deactivate()
    m.tail = bl.CVaR(cost, alpha=0.75)
    m.tail += 2
    assert bl.solve(m).objective == pytest.approx(42)


def test_a_mean_that_is_minimised_against_its_sense_is_noted():
    m, cost = newsvendor()
    m.aim = pyo.Objective(expr=bl.Expectation(cost, sense=pyo.maximize))
    assert "'aim' keeps an Expectation low" in bl.solve(m).notes[0]


def test_a_heuristic_takes_a_blend():
    m, cost = newsvendor()
    m.blend = pyo.Objective(expr=bl.Expectation(cost) + bl.CVaR(cost, alpha=0.75))
    assert bl.solve(m, method="quasi-gradient").objective == pytest.approx(73, rel=1e-3)


def test_levels_and_weights_are_read_at_each_solve():
    m, _ = newsvendor()
    m.level, m.most = (pyo.Param(initialize=start, mutable=True) for start in (0.75, 0))
    m.served = bl.Chance(level=m.level)
    m.served.enough = pyo.Constraint(expr=m.stock >= m.demand)
    m.tail = pyo.Constraint(expr=bl.CVaR(m.later.short, alpha=m.level) <= m.most)
    m.cost = pyo.Objective(expr=m.stock)
    for m.level.value, m.most.value, stock in ((0.75, 20, 30), (0.5, 20, 20), (0.5, 10, 25)):
        assert bl.solve(m).objective == pytest.approx(stock)
    m.level = 1.5
    with pytest.raises(bl.InputError, match=r"the level of 'served' must be in \(0, 1\], not 1.5"):
        bl.solve(m)


def test_the_option_alpha_sets_the_level_that_it_can_mean():
    m, cost = newsvendor()
    m.blend = pyo.Objective(expr=bl.Expectation(cost) + bl.CVaR(cost, alpha=0.5))
    assert bl.solve(m, alpha=0.75).objective == pytest.approx(73)
    m.blend.expr += 1e-9 * bl.CVaR(cost, alpha=0.25)
    with pytest.raises(bl.InputError, match="alpha cannot tell"):
        bl.solve(m, alpha=0.75)
    with pytest.raises(bl.InputError, match="`criterion` cannot replace"):
        bl.solve(m, criterion="cvar")
    m.blend.expr = bl.Expectation(cost) + bl.CVaR(cost) + 1e-9 * bl.CVaR(cost, alpha=0.25)
    assert bl.solve(m, alpha=0.75).objective == pytest.approx(73)


def test_a_mean_may_be_held_between_two_numbers():
    m, _ = newsvendor()
    m.later.cover.set_value(m.later.short == 40 - m.stock + m.demand)
    m.band = pyo.Constraint(expr=pyo.inequality(30, bl.Expectation(m.later.short), 45))
    m.cost = pyo.Objective(expr=m.stock)
    assert bl.solve(m).objective == pytest.approx(20)
    m.cost.sense = pyo.maximize
    assert bl.solve(m).objective == pytest.approx(35)


def with_emergency_purchases(data, most):
    """A shortage is free but limited, and an emergency purchase costs 1.2."""
    m, _ = newsvendor(data)
    m.later.bought = pyo.Var(within=pyo.NonNegativeReals)
    m.later.cover.set_value(m.later.short + m.later.bought >= m.demand - m.stock)
    m.cost = bl.Expectation(0.4 * m.stock + 1.2 * m.later.bought)
    m.limit = pyo.Constraint(expr=bl.CVaR(m.later.short, alpha=0.5) <= most)
    return m


def by_linear_program(demands, most, stock=(0, 50)):
    """Over the stock and t, then each scenario's purchase, shortage and excess."""
    count, one, eye = len(demands), np.ones((len(demands), 1)), sparse.eye(len(demands))
    cover, excess = [-one, None, -eye, -eye, None], [None, -one, None, eye, -eye]
    matrix = sparse.bmat([cover, excess, [None, [[1]], None, None, 2 * one.T / count]])
    cost = np.concatenate([[0.4, 0], np.full(count, 1.2 / count), np.zeros(2 * count)])
    limits = np.concatenate([-demands, np.zeros(count), [most]])
    return linprog(cost, matrix, limits, bounds=[stock, (None, None)] + [(0, None)] * 3 * count).fun


@pytest.mark.parametrize("method", ["auto", "scenario-search"])
@pytest.mark.parametrize("count", [1, 6, 80])
def test_plans_that_trade_the_objective_against_a_limit(count, method):
    demands = np.random.default_rng(count).uniform(10, 50, count)
    m = with_emergency_purchases(bl.Scenarios({"d": demands})["d"], 4)
    result = bl.solve(m, method=method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(by_linear_program(demands, 4), rel=1e-6)
    given = bl.evaluate(m, {"stock": 5})
    assert given.objective == pytest.approx(by_linear_program(demands, 4, (5, 5)), rel=1e-6)


def test_the_validation_trades_them_too():
    m = with_emergency_purchases(stats.uniform(10, 40), 4)
    result = bl.solve(m, samples=100, validation_samples=1000)
    stock, fresh = result.decision["stock"], result.validation
    true = by_linear_program(np.linspace(10.02, 49.98, 1000), 4, (stock, stock))
    assert fresh["low"] < true < fresh["high"] < fresh["low"] + 0.2 * true
    assert fresh["limits"]["limit"]["value"] == pytest.approx(4)


def test_the_validation_estimates_each_sum():
    m, cost = newsvendor(stats.uniform(10, 30))
    m.blend = pyo.Objective(expr=bl.Expectation(cost) + 2 * bl.Quantile(cost, alpha=0.9))
    m.limit = pyo.Constraint(expr=bl.CVaR(-m.later.short, alpha=0.5, sense=pyo.maximize) >= -10)
    result = bl.solve(m, samples=40, validation_samples=4000, replications=2)
    stock, fresh = result.decision["stock"], result.validation
    shorts = np.maximum(np.linspace(10, 40, 30001) - stock, 0)
    assert fresh["low"] < 3 * stock + 1.2 * (shorts.mean() + 2 * (37 - stock)) < fresh["high"]
    limit = fresh["limits"]["limit"]
    assert limit["low"] < -shorts[15000:].mean() < limit["high"] < limit["low"] + 1
    assert "asked at least -10" in str(result)
    assert fresh["optimum_bound"]["bound"] is None


def test_the_validation_plans_for_a_limit_where_the_objective_does_not_care():
    m, _ = newsvendor(stats.uniform(10, 30))
    m.later.spare = pyo.Var(bounds=(0, 5))
    m.limit = pyo.Constraint(expr=bl.Expectation(m.later.short - m.later.spare) <= 99)
    m.cost = bl.Expectation(m.stock + 0.5 * m.later.short)
    limit = bl.solve(m, samples=20, validation_samples=2000).validation["limits"]["limit"]
    assert limit["low"] < 25 - 5 < limit["high"]


def test_a_decision_that_breaks_a_limit_fails_the_check():
    m, _ = newsvendor()
    m.limit = pyo.Constraint(expr=bl.CVaR(m.later.short, alpha=0.5) <= 10)
    m.cost = pyo.Objective(expr=m.stock)
    assert bl.evaluate(m, {"stock": 25}).verified
    assert "'limit' is violated by 0.001" in bl.evaluate(m, {"stock": 24.999}).reason


@pytest.mark.parametrize(("semantics", "price"), [("optimistic", 6), ("pessimistic", 5)])
def test_a_limit_with_a_follower_in_each_of_many_scenarios(semantics, price):
    needs = np.random.default_rng(0).normal(40, 8, 300).round(2)
    m, floor = bakery(needs), 15 * price
    gain = m.gain.expr
    m.del_component(m.gain)
    m.mean = bl.Expectation(gain, sense=pyo.maximize)
    m.safe = pyo.Constraint(expr=bl.CVaR(gain, alpha=ALPHA, sense=pyo.maximize) >= floor)
    result = bl.solve(m, semantics=semantics)
    gains = [price * np.minimum(baked, needs) - 2 * baked for baked in np.arange(25, 45, 0.002)]
    best = max(gain.mean() for gain in gains if value(gain, "cvar") >= floor)
    assert (result.status, result.method) == ("optimal", "scenario-search")
    assert best - 1e-4 <= result.objective <= best + 0.01


def _in_follower(m, cost):
    m.later.rival = bl.Follower()
    m.later.rival.y = pyo.Var(bounds=(0, 1))
    m.later.rival.cost = pyo.Objective(expr=m.later.rival.y + bl.Expectation(m.demand))
    return bl.Expectation(cost)


def _in_recourse(m, cost):
    m.later.cap = pyo.Constraint(expr=bl.CVaR(cost, alpha=0.5) <= 99)
    return bl.Expectation(cost)


def _bounded_below(m, cost):
    m.floor = pyo.Constraint(expr=bl.CVaR(cost, alpha=0.5) >= 9)
    return bl.Expectation(cost)


REFUSED = {
    "'aim' gains as a CVaR gets worse": lambda m, cost: -bl.CVaR(cost, alpha=0.5),
    "'floor' gains as a CVaR gets worse": _bounded_below,
    "'aim' multiplies an Expectation by a variable": lambda m, cost: m.stock * bl.Expectation(cost),
    "'aim' holds 'later.short' outside its risk": lambda m, cost: cost + bl.Expectation(cost),
    "'aim' takes the abs of a risk measure": lambda m, cost: abs(bl.Expectation(cost)),
    "'later.rival.cost' is a follower's, and holds an Expectation": _in_follower,
    "'later.cap' limits a risk measure": _in_recourse,
    "alpha is missing": lambda m, cost: bl.Expectation(cost) + bl.CVaR(cost),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_composed_is_refused_by_name(message):
    m, cost = newsvendor()
    m.aim = pyo.Objective(expr=REFUSED[message](m, cost))
    with pytest.raises(bl.InputError, match=message):
        bl.solve(m)


def test_a_method_or_a_semantics_that_cannot_take_a_sum_declines():
    m = bakery([30, 40])
    sold, bought = m.day.follower.local, m.day.follower.wholesale
    m.del_component(m.gain)
    m.aim = pyo.Objective(expr=bl.Expectation(-sold) + bl.CVaR(bought, alpha=0.5))
    with pytest.raises(bl.NotApplicable, match="'aim' adds risk measures of different losses"):
        bl.solve(m, semantics="pessimistic")
    with pytest.raises(bl.NotApplicable, match=r"guaranteeing.*sum of risk measures"):
        bl.solve(m, method="guaranteeing")
