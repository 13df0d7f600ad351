"""Parts that nothing ties together, each of which adds the loss of one of its options."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, tolerances
from bilevel_plugins.shared.parametric.forms import Forms, Span, totals
from bilevel_plugins.shared.parametric.options import Edges, Options, Standing
from bilevel_plugins.shared.parametric.summands import Known, Planes, Summand, edge_doubts, settling


class _Cells(NamedTuple):
    """By cell: a plane below its loss, the option that it starts from, and how far the
    other options lie above it."""

    middle: Floats
    slopes: Floats
    chosen: Ints
    rises: Floats


@dataclass(frozen=True, eq=False)
class Replied(Summand):
    """A cell loses at least the least of its possible options or, for a pessimist, the greatest of
    its sure ones. `settled` is the sum of the cells that have only one left.

    `columns` are those of the plans, if any.
    """

    options: Options
    settled: Forms
    pessimistic: bool
    columns: Ints

    def narrowed(self, span: Span) -> "Replied":
        options, _, settled = settling(self.options, self.settled, span)
        return replace(self, options=options, settled=settled)

    @property
    def size(self) -> int:
        return self.options.size + self.settled.size

    def planes(self, span: Span) -> Planes:
        options, found = self.options, Known(self.settled).planes(span)
        if not len(options):
            return found
        count, standing = len(found.middle), options.standing(span)
        middle, slopes = options.loss.below(span)
        gates = standing.edges.gates()
        under = _high_at_centre if span.averaged else _high_where_lowest
        cells = under(options, standing.possible, gates, middle, slopes, span)
        if self.pessimistic:
            worst = options.best(np.where(standing.sure, -middle, np.inf))
            sure = np.flatnonzero(standing.sure[worst] & (middle[worst] >= cells.middle))
            cells.chosen[sure], cells.middle[sure] = worst[sure], middle[worst[sure]]
            cells.slopes[:, sure], cells.rises[sure] = slopes[:, worst[sure]], 0.0
        scenario, doubts, plans = options.cell[cells.chosen] % count, [], []
        if len(standing.edges.owner):
            jumps = self._jumps(standing, middle, slopes, span, found.middle[scenario])
            doubts.append(edge_doubts(options, standing.edges, span, jumps, count))
        if options.loss.square is not None:
            doubts.append((scenario, options.loss.take(cells.chosen).bending(span)))
        if len(self.columns):
            plans = [(self.columns, np.full((count, len(self.columns)), np.nan))]
            plans[0][1][scenario] = options.reply[cells.chosen, :, -1]
        sums = totals(cells.middle, scenario, count), totals(cells.slopes, scenario, count)
        cell = options.group[gates.owner]
        own = np.flatnonzero((cells.chosen[cell] == gates.owner) & (cells.rises[cell] > 0))
        steps = [(scenario[cell[own]], gates.take(own), cells.rises[cell[own]])]
        return found + Planes(*sums, doubts, plans, steps)

    def _jumps(
        self, standing: Standing, middle: Floats, slopes: Floats, span: Span, rest: Floats
    ) -> Floats:
        """By cell, how far its options' losses may lie apart."""
        options, possible = self.options, standing.possible
        reach = span.radius @ np.abs(slopes)
        lowest = options.least(np.where(possible, middle - reach, np.inf))
        highest = -options.least(np.where(possible, -middle - reach, np.inf))
        # A lone option with an open condition stands at the edge of what is feasible.
        lone = np.bincount(options.group, possible, len(lowest)) == 1
        at_stake = np.abs(lowest) + np.abs(np.where(rest < np.inf, rest, 0.0)) + tolerances.ZERO
        return np.where(lone, at_stake, np.maximum(highest - lowest, 0))


def _high_where_lowest(
    options: Options, possible: Bools, gates: Edges, middle: Floats, slopes: Floats, span: Span
) -> _Cells:
    middle, slopes = np.where(possible, middle, np.inf), slopes.copy()
    gated = gates.owner
    middle[gated], slopes[:, gated] = gates.tilted(middle[gated], slopes.take(gated, axis=1), span)
    chosen = options.best(middle - span.radius @ np.abs(slopes))
    kept = slopes.take(chosen, axis=1)
    spread = span.radius @ np.abs(slopes - kept.take(options.group, axis=1))
    lowered = middle - spread
    level = options.least(lowered)
    lowered[chosen] = np.inf
    return _Cells(
        level, kept, chosen, options.least(lowered) - np.where(level < np.inf, level, 0.0)
    )


def _high_at_centre(
    options: Options, possible: Bools, gates: Edges, middle: Floats, slopes: Floats, span: Span
) -> _Cells:
    """From the option that is optimal at the centre. Another one, which is lower by J beyond its
    gate, takes off a ramp that rises from 0 at the far end of the box to J at that gate.
    """
    middle, group = np.where(possible, middle, np.inf), options.group
    gates = gates.take(np.flatnonzero(gates.level < 0))
    central = middle.copy()
    central[gates.owner] = np.finfo(float).max
    chosen = options.best(central)
    level, kept = middle[chosen], slopes.take(chosen, axis=1)
    above = middle - np.where(level < np.inf, level, 0.0)[group]
    apart = slopes - kept.take(group, axis=1)
    gated = gates.owner
    above[gated], apart[:, gated] = gates.tilted(above[gated], apart.take(gated, axis=1), span)
    falls = np.maximum(span.radius @ np.abs(apart) - above, 0)
    flat, rates = -options.least(-falls), falls[gated] / (gates.reach - gates.level)
    falls[gated] = 0
    ramps = totals(rates * gates.reach, group[gated], len(level)) - options.least(-falls)
    ramped = ramps < flat
    turns = totals(gates.slopes * (rates * ramped[group[gated]]), group[gated], len(level))
    return _Cells(level - np.minimum(ramps, flat), kept - turns, chosen, np.zeros(len(level)))
