"""Interdiction games against enumeration of both players' choices."""

import itertools
import time
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_plugins.followers.branch_and_cut.interdiction import search
from bilevel_plugins.followers.branch_and_cut.interdiction.engine import ENGINE

KINDS = (
    *("knapsacks", "real", "fees", "units", "continuous", "shared", "alike", "roomy"),
    *("fire", "assignment", "signs"),
)


@dataclass
class Game:
    """Move k holds the items in row k of `blocks` at 0. The last item may be continuous."""

    profits: np.ndarray
    weights: np.ndarray
    capacity: np.ndarray
    upper: np.ndarray
    blocks: np.ndarray
    prices: np.ndarray
    budget: np.ndarray
    fees: np.ndarray
    slides: bool = False


def random_game(kind, seed, count=8):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    count -= 2 * (kind in ("units", "continuous", "fire"))
    top = 4 if kind == "alike" else 30
    profits, upper, blocks = random.integers(0, top, count) * 1.0, np.ones(count), np.eye(count)
    profits[0] += 1
    weights = random.integers(0, top, (random.integers(2, 4), count)) * 1.0
    if kind == "real":
        profits, weights = profits * random.random(count), weights * random.random(weights.shape)
    if kind in ("units", "continuous"):
        upper = random.integers(1, 4, count) * 1.0
    if kind == "shared":
        blocks = random.random((count - 1, count)) < 0.2
    if kind == "signs":
        profits, weights = profits - 10.5, weights - 10
    capacity = np.round(weights @ upper * random.uniform(0.2, 0.9 if kind == "roomy" else 0.5), 1)
    if kind == "fire":
        edges = [pair for pair in itertools.combinations(range(count), 2) if random.random() < 0.35]
        weights = np.zeros((2 * len(edges) + 1, 2 * count))
        for row, (one, other) in enumerate(edges + [edge[::-1] for edge in edges]):
            weights[row, [one, other, count + one]] = 1, -1, -1
        weights[-1, count:], capacity = 1, np.append(np.zeros(2 * len(edges)), 1 + seed % 2)
        profits, upper = np.append(profits, np.zeros(count)), np.ones(2 * count)
        blocks = np.eye(count, 2 * count)
    if kind == "assignment":
        once = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
        weights, capacity = np.vstack([once, -once]), np.repeat([1.0, -1.0], 6)
        profits, upper, blocks = -random.integers(1, 30, 9) * 1.0, np.ones(9), np.eye(9)
    moves = len(blocks)
    prices = random.integers(0, top, (random.integers(1, 3), moves)) - 8.0 * (kind == "signs")
    budget = np.floor(prices.sum(axis=1) * random.uniform(0.2, 0.7 if kind == "roomy" else 0.45))
    fees = random.integers(-3, 12, moves) * (kind == "fees" or seed % 4 == 3)
    slides = kind == "continuous"
    return Game(profits, weights, capacity, upper, blocks > 0, prices, budget, fees, slides)


def enumerated(game):
    replies = np.array(list(itertools.product(*(range(int(most) + 1) for most in game.upper))))
    room = game.capacity - replies @ game.weights.T
    replies, room = (each[(room >= -1e-9).all(axis=1)] for each in (replies * 1.0, room))
    if game.slides:
        uses = game.weights[:, -1] > 0
        more = (room[:, uses] / game.weights[uses, -1]).min(axis=1, initial=np.inf)
        filled = replies.copy()
        filled[:, -1] = np.minimum(replies[:, -1] + more, game.upper[-1])
        replies = np.vstack([replies, filled])
    best, profits = np.inf, replies @ game.profits
    for moves in map(np.array, itertools.product((False, True), repeat=len(game.fees))):
        if (game.prices @ moves <= game.budget).all():
            left = ~replies[:, game.blocks[moves].any(axis=0)].any(axis=1)
            if left.any():
                best = min(best, game.fees @ moves + profits[left].max())
    return best


def model_of(game, flip=False):
    """With `flip`, a 1 keeps items open, and the leader maximises 7 less its loss."""
    m = pyo.ConcreteModel()
    m.f = f = bl.Follower()
    f.y = pyo.Var(
        range(len(game.upper)), within=pyo.Integers, bounds=lambda _, j: (0, game.upper[j])
    )
    if game.slides:
        f.y[len(game.upper) - 1].domain = pyo.Reals
    m.x = pyo.Var(range(len(game.fees)), within=pyo.Binary)
    x, y = [1 - each if flip else each for each in m.x.values()], list(f.y.values())

    def dot(numbers, variables):
        return sum(float(a) * variable for a, variable in zip(numbers, variables, strict=True))

    m.limits, f.limits = pyo.ConstraintList(), pyo.ConstraintList()
    for owner, rows, limits, variables in (
        (m, game.prices, game.budget, x),
        (f, game.weights, game.capacity, y),
    ):
        for row, limit in zip(rows, limits, strict=True):
            owner.limits.add(dot(row, variables) <= limit)
    for move, item in zip(*np.nonzero(game.blocks), strict=True):
        f.limits.add(y[item] <= float(game.upper[item]) * (1 - x[move]))
    f.gain = pyo.Objective(expr=dot(3 * game.profits, y), sense=pyo.maximize)
    loss = dot(game.profits, y) + dot(game.fees, x)
    m.loss = pyo.Objective(expr=7 - loss, sense=pyo.maximize) if flip else pyo.Objective(expr=loss)
    return m


