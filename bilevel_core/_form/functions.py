"""Columns that are nonlinear functions of other columns."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, lookup
from bilevel_core._form.intervals import Interval, image, product
from bilevel_core._form.tables import Columns
from bilevel_core._form.terms import Terms
from bilevel_core._tolerances import ZERO


@dataclass(frozen=True, eq=False)
class Functions:
    """Columns that stand for nonlinear functions of other columns.

    Nobody chooses such a column, and solvers ignore its bounds, so those must be implied. A row or
    an objective that uses a function keeps its owner within that function's domain.

    Attributes:
        column: The column that stands for each function.
        operation: "power", "exp", "log", "sin", "cos" or "abs".
        exponent: That of a power.
        arguments: An expression for each function. It may hold the columns of earlier functions, so
            the power 1 serves to nest products.
    """

    column: Ints
    operation: NDArray[np.object_]
    exponent: Floats
    arguments: Terms

    def __len__(self) -> int:
        return len(self.column)

    def __add__(self, other: "Functions") -> "Functions":
        return Functions(
            np.append(self.column, other.column),
            np.append(self.operation, other.operation),
            np.append(self.exponent, other.exponent),
            Terms.stack([self.arguments, other.arguments]),
        )

    def take(self, chosen: Bools | Ints) -> "Functions":
        """The functions that a mask or a list of indices chooses."""
        vectors = self.column[chosen], self.operation[chosen], self.exponent[chosen]
        return Functions(*vectors, self.arguments.take(chosen))

    def renumbered(self, column: Ints) -> "Functions":
        """Column j becomes `column[j]`."""
        moved = self.arguments.renumbered(column)
        return replace(self, column=column[self.column], arguments=moved)

    def in_order(self) -> "Functions":
        """Each after those that its argument holds, as all the other methods need them."""
        waiting, order = np.ones(len(self), bool), []
        while waiting.any():
            held = np.isin([self.arguments.first, self.arguments.second], self.column[waiting])
            order.append(np.setdiff1d(np.flatnonzero(waiting), self.arguments.row[held.any(0)]))
            waiting[order[-1]] = False
        return self.take(np.concatenate(order))

    @cached_property
    def layers(self) -> list["Functions"]:
        """Each has one operation, and its arguments hold the columns of earlier layers only."""
        depth = dict.fromkeys(self.column.tolist(), 0)
        lines = self.arguments.where(np.argsort(self.arguments.row, kind="stable"))
        held = np.column_stack([self.column[lines.row], lines.first, lines.second])
        for column, first, second in held.tolist():
            depth[column] = max(depth[column], depth.get(first, -1) + 1, depth.get(second, -1) + 1)
        groups: dict[tuple[int, str], list[int]] = {}
        for index, key in enumerate(zip(depth.values(), self.operation, strict=True)):
            groups.setdefault(key, []).append(index)
        return [self.take(np.array(groups[key])) for key in sorted(groups)]

    def depending_on(self, chosen: Bools) -> Bools:
        """The chosen columns, and those of the functions that they reach."""
        reached = chosen.copy()
        for layer in self.layers:
            reached[layer.column] |= layer.arguments.holds(reached)
        return reached

    def used_by(self, terms: Terms, count: int) -> Bools:
        """Which of `count` columns the terms hold, themselves or through functions."""
        used = np.zeros(count + 1, bool)
        used[terms.first] = used[terms.second] = True
        for layer in reversed(self.layers):
            lines = layer.arguments.where(used[layer.column][layer.arguments.row])
            used[lines.first] = used[lines.second] = True
        return used[:count]

    def filled(self, points: Floats, factors: Floats | None = None) -> Floats:
        """One point or a matrix of them, with the functions' values: NaN outside a domain.

        Without `factors`, a function of random data is NaN too.
        """
        points = points.copy()
        if factors is None and (self.arguments.factor != NONE).any():
            factors = np.full(self.arguments.factor.max() + 1, np.nan)
        with np.errstate(all="ignore"):
            for layer in self.layers:
                inner = layer.arguments.at(points, factors)
                rooted = (layer.exponent % 1 != 0) & (inner < 0)
                if rooted.any():
                    size = layer.arguments.magnitude(points, factors) + layer.arguments.scale
                    inner = np.where(rooted & (inner >= -ZERO * size), 0.0, inner)
                values = _VALUES[layer.operation[0]](inner, layer.exponent)
                points[..., layer.column] = np.where(np.isfinite(values), values, np.nan)
        return points

    def bounding(self, columns: Columns, factors: Floats | None = None) -> Columns:
        """With the bounds that interval arithmetic gives the functions' columns.

        `factors` has the least values of the random factors in one row, and the greatest below.
        """
        ends = np.array([columns.lower, columns.upper])
        for layer in self.layers:
            lines = layer.arguments
            spans = np.array(lines.line_ranges(*ends))
            for line in np.flatnonzero(lines.factor != NONE):
                span = _ANY if factors is None else tuple(factors[:, lines.factor[line]])
                spans[:, line] = product(tuple(spans[:, line]), span)
            inner = zip(*(np.bincount(lines.row, end, len(layer)) for end in spans), strict=True)
            operation, pairs = layer.operation[0], zip(layer.exponent, inner, strict=True)
            low, high = np.array([image(operation, *pair) for pair in pairs]).T
            ends[0, layer.column] = np.maximum(ends[0, layer.column], low)
            ends[1, layer.column] = np.minimum(ends[1, layer.column], high)
        return columns.changed(lower=ends[0], upper=ends[1])

    def seen_through(self, terms: Terms, first: Bools) -> Terms:
        """The terms, and further ones that show which variables each function holds.

        The result tells which variables stand where, and its values mean nothing. Each of a term's
        variables is multiplied by one of them: one that `first` marks, if there is one.
        """
        held: dict[int, set[int]] = {}

        def variables(*columns: int) -> set[int]:
            return set().union(*(held.get(j, {j}) for j in columns if j != NONE))

        lines = self.arguments.where(np.argsort(self.arguments.row, kind="stable"))
        for column, *pair in zip(self.column[lines.row], lines.first, lines.second, strict=True):
            held.setdefault(column, set()).update(variables(*pair))
        lines = terms.where(terms.touching(np.isin(np.arange(len(first)), self.column)))
        shown = [sorted(variables(*pair)) for pair in zip(lines.first, lines.second, strict=True)]
        more = lines.where(np.repeat(np.arange(len(lines)), [len(some) for some in shown]))
        beside = [max(some, key=first.__getitem__) for some in shown for _ in some]
        return terms + more.changed(first=[j for some in shown for j in some], second=beside)


def in_use(functions: Functions | None, terms: Terms, count: int) -> Functions | None:
    """Those that the terms need, or None."""
    if functions is None:
        return None
    used = lookup(functions.used_by(terms, count), functions.column, False)
    return functions if used.all() else functions.take(used) or None


_ANY: Interval = (-math.inf, math.inf)
_VALUES: dict[str, Any] = {
    "power": np.power,
    **{
        name: lambda inner, _, name=name: getattr(np, name)(inner)
        for name in ("exp", "log", "sin", "cos", "abs")
    },
}
