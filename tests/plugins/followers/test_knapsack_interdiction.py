"""Knapsack interdiction, against enumeration and against optima known by construction."""

import itertools
import time

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core._planning.context import Context
from bilevel_core.plugin import Engine
from bilevel_plugins.followers.branch_and_cut import knapsacks
from bilevel_plugins.followers.branch_and_cut.knapsacks import rounds, tree

KINDS = ("uncorrelated", "correlated", "subset sum", "nearly subset sum", "twins", "wide", "real")


def data(kind, seed, count=14):
    random = np.random.default_rng([KINDS.index(kind), seed])
    most = {"twins": 4, "wide": 10**7}.get(kind, 60)
    profits, weights, prices = random.integers(1, most, (3, count)).astype(float)
    if kind == "real":
        profits, weights, prices = random.uniform(0, 1, (3, count))
    profits = {
        "correlated": weights + 6,
        "subset sum": weights,
        "nearly subset sum": weights + random.integers(0, 2, count),
    }.get(kind, profits)
    shares = random.uniform([0.2, 0.1], [0.6, 0.35])
    return profits, weights, shares[0] * weights.sum(), prices, shares[1] * prices.sum()


def enumerated(profits, weights, capacity, prices, budget):
    def of_subsets(sizes):
        return (np.arange(2 ** len(sizes))[:, None] >> np.arange(len(sizes)) & 1) @ sizes

    best = np.where(of_subsets(weights) <= capacity, of_subsets(profits), 0)
    for item in range(len(profits)):
        halves = best.reshape(-1, 2, 2**item)
        halves[:, 1] = halves.max(axis=1)
    return best[::-1][of_subsets(prices) <= budget].min()


def model(profits, weights, capacity, prices, budget, keeps=False):
    """With `keeps`, x = 1 leaves an item, and the leader maximises the opposite of the profit."""
    m, items = pyo.ConcreteModel(), range(len(profits))
    m.x = pyo.Var(items, within=pyo.Binary)
    m.f = bl.Follower()
    m.f.y = pyo.Var(items, within=pyo.Binary)
    removed = [1 - m.x[j] if keeps else m.x[j] for j in items]
    m.f.link = pyo.Constraint(items, rule=lambda f, j: f.y[j] <= 1 - removed[j])
    m.f.room = pyo.Constraint(expr=sum(weights[j] * m.f.y[j] for j in items) <= capacity)
    m.budget = pyo.Constraint(expr=sum(prices[j] * removed[j] for j in items) <= budget)
    profit = sum(profits[j] * m.f.y[j] for j in items)
    m.f.gain = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.loss = (
        pyo.Objective(expr=-profit, sense=pyo.maximize) if keeps else pyo.Objective(expr=profit)
    )
    return m


def assert_solved(given, expected, keeps=False):
    result = bl.solve(model(*given, keeps), method="branch-and-cut")
    assert (result.status, result.solver) == ("optimal", "none")
    assert result.objective == pytest.approx(-expected if keeps else expected, rel=2e-6)


@pytest.fixture
def compiled():
    while not tree.ENGINE.is_compiled(np.inf):
        time.sleep(0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_the_interpreted_search_agrees_with_enumeration(kind, monkeypatch):
    monkeypatch.setattr(Engine, "is_compiled", lambda *_: False)
    monkeypatch.setattr(tree, "ENGINE", Engine(print))
    for seed in range(4):
        given = data(kind, seed)
        assert_solved(given, enumerated(*given), keeps=seed % 2 == 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fineness", [(4, 1), (16, 2), (64, 1), (16, 64)])
def test_any_table_is_a_valid_bound(kind, fineness, monkeypatch, compiled):
    """Without good guesses, the tree has to find the optimum through the table."""
    monkeypatch.setattr(rounds._Search, "_ladder", lambda _: [fineness])
    monkeypatch.setattr(rounds, "_GUESSES", 0)
    monkeypatch.setattr(rounds, "_ITEMS_BEYOND_REACH", 1)
    for seed in range(4, 8):
        given = data(kind, seed)
        assert_solved(given, enumerated(*given))


def test_items_that_are_free_weightless_worthless_or_out_of_reach():
    for seed in range(4):
        profits, weights, capacity, prices, budget = given = data("uncorrelated", seed)
        prices[0], weights[1], profits[2], profits[3] = 0, 0, 0, -5
        weights[4], prices[5] = capacity + 1, budget + 1
        assert_solved(given, enumerated(*given))


def test_a_knapsack_that_holds_nothing_or_everything():
    profits, weights, _, prices, budget = data("uncorrelated", 0)
    for capacity, money in itertools.product((0.5, weights.sum()), (0, budget, prices.sum())):
        given = profits, weights, capacity, prices, money
        assert_solved(given, enumerated(*given))


def test_many_items_of_one_weight():
    """The follower takes the 60 richest left, so the leader removes the 90 richest of all."""
    profits = np.random.default_rng(0).permutation(400) + 1.0
    given = profits, np.full(400, 7.0), 425, np.ones(400), 90
    assert_solved(given, np.sort(profits)[::-1][90:150].sum())


def test_a_full_knapsack_is_spoilt_by_removing_every_odd_weight(compiled):
    """Of 30 even weights twice over, enough remain to fill any even room, and any odd room too
    unless the four odd weights go, which takes the whole budget.
    """
    weights = np.array([*range(2, 62, 2), *range(2, 62, 2), 7, 19, 33, 45], float)
    assert_solved((weights, weights, 601, np.ones(64), 4), 600)
    assert_solved((weights, weights, 601, np.ones(64), 3), 601)


@pytest.mark.parametrize("cause", ["time limit", "interrupted"])
def test_a_search_stopped_at_any_moment_keeps_its_point_and_bound(cause, monkeypatch):
    search, stops = rounds.search, 0

    def stopped_after(looks):
        def remaining(_):
            if next(calls) < looks:
                return 1.0
            if cause == "interrupted" and next(calls) == looks + 1:
                raise KeyboardInterrupt
            return 0.0

        def stopping(knapsack, context):
            with monkeypatch.context() as clock:
                clock.setattr(Context, "remaining", property(remaining))
                return search(knapsack, context)

        calls = itertools.count()
        monkeypatch.setattr(knapsacks, "search", stopping)

    given = data("correlated", 1)
    optimum = enumerated(*given)
    for looks in range(0, 90, 6):
        stopped_after(looks)
        result = bl.solve(model(*given), method="branch-and-cut")
        assert result.bound <= optimum <= result.objective
        if result.status != "optimal":
            assert cause in result.reason
            stops += 1
    assert stops > 3


def test_a_search_without_memory_says_so(monkeypatch):
    monkeypatch.setattr(rounds, "_TABLE_CELLS", 20)
    given = data("correlated", 1)
    result = bl.solve(model(*given), method="branch-and-cut")
    assert result.status == "feasible"
    assert "memory limit" in result.reason
    assert result.bound <= enumerated(*given) <= result.objective