def assert_agrees(game, flip, **options):
    result, best = (
        bl.solve(model_of(game, flip), method="branch-and-cut", **options),
        enumerated(game),
    )
    if best == np.inf:
        assert result.status == "infeasible"
    else:
        assert result.status == "optimal"
        assert result.objective == pytest.approx(7 - best if flip else best, abs=1e-4)
    return result


@pytest.fixture
def without_the_general_tree(monkeypatch):
    monkeypatch.setattr(search, "_FEW_MOVES", 0)


@pytest.fixture(params=["interpreted", "compiled"])
def kernel(request, monkeypatch, without_the_general_tree):
    if request.param == "interpreted":
        monkeypatch.setattr(ENGINE, "_compiled", None)
        monkeypatch.setattr(ENGINE, "_load", lambda: None)
        return range(2)
    while not ENGINE.is_compiled(np.inf):
        time.sleep(0.2)
    return range(2, 10)


@pytest.mark.parametrize("kind", KINDS)
def test_random_games(kind, kernel, monkeypatch):
    for seed in kernel:
        # Games this small would end before the heuristics and the second tree begin.
        monkeypatch.setattr(search, "_HEAD_START", 200 if seed % 3 else 0)
        assert assert_agrees(random_game(kind, seed), flip=seed % 2 == 1).solver == "none", seed


def test_a_small_game_may_be_settled_by_the_general_tree(monkeypatch):
    monkeypatch.setattr(ENGINE, "is_compiled", lambda expected_seconds=0.0: False)
    for seconds in (60.0, 1e-3):
        monkeypatch.setattr(search, "_TURN_SECONDS", seconds)
        assert_agrees(random_game("knapsacks", 0), flip=False)


def test_a_named_solver_holds_the_tree():
    assert assert_agrees(random_game("fire", 0), flip=False, solver="scip").solver == "scip"


def test_a_leader_with_no_decision(without_the_general_tree):
    game = random_game("knapsacks", 0)
    game.prices, game.budget = np.array([[2.0] * 8, [-2.0] * 8]), np.array([5.0, -5.0])
    assert enumerated(game) == np.inf
    assert_agrees(game, flip=False)


def test_objectives_that_are_not_opposite_are_no_game(without_the_general_tree):
    m = model_of(random_game("knapsacks", 0))
    m.loss.expr += m.f.y[0]
    assert bl.solve(m, method="branch-and-cut").solver == "scip"


@pytest.mark.parametrize("kind", ["knapsacks", "fees", "fire"])
@pytest.mark.parametrize("stop", [KeyboardInterrupt(), TimeoutError()], ids=repr)
def test_a_stopped_search_has_a_valid_bound(kind, stop, without_the_general_tree, monkeypatch):
    game, advance = random_game(kind, 1), search.Tree.advance
    monkeypatch.setattr(search, "_HEAD_START", 0)
    for calls in (3, 20, 60):
        left = iter(range(calls))

        def advance_a_little(tree, most_work, left=left):
            if next(left, None) is None:
                raise stop
            return advance(tree, min(most_work, 3))

        monkeypatch.setattr(search.Tree, "advance", advance_a_little)
        result = bl.solve(model_of(game), method="branch-and-cut")
        assert result.bound <= enumerated(game) + 1e-6
        assert result.objective is None or result.objective >= enumerated(game) - 1e-6


def test_an_item_that_never_fits_does_not_loosen_its_row():
    """The first item fills the row, so the third does not fit beside it, however light it is."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), within=pyo.Binary)
    m.f = bl.Follower()
    y = m.f.y = pyo.Var(range(4), within=pyo.Binary)
    m.f.link = pyo.Constraint(range(4), rule=lambda _, j: y[j] + m.x[j] <= 1)
    m.f.room = pyo.Constraint(expr=7000 * y[0] + 6e8 * y[1] + 2e-6 * y[2] <= 7000)
    m.f.count = pyo.Constraint(expr=sum(y.values()) <= 3)
    profit = 5 * y[0] + 9 * y[1] + 4 * y[2] + 3 * y[3]
    m.f.gain = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=2 * m.x[0] + m.x[1] + 2 * m.x[2] + m.x[3] <= 1)
    m.loss = pyo.Objective(expr=profit)
    result = bl.solve(m, method="branch-and-cut", time_limit=4)
    assert result.bound == pytest.approx(5)
