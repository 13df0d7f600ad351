"""The best replies of a game's follower."""

import time
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Bools, Context, Floats, Program, Solution, tolerances
from bilevel_plugins.shared.integer.clock import Clock
from bilevel_plugins.shared.search.stopping import uninterrupted, unstopped

from .engine import ENGINE, MOST_MOVES, repairs_of
from .game import Game
from .kernel import repairs
from .structure import packs
from .trees import best_choice

_FEW_ROWS, _STEPS_PER_CALL, _REPLIES_AHEAD = 32, 100_000, 5
_MOMENT_SECONDS = 0.3
_SLOWER_CHECK = 20
"""About how much longer the check's solver takes on a knapsack than the compiled tree."""
_CELLS_PER_SECOND = 50_000
"""Linear programs times items, per second of the time limit. A knapsack that needs more is left to
the solver, or the check might not end in time."""


class Follower:
    """A 0-1 knapsack goes to the compiled tree. Any other binary follower is enumerated for as
    long as the solver has been seen to take, and less if that keeps failing. The solver does the
    rest, and all while nothing is compiled.
    """

    def __init__(self, game: Game, context: Context) -> None:
        self._game, self._context, self._clock = game, context.aside(), Clock(context)
        self._run, below = context, np.full(len(game.capacity), -np.inf)
        self._program = Program(
            -game.profits, game.weights, below, game.capacity, game.lower, game.upper, game.integer
        )
        self._is_binary = (game.integer & (game.lower == 0) & (game.upper <= 1)).all()
        few = len(game.capacity) <= _FEW_ROWS and len(game.profits) <= MOST_MOVES
        self._is_knapsack = self._is_binary and few and packs(game)
        self._longest, self._cells = 0.0, _CELLS_PER_SECOND * context.remaining
        self._tries = self._successes = 1

    def watch(self) -> None:
        """Raises TimeoutError once only the time for the check is left."""
        self._clock.watch(self._run)

    def relaxed(self, moves: Bools) -> Solution:
        """Its linear relaxation, which minimises the negative of the profit."""
        return self._solved(replace(self._program, upper=self._upper(moves)).relaxed())

    def least_profit(self) -> float:
        """A lower bound for the best reply to any moves."""
        if packs(self._game):
            return 0.0
        least = self._solved(replace(self._program, cost=self._game.profits).relaxed()).bound
        return least - tolerances.LP_MARGIN * (1 + abs(least))

    def reply(self, moves: Bools, enough: float) -> Floats | None:
        """A best reply, or any with more profit than `enough`. None if there is none."""
        upper = self._upper(moves)
        if self._is_binary and ENGINE.is_compiled(_REPLIES_AHEAD * self._longest):
            reply = self._packed(upper, enough) if self._is_knapsack else self._enumerated(upper)
            if reply is not None:
                return reply
        started = time.perf_counter()
        found = self._solved(replace(self._program, upper=upper))
        seconds = time.perf_counter() - started
        self._longest = max(self._longest, seconds)
        self._clock.follower_took(seconds)
        return found.values

    def _upper(self, moves: Bools) -> Floats:
        upper = self._game.upper.copy()
        upper[self._game.blocked[moves[self._game.blocker]]] = 0
        return upper

    def roughly(self, program: Program) -> Floats | None:
        """The best point of any program that the solver finds in a moment."""
        found = self._clock.hurried(self._context).aside(_MOMENT_SECONDS).solve(program)
        return uninterrupted(found).values

    def _solved(self, program: Program) -> Solution:
        return unstopped(self._clock.hurried(self._context).solve(program))

    def _packed(self, upper: Floats, enough: float) -> Floats | None:
        game, started = self._game, time.perf_counter()
        useful = (upper > 0) & (game.profits > 0)
        reply, weights = useful.astype(float), game.weights.toarray()
        if (weights @ reply > game.capacity).any():
            given = game.profits[useful], weights[:, useful], game.capacity
            packed, is_settled = best_choice(*given, self.watch, enough, self._cells / useful.sum())
            if not is_settled:
                return None
            reply[useful] = packed
        self._clock.follower_took(_SLOWER_CHECK * (time.perf_counter() - started))
        return reply

    def _enumerated(self, upper: Floats) -> Floats | None:
        game, reply = self._game, np.zeros(len(upper))
        deadline = time.perf_counter() + self._longest * self._successes / self._tries
        self._tries += 1
        left = np.flatnonzero(upper)
        left = left[np.argsort(np.abs(game.profits[left]), kind="stable")]
        state = repairs_of(game.profits[left], game.weights[:, left], game.capacity)
        while not ENGINE.run(repairs.enumerate_replies, state, _STEPS_PER_CALL):
            self.watch()
            if time.perf_counter() > deadline:
                return None
        if state.losses[repairs.LEAST] == np.inf:
            return None
        self._successes += 1
        reply[left] = (game.profits[left] > 0) ^ state.best
        return reply
