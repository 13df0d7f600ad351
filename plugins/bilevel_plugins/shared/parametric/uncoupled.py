"""Parts that nothing ties together, each of which adds the loss of one of its candidates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, tolerances
from bilevel_plugins.shared.parametric.candidates import Boundaries, Candidates, Optimality
from bilevel_plugins.shared.parametric.forms import Forms, Span, totals
from bilevel_plugins.shared.parametric.summands import (
    Known,
    Planes,
    Summand,
    boundary_scores,
    settling,
)


class _Lower(NamedTuple):
    """By subproblem: a plane below its loss, the candidate that it starts from, and how far the
    other candidates lie above it."""

    middle: Floats
    slopes: Floats
    chosen: Ints
    rises: Floats


@dataclass(frozen=True, eq=False)
class Uncoupled(Summand):
    """A subproblem loses at least the least of its possible candidates or, for a pessimist, the
    greatest of its sure ones. `settled` is the sum of the subproblems that have only one left.

    `columns` are those of the plans, if any.
    """

    candidates: Candidates
    settled: Forms
    pessimistic: bool
    columns: Ints

    def narrowed(self, span: Span) -> "Uncoupled":
        candidates, _, settled = settling(self.candidates, self.settled, span)
        return replace(self, candidates=candidates, settled=settled)

    @property
    def size(self) -> int:
        return self.candidates.size + self.settled.size

    def planes(self, span: Span) -> Planes:
        candidates, found = self.candidates, Known(self.settled).planes(span)
        if not len(candidates):
            return found
        count, optimality = len(found.middle), candidates.optimality(span)
        middle, slopes = candidates.loss.below(span)
        gates = optimality.boundaries.gates()
        under = _high_at_centre if span.averaged else _high_where_lowest
        subproblems = under(candidates, optimality.possible, gates, middle, slopes, span)
        if self.pessimistic:
            worst = candidates.best(np.where(optimality.sure, -middle, np.inf))
            sure = np.flatnonzero(optimality.sure[worst] & (middle[worst] >= subproblems.middle))
            subproblems.chosen[sure], subproblems.middle[sure] = worst[sure], middle[worst[sure]]
            subproblems.slopes[:, sure], subproblems.rises[sure] = slopes[:, worst[sure]], 0.0
        scenario, scores, plans = candidates.subproblem[subproblems.chosen] % count, [], []
        if len(optimality.boundaries.owner):
            jumps = self._jumps(optimality, middle, slopes, span, found.middle[scenario])
            scores.append(boundary_scores(candidates, optimality.boundaries, span, jumps, count))
        if candidates.loss.square is not None:
            scores.append((scenario, candidates.loss.take(subproblems.chosen).bending(span)))
        if len(self.columns):
            plans = [(self.columns, np.full((count, len(self.columns)), np.nan))]
            plans[0][1][scenario] = candidates.reply[subproblems.chosen, :, -1]
        sums = (
            totals(subproblems.middle, scenario, count),
            totals(subproblems.slopes, scenario, count),
        )
        subproblem = candidates.group[gates.owner]
        own = np.flatnonzero(
            (subproblems.chosen[subproblem] == gates.owner) & (subproblems.rises[subproblem] > 0)
        )
        steps = [(scenario[subproblem[own]], gates.take(own), subproblems.rises[subproblem[own]])]
        return found + Planes(*sums, scores, plans, steps)

    def _jumps(
        self, optimality: Optimality, middle: Floats, slopes: Floats, span: Span, rest: Floats
    ) -> Floats:
        """By subproblem, how far its candidates' losses may lie apart."""
        candidates, possible = self.candidates, optimality.possible
        reach = span.radius @ np.abs(slopes)
        lowest = candidates.least(np.where(possible, middle - reach, np.inf))
        highest = -candidates.least(np.where(possible, -middle - reach, np.inf))
        # A lone candidate with an open condition stands at the edge of what is feasible.
        lone = np.bincount(candidates.group, possible, len(lowest)) == 1
        at_stake = np.abs(lowest) + np.abs(np.where(rest < np.inf, rest, 0.0)) + tolerances.ZERO
        return np.where(lone, at_stake, np.maximum(highest - lowest, 0))


def _high_where_lowest(
    candidates: Candidates,
    possible: Bools,
    gates: Boundaries,
    middle: Floats,
    slopes: Floats,
    span: Span,
) -> _Lower:
    middle, slopes = np.where(possible, middle, np.inf), slopes.copy()
    gated = gates.owner
    middle[gated], slopes[:, gated] = gates.tilted(middle[gated], slopes.take(gated, axis=1), span)
    chosen = candidates.best(middle - span.radius @ np.abs(slopes))
    kept = slopes.take(chosen, axis=1)
    spread = span.radius @ np.abs(slopes - kept.take(candidates.group, axis=1))
    lowered = middle - spread
    level = candidates.least(lowered)
    lowered[chosen] = np.inf
    return _Lower(
        level, kept, chosen, candidates.least(lowered) - np.where(level < np.inf, level, 0.0)
    )


def _high_at_centre(
    candidates: Candidates,
    possible: Bools,
    gates: Boundaries,
    middle: Floats,
    slopes: Floats,
    span: Span,
) -> _Lower:
    """From the candidate that is optimal at the centre. Another one, which is lower by J beyond its
    gate, takes off a ramp that rises from 0 at the far end of the box to J at that gate.
    """
    middle, group = np.where(possible, middle, np.inf), candidates.group
    gates = gates.take(np.flatnonzero(gates.level < 0))
    central = middle.copy()
    central[gates.owner] = np.finfo(float).max
    chosen = candidates.best(central)
    level, kept = middle[chosen], slopes.take(chosen, axis=1)
    above = middle - np.where(level < np.inf, level, 0.0)[group]
    apart = slopes - kept.take(group, axis=1)
    gated = gates.owner
    above[gated], apart[:, gated] = gates.tilted(above[gated], apart.take(gated, axis=1), span)
    falls = np.maximum(span.radius @ np.abs(apart) - above, 0)
    flat, rates = -candidates.least(-falls), falls[gated] / (gates.reach - gates.level)
    falls[gated] = 0
    ramps = totals(rates * gates.reach, group[gated], len(level)) - candidates.least(-falls)
    ramped = ramps < flat
    turns = totals(gates.slopes * (rates * ramped[group[gated]]), group[gated], len(level))
    return _Lower(level - np.minimum(ramps, flat), kept - turns, chosen, np.zeros(len(level)))
