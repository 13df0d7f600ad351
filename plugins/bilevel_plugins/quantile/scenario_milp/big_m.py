"""The big-M of each side and scenario of an event."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import Bools, Columns, Context, Floats, Ints, Rows, tolerances
from bilevel_plugins.quantile.scenario_milp.events import Event
from bilevel_plugins.shared.bounds import is_linear
from bilevel_plugins.shared.knapsack import greatest, greatest_on_box
from bilevel_plugins.shared.scenarios.probability import ceilings, quantiles, reaches

HOLDS = tolerances.RESIDUAL
"""A scaled side that never exceeds this is taken to hold."""
FAILS = tolerances.CLEARLY_VIOLATED
"""A scaled side that always exceeds this is taken to fail, whatever a solver's tolerance."""
_MOST_PAIR_TERMS = 2e7
_BATCH = 200_000


@dataclass(frozen=True, eq=False)
class BigMs:
    """By scenario and side, `most` bounds the side at every point that can be optimal.

    No such point covers a scenario that is not `possible`.
    """

    most: Floats
    possible: Bools

    def __and__(self, other: "BigMs") -> "BigMs":
        return BigMs(np.minimum(self.most, other.most), self.possible & other.possible)

    @property
    def undecided(self) -> Bools:
        chosen: Bools = self.possible & (self.most > HOLDS).any(axis=1)
        return chosen


@dataclass(frozen=True, eq=False)
class Region:
    """Where the first stage lies: in a box, and within some certain rows."""

    box: Columns
    rows: Rows

    def greatest(self, columns: Ints, cost: Floats) -> Floats:
        """A bound on cost·x[columns], from the box and the row that shares most columns."""
        lower, upper = self.box.lower, self.box.upper
        inside = np.isin(np.arange(len(self.box)), columns)
        terms = self.rows.terms
        shared = terms.touching(inside)
        overlap = np.bincount(terms.row[shared], minlength=terms.count) * is_linear(self.rows)
        if overlap.max(initial=0) < 2:
            return greatest_on_box(cost, lower[columns], upper[columns])
        row = int(np.argmax(overlap + 0.5 * (self.rows.lower == self.rows.upper)))
        weight = terms.where(terms.row == row).matrix(len(lower))[[row]].toarray()[0]
        rest = np.where(inside, 0, weight)
        least = self.rows.lower[row] - greatest_on_box(rest, lower, upper)
        most = self.rows.upper[row] + greatest_on_box(-rest, lower, upper)
        return greatest(cost, lower[columns], upper[columns], weight[columns], least, most)

    def ranges(self, event: Event) -> tuple[Floats, Floats]:
        """The least and greatest value of each side in each scenario."""
        count, box = len(event.probabilities), self.box
        steady = event.bodies.where(~event.varying[event.bodies.row])
        low, high = (event.constants + end for end in steady.ranges(box.lower, box.upper))
        for side in np.flatnonzero(event.varying).tolist():
            if event.curved[side]:
                terms = event.realised(np.arange(count), np.full(count, side))
                low[:, side], high[:, side] = terms.ranges(box.lower, box.upper)
            else:
                columns, coefficients = event.coefficients(side)
                low[:, side] -= self.greatest(columns, -coefficients)
                high[:, side] += self.greatest(columns, coefficients)
        return low, high


def by_bounds(event: Event, region: Region) -> BigMs:
    """Each side's greatest value on the region, and the quantile of each right-hand side."""
    low, most = region.ranges(event)
    possible = np.asarray((low <= FAILS).all(axis=1))
    steady = ~event.varying
    constants = event.constants[:, steady]
    always = quantiles(constants[possible].T, event.probabilities[possible], event.level)
    most[:, steady] = np.minimum(most[:, steady], constants - always)
    return BigMs(most, possible)


def by_pairs(
    event: Event, region: Region, big_ms: BigMs, point: Floats | None, context: Context
) -> BigMs:
    """The quantile argument for random coefficients.

    Where scenario j is covered, side k is at most h_kj = max {side_k : side_j <= 0}. Only the
    scenarios that are hardest at `point` are tried as j; for the others h is infinite.
    """
    most, box, probabilities = big_ms.most.copy(), region.box, event.probabilities
    sides = np.flatnonzero(event.varying & ~event.curved).tolist()
    possible = np.flatnonzero(big_ms.possible)
    spare = probabilities[possible].sum() - event.level
    centre = np.clip(0.0, box.lower, box.upper) if point is None else point
    hardness = event.at(centre)
    for side in sides:
        columns, coefficients = event.coefficients(side)
        constants, lower, upper = event.constants[:, side], box.lower[columns], box.upper[columns]
        wanted = np.flatnonzero(big_ms.possible & (most[:, side] > HOLDS))
        affordable = int(_MOST_PAIR_TERMS / len(sides) / max(1, len(wanted) * len(columns)))
        donors = possible[np.argsort(-hardness[possible, side])]
        useful = np.searchsorted(np.cumsum(probabilities[donors]), 4 * spare) + 50
        donors = donors[: min(affordable, useful)]
        level = probabilities[donors].sum() - spare
        if not len(wanted) or reaches(0.0, level):
            continue
        theirs = coefficients[donors]
        for batch in np.array_split(wanted, 1 + len(wanted) * theirs.size // _BATCH):
            if not context.remaining:
                break
            own, constant = coefficients[batch, None], constants[batch, None]
            limits = region.greatest(columns, own - theirs) + constant - constants[donors]
            if event.loss_side != side:
                knapsack = greatest(own, lower, upper, theirs, -np.inf, -constants[donors])
                limits = np.minimum(limits, knapsack + constant)
            bound = ceilings(limits, probabilities[donors], level)
            most[batch, side] = np.minimum(most[batch, side], bound)
    return BigMs(most, big_ms.possible)
