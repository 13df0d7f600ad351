"""Every basis that is optimal somewhere on a box of parameters: its critical regions.

The parameters at which a convex program has an optimum form a convex set, and the regions of
neighbouring bases cover it. So a walk from one optimal basis, across each condition that can fail
on the box, reaches them all. Conditions are tested by intervals, which can only add bases.
"""

from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints
from bilevel_plugins.shared.parametric.convex import Convex
from bilevel_plugins.shared.parametric.forms import Span, Unsupported, each
from bilevel_plugins.shared.parametric.pivoting import FAILED, INDIFFERENT, OPTIMAL, PIVOT, Inverse
from bilevel_plugins.shared.parametric.stacks import Stack

_MOST_MOVES = 12
_MOST_PER_ITEM = 1000
_EDGES_PER_BASIS = 3
_PROPAGATIONS = 3


class Bases(NamedTuple):
    """Bases of some items. `conditions` are the sides' values, in units of their tolerances."""

    item: Ints
    active: Bools
    point: Floats
    multipliers: Floats
    conditions: Floats

    def take(self, chosen: Bools | Ints) -> "Bases":
        item, active, point, multipliers, conditions = self
        return Bases(
            item[chosen], active[chosen], point[chosen], multipliers[chosen], conditions[chosen]
        )


class Rays(NamedTuple):
    """Where the condition `side` of a basis is zero, replies or prices go on for ever.

    `further` is one unit along the way.
    """

    start: Bases
    further: Bases
    side: Ints


class Regions(NamedTuple):
    """An item without bases has no optimum on the box, unless it is `unknown`."""

    bases: Bases
    rays: list[Rays]
    unknown: Bools


def regions(convex: Convex, most: int, with_prices: bool) -> Regions:
    """Raises Unsupported beyond `most` bases. Without prices, one basis per vertex will do."""
    item, active, unknown = _starts(convex)
    walk = _Walk(convex, item, active, with_prices)
    found, counts = [], np.zeros(convex.count, np.int64)
    seen = convex.programs.keys(active, item)
    while True:
        bases, item, active = walk.visit(item, active, most)
        found.append(bases)
        counts += np.bincount(bases.item, minlength=convex.count)
        unknown |= (counts > _MOST_PER_ITEM) | walk.endless
        keys, first = np.unique(convex.programs.keys(active, item), return_index=True)
        new = ~np.isin(keys, seen) & ~unknown[item[first]]
        item, active, seen = item[first[new]], active[first[new]], np.append(seen, keys[new])
        if not len(item):
            return Regions(
                Bases(*map(np.concatenate, zip(*found, strict=True))), walk.rays, unknown
            )
        if counts.sum() > most or len(item) > 2 * most:
            raise Unsupported


def _basis_values(
    convex: Convex, item: Ints, active: Bools
) -> tuple[Inverse, Floats, Floats, Floats]:
    programs = convex.programs
    inverse = programs.inverse(item, active)
    data = each(convex.limits, item), each(convex.cost, item)
    sizes = each(convex.sizes, item), each(convex.cost_sizes, item)
    point, values = programs.values(inverse, item, active, *data)
    return inverse, point, values, programs.tolerances(inverse, item, active, *sizes)


