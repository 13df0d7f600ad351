"""Solving an interdiction game: trees propose moves, and the follower's replies cut them off."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Bools, Context, Floats, Solution, tolerances
from bilevel_plugins.shared.integer.lattice import common_step
from bilevel_plugins.shared.knapsack import greatest_on_box
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import Ending

from .engine import ENGINE, MOST_MOVES
from .follower import Follower
from .game import Game
from .starts import starts
from .structure import DENSE_CELLS, by_move, dominance, losses, packs, pieces, sizes
from .trees import Cuts, Tree

_HEAD_START, _YOUNG, _LEAST_PROBE = 200, 5000, 1000
"""In linear programs: when work on the side begins, until when a better point restarts the tree,
and what a try for a higher bound gets."""
_SIDE_SHARE = 0.25
_FEW_MOVES, _TURN_SECONDS = 50, 0.5
_OFF_GRID = 1e-3
"""A target lies this share of a step above a value that the objective can take."""


def takes(game: Game) -> bool:
    """Whether the game suits dense tableaux, and the follower's bounds limit its profit."""
    rows, moves = game.prices.shape
    fits = 0 < moves <= MOST_MOVES and rows * moves <= DENSE_CELLS
    return fits and bool(greatest_on_box(game.profits, game.lower, game.upper) < np.inf)


def search(
    game: Game, context: Context, general: Callable[[Context], Solution] | None = None
) -> Solution:
    """One tree looks for moves that beat the best ones, and proves those optimal if it finds none.
    Depth first, it gives no bound on the way. A second tree does, by refuting lower targets.

    Packing is slow while interpreted, so the `general` tree gets a short turn at a small game.
    """
    if packs(game) and not ENGINE.is_compiled():
        if general and len(game.fees) <= _FEW_MOVES and context.remaining > 10 * _TURN_SECONDS:
            found = general(replace(context, deadline=time.monotonic() + _TURN_SECONDS))
            if found.stopped != "time limit":
                return found
        ENGINE.is_compiled(expected_seconds=context.remaining / 10)
    return _Search(game, context).run()


