"""Narrowing a first stage of few dimensions to where it can beat the start.

The box is halved again and again. A subbox goes once interval bounds show that too few scenarios
can be covered in it at the start's objective. The Ms then need to hold only on those that
are left, and most scenarios are covered in all of them or in none.
"""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Ints,
    Problem,
    Rows,
    Terms,
    tolerances,
)
from bilevel_plugins.quantile.scenario_milp.big_m import FAILS, HOLDS, BigMs
from bilevel_plugins.quantile.scenario_milp.events import Event
from bilevel_plugins.quantile.scenario_milp.first_stage_bounds import within
from bilevel_plugins.quantile.scenario_milp.start import LocalSearch
from bilevel_plugins.shared.bounds import linear_program
from bilevel_plugins.shared.scenarios.probability import quantiles, reaches

_MOST_COLUMNS = 10
_MOST_SUBBOXES = 200_000
_MOST_ROUNDS = 120
_FEW = 15
"""So few undecided scenarios are quicker to branch on."""
_MOST_WORK = 3e9
"""Bounds computed, in all."""
_BATCH = 100_000
_ROUND_OFF = tolerances.ZERO


def cutoff_of(search: LocalSearch, certain: Problem) -> float:
    """An objective that the optimum does not exceed, whatever the start owes to tolerances."""
    return search.objective + FAILS * (abs(search.objective) + float(certain.objective.scale[0]))


