"""The best decision so far, as the check values it."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Context,
    Floats,
    Problem,
    Solution,
    responses,
    symbolic,
    tolerances,
)
from bilevel_plugins.shared.best_first import cutoff_of
from bilevel_plugins.shared.nonlinear.statement import seen_by

_STRIDES = (2.0, 8.0, 32.0)
"""In turn, in lengths of the master's last move."""


class Incumbent:
    """The `linking` variables of the leader bear on the replies. `seconds` is what the last answer
    took, and `trouble` why one failed.
    """

    def __init__(self, problem: Problem, levels: symbolic.Levels, context: Context) -> None:
        self._problem, self._context, self._algebra = problem, context, levels.algebra
        replies = frozenset(j for level in levels.followers for j in level.variables)
        linking = set(problem.rows.dual[problem.rows.dual != NONE].tolist())
        linking.update(problem.pairs.ravel().tolist(), *map(seen_by, levels.followers))
        aims = [levels.leader.objective, *(row.body for row in levels.leader.constraints)]
        if problem.semantics == "pessimistic":
            linking.update(*(aim.part(replies).support for aim in aims))
        self.linking = sorted(linking.intersection(levels.leader.variables))
        self._free = sorted(set(levels.leader.variables) - linking)
        # Where the replies change no other variable's best value, the master's own will do.
        coupled = [aims[0].part(replies), *(aim for aim in aims[1:] if aim.support & replies)]
        self._completes = any(aim.support.intersection(self._free) for aim in coupled)
        self.best, self.seconds, self.trouble = Solution(), 0.0, ""
        self._tried: set[bytes] = set()
        self._answered: list[Floats] = []
        self._guesses = self._guessed()
        self._own_rows = [
            row
            for row in levels.leader.constraints
            if row.switch == NONE and linking.issuperset(row.body.support)
        ]

    @property
    def cutoff(self) -> float:
        objective = self._problem.objective
        sizes = float(objective.scale[0]), float(objective.constant[0])
        return cutoff_of(self.best.objective, self._context.options.gap, *sizes)

    def answer(self, values: Floats) -> list[Floats]:
        """Offers the decision, and a rounder one if it fails: ties are often at round numbers.

        Returns points with the followers' replies, as `responses` does.
        """
        begun, columns = time.monotonic(), self._problem.columns
        claimed = self._problem.objective.at(self._problem.filled(values))[0]
        # A price that is 0 but for a solver's tolerance would break a tie.
        noise = np.abs(values) < tolerances.DRIFT * np.minimum(columns.upper - columns.lower, 1)
        values = np.where(noise & (columns.lower <= 0) & (columns.upper >= 0), 0.0, values)
        values[self._free * self._completes] = np.nan
        found, seen = responses(self._problem, values, self._context, 0.0)
        self._offer(found)
        self.seconds, self._answered = time.monotonic() - begun, [*self._answered[-1:], values]
        if not found.objective <= claimed + tolerances.SAME_OBJECTIVE * (1 + abs(claimed)):
            rounded, room = np.round(values, 4), 10 * tolerances.FEASIBILITY
            near = np.abs(rounded - values) <= room * np.maximum(1, np.abs(values))
            self._tried.add(values[self.linking].tobytes())
            self._try(np.where(near, rounded, values))
        return seen

    def look_around(self, tries: int) -> None:
        """The master's points may creep up to a jump from its bad side, or stay at a tie."""
        for values in itertools.islice(self._guesses, tries if self._answered else 0):
            values = np.clip(values, self._problem.columns.lower, self._problem.columns.upper)
            values = np.where(self._problem.columns.integer, np.round(values), values)
            values[self._free * self._completes] = np.nan
            sides = self._algebra.at([row.body for row in self._own_rows], values)
            allowed = all(
                (abs(value) if row.equal else value) <= tolerances.ZERO * size
                for row, (value, size) in zip(self._own_rows, sides, strict=True)
            )
            if allowed and self._context.remaining > 2 * self.seconds:
                self._try(values)

    def _guessed(self) -> Iterator[Floats]:
        """In turn: on along the master's last move, near its point, and twice near the best."""
        random, linking = self._context.generator("global-bounding"), self.linking
        width = np.diff([self._algebra.ranges[j] for j in linking]).ravel()

        def near(values: Floats, nearest: float) -> Floats:
            reach = np.where(np.isfinite(width), width, 1 + np.abs(values[linking]))
            moved = random.random(len(linking)) <= max(random.random(), 1 / len(linking))
            step = moved * random.normal(size=len(linking)) * nearest ** random.random() / 2
            values = values.copy()
            values[linking] += reach * step
            return values

        for stride in itertools.cycle(_STRIDES):
            before, last = self._answered[0], self._answered[-1]
            ahead = last.copy()
            ahead[linking] += stride * (last - before)[linking]
            yield from (ahead, near(last, 1e-5))
            for nearest in (1e-1, 1e-3):
                yield near(last if self.best.values is None else self.best.values, nearest)

    def exactly(self, values: Floats) -> Solution:
        """The best point with these values of the linking variables."""
        values[self._free] = np.nan
        self._offer(found := responses(self._problem, values, self._context, np.inf)[0])
        return found

    def _try(self, values: Floats) -> None:
        if (key := values[self.linking].tobytes()) not in self._tried:
            self._tried.add(key)
            self._offer(responses(self._problem, values, self._context, 0.0)[0])

    def _offer(self, found: Solution) -> None:
        if found.unbounded or (found.values is not None and found.objective < self.best.objective):
            self.best = found
        elif found.values is None and found.stopped:
            self.trouble = found.stopped
