"""Local search over the leader's decisions, each valued by the followers' replies."""

import time

import numpy as np

from bilevel_core.plugin import Floats
from bilevel_plugins.followers.branch_and_cut.separation import Separator

_WARMTHS = (0.1, 0.25, 0.1, 0.6)
"""The temperatures of one walk after another, as shares of what a move typically loses."""
_TRIES_PER_COLUMN = 20
"""After so many with no better point, a new walk starts at the incumbent."""


class Moves:
    """A random walk that changes one linking column by 1, or trades a unit of one for another.

    It needs no relaxation, so it finds points where the master's are far from the truth.
    """

    bound = -np.inf

    def __init__(self, separator: Separator, seconds: float) -> None:
        self._candidates, self._seconds = separator.candidates, seconds
        self._hierarchy = hierarchy = separator.hierarchy
        self._random = hierarchy.context.generator("moves")
        movable = hierarchy.program.integer & hierarchy.varies
        self._columns = hierarchy.linking[movable[hierarchy.linking]]
        replying = np.pad(
            hierarchy.problem.columns.followed, (0, len(movable) - len(hierarchy.problem.columns))
        )
        self._own_rows = ~hierarchy.relaxation.rows.terms.holds(replying)
        self._point: Floats | None = None
        self._record, self._tries, self._typical_loss = np.inf, 0, 0.0
        self._walks = 0
        self.is_stuck = not len(self._columns)

    def work(self) -> None:
        hierarchy, incumbent = self._hierarchy, self._candidates.incumbent
        until, objective_at = time.monotonic() + self._seconds, hierarchy.program.objective_at
        while time.monotonic() < until and incumbent.values is not None and not self.is_stuck:
            hierarchy.clock.watch(hierarchy.context)
            lost = self._tries > _TRIES_PER_COLUMN * len(self._columns)
            if self._point is None or lost or incumbent.objective < self._record:
                self._point, self._record, self._tries = incumbent.values, incumbent.objective, 0
                self._walks = self._walks + 1 if lost else 0
            trial = self._moved(self._point)
            if not self._candidates.holding(trial)[self._own_rows].all():
                continue
            self._tries += 1
            if (found := self._candidates.substitute(trial)) is None:
                continue
            loss = objective_at(found) - objective_at(self._point)
            self._typical_loss += (abs(loss) - self._typical_loss) / 10
            warmth = _WARMTHS[self._walks % len(_WARMTHS)]
            if loss <= warmth * self._typical_loss * self._random.exponential():
                self._point = found

    def _moved(self, point: Floats) -> Floats:
        hierarchy, columns, trial = self._hierarchy, self._columns, point.copy()
        able = {1: point < hierarchy.upper, -1: point > hierarchy.lower}
        for sign in ((1,), (-1,), (1, -1), (1, -1))[self._random.integers(4)]:
            if len(choices := columns[able[sign][columns]]):
                trial[self._random.choice(choices)] += sign
        return trial
