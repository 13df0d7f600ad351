"""Many small linear or convex quadratic programs, solved together by principal pivoting.

    min c·z + z'Qz / 2    subject to    G z <= h

A basis is a set of active sides. Each side then has a value: its multiplier if it is active, and
else its slack. The basis is optimal if none is negative. Programs with the same matrices and the
same basis share one factorisation, so a basis that suits many is tested for all of them at once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_core.plugin import NONE, Bools, Floats, Ints, tolerances
from bilevel_plugins.shared.parametric.forms import Unsupported, each, for_all
from bilevel_plugins.shared.parametric.stacks import Stack

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)
PIVOT = tolerances.ZERO
"""The least rate that counts, where each side's greatest coefficient is 1."""
NOISE = tolerances.DATA_ROUND_OFF
_FEW_COLUMNS, _MOST_COLUMNS = 3, 300
INDIFFERENT = tolerances.ROUND_OFF
"""A preference below this share of the greatest is none."""


class Inverse(NamedTuple):
    """z = by_limit·h - by_cost·c,  and the multipliers are  between·h - by_limit'·c.

    A linear program has only the first.
    """

    by_limit: Stack
    by_cost: Stack | None
    between: Stack | None

    def take(self, items: Ints | Bools) -> "Inverse":
        limit, cost, between = self
        if cost is None or between is None:
            return Inverse(limit.take(items), None, None)
        return Inverse(limit.take(items), cost.take(items), between.take(items))


class Solved(NamedTuple):
    """Where a program has no optimum, `blocked` is the side whose value no pivot can raise."""

    status: Ints
    active: Bools
    blocked: Ints


class Edges(NamedTuple):
    """The ways to raise the value of one side in each program.

    It can change its state `alone`, or together with another side whose value `falls`.
    `step` is the direction in which z moves.
    """

    alone: Bools
    falls: Floats
    step: Floats


def times(matrices: Floats, vectors: Floats) -> Floats:
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray(np.einsum("ijk,ik->ij", matrices, for_all(vectors, len(matrices))))


def cleaned(matrices: Floats) -> Floats:
    """With zeros where only round-off is left."""
    largest = np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0)
    return np.where(np.abs(matrices) > NOISE * largest, matrices, 0.0)


def inverted(matrices: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.inv(matrices), dtype=float)
    except np.linalg.LinAlgError:
        raise Unsupported from None


def independent(matrix: Floats, weights: Floats) -> Ints:
    """As many independent rows as there are, those of greater weight first."""
    from scipy.linalg import qr

    if not matrix.any():
        return np.empty(0, np.int64)
    triangle, order = qr((matrix * weights[:, None]).T, mode="r", pivoting=True)
    diagonal = np.abs(np.diag(triangle)) / weights[order[: min(matrix.shape)]]
    return np.asarray(order[: (diagonal > PIVOT).sum()], dtype=np.int64)


@functools.cache
def _codes(count: int) -> NDArray[np.uint64]:
    return np.random.default_rng(0).integers(0, 2**64, count, dtype=np.uint64)


