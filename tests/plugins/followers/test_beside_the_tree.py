"""The searches that run beside the tree, each alone, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_plugins.followers.branch_and_cut import (
    directions,
    scip_bases,
    scip_tree,
    sharing,
    turns,
)
from bilevel_plugins.followers.branch_and_cut.diagram import Diagram, Side
from bilevel_plugins.followers.branch_and_cut.moves import Moves
from bilevel_plugins.followers.branch_and_cut.neighbourhoods import Neighbourhoods
from bilevel_plugins.followers.branch_and_cut.rounds import Bounding, Rounds
from bilevel_plugins.followers.branch_and_cut.separation import Separator
from oracles.integer import Game, Level, grid, optimum, random_game
from plugins.followers.test_integer_enumeration import assert_agrees, expected, model_of

PURE = ("general", "binary", "equality", "several", "decimal", "opposed", "packing")


def searched(monkeypatch, game, search):
    """`search(separator)` takes the tree's place and returns a bound. Gives that and the result."""
    bounds = []

    def in_place_of_the_tree(hierarchy, settings):
        separator = Separator(hierarchy, covers=False)
        bounds.append(search(separator))
        stopped = None if separator.incumbent.closes(bounds[-1]) else "time limit"
        return separator.candidates.solution(bounds[-1], stopped, 0)

    monkeypatch.setattr(scip_tree, "search", in_place_of_the_tree)
    result = bl.solve(model_of(game), method="branch-and-cut")
    return bounds[0] if bounds else None, result


def until_stuck(search, separator):
    while not search.is_stuck and not separator.incumbent.closes(search.bound):
        search.work()
    return search.bound


def by_rounds(separator):
    return until_stuck(Bounding(Rounds(separator), 60.0), separator)


def by_diagrams(separator):
    return until_stuck(sharing.sharing_of(separator), separator)


def shared_rows(seed):
    """Two or three rows with both signs, ties in the follower's cost, and a budget for x."""
    random = np.random.default_rng(seed)
    upper, own, count = np.array([1.0, 1, 1, 2, 3, 1]), np.array([1.0, 1, 2, 3, 1]), 2 + seed % 2
    on_leader, on_own = (random.integers(-2, 8, (count, len(n))) * 1.0 for n in (upper, own))
    high = random.integers(6, 45, count) + 0.5
    level = Level(
        own,
        random.integers(-4, 2, 5),
        np.zeros((6, 5)),
        on_leader,
        on_own,
        np.full(count, -np.inf),
        high,
        random.integers(-9, 10, 5),
        np.zeros((1, 5)),
    )
    budget = random.integers(1, 5, (1, 6))
    return Game(upper, random.integers(-6, 7, 6), budget, np.array([11]), [level])


@pytest.mark.parametrize("kind", PURE)
def test_rounds_alone_reach_the_optimum(monkeypatch, kind):
    for seed in range(4):
        bound, result = searched(monkeypatch, random_game(kind, seed), by_rounds)
        if expected(kind, seed) == np.inf:
            assert result.objective is None, seed
        else:
            assert result.objective == pytest.approx(expected(kind, seed), abs=1e-5), seed
            assert bound <= expected(kind, seed) + 1e-5, seed
            assert result.status == "optimal", seed


@pytest.mark.parametrize("kind", ["bilinear", "irrational", "mixed"])
def test_the_bound_of_the_rounds_holds_off_the_grid(monkeypatch, kind):
    for seed in range(4):
        bound, _ = searched(monkeypatch, random_game(kind, seed), by_rounds)
        assert bound is None or -np.inf < bound <= expected(kind, seed) + 1e-5, seed


def test_local_search_alone_finds_the_optimum(monkeypatch):
    def by_neighbourhoods(separator):
        search = Neighbourhoods(Rounds(separator), 60.0)
        for _ in range(30):
            search.work()
        return -np.inf

    for seed in range(2):
        _, result = searched(monkeypatch, random_game("opposed", seed), by_neighbourhoods)
        assert result.objective == pytest.approx(expected("opposed", seed)), seed


def test_moves_alone_find_the_optimum(monkeypatch):
    """The walk is timed, so it is repeated until it has had enough time."""

    def by_moves(separator):
        separator.visit(np.zeros(len(separator.hierarchy.lower)))
        starts.append(separator.incumbent.objective)
        search = Moves(separator, 0.05)
        for _ in range(400):
            if separator.incumbent.objective > expected("opposed", seed):
                search.work()
        return -np.inf

    starts, optima = [], []
    for seed in range(4):
        optima.append(searched(monkeypatch, random_game("opposed", seed), by_moves)[1].objective)
        assert optima[-1] == expected("opposed", seed), seed
    assert sum(optima) < sum(starts)


