"""A part's continuous problem in every scenario, with its equations eliminated."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Rows, Terms
from bilevel_plugins.shared.parametric.blocks import Part
from bilevel_plugins.shared.parametric.forms import Span, Unsupported, concatenated, each, for_all
from bilevel_plugins.shared.parametric.frames import Frame
from bilevel_plugins.shared.parametric.pivoting import (
    NOISE,
    PIVOT,
    Programs,
    cleaned,
    independent,
    inverted,
    times,
)


def with_bounds(part: Part, frame: Frame, columns: Ints) -> Rows:
    ends = frame.lower[columns], frame.upper[columns]
    return part.rows + Rows.of("bound", Terms.each(columns), *ends)


def scaled(matrix: Floats, rest: Floats) -> tuple[Floats, Floats, Floats]:
    """`matrix·y + rest <= 0`  as  `G y <= h`  with no coefficient above 1, and the divisors."""
    size = np.abs(matrix).max(axis=2, keepdims=True, initial=0)
    size[size == 0] = 1
    return matrix / size, -rest / size, size


class Convex:
    """y = origin + basis·z, where z solves `programs` with affine `limits` and `cost`.

    An item is a scenario or, if the part has integer columns, a scenario and one row of their
    `assignments`. `units` are the sizes of the followers' costs.
    """

    def __init__(
        self, part: Part, frame: Frame, units: Floats, tie: float, assignments: Floats
    ) -> None:
        whole = frame.columns.integer[part.columns]
        self.own, self._whole, self._assignments = part.columns[~whole], whole, assignments
        self.count, self.span = len(frame) * len(assignments), frame.span
        self.scenario, self._assignment = np.divmod(np.arange(self.count), len(assignments))
        rows = with_bounds(part, frame, self.own)
        equal = rows.lower == rows.upper
        sides, of_side = rows.take(~equal).excesses()
        equations = rows.terms.take(equal) - Terms.constants(rows.upper[equal])
        cost, hessian = frame.objective(part.cost.scaled(1 / units), part.columns)
        cost = self._by_item(cost)[:, ~whole]
        if hessian is not None:
            hessian = self._by_item(hessian)[:, ~whole]
            cost, hessian = self._assigned(cost, hessian), hessian[:, :, ~whole]
        self._cost, self._hessian = cost, hessian
        self._sides, limits, side_scale = self._rows(frame, sides, part)
        matrix, targets, equation_scale = self._rows(frame, equations, part)
        self._eliminate(matrix, targets)
        self._reduce(limits, matrix, targets, frame.tolerance, tie)
        self.programs.watch = frame.watch
        self.preference = self._preference(part, frame)

        # A shadow price is the rate at which the user's objective changes with its row's bound.
        origin = np.append(np.flatnonzero(~equal)[of_side], np.flatnonzero(equal))
        is_lower = np.arange(len(origin)) >= (rows.upper[~equal] < np.inf).sum()
        is_lower[len(of_side) :] = False
        price_unit = np.where(is_lower, 1.0, -1.0) * (units * part.signs)[rows.owner[origin]]
        prices = np.flatnonzero(rows.dual != NONE)[:, None] == origin
        self._prices = (
            prices * price_unit / concatenated([side_scale, equation_scale], 1).transpose(0, 2, 1)
        )
        if prices[:, len(of_side) :].any() and len(self._pivot_rows) < equal.sum():
            raise Unsupported  # dependent equations leave their prices free

    def _preference(self, part: Part, frame: Frame) -> Floats | None:
        """The costs in z by which the semantics picks among a linear program's optimal replies.

        None if the leader's rows or the shadow prices have a say too.
        """
        priced = part.outputs.touching(marked(part.prices, len(frame.lower))).any()
        if priced or (part.outputs.row > 0).any() or self.programs.hessian is not None:
            return None
        loss, curved = frame.objective(part.outputs, part.columns)
        if curved is not None:
            return None
        loss = self._basis.transpose(0, 2, 1) @ self._by_item(loss)[:, ~self._whole]
        largest = self.span.size(loss).max(axis=1, initial=1e-300)[:, None, None]
        return np.asarray(loss / largest * (-1 if frame.pessimistic else 1))

    def _by_item(self, array: Floats) -> Floats:
        return array if len(self._assignments) == 1 else each(array, self.scenario)

    def _assigned(self, affine: Floats, matrix: Floats) -> Floats:
        """Adds the matrix times the integer columns to the constants."""
        if not self._whole.any():
            return affine
        affine = for_all(affine, self.count).copy()
        affine[..., -1] += times(matrix[:, :, self._whole], self._assignments[self._assignment])
        return affine

    def _rows(self, frame: Frame, terms: Terms, part: Part) -> tuple[Floats, Floats, Floats]:
        matrix, rest = map(self._by_item, frame.rows(terms, part.columns))
        return scaled(matrix[:, :, ~self._whole], self._assigned(rest, matrix))

    def _eliminate(self, matrix: Floats, targets: Floats) -> None:
        """Solves the independent equations for as many of the columns."""
        width = len(self.own)
        rows = self._pivot_rows = independent(matrix[0], np.ones(matrix.shape[1]))
        basic = self._basic = independent(matrix[0, rows].T, np.ones(width))
        if len(basic) != len(rows):
            raise Unsupported
        others = np.setdiff1d(np.arange(width), basic)
        solving = self._solving = cleaned(inverted(matrix[:, rows][:, :, basic]))
        self._basis = np.zeros((len(matrix), width, len(others)))
        self._basis[:, others] = np.eye(len(others))
        self._basis[:, basic] = -solving @ matrix[:, rows][:, :, others]
        self._basis = cleaned(self._basis)
        if np.abs(matrix @ self._basis).max(initial=0) > PIVOT:
            raise Unsupported
        solved = solving @ targets[:, rows]
        self._origin = np.zeros((len(solved), width, targets.shape[2]))
        self._origin[:, basic] = solved
        self._origin_size = np.zeros(self._origin.shape[:2])
        self._origin_size[:, basic] = times(np.abs(solving), self.span.size(targets[:, rows]))

    def _reduce(
        self, limits: Floats, matrix: Floats, targets: Floats, tolerance: float, tie: float
    ) -> None:
        """The problem in z. A dependent equation that may fail becomes two sides without z."""
        span, sides = self.span, self._sides
        residue = targets - matrix @ self._origin
        size = span.size(targets) + times(np.abs(matrix), self._origin_size)
        doubtful = np.asarray((span.size(residue) > 10 * NOISE * size).any(axis=0))
        doubtful[self._pivot_rows] = False
        sides = concatenated([sides, matrix[:, doubtful], -matrix[:, doubtful]], 1)
        limits = concatenated([limits, targets[:, doubtful], -targets[:, doubtful]], 1)
        reduced = sides @ self._basis
        reduced[np.abs(reduced) <= NOISE * (np.abs(sides) @ np.abs(self._basis))] = 0
        sizes = span.size(limits) + times(np.abs(sides), self._origin_size)
        # The sides keep their scale, so that a multiplier is the tie that the check takes it for.
        self.limits, self.sizes = limits - sides @ self._origin, sizes
        across, gradient, hessian = self._basis.transpose(0, 2, 1), self._cost, self._hessian
        if hessian is not None:
            gradient, hessian = gradient + hessian @ self._origin, across @ hessian @ self._basis
        self.cost = across @ gradient
        self.cost_sizes = times(np.abs(across), span.size(self._cost))
        self.programs = Programs(reduced, hessian, tolerance, tie)

    def replies(self, items: Ints, point: Floats, multipliers: Floats) -> Floats:
        """The part's columns and then its prices, as affine functions."""
        continuous = each(self._origin, items) + each(self._basis, items) @ point
        reply = np.zeros((len(items), len(self._whole), point.shape[2]))
        reply[:, ~self._whole] = continuous
        reply[:, self._whole, -1] = self._assignments[self._assignment[items]]
        if not self._prices.shape[1]:
            return reply
        count = self._sides.shape[1]
        multipliers = multipliers[:, :count]
        gradient = (
            each(self._cost, items) + each(self._sides, items).transpose(0, 2, 1) @ multipliers
        )
        if self._hessian is not None:
            gradient = gradient + each(self._hessian, items) @ continuous
        every = np.zeros((len(items), self._prices.shape[2], point.shape[2]))
        every[:, :count] = multipliers
        solving = each(self._solving, items).transpose(0, 2, 1)
        every[:, count + self._pivot_rows] = -solving @ gradient[:, self._basic]
        return np.concatenate([reply, each(self._prices, items) @ every], axis=1)

    def at(self, items: Ints, points: Floats) -> tuple[Floats, Floats, Floats, Floats | None]:
        """The arguments of `Programs.solve`, with the parameters of each item at its point."""
        points = np.column_stack([points, np.ones(len(items))])
        limits, cost = (times(each(data, items), points) for data in (self.limits, self.cost))
        liked = None if self.preference is None else times(each(self.preference, items), points)
        return limits, cost, for_all(each(self.sizes, items), len(items)), liked


def shares(slopes: Floats, span: Span) -> Floats:
    """By parameter, its share of how far each function moves on the box."""
    moves = np.abs(slopes) * span.radius[:, None]
    return np.asarray(moves / moves.sum(axis=0).clip(min=1e-300))


def marked(items: Ints, count: int) -> Bools:
    return np.bincount(items, minlength=count) > 0