class Programs:
    """The matrices G, scaled, and Q. A first axis of length 1 stands for all programs alike.

    A multiplier within `tie` of zero, and a slack within `tolerance` of its terms, count as zero.
    """

    def __init__(self, sides: Floats, hessian: Floats | None, tolerance: float, tie: float) -> None:
        _, count, width = sides.shape
        if width > _MOST_COLUMNS:
            raise Unsupported
        self.sides, self.tolerance, self.tie = sides, tolerance, tie
        self.hessian = hessian if hessian is not None and hessian.any() else None
        self.shared = len(sides) == 1 and (self.hessian is None or len(self.hessian) == 1)
        self._codes = _codes(count + 1)
        self.watch: Callable[[], None] = lambda: None
        # A bound is the same in every program, so a basis of bounds is singular in none.
        is_bound = ((sides != 0).any(axis=0).sum(axis=1) == 1) & (sides != 0).all(0).any(axis=1)
        bounded, first = np.unique(np.nonzero(sides[0] * is_bound[:, None])[1], return_index=True)
        first = np.flatnonzero(is_bound)[first]
        if len(bounded) < width:
            first = independent(sides[0], np.where(is_bound, 1e3, 1.0))
        self._first = np.isin(np.arange(count), first)
        self.strictly_convex = False
        curved = np.zeros((0, width))
        if self.hessian is not None:
            spectrum = np.linalg.eigvalsh(self.hessian)
            if (spectrum[:, 0] < -PIVOT * np.abs(spectrum).max(axis=1)).any():
                raise Unsupported
            self.strictly_convex = bool((spectrum[:, 0] > PIVOT * spectrum[:, -1]).all())
            curved = self.hessian[0] / (spectrum[0, -1] or 1.0)
        # Along a line that nothing limits there is no basis.
        if len(first) < width and np.linalg.matrix_rank(np.vstack([sides[0], curved])) < width:
            raise Unsupported

    def keys(self, active: Bools, items: Ints | None = None) -> NDArray[np.uint64]:
        """A hash of each basis, and of its program if that is given."""
        keys: NDArray[np.uint64] = active.astype(np.uint64) @ self._codes[:-1]
        return keys if items is None else keys + items.astype(np.uint64) * (self._codes[-1] | 1)

    def inverse(self, items: Ints, active: Bools) -> Inverse:
        self.watch()
        which = np.arange(len(items))
        if self.shared and len(items) > 1:
            _, first, which = np.unique(self.keys(active), return_index=True, return_inverse=True)
            items, active = items[first], active[first]
        count, (_, sides, width) = len(items), self.sides.shape
        slots = np.argsort(~active, axis=1, kind="stable")[:, :width]
        every = np.arange(count)[:, None]
        used = active[every, slots]
        binding = self.sides[Stack.of(self.sides, items).which[:, None], slots] * used[:, :, None]

        def by_side(by_slot: Floats) -> Floats:
            spread = np.zeros((count, sides, by_slot.shape[1]))
            spread[every, slots] = by_slot.transpose(0, 2, 1) * used[:, :, None]
            return spread.transpose(0, 2, 1)

        if self.hessian is None:
            return Inverse(Stack(by_side(cleaned(inverted(binding))), which), None, None)
        # The curvature is brought to the sides' scale, so that round-off can be told apart.
        hessian = each(self.hessian, items)
        unit = np.abs(hessian).max(axis=(1, 2), keepdims=True).clip(min=1e-300)
        top = [for_all(hessian / unit, count), binding.transpose(0, 2, 1)]
        unused = ~used[:, :, None] * np.eye(slots.shape[1])
        whole = cleaned(inverted(np.block([top, [binding, unused]])))
        between = by_side(by_side(whole[:, width:, width:]).transpose(0, 2, 1))
        parts = by_side(whole[:, :width, width:]), whole[:, :width, :width] / unit, between * unit
        return Inverse(Stack(parts[0], which), Stack(parts[1], which), Stack(parts[2], which))

    def values(
        self, inverse: Inverse, items: Ints, active: Bools, limits: Floats, cost: Floats
    ) -> tuple[Floats, Floats]:
        """z and the sides' values, with the last axis that h and c have."""
        point, multipliers = inverse.by_limit @ limits, -(inverse.by_limit.T @ cost)
        if inverse.by_cost is not None and inverse.between is not None:
            point = point - inverse.by_cost @ cost
            multipliers = multipliers + inverse.between @ limits
        slacks = limits - Stack.of(self.sides, items) @ point
        return point, np.where(active[:, :, None], multipliers, slacks)

    def tolerances(
        self, inverse: Inverse, items: Ints, active: Bools, sizes: Floats, costs: Floats
    ) -> Floats:
        """By side, from the sizes of the terms of h and of c."""
        by_limit = abs(inverse.by_limit)
        point, noise = by_limit @ sizes, by_limit.T @ costs
        if inverse.by_cost is not None and inverse.between is not None:
            point = point + abs(inverse.by_cost) @ costs
            noise = noise + abs(inverse.between) @ sizes
        terms = sizes + Stack.of(self._magnitudes, items) @ point
        floor = NOISE * point.max(axis=1, keepdims=True, initial=1e-30)
        return np.where(active, self.tie + NOISE * noise, self.tolerance * terms + floor)

    @functools.cached_property
    def _magnitudes(self) -> Floats:
        return np.asarray(np.abs(self.sides))

    def edges(self, inverse: Inverse, items: Ints, active: Bools, side: Ints) -> Edges:
        every, sides = np.arange(len(items)), Stack.of(self.sides, items)
        leaves, normal = active[every, side], sides.rows(side)
        step = -inverse.by_limit.T.rows(side)
        falls = (sides @ step) * ~active
        if not leaves.all():
            falls[~leaves] = inverse.by_limit.take(~leaves).T @ normal[~leaves]
        alone = np.zeros(len(items), bool)
        if self.hessian is not None and inverse.by_cost is not None and inverse.between is not None:
            unit = np.abs(each(self.hessian, items)).max(axis=(1, 2)).clip(min=1e-300)
            released = -inverse.between.rows(side)[every, side] / unit
            added = ((inverse.by_cost @ normal) * normal).sum(axis=1) * unit
            alone = np.where(leaves, released, added) > PIVOT
        return Edges(alone, falls, step)

    def solve(
        self,
        items: Ints,
        limits: Floats,
        cost: Floats,
        sizes: Floats,
        preference: Floats | None = None,
    ) -> Solved:
        """`sizes` are those of the terms of h. Each array has a row per item.

        Among a linear program's optima, it finds one that minimises `preference`.
        """
        count, (_, sides, width) = len(items), self.sides.shape
        active = np.tile(self._first, (count, 1))
        if self.shared and count > 1 and width > _FEW_COLUMNS:
            first = None if preference is None else preference[:1]
            active[:] = self.solve(items[:1], limits[:1], cost[:1], sizes[:1], first).active
        solved = Solved(np.full(count, FAILED), active, np.full(count, NONE))
        pending, greedy_turns = np.arange(count), 20 + 3 * (sides + width)
        for turn in range(4 * greedy_turns):
            if not len(pending):
                break
            its, state = items[pending], active[pending]
            inverse = self.inverse(its, state)
            data = limits[pending, :, None], cost[pending, :, None]
            values = self.values(inverse, its, state, *data)[1][..., 0]
            room = self.tolerances(inverse, its, state, sizes[pending], np.abs(cost[pending]))
            wrong, urges = values < -room, values
            optimal = ~np.asarray(wrong.any(axis=1))
            tied = state & (values <= room) & optimal[:, None]
            if preference is not None and tied.any():
                liking = -(inverse.by_limit.T @ preference[pending])
                wrong |= tied & (liking < -INDIFFERENT)
                urges = np.where(tied, liking, values)
            going = np.asarray(wrong.any(axis=1))
            solved.status[pending[~going]] = OPTIMAL
            if not going.any():
                break
            # Bland's rule of the least index is slow, but leaves a degenerate vertex in the end.
            greedy = turn < greedy_turns
            side = (_steepest(urges, wrong, state) if greedy else wrong.argmax(axis=1))[going]
            pending, state, values = pending[going], state[going], values[going]
            edges = self.edges(inverse.take(going), items[pending], state, side)
            rates = np.where(edges.falls > PIVOT, edges.falls, 0.0)
            partner = _first_to_block(values, rates, greedy)
            paired = ~edges.alone & rates.any(axis=1)
            stuck = ~edges.alone & ~paired
            why = np.where(state[stuck, side[stuck]], UNBOUNDED, INFEASIBLE)
            solved.status[pending[stuck]] = np.where(optimal[going][stuck], FAILED, why)
            solved.blocked[pending[stuck]] = side[stuck]
            active[pending[~stuck], side[~stuck]] ^= True
            active[pending[paired], partner[paired]] ^= True
            pending = pending[~stuck]
        return solved


def _steepest(values: Floats, wrong: Bools, active: Bools) -> Ints:
    """The most violated side or, if there is none, the most negative multiplier."""
    violated = wrong & ~active
    eligible = np.where(violated.any(axis=1, keepdims=True), violated, wrong)
    return np.asarray(np.where(eligible, values, 0.0).argmin(axis=1))


def _first_to_block(values: Floats, rates: Floats, greedy: bool) -> Ints:
    """The ratio test. Among values that are zero it takes the largest pivot, or the first."""
    room = (
        np.maximum(values, 0) + tolerances.SHORT_ROUND_OFF
        if greedy
        else np.where(values > tolerances.SHORT_ROUND_OFF, values, 0.0)
    )
    return np.asarray(np.where(rates > 0, room / rates.clip(min=PIVOT), np.inf).argmin(axis=1))
