"""The replies of an integer follower, one by one."""

from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, Terms, tightened_box, tolerances
from bilevel_plugins.shared.parametric.blocks import Part
from bilevel_plugins.shared.parametric.forms import Span, Unsupported, each, for_all
from bilevel_plugins.shared.parametric.frames import Frame
from bilevel_plugins.shared.parametric.pivoting import times

_MOST_POINTS = 50_000
_BATCH = 250_000


def _row_tolerances(sides: Terms, frame: Frame) -> Floats:
    """The check allows a row in whole numbers nothing but its data's round-off."""
    return np.where(sides.holds(~frame.columns.integer), frame.tolerance, tolerances.DATA_ROUND_OFF)


def assignments(part: Part, frame: Frame) -> Floats:
    """Values of the part's integer columns, among them all that are feasible on the box."""
    whole = frame.columns.integer[part.columns]
    if not whole.any():
        return np.empty((1, 0))
    matrix, rest = frame.rows(part.rows.excesses()[0], part.columns)
    lower, upper = frame.lower[part.columns], frame.upper[part.columns]
    span = frame.span
    limits = (span.reach(rest) - span.middle(rest) + frame.tolerance * span.size(rest)).max(axis=0)
    # The least of a random coefficient bounds its term only where the column is not negative.
    usable = ~((np.ptp(matrix, axis=0) > 0) & (lower < 0)).any(axis=1)
    matrix, limits = matrix.min(axis=0)[usable], limits[usable]
    box = tightened_box(matrix, limits, lower, upper, whole)
    if box is None:
        return np.empty((0, whole.sum()))
    lower, upper = box
    if not np.isfinite((upper - lower)[whole]).all():
        raise Unsupported
    least = matrix * np.where(matrix > 0, lower, np.where(matrix < 0, upper, 0.0))
    room = (limits - least.sum(axis=1) + tolerances.ZERO * np.abs(least).sum(axis=1))[None]
    points = np.empty((1, 0))
    for column in np.flatnonzero(whole):
        if len(points) * (upper[column] - lower[column] + 1) > 10 * _MOST_POINTS:
            raise Unsupported
        values = np.arange(lower[column], upper[column] + 1)
        left = room[:, None] - (values[:, None] * matrix[:, column] - least[:, column])
        point, value = np.nonzero((left >= 0).all(axis=2))
        if len(point) > _MOST_POINTS:
            raise Unsupported
        points, room = np.column_stack([points[point], values[value]]), left[point, value]
    return points


class Contenders(NamedTuple):
    """Pairs of a scenario and a point, with the rows' slacks in units of their tolerances."""

    scenario: Ints
    point: Ints
    conditions: Floats


