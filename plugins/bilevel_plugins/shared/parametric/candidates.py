"""The replies that may be optimal on a box, and which of them still may on a part of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints
from bilevel_plugins.shared.parametric.forms import Forms, Span


class Boundaries(NamedTuple):
    """Planes that cross the box, as their values at its centre, their slopes and their reach.

    The candidate `owner` is optimal only where its plane is at least 0, or the level is infinite.
    """

    owner: Ints
    level: Floats
    slopes: Floats
    reach: Floats

    def take(self, chosen: Ints) -> "Boundaries":
        owner, level, slopes, reach = self
        return Boundaries(owner[chosen], level[chosen], slopes.take(chosen, axis=1), reach[chosen])

    def joined(self, other: "Boundaries") -> "Boundaries":
        return Boundaries._make(np.hstack(pair) for pair in zip(self, other, strict=True))

    def gates(self) -> "Boundaries":
        """For each candidate, the one that leaves it the least of the box."""
        if (self.owner[1:] > self.owner[:-1]).all() and (self.level < np.inf).all():
            return self
        order = np.argsort(self.owner + np.clip(self.level / self.reach, -1, 1) / 4)
        first = order[_changes(self.owner[order])]
        return self.take(first[self.level[first] < np.inf])

    def tilted(self, middle: Floats, slopes: Floats, span: Span) -> tuple[Floats, Floats]:
        """Planes that lie below the given ones, one per boundary, on its right side.

        A multiple of the boundary is taken off where that raises the lowest value on the box. That
        is what closes a ridge along a tie.
        """
        weights = span.radius**2
        multiple = np.maximum(weights @ (slopes * self.slopes), 0) / (weights @ self.slopes**2)
        lifted, turned = middle - multiple * self.level, slopes - multiple * self.slopes
        gains = lifted - span.radius @ np.abs(turned) > middle - span.radius @ np.abs(slopes)
        return np.where(gains, lifted, middle), np.where(gains, turned, slopes)


class Optimality(NamedTuple):
    """By candidate: whether it is optimal somewhere on the box, and whether all over it.

    `undecided` are the conditions of the former that may fail. They and the close calls between
    costs are the `boundaries`.
    """

    possible: Bools
    sure: Bools
    undecided: Ints
    boundaries: Boundaries


def _changes(values: Ints) -> Bools:
    """Where a run of equal values starts."""
    starts = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts


@dataclass(frozen=True, eq=False)
class Candidates:
    """A *subproblem* is one part in one scenario: `subproblem = part * scenarios + scenario`, in
    order.

    A candidate is feasible where each of its `conditions` is at least -1, for they are in units of
    their tolerances. Without `costs` it is then optimal. With them it must also be among the
    cheapest of its subproblem, within 1. `sides` is what it adds to the leader's rows, and `reply`
    its columns, if the enumeration was asked for plans.
    """

    subproblem: Ints
    loss: Forms
    sides: Floats
    costs: Forms | None
    conditions: Forms
    owner: Ints
    reply: Floats

    def __len__(self) -> int:
        return len(self.subproblem)

    @property
    def size(self) -> int:
        costs = 0 if self.costs is None else self.costs.size
        return self.loss.size + self.sides.size + self.conditions.size + costs

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(_changes(self.subproblem))

    @cached_property
    def group(self) -> Ints:
        """The position of each candidate's subproblem among those that have candidates."""
        return np.asarray(np.cumsum(_changes(self.subproblem)) - 1)

    @cached_property
    def _steepness(self) -> Floats:
        return np.asarray(np.abs(self.conditions.linear[:-1]))

    @staticmethod
    def join(parts: Sequence["Candidates"], offsets: Sequence[int]) -> "Candidates":
        """The candidates of all the parts, each with its subproblems moved up by its offset."""
        firsts = np.cumsum([0, *map(len, parts)])
        costs = [part.costs for part in parts if part.costs is not None]
        return Candidates(
            np.concatenate([part.subproblem + by for part, by in zip(parts, offsets, strict=True)]),
            Forms.join([part.loss for part in parts]),
            np.concatenate([part.sides for part in parts]),
            Forms.join(costs) if costs else None,
            Forms.join([part.conditions for part in parts]),
            np.concatenate([part.owner + by for part, by in zip(parts, firsts, strict=False)]),
            np.concatenate([part.reply for part in parts]),
        )

    def take(self, chosen: Ints, conditions: Ints | None = None) -> "Candidates":
        """The chosen candidates, with those of their conditions that are among these."""
        place = np.full(len(self), -1)
        place[chosen] = np.arange(len(chosen))
        kept = np.arange(len(self.owner)) if conditions is None else conditions
        kept = kept[place[self.owner[kept]] >= 0]
        return Candidates(
            self.subproblem[chosen],
            self.loss.take(chosen),
            self.sides[chosen],
            None if self.costs is None else self.costs.take(chosen),
            self.conditions.take(kept),
            place[self.owner[kept]],
            self.reply[chosen],
        )

    def with_sides(self, kept: Bools) -> "Candidates":
        return replace(self, sides=self.sides[:, kept])

    def least(self, values: Floats) -> Floats:
        """By subproblem."""
        return np.minimum.reduceat(values, self.starts) if len(self) else values

    def best(self, values: Floats) -> Ints:
        """By subproblem, its first candidate of the least value."""
        at = np.flatnonzero(~(values > self.least(values)[self.group]))
        return np.asarray(at[_changes(self.group[at])])

    def optimality(self, span: Span) -> Optimality:
        slopes = self.conditions.linear[:-1]
        middle = span.centre @ slopes + self.conditions.linear[-1]
        reach = span.radius @ self._steepness
        possible = np.ones(len(self), bool)
        possible[self.owner[middle + reach < -1]] = False
        undecided = np.flatnonzero((middle - reach < -1) & possible[self.owner])
        sure = possible.copy()
        sure[self.owner[undecided]] = False
        crossing = Boundaries(self.owner, middle + 1, slopes, reach)
        if self.costs is None:
            return Optimality(possible, sure, undecided, crossing.take(undecided))

        feasible = sure.copy()
        reference = self.best(np.where(feasible, self.costs.below(span)[0], np.inf))[self.group]
        dearer = self.costs - self.costs.take(reference)
        least, most = dearer.least(span), -(-dearer).least(span)
        possible &= (least <= 1) | ~feasible[reference]
        cheapest = self.least(np.where(possible, least, np.inf))[self.group]
        sure &= possible & (most <= cheapest + 1)
        undecided = undecided[possible[self.owner[undecided]]]
        level, rise = dearer.below(span)
        calls = Boundaries(np.arange(len(self)), 1 - level, -rise, span.radius @ np.abs(rise))
        calls.level[~feasible[reference]] = np.inf
        close = np.flatnonzero(possible & (calls.reach > 0.5))
        return Optimality(
            possible, sure, undecided, crossing.take(undecided).joined(calls.take(close))
        )

    def narrowed(self, span: Span) -> "Candidates":
        optimality = self.optimality(span)
        return self.take(np.flatnonzero(optimality.possible), optimality.undecided)