def _starts(convex: Convex) -> tuple[Ints, Bools, Bools]:
    """A basis that is optimal at some point of the box, for the items that have one.

    Where there is no optimum, the value of one side proves it. The point then moves to where
    that proof ends, if it does on the box.
    """
    span, pending = convex.span, np.arange(convex.count)
    points = np.tile(span.centre, (convex.count, 1))
    unknown = np.zeros(convex.count, bool)
    items, bases = [], []
    for move in range(_MOST_MOVES):
        solved = convex.programs.solve(pending, *convex.at(pending, points))
        optimal = solved.status == OPTIMAL
        items.append(pending[optimal])
        bases.append(solved.active[optimal])
        unknown[pending[solved.status == FAILED]] = True
        stuck = ~optimal & (solved.status != FAILED)
        pending, points, side = pending[stuck], points[stuck], solved.blocked[stuck]
        if not len(pending):
            break
        _, _, values, room = _basis_values(convex, pending, solved.active[stuck])
        every = np.arange(len(pending))
        proof = values[every, side]
        ends = (span.middle(proof) + span.reach(proof) >= -room[every, side]) & (not span.is_point)
        pending, points, proof = pending[ends], points[ends], proof[ends]
        if not len(pending):
            break
        towards = span.centre + np.sign(proof[:, :-1]) * span.radius - points
        lacking = -(proof[:, :-1] * points).sum(axis=1) - proof[:, -1]
        share = lacking / (proof[:, :-1] * towards).sum(axis=1).clip(min=1e-300)
        # Going past the edge gets on faster, and stopping on it finds a set without interior.
        points = points + np.minimum(share * (1.0 if move % 2 else 1.5), 1)[:, None] * towards
    unknown[pending] = True
    return np.concatenate(items), np.concatenate(bases), unknown


