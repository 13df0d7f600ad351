"""Improving a decision by small moves."""

from collections.abc import Iterator

import numpy as np

from bilevel_core.plugin import Context, Floats, tolerances
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.nodes import Explorer
from bilevel_plugins.shared.scenario_search.values import Candidate
from bilevel_plugins.shared.search.stopping import check_time

_FIRST_STEP, _FINEST_STEP = 0.125, 1e-4
_MOST_DIGITS = 9


class LocalSearch:
    """Moves one column, all together, or one against another, by steps that shrink."""

    def __init__(self, explorer: Explorer, space: FirstStage, root: Box, context: Context) -> None:
        self._explorer, self._space, self._root, self.context = explorer, space, root, context
        self._numbers = context.generator("local search")
        self._widths = 2 * space.bounded(root).radius
        self._columns = np.flatnonzero(space.linked & (root.lower < root.upper))
        self._tried: set[bytes] = set()
        self._step = _FIRST_STEP
        self._found: Candidate | None = None
        self.point, self.objective = np.full(len(root.lower), np.nan), np.inf

    def move_to(self, best: Candidate) -> None:
        """The steps start long again if that is far from where the search is."""
        if not (np.abs(best.point - self.point) <= self._step * self._widths).all():
            self._step = _FIRST_STEP
        self.point, self.objective, self._found = best.point, best.objective, best

    def offer(self, aim: Floats, limit: float | None = None) -> bool:
        """Moves to the feasible decision nearest to this if it is better, or below `limit`."""
        if self.objective < np.inf:
            check_time(self.context)
        point = self._space.nearest(aim, self._root, self.context)
        if point is None or point.tobytes() in self._tried or np.array_equal(point, self.point):
            return False
        self._tried.add(point.tobytes())
        if limit is None:
            limit = self.objective - tolerances.SHORT_ROUND_OFF * min(abs(self.objective), 1e300)
        objective, found = self._explorer.estimate(point, limit, self.context)
        if not objective < limit:
            return False
        self.point, self.objective, self._found = point, objective, found
        return True

    def confirmed(self) -> Candidate:
        """Even after the deadline, or the search's work would be lost."""
        return self._found or self._explorer.candidate(self.point, np.inf, self.context)

    def run(self, most: int) -> None:
        """Tries about this many decisions."""
        while self._step > _FINEST_STEP and self.objective < np.inf and len(self._columns):
            improved = False
            for direction in self._directions():
                lengths = np.maximum(self._step * self._widths, self._space.integer)
                while self.offer(self.point + direction * lengths):
                    improved, most, lengths = True, most - 1, 2 * lengths
                if (most := most - 1) <= 0:
                    return
            if not improved:
                self._step = self._step / 2 * bool((self._widths > self._space.integer).any())

    def _directions(self) -> Iterator[Floats]:
        columns, unit = self._columns, np.eye(len(self._widths))
        together = unit[columns].sum(axis=0) * ~self._space.integer
        yield from (-together, together)
        for column in self._numbers.permutation(columns):
            yield from (unit[column], -unit[column])
        for _ in range(2 * len(columns) * (len(columns) > 1)):
            rising = columns[self.point[columns] < self._root.upper[columns]]
            falling = columns[self.point[columns] > self._root.lower[columns]]
            if len(rising) and len(falling):
                yield unit[self._numbers.choice(rising)] - unit[self._numbers.choice(falling)]

    def round(self, limit: float) -> None:
        """Drops digits while the objective stays below `limit`. An optimum often lies on a number
        of the data, and a decision just past that has only spent a tolerance.
        """
        for column in self._columns[~self._space.integer[self._columns]]:
            for digits in range(1, _MOST_DIGITS):
                point = self.point.copy()
                point[column] = float(f"{point[column]:.{digits}g}")
                if abs(point[column]) < 10.0**-digits * self._widths[column] / 100:
                    point[column] = 0
                if point[column] == self.point[column] or self.offer(point, limit):
                    break