def test_exact_diagrams_prove_the_optimum(monkeypatch):
    for seed in range(12):
        game = shared_rows(seed)
        bound, result = searched(monkeypatch, game, by_diagrams)
        assert bound == pytest.approx(optimum(game) + 7), seed
        assert (result.status, result.objective) == ("optimal", optimum(game) + 7), seed


def test_narrow_diagrams_still_bound(monkeypatch):
    built = sharing.Sharing._diagram

    def narrow_for_the_leader(self, side, other, arcs, relaxed):
        return built(self, side, other, 60 if side is self._leader else arcs, relaxed)

    monkeypatch.setattr(sharing.Sharing, "_diagram", narrow_for_the_leader)
    gaps = [
        optimum(game) + 7 - searched(monkeypatch, game, by_diagrams)[0]
        for game in map(shared_rows, range(12))
    ]
    assert min(gaps) >= -1e-9
    assert 0.5 < max(gaps) < np.inf


@pytest.mark.parametrize("width", [3, 1000])
def test_every_choice_ends_at_a_terminal_that_encloses_it(width):
    random = np.random.default_rng(width)
    upper, uses, costs = (
        np.array([2, 1, 3, 1]),
        random.integers(-3, 9, (4, 2)),
        random.random((4, 1)),
    )
    side = Side(np.zeros(4, int), upper, uses, costs)
    other = Side(np.zeros(1, int), np.ones(1, int), np.full((1, 2), 99), np.zeros((1, 1)))
    diagram = Diagram(side, other, np.array([20, 20]), width, True, lambda: None)
    assert diagram.is_exact == (width == 1000)
    for choice in grid(upper)[(grid(upper) @ uses <= 20).all(axis=1)]:
        encloses = ((diagram.low <= choice @ uses) & (choice @ uses <= diagram.high)).all(axis=1)
        assert diagram.costs[encloses].min() <= choice @ costs + 1e-12


def test_chains_find_an_exchange_of_two_sets_for_two(monkeypatch):
    """Of the partitions of four items into pairs, the follower likes the last best."""
    pairs = [(0, 1), (2, 3), (0, 2), (1, 3), (0, 3), (1, 2)]
    covers = np.array([[item in pair for pair in pairs] for item in range(4)], float)
    gain, ones = np.array([1.0, 1, 1, 2, 2, 2]), np.ones(4)
    level = Level(
        np.ones(6), -gain, np.zeros((1, 6)), ones[:, None], covers, ones, ones, gain, covers[:0]
    )
    game = Game(np.ones(1), np.array([9.0]), np.zeros((0, 1)), np.zeros(0), [level])
    closed = []

    def look(separator):
        (knowledge,), point = separator.knowledge, np.zeros(7)
        point[knowledge.follower.own[:2]] = 1
        for step in knowledge.directions.open_at(point):
            assert (step.escapes @ point[step.columns] < step.thresholds).all()
            closed.append(sorted(step.escapes.indices - 1))
        return by_rounds(separator)

    assert searched(monkeypatch, game, look)[1].objective == 4 + 7
    assert sorted(closed) == [[0, 1, 2, 3], [0, 1, 4, 5]]


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_the_tree_with_turns_from_its_first_node(monkeypatch, solver):
    pytest.importorskip({"scip": "pyscipopt", "gurobi": "gurobipy"}[solver])
    monkeypatch.setattr(turns, "_HEAD_START", -0.01)
    monkeypatch.setattr(turns, "_EARNED", 0.0)
    kinds = ("binary", "opposed") if solver == "gurobi" else ("general", "mixed", "opposed")
    for kind, seed in itertools.product(kinds, range(4)):
        assert_agrees(kind, seed, "branch-and-cut", solver)


def test_the_tree_with_sparse_bases_and_chains(monkeypatch):
    monkeypatch.setattr(scip_bases, "_MOST_DENSE_CELLS", 0)
    monkeypatch.setattr(directions, "_MOST_PAIRED", 0)
    for kind, seed in itertools.product(("opposed", "packing", "equality"), range(4)):
        assert_agrees(kind, seed, "branch-and-cut", "scip")


def test_a_large_sparse_follower():
    """As dense matrices, this follower's rows would take 1 GB."""
    count, m = 8000, pyo.ConcreteModel()
    m.x = pyo.Var(range(count), within=pyo.Binary)
    m.follower = follower = bl.Follower()
    y = follower.y = pyo.Var(range(count), within=pyo.Integers, bounds=(0, 3))
    follower.room = pyo.Constraint(range(count), rule=lambda _, j: 2 * y[j] + m.x[j] <= 4)
    follower.gain = pyo.Objective(expr=sum(y.values()), sense=pyo.maximize)
    m.loss = pyo.Objective(expr=sum((j % 3) * m.x[j] - 2 * y[j] for j in range(count)) - m.x[0])
    result = bl.solve(m, method="branch-and-cut")
    assert (result.status, result.objective) == ("optimal", -4 * count)