def _ranges(affine: Floats, centre: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each item's functions on its own box."""
    middle = (affine[..., :-1] @ centre[:, :, None])[..., 0] + affine[..., -1]
    reach = (np.abs(affine[..., :-1]) @ radius[:, :, None])[..., 0]
    return middle - reach, middle + reach


def _confined(conditions: Floats, kept: Ints, span: Span) -> tuple[Ints, Floats, Floats]:
    """Those of the bases whose conditions may hold together, and a box around each one's region.

    Each condition bounds each parameter by what the others leave.
    """
    kept = kept[(span.middle(conditions[kept]) + span.reach(conditions[kept]) >= -1).all(axis=1)]
    centre, radius = (np.tile(part, (len(kept), 1)) for part in (span.centre, span.radius))
    for _ in range(_PROPAGATIONS * (not span.is_point)):
        own = conditions[kept]
        low, high = _ranges(own, centre, radius)
        holds = np.asarray((high >= -1).all(axis=1))
        basis, side = np.nonzero((low < -1) & holds[:, None])
        slopes = own[basis, side, :-1]
        with np.errstate(divide="ignore", over="ignore"):
            # Twice the tolerance keeps a region without interior from vanishing in round-off.
            allowed = (high[basis, side, None] + 2) / np.abs(slopes)
        cuts = np.maximum(2 * radius[basis] - allowed, 0)
        below, above = np.zeros_like(centre), np.zeros_like(centre)
        if len(basis):
            starts = np.flatnonzero(np.diff(basis, prepend=-1))
            below[basis[starts]] = np.maximum.reduceat(cuts * (slopes > 0), starts)
            above[basis[starts]] = np.maximum.reduceat(cuts * (slopes < 0), starts)
        centre, radius = centre + (below - above) / 2, radius - (below + above) / 2
        holds &= (radius >= 0).all(axis=1)
        kept, centre, radius = kept[holds], centre[holds], radius[holds]
    return kept, centre, radius


class _Walk:
    """A linear program is perturbed by infinitesimals, so that fewer bases describe it.

    Without prices its limits are loosened: a slack that is zero all over the box then has a sign,
    and the many bases of a degenerate vertex are no longer all feasible. With a preference, that
    decides a multiplier that is zero all over the box, and an arbitrary cost decides what is left.
    The first basis of each item stays optimal under both.
    """

    def __init__(self, convex: Convex, item: Ints, active: Bools, with_prices: bool) -> None:
        self._convex, self._with_prices = convex, with_prices
        self._first = np.zeros((convex.count, active.shape[1]), bool)
        self._first[item] = active
        self._weights = np.random.default_rng(0).uniform(1, 2, active.shape[1])
        self.rays: list[Rays] = []
        self.endless = np.zeros(convex.count, bool)

    def _perturbed(
        self, inverse: Inverse, item: Ints, active: Bools, values: Floats, room: Floats
    ) -> tuple[Floats, Bools, Bools, Floats]:
        """The conditions, which of them are preferences, and those that only a nudge decides."""
        convex, span = self._convex, self._convex.span
        sides, first = Stack.of(convex.programs.sides, item), self._first[item]
        conditions, nudged = values / room[:, :, None], np.zeros_like(room)
        zero = np.abs(span.middle(conditions)) + span.reach(conditions) <= 1
        flat = zero & ~active & (not self._with_prices and convex.programs.hessian is None)
        if flat.any():
            looser = ~first * self._weights
            nudged = (looser - sides @ (inverse.by_limit @ looser)) * flat
        liked = zero & active & (convex.preference is not None)
        if convex.preference is not None and liked.any():
            liking = -(inverse.by_limit.T @ each(convex.preference, item)) / INDIFFERENT
            conditions = np.where(liked[:, :, None], liking, conditions)
            indifferent = liked & (np.abs(span.middle(liking)) + span.reach(liking) <= 1)
            nudged += (inverse.by_limit.T @ (sides.T @ (first * self._weights))) * indifferent
            flat |= indifferent
        return conditions, liked, flat, nudged

    def visit(self, item: Ints, active: Bools, most: int) -> tuple[Bases, Ints, Bools]:
        """Those of the bases that may be optimal on the box, and their neighbours."""
        programs, span = self._convex.programs, self._convex.span
        inverse, point, values, room = _basis_values(self._convex, item, active)
        conditions, liked, flat, nudged = self._perturbed(inverse, item, active, values, room)
        bases = Bases(item, active, point, values * active[:, :, None], conditions)
        kept = np.flatnonzero((nudged >= -PIVOT).all(axis=1))
        kept, centre, radius = _confined(conditions, kept, span)
        bases, inverse = bases.take(kept), inverse.take(kept)
        item, active = bases.item, bases.active

        # The sides that can fail on the box lead to neighbours.
        low = _ranges(bases.conditions, centre, radius)[0]
        basis, side = np.nonzero((low <= 1) & ~flat[kept])
        if not len(basis):
            return bases, item[:0], active[:0]
        if len(basis) > _EDGES_PER_BASIS * most:
            raise Unsupported
        disliked = liked[kept] & (span.middle(bases.conditions) - span.reach(bases.conditions) < -1)

        # The ratio test, by intervals: each side that may block first is a partner.
        low, high = _ranges(values[kept], centre, radius)
        room, nudged, flat = room[kept], nudged[kept], flat[kept] & ~active
        edges = programs.edges(inverse.take(basis), item[basis], active[basis], side)
        blocks = (edges.falls > PIVOT) & ~edges.alone[:, None]
        rates = np.where(blocks, edges.falls, 1.0)

        def least(numerators: Floats, among: Bools) -> Floats:
            return np.asarray(np.where(among, numerators / rates, np.inf).min(axis=1)[:, None])

        partners = blocks & ((low - room)[basis] / rates <= least((high + room)[basis], blocks))
        first_flat = nudged[basis] / rates <= least(nudged[basis], blocks & flat[basis]) + PIVOT
        partners &= ~flat[basis] | first_flat
        endless = ~edges.alone & ~blocks.any(axis=1) & (active[basis, side] | self._with_prices)
        self.endless[item[basis[endless & disliked[basis, side]]]] = True
        if endless.any():
            start = bases.take(basis[endless])
            self._note_rays(start, side[endless], edges.step[endless], edges.falls[endless])

        edge, partner = np.nonzero(partners)
        moved = np.append(edge, np.flatnonzero(edges.alone))
        neighbours = active[basis[moved]]
        neighbours[np.arange(len(moved)), side[moved]] ^= True
        neighbours[np.arange(len(edge)), partner] ^= True
        return bases, item[basis[moved]], neighbours

    def _note_rays(self, start: Bases, side: Ints, step: Floats, falls: Floats) -> None:
        every = np.arange(len(side))
        point, multipliers = start.point.copy(), start.multipliers.copy()
        point[..., -1] += step
        rises = -falls
        rises[every, side] = 1
        multipliers[..., -1] += rises * ~start.active[every, side][:, None]
        self.rays.append(Rays(start, start._replace(point=point, multipliers=multipliers), side))
