"""scenario-search against enumeration and against formulas."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import bilevel_core as bl
from bilevel_core._parallel import workers
from bilevel_core.plugin import Bounds, SecondStage
from oracles import scenarios as oracle
from scenario_cases import ALPHA, bakery, best_of_bakery, roads, start, tolls, value

CRITERIA = ["quantile", "cvar", "expectation"]
NEEDS = np.random.default_rng(0).normal(40, 8, 200).round(2)


def solved(case, method="scenario-search", **options):
    settings = {"semantics": case.semantics, "criterion": case.criterion}
    return bl.solve(oracle.model_of(case), method=method, **settings, **options)


@pytest.mark.parametrize("extra", oracle.EXTRAS)
@pytest.mark.parametrize("kind", oracle.KINDS)
def test_a_whole_leader_agrees_with_enumeration(kind, extra):
    first = 3 * (oracle.KINDS.index(kind) + 4 * oracle.EXTRAS.index(extra))
    for seed in range(first, first + 3):
        case = oracle.random_case(seed, kind, extra)
        best, result = oracle.best_on_grid(case), solved(case)
        assert result.status == ("optimal" if best < np.inf else "infeasible"), seed
        assert best == np.inf or result.objective == pytest.approx(best, abs=1e-5), seed


@pytest.mark.parametrize("seed", range(208, 236))
@pytest.mark.slow
def test_a_continuous_leader_does_at_least_as_well_as_a_grid(seed):
    case = oracle.random_case(seed, whole_leader=False)
    result = solved(case)
    assert result.status in ("optimal", "infeasible")
    assert oracle.fault(case, result, oracle.best_on_grid(case, 2)) is None


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(("semantics", "price"), [("optimistic", 6), ("pessimistic", 5)])
def test_auto_solves_the_bakery_to_the_default_gap(semantics, price, criterion):
    result = bl.solve(bakery(NEEDS), semantics=semantics, criterion=criterion)
    assert (result.status, result.method) == ("optimal", "scenario-search")
    assert result.objective == pytest.approx(best_of_bakery(NEEDS, criterion, price), rel=1e-6)
    assert result.decision["price"] == price


def test_a_pessimist_stays_just_short_of_a_continuous_price():
    result = bl.solve(bakery(NEEDS, whole_price=False), semantics="pessimistic", gap=1e-5)
    assert result.status == "optimal"
    assert 6 - 1e-4 < result.decision["price"] < 6
    assert result.objective < best_of_bakery(NEEDS, "quantile") <= result.bound + 1e-9


def test_a_decision_without_an_upper_bound_is_bounded_by_its_cost():
    result = bl.solve(bakery(NEEDS, most=None))
    assert (result.status, result.method) == ("optimal", "scenario-search")
    assert result.objective == pytest.approx(best_of_bakery(NEEDS, "quantile"))


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("family", ["tolls", "tolled roads", "blocked roads"])
def test_many_scenarios_agree_with_a_formula(family, criterion):
    model, gains, candidates = tolls(200) if family == "tolls" else roads(200, "blocked" in family)
    best = max(value(gains(x), criterion) for x in candidates)
    result = bl.solve(model, criterion=criterion, gap=1e-4)
    assert (result.status, result.method) == ("optimal", "scenario-search")
    assert result.bound >= best - 1e-9
    assert result.objective == pytest.approx(best, rel=1e-4)
    reached = value(gains(np.array(list(result.decision.values()))), criterion)
    assert result.objective == pytest.approx(reached)


def test_a_sample_is_solved_and_validated():
    model = bakery([1])
    model.del_component(model.gain)
    model.need = bl.Random(data=stats.norm(40, 8), bounds=(0, 100))
    cafe = model.day.follower
    cafe.need.set_value(cafe.local + cafe.wholesale == model.need)
    model.gain = bl.Quantile(model.price * cafe.local - 2 * model.baked, alpha=ALPHA, sense=-1)
    result = bl.solve(model)
    baked, fresh = result.decision["baked"], result.validation
    assert (result.status, result.basis, fresh["samples"]) == ("optimal", "sample", 10_000)
    assert baked == pytest.approx(stats.norm(40, 8).ppf(1 - ALPHA), rel=0.03)
    true = 6 * min(baked, stats.norm(40, 8).ppf(1 - ALPHA)) - 2 * baked
    assert fresh["objective"] == pytest.approx(true, rel=0.02)


def test_a_follower_whose_matrix_the_leader_moves_is_left_to_a_solver():
    """The follower makes need / efficiency, which is 1 to 3."""
    needs = np.arange(1.0, 16)
    m, need, plant = start(needs[:, None])
    m.efficiency, plant.fuel = pyo.Var(bounds=(1, 3)), pyo.Var(bounds=(0, 20))
    plant.enough = pyo.Constraint(expr=m.efficiency * plant.fuel >= need[0])
    plant.cost = pyo.Objective(expr=plant.fuel)
    m.loss = bl.Quantile(plant.fuel + 3 * m.efficiency, alpha=ALPHA)
    result = bl.solve(m, method="scenario-search", gap=1e-3)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(2 * np.sqrt(3 * 12), rel=1e-3)


def one_buyer(worth, most):
    m, drawn, buyer = start(worth[:, None])
    m.price, buyer.buys = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(0, 1))
    buyer.cost = pyo.Objective(expr=(m.price - drawn[0]) * buyer.buys)
    m.gain = bl.Quantile(m.price * buyer.buys, alpha=0.9, sense=pyo.maximize)
    return m


def test_the_gap_of_a_small_objective_is_not_taken_from_one():
    worth = 1e-4 * np.linspace(3.5, 9, 100)
    result = bl.solve(one_buyer(worth, 1e-3), gap=0.01)
    assert (result.status, result.method) == ("optimal", "scenario-search")
    assert result.objective == pytest.approx(worth[10], rel=0.025)


def test_a_variable_that_keeps_the_bound_open_is_named():
    result = bl.solve(one_buyer(np.linspace(3.5, 9, 100), None), gap=0.01)
    assert (result.status, result.bound) == ("feasible", None)
    assert "give bounds to 'price'" in result.reason


def test_a_large_follower_is_left_to_a_solver():
    """Goods pass along a chain of 1,200 links, unless they are dearer than the other's 3.5."""
    m, need, buyer = start(np.linspace(1, 2, 15)[:, None])
    m.price, each = pyo.Var(within=pyo.Integers, bounds=(2, 4)), range(1200)
    buyer.passed, buyer.other = pyo.Var(each, bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    buyer.chain = pyo.Constraint(each[1:], rule=lambda f, k: f.passed[k] == f.passed[k - 1])
    buyer.need = pyo.Constraint(expr=buyer.passed[0] + buyer.other == need[0])
    buyer.cost = pyo.Objective(expr=m.price * buyer.passed[each[-1]] + 3.5 * buyer.other)
    m.gain = bl.Expectation(m.price * buyer.passed[0], sense=pyo.maximize)
    result = bl.solve(m, method="scenario-search")
    assert (result.status, result.objective) == ("optimal", pytest.approx(3 * 1.5))


def test_a_pessimist_leaves_a_tie_further_than_the_check_needs():
    case = oracle.random_case(2206, whole_leader=False)
    assert solved(case).objective <= oracle.best_on_grid(case, 2)


def test_a_first_stage_too_large_to_close_gives_a_decision_and_a_true_bound():
    """Twelve markets that share nothing, so that the optimum is a sum of their own."""
    worth = np.random.default_rng(1).uniform(2, 9, (200, 12)).round(2)
    m, drawn, buyer = start(worth)
    m.price, buyer.buys = pyo.Var(range(12), bounds=(0, 10)), pyo.Var(range(12), bounds=(0, 1))
    buyer.cost = pyo.Objective(expr=sum((m.price[k] - drawn[k]) * buyer.buys[k] for k in range(12)))
    m.gain = bl.Expectation(sum(m.price[k] * buyer.buys[k] for k in range(12)), sense=-1)
    best = sum(max(price * (own >= price).mean() for price in own) for own in worth.T)
    result = bl.solve(m, gap=0.8)
    assert 0.95 * best <= result.objective <= best <= result.bound


@pytest.mark.parametrize("criterion", CRITERIA)
def test_two_threads_give_the_same_answer(monkeypatch, criterion):
    """The other process is waited for, so that it does take part."""
    shared, has_help = [], workers.Workers._has_help

    def waiting(self):
        if self._threads > 1:
            shared.append([ready.result() for ready in self._helpers[2]])
        return has_help(self)

    alone = bl.solve(tolls(400)[0], criterion=criterion, gap=1e-3)
    monkeypatch.setattr(workers, "_SECONDS_BEFORE_HELP", 0)
    monkeypatch.setattr(workers.Workers, "_has_help", waiting)
    together = bl.solve(tolls(400)[0], criterion=criterion, gap=1e-3, threads=2)
    assert shared
    assert (together.decision, together.bound) == (alone.decision, alone.bound)
    assert (together.objective, together.effort["nodes"]) == (
        alone.objective,
        alone.effort["nodes"],
    )


class Bakery(SecondStage):
    """The least that a model must give."""

    def __init__(self, problem):
        self.needs = problem.scenarios.values[:, 0]

    def bounds(self, lower, upper, scenarios, goal):
        price = min(upper[0], 6) * (lower[0] <= 6)
        least = 2 * lower[1] - price * np.minimum(upper[1], self.needs[scenarios])
        return Bounds(least, least)


class Evaluator:
    second_stage = Bakery

    def __call__(self, decision, data, semantics):
        raise AssertionError("a table needs no validation")


@pytest.mark.parametrize(
    ("criterion", "declare"),
    [("quantile", bl.Quantile), ("cvar", bl.CVaR), ("expectation", bl.Expectation)],
)
def test_any_model_may_bring_its_own_second_stage(monkeypatch, criterion, declare):
    model, calls, bounds = bakery(NEEDS), itertools.count(), Bakery.bounds
    gain = model.gain.expr
    model.del_component(model.gain)
    model.gain = declare(gain, sense=pyo.maximize, evaluator=Evaluator())
    monkeypatch.setattr(Bakery, "bounds", lambda *arguments: (next(calls), bounds(*arguments))[1])
    result = bl.solve(model, alpha=ALPHA, gap=1e-3)
    assert (result.status, result.method) == ("optimal", "scenario-search")
    assert result.objective == pytest.approx(best_of_bakery(NEEDS, criterion), rel=1e-3)
    assert next(calls) > 10
