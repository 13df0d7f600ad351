"""Decisions to offer the incumbent, valued as the check values them."""

import time
from dataclasses import replace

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
from bilevel_plugins.shared.nonlinear.statement import seen_by
from bilevel_plugins.shared.search.incumbent import Incumbent

_STRIDES = (2.0, 8.0, 32.0)
"""In lengths of the master's last move."""
_FARTHEST = 4.0
"""Relative to a value: how far a guess goes within a wide range."""


class Candidates:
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
        self.incumbent, self.seconds, self.trouble = Incumbent.of(problem, context), 0.0, ""
        self._tried: set[bytes] = set()
        self._answered: list[Floats] = []
        self._random = context.generator("global-bounding")
        self._own_rows = [
            row
            for row in levels.leader.constraints
            if row.switch == NONE and linking.issuperset(row.body.support)
        ]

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

    def look_around(self, tries: int, only_near_the_best: bool = False) -> None:
        """The master's points may creep up to a jump from its bad side, or stay at a tie."""
        columns, linking = self._problem.columns, self.linking
        for turn in range(tries if self._answered else 0):
            before, last = self._answered[0], self._answered[-1]
            if turn % 4 > 1 or only_near_the_best:
                best = last if self.incumbent.values is None else self.incumbent.values
                values = self._near(best, (1e-1, 1e-3)[turn % 2])
            elif turn % 2:
                values = self._near(last, tolerances.EPSILON)
            else:
                values = last.copy()
                values[linking] += self._random.choice(_STRIDES) * (last - before)[linking]
            values = np.clip(values, columns.lower, columns.upper)
            values = np.where(columns.integer, np.round(values), values)
            values[self._free * self._completes] = np.nan
            if self._is_allowed(values) and self._context.remaining > 2 * self.seconds:
                self._try(values)

    def _near(self, values: Floats, nearest: float) -> Floats:
        """Some of the linking variables move, by a share of their range from `nearest` to 1."""
        random, linking, values = self._random, self.linking, values.copy()
        width = np.diff([self._algebra.ranges[j] for j in linking]).ravel()
        reach = np.minimum(width, _FARTHEST * (1 + np.abs(values[linking])))
        moved = random.permutation(len(linking)) <= random.integers(len(linking))
        step = moved * random.normal(size=len(linking)) * nearest ** random.random() / 2
        values[linking] += reach * step
        return values

    def _is_allowed(self, values: Floats) -> bool:
        sides = self._algebra.at([row.body for row in self._own_rows], values)
        return all(
            (abs(value) if row.equal else value) <= tolerances.ZERO * size
            for row, (value, size) in zip(self._own_rows, sides, strict=True)
        )

    def exactly(self, values: Floats) -> Solution:
        """The best point with these values of the linking variables."""
        values[self._free] = np.nan
        self._offer(found := responses(self._problem, values, self._context, np.inf)[0])
        return found

    def _try(self, values: Floats) -> None:
        if (key := values[self.linking].tobytes()) not in self._tried:
            self._tried.add(key)
            deadline = min(self._context.deadline, time.monotonic() + 0.5 + 4 * self.seconds)
            hurried = replace(self._context, deadline=deadline)
            if (found := responses(self._problem, values, hurried, 0.0)[0]).values is not None:
                self._offer(found)

    def _offer(self, found: Solution) -> None:
        if not self.incumbent.offer(found) and found.values is None and found.stopped:
            self.trouble = found.stopped