@dataclass(frozen=True, eq=False)
class _Linear:
    """An event as `slopes[side, column, scenario]` and `constants[side, scenario]`.

    Only the `live` scenarios are left; the covered ones among the rest have lowered `level`.
    The loss's side is divided by `per_level`, so that it reads  loss - quantile.
    """

    event: Event
    slopes: Floats
    constants: Floats
    per_level: Floats
    live: Ints
    level: float

    def bounds(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """By side, subbox and live scenario: the middle of the range, and half its width."""
        middle = centre @ self.slopes
        middle += self.constants[:, None]
        return middle, radius @ np.abs(self.slopes)

    def limits(self, level_at: float) -> Floats:
        """What each side may reach where a scenario is covered."""
        limits = FAILS / self.per_level
        if self.event.loss_side != NONE:
            limits[self.event.loss_side] += level_at
        return limits[:, None, None]

    @property
    def weights(self) -> Floats:
        return self.event.probabilities[self.live]

    def keeping(self, chosen: Bools, covered: Bools) -> "_Linear":
        return replace(
            self,
            slopes=np.ascontiguousarray(self.slopes[:, :, chosen]),
            constants=self.constants[:, chosen],
            live=self.live[chosen],
            level=self.level - self.weights[covered].sum(),
        )


class _Subboxes:
    """Boxes over the first stage. The last column is the objective, unless that is a quantile."""

    def __init__(self, certain: Problem, box: Columns, events: list[Event]) -> None:
        self.has_quantile = any(event.loss_side != NONE for event in events)
        self.own = len(box) - self.has_quantile
        self.floor = box.lower[-1] if self.has_quantile else 0.0
        rows = certain.rows
        if not self.has_quantile:
            box += Columns.of(["objective"], *certain.objective.ranges(box.lower, box.upper))
            rows += Rows.of("objective", certain.objective - Terms.of(1, 0, 1.0, self.own), 0, 0)
        self.count = count = len(box) - self.has_quantile
        self.integer = box.integer[:count]
        self.lower, self.upper = box.lower[None, :count], box.upper[None, :count]
        self.program = linear_program(box, rows)
        self.matrix = self.program.matrix.toarray()[:, :count]
        self.events = [self._linear(event) for event in events]

    def _linear(self, event: Event) -> _Linear:
        total, sides = len(event.probabilities), event.sides.count
        slopes = np.zeros((sides, len(self.program.cost), total))
        for side in range(sides):
            columns, coefficients = event.coefficients(side)
            slopes[side, columns] = coefficients.T
        per_level = np.ones(sides)
        if event.loss_side != NONE:
            per_level[event.loss_side] = -slopes[event.loss_side, -1, 0]
        slopes = slopes[:, : self.count] / per_level[:, None, None]
        constants = event.constants.T / per_level[:, None]
        # Adding a multiple of an equality changes no value, and the shortest slope bounds best.
        equal = self.program.row_lower == self.program.row_upper
        if equal.any():
            inverse = np.linalg.pinv(self.matrix[equal, : self.own].T, rcond=1e-6)
            multiples = inverse @ slopes[:, : self.own]
            slopes = slopes - self.matrix[equal].T @ multiples
            constants = constants + self.program.row_upper[equal] @ multiples
        return _Linear(event, slopes, constants, per_level, np.arange(total), event.level)

    @property
    def work(self) -> int:
        return len(self.lower) * (40 * self.count + sum(e.constants.size for e in self.events))

    def batches(self) -> list[tuple[slice, Floats, Floats]]:
        step = max(1, _BATCH * len(self.lower) // max(1, self.work))
        centre, radius = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2
        radius = radius + _ROUND_OFF * np.abs(centre)
        parts = (slice(start, start + step) for start in range(0, len(centre), step))
        return [(part, centre[part], radius[part]) for part in parts]

    def halve(self) -> None:
        influence = sum(
            np.abs(linear.slopes).sum(axis=(0, 2)) / max(1, linear.constants.size)
            for linear in self.events
        )
        each = np.arange(len(self.lower))
        column = np.argmax((self.upper - self.lower) * influence, axis=1)
        low, high = self.lower[each, column], self.upper[each, column]
        middle, whole = (low + high) / 2, self.integer[column]
        lower, upper = self.lower.copy(), self.upper.copy()
        upper[each, column] = np.where(whole, np.floor(middle), middle)
        lower[each, column] = np.where(whole, np.floor(middle) + 1, middle)
        self.lower = np.vstack([self.lower, lower[low < high]])
        self.upper = np.vstack([upper, self.upper[low < high]])

    def shrink(self, cutoff: float) -> None:
        """Propagates the certain rows, and the cutoff if the objective is certain too."""
        program = self.program
        rows = [*zip(self.matrix, program.row_upper, strict=True)]
        rows += zip(-self.matrix, -program.row_lower, strict=True)
        if not self.has_quantile:
            rows.insert(0, (np.eye(self.count)[-1], cutoff))
        lower, upper, kept = self.lower, self.upper, np.ones(len(self.lower), bool)
        for row, limit in rows:
            if limit == np.inf:
                continue
            least = np.where(row > 0, lower, upper)
            room = limit - least @ row + _ROUND_OFF * (np.abs(least) @ np.abs(row) + abs(limit))
            kept &= room >= 0
            step = np.maximum(room, 0)[:, None] / np.where(row != 0, np.abs(row), 1.0)
            step = np.where(self.integer, np.floor(step + tolerances.SOLVER_INTEGRALITY), step)
            upper = np.where(row > 0, np.minimum(upper, lower + step), upper)
            lower = np.where(row < 0, np.maximum(lower, upper - step), lower)
        self.lower, self.upper = lower[kept], upper[kept]

    def prune(self, level_at: float) -> Floats:
        """Drops the hopeless subboxes. Returns how much the others' centres cover to spare."""
        kept, spare = np.ones(len(self.lower), bool), np.full(len(self.lower), np.inf)
        for part, centre, radius in self.batches():
            for linear in self.events:
                middle, reach = linear.bounds(centre, radius)
                middle -= linear.limits(level_at)
                kept[part] &= reaches((middle <= reach).all(axis=0) @ linear.weights, linear.level)
                covered = (middle <= 0).all(axis=0) @ linear.weights
                spare[part] = np.minimum(spare[part], covered - linear.level)
        self.lower, self.upper = self.lower[kept], self.upper[kept]
        return spare[kept]

    def settle(self, level_at: float, big_ms: list[BigMs]) -> list[BigMs]:
        """The Ms on the present subboxes. Scenarios that they decide are no longer live."""
        settled = []
        for index, (linear, before) in enumerate(zip(self.events, big_ms, strict=True)):
            side = linear.event.loss_side
            most = np.full(linear.constants.shape, -np.inf)
            possible, lowest = np.zeros(len(linear.live), bool), np.inf
            for _, centre, radius in self.batches():
                middle, reach = linear.bounds(centre, radius)
                low, high = middle - reach, middle + reach
                holds = (low <= linear.limits(level_at)).all(axis=0)
                possible |= holds.any(axis=0)
                if side != NONE:
                    floor = np.full(len(centre), self.floor)
                    if not reaches(0.0, linear.level):
                        least = np.where(holds, low[side], np.inf)
                        floor = np.maximum(floor, quantiles(least, linear.weights, linear.level))
                    high[side] -= floor[:, None]
                    lowest = min(lowest, floor.min())
                most = np.maximum(most, high.max(axis=1))
            if side != NONE:
                self.floor = min(lowest, level_at)
            after = BigMs(before.most.copy(), before.possible.copy())
            scaled = most.T * linear.per_level
            after.most[linear.live] = np.minimum(after.most[linear.live], scaled)
            after.possible[linear.live] &= possible
            covered = after.possible & (after.most <= HOLDS).all(axis=1)
            self.events[index] = linear.keeping(after.undecided[linear.live], covered[linear.live])
            settled.append(after)
        return settled


def narrowed(
    certain: Problem,
    box: Columns,
    events: list[Event],
    big_ms: list[BigMs],
    search: LocalSearch,
    context: Context,
) -> tuple[Columns, list[BigMs]]:
    """A box and Ms that hold at every optimum. The search's start may improve."""
    count = len(box) - any(event.loss_side != NONE for event in events)
    size = sum(event.constants.size for event in events) * count
    bounded = np.isfinite((box.upper - box.lower)[:count]).all()
    if not (0 < count <= _MOST_COLUMNS and bounded) or size > 1e7 or len(certain.rows) > 200:
        return box, big_ms
    subboxes, spent, settled_at, found = _Subboxes(certain, box, events), 0, 0, big_ms
    per_level = float(certain.objective.value[0]) if subboxes.has_quantile else 1.0
    for turn in range(_MOST_ROUNDS):
        undecided = sum(int(some.undecided.sum()) for some in found)
        # A rough price of branching on what is undecided, in the units of `work`.
        branching = 1e6 + 0.2 * undecided**4
        done = undecided <= _FEW or spent > _MOST_WORK or count * subboxes.work > branching
        if done or len(subboxes.lower) > _MOST_SUBBOXES or not context.remaining:
            break
        subboxes.halve()
        subboxes.shrink(cutoff_of(search, certain))
        spare = subboxes.prune(cutoff_of(search, certain) / per_level)
        if not len(spare):
            return box, big_ms
        spent += subboxes.work
        if turn % 2 and subboxes.work > _BATCH:
            best = np.argmax(spare)
            centre = (subboxes.lower[best] + subboxes.upper[best]) / 2
            search.improve(np.append(centre, search.objective / per_level)[: len(box)])
        if turn % count == count - 1:
            found, settled_at = (
                subboxes.settle(cutoff_of(search, certain) / per_level, found),
                spent,
            )
    if spent > settled_at:
        found = subboxes.settle(cutoff_of(search, certain) / per_level, found)
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[:count], upper[:count] = (
        subboxes.lower.min(axis=0)[:count],
        subboxes.upper.max(axis=0)[:count],
    )
    if subboxes.has_quantile:
        lower[-1] = subboxes.floor - _ROUND_OFF * abs(subboxes.floor)
    return within(box, lower, upper), found