class _Search:
    """Values are in units of about the mean profit, and without the game's offset."""

    def __init__(self, game: Game, context: Context) -> None:
        self._unit = unit = 2.0 ** np.round(np.log2(np.abs(game.profits[game.profits != 0]).mean()))
        self._game = game = replace(game, profits=game.profits / unit, fees=game.fees / unit)
        self._context, self._follower = context, Follower(game, context)
        self._cuts = Cuts(game.prices.toarray(), game.budget, dominance(game))
        costs, moves = np.append(game.profits, game.fees), len(game.fees)
        self._step = 0.0 if game.profits[~game.integer].any() else common_step(costs)
        worth = np.abs(game.profits) * sizes(game)
        self._reach = 2 * (1 + worth.sum() + np.abs(game.fees).sum())
        # Unless the follower packs, an item may matter far beyond its own profit.
        stakes = by_move(game, worth) if packs(game) else np.ones(moves)
        given = self._cuts, pieces(game), stakes, self._reach
        self._main, self._probe = Tree(*given), Tree(*given)
        self._best, self._target, self._bound = np.inf, np.inf, -np.inf
        self._incumbent = Incumbent(context.options.gap, unit, game.offset)
        self._seen: set[bytes] = set()

    def run(self) -> Solution:
        game, follower = self._game, self._follower
        with Ending() as ending:
            free = follower.relaxed(np.zeros(len(game.fees), bool))
            if free.infeasible:
                return Solution(bound=np.inf)
            self._raise_bound(follower.least_profit() + np.minimum(game.fees, 0).sum())
            most = np.maximum(game.fees, 0).sum() - free.objective
            self._target = self._below(most + 1 + self._step)
            self._prove(np.zeros(len(game.capacity)) if free.duals is None else free.duals)
        return self._incumbent.solution(self._proven, ending.reason, self._nodes)

    def _prove(self, duals: Floats) -> None:
        main, aside = self._main, self._side_work(duals)
        main.start(self._target)
        started, side_seconds = time.perf_counter(), 0.0
        # Poor moves leave a follower that packs a hard problem, so good ones come first.
        head_start = 0 if packs(self._game) else _HEAD_START
        while self._bound <= self._target:
            now = time.perf_counter()
            if head_start <= 0 and side_seconds <= _SIDE_SHARE * (now - started):
                next(aside)
                side_seconds += time.perf_counter() - now
            else:
                head_start -= self._advance(main, head_start if head_start > 0 else np.inf)
            if self._target < main.target and main.work < _YOUNG:
                main.start(self._target)
            main.aim(self._target)
            self._context.progress(self._incumbent.objective, self._proven, self._nodes)

    def _side_work(self, duals: Floats) -> Iterator[None]:
        """In turn a better point and a higher bound. It yields often, and never ends."""
        probe, share, random = self._probe, 0.5, self._context.generator("interdiction")
        for moves in starts(self._game, self._follower, duals, random):
            if moves is not None:
                self._evaluate(moves)
                continue
            yield
            floor = max(self._bound, self._target - self._reach)
            level = floor + share * (self._target - floor) + self._step
            probe.start(min(self._below(level), self._target))
            work = max(self._main.nodes / 4, _LEAST_PROBE)
            while not probe.is_exhausted and probe.work < work:
                self._advance(probe, work - probe.work)
                yield
                probe.aim(self._target)
            share = min(0.5, share * (1.5 if probe.is_exhausted else 0.5))

    def _advance(self, tree: Tree, most_work: float) -> int:
        """Lets a tree search for a moment, and gives the work that it did."""
        self._follower.watch()
        before = tree.work
        if (moves := tree.advance(most_work)) is not None:
            self._evaluate(moves)
        elif tree.is_exhausted and self._best == np.inf and tree.target == self._target:
            self._bound = np.inf
        elif tree.is_exhausted:
            self._raise_bound(float(np.nextafter(tree.target, np.inf)))
        return tree.work - before

    def _evaluate(self, moves: Bools) -> None:
        game, key = self._game, np.packbits(moves).tobytes()
        if key in self._seen or (game.prices @ moves > game.budget).any():
            return
        fees = float(game.fees @ moves)
        enough = self._best - fees
        reply = self._follower.reply(moves, enough + tolerances.ZERO * (1 + abs(enough)))
        self._seen.add(key)
        if reply is None:
            self._rule_out(moves)
            return
        value = float(game.profits @ reply)
        self._cuts.add(value, losses(game, reply) - game.fees)
        if value < enough:
            self._best = value + fees
            self._incumbent.offer(game.solution(moves, game.offset + self._unit * self._best))
            cutoff = (self._incumbent.cutoff - game.offset) / self._unit
            self._target = self._below(min(cutoff, self._best))

    def _rule_out(self, moves: Bools) -> None:
        """Finds a least set of these moves that leaves no reply, and bars making all of it."""
        few = moves.copy()
        for move in np.flatnonzero(moves):
            few[move] = False
            few[move] = self._follower.reply(few, -np.inf) is not None
        self._cuts.limit(few[None].astype(float), np.array([few.sum() - 1.0]))

    def _below(self, level: float) -> float:
        """The target of a search for values below this level."""
        if not self._step:
            return level
        return float(self._step * (np.ceil(level / self._step - _OFF_GRID) - 1 + _OFF_GRID))

    def _raise_bound(self, level: float) -> None:
        if self._step:
            level = self._step * np.ceil(level / self._step - _OFF_GRID / 2)
        self._bound = max(self._bound, float(level))

    @property
    def _proven(self) -> float:
        """The bound, in the problem's own units."""
        return float(self._game.offset + self._unit * min(self._bound, self._best))

    @property
    def _nodes(self) -> int:
        return self._main.nodes + self._probe.nodes
