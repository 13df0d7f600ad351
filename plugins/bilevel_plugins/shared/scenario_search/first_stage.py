"""The leader's decisions: boxes of them, and the certain rows that they must satisfy."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bilevel_core.plugin import (
    Bools,
    Context,
    Floats,
    Problem,
    Program,
    Terms,
    tightened_box,
    tolerances,
)
from bilevel_plugins.shared.scenarios.projection import Projection

RESOLUTION = tolerances.ZERO
"""A continuous column is not split finer than this share of its size."""
_FEASIBLE = tolerances.ZERO
_GROWTH, _FARTHEST = 16.0, 1e12
_FEW_HALVINGS = 4


class Box(NamedTuple):
    """An entry for each first-stage column."""

    lower: Floats
    upper: Floats

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    @property
    def centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    @property
    def radius(self) -> Floats:
        return (self.upper - self.lower) / 2

    @property
    def key(self) -> bytes:
        return self.lower.tobytes() + self.upper.tobytes()


class Limit(NamedTuple):
    """weights·x <= most,  which every feasible decision satisfies."""

    weights: Floats
    most: float


class FirstStage:
    """The loss and the chance constraints depend on the `linked` columns only."""

    def __init__(self, problem: Problem) -> None:
        self._problem, columns, rows = problem, problem.columns, problem.rows
        self.first = first = ~columns.recourse
        self.integer = columns.integer[first]
        sides = rows.take(~rows.random).excesses()[0].renumbered(np.cumsum(first) - 1)
        sides = sides.scaled(1 / sides.scale)
        curved = np.bincount(sides.products.row, minlength=sides.count) > 0
        self._curved, linear = sides.take(curved), sides.take(~curved)
        self._matrix, self._limits = linear.matrix(len(self.integer)).toarray(), -linear.constant
        later = [rows.terms.take(rows.random), problem.objective, problem.followers.objective]
        held = Terms.stack(later)
        self.linked = np.isin(np.arange(len(columns)), [held.first, held.second])[first]
        self.declared = Box(columns.lower[first], columns.upper[first])

    @property
    def rows(self) -> tuple[Floats, Floats]:
        """The linear ones, scaled, as  matrix·x <= limits."""
        return self._matrix, self._limits

    @cached_property
    def reach(self) -> float:
        """The scale on which a column without bounds is explored: that of the data."""
        scenarios, ends = self._problem.scenarios, np.abs(self.declared)
        data = np.abs(scenarios.values).max(initial=1.0) if scenarios else 1.0
        return float(max(data, ends[np.isfinite(ends)].max(initial=1.0)))

    def bounded(self, box: Box) -> Box:
        """The box, cut off where it has no end."""
        lower, upper = box
        reach = np.ceil(self.reach)
        low = np.where(np.isinf(lower), _GROWTH * np.minimum(upper, 0) - reach, lower)
        high = np.where(np.isinf(upper), _GROWTH * np.maximum(lower, 0) + reach, upper)
        return Box(low, high)

    def values(self, point: Floats) -> Floats:
        """A value per column of the problem."""
        values = np.full(len(self.first), np.nan)
        values[self.first] = point
        return values

    def within(self, problem: Problem, box: Box) -> Problem:
        """A problem with the same columns, with its first stage confined to the box."""
        ends = np.stack([problem.columns.lower, problem.columns.upper])
        ends[:, self.first] = box
        return problem.changed(columns=problem.columns.changed(lower=ends[0], upper=ends[1]))

    def is_point(self, box: Box) -> bool:
        return not (box.lower < box.upper)[self.linked].any()

    def has_few_points(self, box: Box) -> bool:
        """So few that valuing each is quicker than any cleverness."""
        widths, whole = (box.upper - box.lower)[self.linked], self.integer[self.linked]
        return not widths[~whole].any() and bool(np.log2(widths + 1).sum() <= _FEW_HALVINGS)

    def tightened(self, box: Box) -> Box | None:
        """What the rows leave of the box, or None if they leave nothing."""
        found = tightened_box(self._matrix, self._limits, *box, self.integer)
        if found is None:
            return None
        if (
            self._curved.count
            and (self._curved.ranges(*found)[0] > tolerances.SOLVER_FEASIBILITY).any()
        ):
            return None
        return Box(*found)

    def allows(self, point: Floats) -> bool:
        room = _FEASIBLE * (1 + np.abs(self._matrix) @ np.abs(point) / 1e3)
        curved = self._curved.count and (self._curved.at(point) > _FEASIBLE).any()
        return bool((self._matrix @ point <= self._limits + room).all() and not curved)

    def nearest(self, point: Floats, box: Box, context: Context) -> Floats | None:
        """A feasible decision in the box, or None if the box has none or the time is up."""
        point = np.where(self.integer, np.round(point), point)
        # A derived end of the box has round-off in it, which a round number must not take on.
        inside, declared = np.clip(point, *box), np.clip(point, *self.declared)
        point = (
            np.where(
                np.abs(inside - declared) <= tolerances.DATA_ROUND_OFF * np.abs(inside),
                declared,
                inside,
            )
            + 0.0
        )
        if self.allows(point):
            return point
        within = self._problem.columns.changed(
            lower=self.values(box.lower), upper=self.values(box.upper)
        )
        projection = Projection(self._problem.changed(columns=within), context.aside())
        free = projection.free
        width = np.diff(self.bounded(box), axis=0)[0].clip(min=RESOLUTION)
        found = projection.nearest(
            self.values(point)[free], self.values(width)[free], squares=False
        )
        return None if found is None else self._tidied(np.clip(found[self.first], *box), box)

    def _tidied(self, point: Floats, box: Box) -> Floats:
        """Takes back what a solver's tolerance let the point gain on the rows."""
        for _ in range(min(20, 3 * len(self._limits))):
            excess = self._matrix @ point - self._limits
            weights = self._matrix[np.argmax(excess)]
            weights = weights * (
                np.where(weights > 0, point > box.lower, point < box.upper) & ~self.integer
            )
            if self.allows(point) or excess.max() <= 0 or not weights.any():
                break
            point = np.clip(point - weights * excess.max() / (weights @ weights), *box)
        return point

    def lowest(self, slopes: Floats, box: Box, context: Context) -> tuple[Floats, Limit | None]:
        """Where a plane is lowest on the box within the rows, and a sum of rows that proves it.

        The point may be fractional.
        """
        point = box.centre - np.sign(slopes) * box.radius
        excess = self._matrix @ point - self._limits
        if not (excess > _FEASIBLE).any():
            binding = self._matrix @ box.centre + np.abs(self._matrix) @ box.radius - self._limits
            row = int(np.argmax(binding)) if (binding > _FEASIBLE).any() else None
            return point, None if row is None else Limit(self._matrix[row], self._limits[row])
        row = int(np.argmax(excess))
        weights = self._matrix[row]
        moves = np.where(weights > 0, box.lower, box.upper) - point
        relief = -weights * moves
        order = np.argsort(np.abs(slopes) / np.abs(weights).clip(min=1e-300), kind="stable")
        before = np.cumsum(relief[order]) - relief[order]
        point[order] += moves[order] * np.clip(
            (excess[row] - before) / relief[order].clip(1e-300), 0, 1
        )
        limit = Limit(weights, self._limits[row])
        if (self._matrix @ point - self._limits <= _FEASIBLE).all():
            return point, limit
        none, continuous = np.full(len(self._limits), -np.inf), np.zeros_like(self.integer)
        program = Program(
            slopes, sparse.csr_array(self._matrix), none, self._limits, *box, continuous
        )
        found = context.aside().solve(program)
        if found.values is None or found.duals is None:
            return point, limit
        multipliers = np.maximum(-found.duals, 0)
        return found.values, Limit(multipliers @ self._matrix, float(multipliers @ self._limits))

    def splittable(self, box: Box, resolution: float) -> Bools:
        size = np.maximum(np.abs(box.centre), 1e-3 * np.minimum(self._widths, self.reach))
        wide = np.where(self.integer, box.radius > 0, box.radius > resolution * size)
        return np.asarray(wide & self.linked)

    @cached_property
    def _widths(self) -> Floats:
        return np.asarray(np.diff(self.bounded(self.declared), axis=0)[0].clip(min=1e-300))

    def halves(self, box: Box, scores: Floats | None, resolution: float) -> list[Box]:
        """Split where the score is highest, or else where the box is widest. None if nowhere.

        A jump scores the same however narrow the box, so width has a say as well.
        """
        share = np.where(self.splittable(box, resolution), box.radius / self._widths, 0.0)
        if not share.any():
            return []
        merit = share if scores is None or not (scores * share).any() else scores * share**0.25
        column = int(np.argmax(merit))
        return self._cut(box, column, box.centre[column])

    def outwards(self, box: Box) -> list[Box]:
        """Splits a bounded piece off one side that has no end, unless that is too far out."""
        column, inner = int(np.argmax(box.upper - box.lower)), self.bounded(box)
        at = inner.upper[column] if np.isinf(box.upper[column]) else inner.lower[column]
        return self._cut(box, column, at) if abs(at) < _FARTHEST else []

    def _cut(self, box: Box, column: int, at: float) -> list[Box]:
        lower, upper = box.lower.copy(), box.upper.copy()
        whole = self.integer[column]
        upper[column], lower[column] = (np.floor(at), np.floor(at) + 1) if whole else (at, at)
        return [Box(box.lower, upper), Box(lower, box.upper)]