class Points:
    """A part whose replies, or some of them, are the rows of `points`."""

    def __init__(self, part: Part, frame: Frame, points: Floats, units: Floats) -> None:
        self.points, self._count, sides = points, len(frame), part.rows.excesses()[0]
        self._matrix, self._rest = frame.rows(sides, part.columns)
        self._tolerance = _row_tolerances(sides, frame)
        cost, hessian = frame.objective(part.cost.scaled(1 / units), part.columns)
        self._levels, self._slopes = cost[..., -1].copy(), cost[..., :-1]
        if not np.ptp(self._slopes, axis=0).any():
            self._slopes = self._slopes[:1].copy()
        self._curved = np.zeros((1, 1))
        if hessian is not None:
            self._curved = ((points @ hessian) * points).sum(axis=2) / 2
        self._random = np.ptp(self._matrix, axis=0).any(1) | np.ptp(self._rest, axis=0).any(1)
        self._largest = np.abs(points).max(axis=0, initial=0)

    def _batches(self) -> list[Ints]:
        batches = 1 + self._count * len(self.points) // _BATCH
        return np.array_split(np.arange(self._count), min(batches, self._count))

    def _room(self, scenarios: Ints, span: Span) -> Floats:
        sizes = np.abs(each(self._matrix, scenarios)) @ self._largest
        sizes = sizes + span.size(each(self._rest, scenarios))
        return np.asarray(self._tolerance * sizes.clip(min=1e-30))

    def _feasible(self, scenarios: Ints, span: Span) -> tuple[Bools, Bools]:
        """By scenario and point: whether it is so somewhere on the box, and everywhere."""
        matrix, rest = each(self._matrix, scenarios), each(self._rest, scenarios)
        limits, reach = self._room(scenarios, span) - span.middle(rest), span.reach(rest)
        steady = ~self._random
        activity = self.points @ matrix[0, steady].T
        somewhere = (activity <= (limits + reach)[0, steady]).all(axis=1)[None]
        everywhere = (activity <= (limits - reach)[0, steady]).all(axis=1)[None]
        for row in np.flatnonzero(self._random):
            activity = matrix[:, row] @ self.points.T
            somewhere = somewhere & (activity <= (limits + reach)[:, row, None])
            everywhere = everywhere & (activity <= (limits - reach)[:, row, None])
        return somewhere, everywhere

    def _best_sure(self, scenarios: Ints, sure: Bools, at: Floats) -> tuple[Floats, Ints, Bools]:
        """The costs of all points, and the cheapest that is `sure` where there is one."""
        cost = each(self._levels, scenarios) + each(self._slopes, scenarios) @ at
        values = cost @ self.points.T
        if self._curved.any():
            values = values + each(self._curved, scenarios)
        best = (values if sure.all() else np.where(sure, values, np.inf)).argmin(axis=1)
        count = len(scenarios)
        return (
            for_all(values, count),
            for_all(best, count),
            for_all(np.asarray(sure.any(axis=1)), count),
        )

    def ceiling(self, span: Span, at: Floats) -> tuple[Floats, Floats]:
        """By scenario, a plane above the follower's optimal cost: that of the point that is
        cheapest at `at` among those that are feasible all over the box.
        """
        levels, chosen = [], []
        for batch in self._batches():
            values, best, exists = self._best_sure(batch, self._feasible(batch, span)[1], at)
            levels.append(np.where(exists, values[np.arange(len(batch)), best], np.inf))
            chosen.append(best)
        slopes = times(self._slopes.transpose(0, 2, 1), self.points[np.concatenate(chosen)]).T
        return np.concatenate(levels) + (span.centre - at) @ slopes, slopes

    def contenders(self, span: Span, tie: float, most: int) -> Contenders:
        """The points that no surely feasible one beats all over the box."""
        scenarios, points = [], []
        for batch in self._batches():
            possible, sure = self._feasible(batch, span)
            values, best, exists = self._best_sure(batch, sure, span.centre)
            every = np.arange(len(batch))
            for channel in np.flatnonzero(span.radius * self._slopes.any(axis=(0, 1))):
                slopes = for_all(
                    each(self._slopes, batch)[..., channel] @ self.points.T, len(batch)
                )
                values = values - span.radius[channel] * np.abs(slopes - slopes[every, best, None])
            sizes = np.abs(each(self._slopes, batch)) @ (np.abs(span.centre) + span.radius)
            sizes = (sizes + np.abs(each(self._levels, batch))) @ self._largest
            ceiling = np.where(exists, values[every, best] + tie * (1 + sizes), np.inf)
            kept = np.flatnonzero((values <= ceiling[:, None]) & possible)
            if len(kept) * self._count > most * len(batch):
                raise Unsupported
            scenarios.append(batch[kept // len(self.points)])
            points.append(kept % len(self.points))
        scenario, point = np.concatenate(scenarios), np.concatenate(points)
        if span.is_point:
            return Contenders(scenario, point, np.empty((len(point), 0, len(span.centre) + 1)))
        slacks = -for_all(each(self._rest, scenario), len(point))
        slacks[..., -1] -= (each(self._matrix, scenario) @ self.points[point, :, None])[..., 0]
        return Contenders(scenario, point, slacks / self._room(scenario, span)[:, :, None])
