"""The values and the first two derivatives of a continuous program."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints
from bilevel_core._form.functions import Functions
from bilevel_core._form.program import Program
from bilevel_core._form.tables import Rows
from bilevel_core._form.terms import Terms
from bilevel_core._tolerances import ZERO


@dataclass(frozen=True, eq=False)
class Values:
    """The objective, then each constraint's excess. `size` is that of their terms."""

    point: Floats
    value: Floats
    size: Floats


class Smooth:
    """Every side of a row, every bound and every domain is a constraint `excess <= 0`, or `= 0`.

    Derivatives are dense, and by the `free` columns. Where a function has a kink or an infinite
    slope, its argument can be held at 0: `kinks` are those constraints.
    """

    def __init__(self, program: Program) -> None:
        self._functions, count = program.functions, len(program.lower)
        movable = program.lower < program.upper
        bodies = Terms.linear(program.matrix)
        bodies += program.row_products or Terms.of(bodies.count)
        rows = Rows.of("", bodies, program.row_lower, program.row_upper)
        edges, sharp, bounding = Terms.of(0), np.zeros(0, bool), np.zeros(0, bool)
        if (functions := program.functions) is not None:
            movable[functions.column] = False
            bounding, folded = functions.exponent % 1 != 0, functions.operation == "abs"
            sharp = (folded | (functions.exponent < 1))[bounding | folded]
            edges, bounding = (
                functions.arguments.take(bounding | folded),
                bounding[bounding | folded],
            )
        self.free = np.flatnonzero(movable)
        self.lower, self.upper = program.lower[self.free], program.upper[self.free]
        rows += Rows.of("", Terms.each(self.free), self.lower, self.upper)
        equal = rows.lower == rows.upper
        excess, origin = rows.changed(lower=np.where(equal, -np.inf, rows.lower)).excesses()
        objective = Terms.linear(program.cost[None])
        if program.objective_products:
            objective += program.objective_products
        self._terms = terms = Terms.stack([objective, excess, -edges])
        self._sizes = terms.changed(value=np.abs(terms.value))
        self.scale = terms.scale[1:]
        self.equal = np.pad(equal[origin], (0, edges.count))
        self.imposed = np.append(np.ones(len(origin), bool), bounding)
        self.edge = np.arange(len(self.imposed)) >= len(origin)
        self._sharp = np.pad(sharp, (len(origin), 0))
        self._whole = _Slopes(terms, count)
        layers = functions.layers if functions else []
        self._layers = [(layer, _Slopes(layer.arguments, count)) for layer in layers]

    def at(self, point: Floats) -> Values:
        point = point if self._functions is None else self._functions.filled(point)
        return Values(point, self._terms.at(point), self._sizes.at(np.abs(point)))

    def moved(self, values: Values, step: Floats) -> Values:
        point = values.point.copy()
        point[self.free] = np.clip(point[self.free] + step, self.lower, self.upper)
        return self.at(point)

    def kinks(self, values: Values) -> Bools:
        near: Bools = self._sharp & (np.abs(values.value[1:]) <= ZERO * self.scale)
        return near

    def slopes(self, values: Values) -> Floats:
        """A row for the objective and each constraint."""
        point = np.append(values.point, 1.0)
        self._inner = np.zeros((len(point), len(self.free)))
        self._inner[self.free, np.arange(len(self.free))] = 1.0
        self._passed = []
        for layer, slopes in self._layers:
            inner = slopes.at(point) @ self._inner
            first, second = _derivatives(layer, layer.arguments.at(values.point))
            self._inner[layer.column] = first[:, None] * inner
            self._passed.append((first, second, inner))
        return np.asarray(self._whole.at(point) @ self._inner)

    def slope_sizes(self) -> Floats:
        """Of the terms of the objective's gradient, at the point of the last `slopes`."""
        return np.asarray(self._whole.first_row_sizes() @ np.abs(self._inner))

    def curvature(self, weights: Floats) -> Floats:
        """The Hessian of the weighted objective and constraints there."""
        inner = self._inner
        half = self._whole.products(weights) @ inner
        adjoint, hessian = self._whole.matrix.T @ weights, np.zeros((len(self.free),) * 2)
        for (layer, slopes), passed in zip(self._layers[::-1], self._passed[::-1], strict=True):
            own, (first, second, argument) = adjoint[layer.column], passed
            hessian += argument.T @ ((own * second)[:, None] * argument)
            half += slopes.products(own * first) @ inner
            adjoint += slopes.matrix.T @ (own * first)
        half = inner.T @ half
        return np.asarray(hessian + half + half.T)


class _Slopes:
    """Sparse derivatives of terms by all the columns and the constant, with a fixed pattern."""

    def __init__(self, terms: Terms, count: int) -> None:
        lines = terms.where(terms.first != NONE)
        products = lines.products
        row, by = np.append(lines.row, products.row), np.append(lines.first, products.second)
        self.matrix, order = _pattern(row, by, (terms.count, count + 1))
        self._other = np.append(lines.second, products.first)[order]
        self._value = np.append(lines.value, products.value)[order]
        self._square, order = _pattern(products.first, products.second, (count + 1, count + 1))
        self._products = products.where(order)

    def at(self, point: Floats) -> sparse.csr_array:
        self.matrix.data[:] = self._value * point[self._other]
        return self.matrix

    def first_row_sizes(self) -> Floats:
        end = self.matrix.indptr[1]
        sizes = np.abs(self.matrix.data[:end])
        return np.bincount(self.matrix.indices[:end], sizes, self.matrix.shape[1]).astype(float)

    def products(self, weights: Floats) -> sparse.csr_array:
        self._square.data[:] = self._products.value * weights[self._products.row]
        return self._square


def _pattern(row: Ints, column: Ints, shape: tuple[int, int]) -> tuple[sparse.csr_array, Ints]:
    order = np.argsort(row, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(row, minlength=shape[0])))
    return sparse.csr_array((np.zeros(len(row)), column[order], starts), shape), order


def _derivatives(layer: Functions, inner: Floats) -> tuple[Floats, Floats]:
    """They are 0 where they would be infinite."""
    operation, power = layer.operation[0], layer.exponent
    with np.errstate(all="ignore"):
        if operation == "power":
            pair = power * inner ** (power - 1), power * (power - 1) * inner ** (power - 2)
        elif operation == "exp":
            pair = np.exp(inner), np.exp(inner)
        elif operation == "log":
            pair = 1 / inner, -1 / inner**2
        elif operation == "sin":
            pair = np.cos(inner), -np.sin(inner)
        elif operation == "cos":
            pair = -np.sin(inner), -np.cos(inner)
        else:
            pair = np.sign(inner), np.zeros(len(inner))
    first, second = (np.where(np.abs(one) < 1e100, one, 0.0) for one in pair)
    return first, second
