"""Sparse polynomials in the columns, with coefficients that may be random."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, lookup, sums, typical_size
from bilevel_core._tolerances import LAST_PLACES


@dataclass(frozen=True, eq=False)
class Terms:
    """Sparse quadratic expressions in the columns, as one table with an entry per term.

    A term adds `value * x[first] * x[second] * factors[factor]` to expression `row`, where an index
    of NONE stands for 1. Like terms may repeat until `merged` adds them up. `+` and `-` work
    expression by expression, and `len` counts the terms.

    ```python
    Terms.of(2, row=[0, 0, 1], value=[3, -1, 2], first=[0, 1, 1])  # 3 x0 - x1, and 2 x1
    ```

    Attributes:
        count: How many expressions there are.
        row: The expression that each term belongs to.
        first: Its column, or the greater of its two. A constant has NONE.
        second: The lesser column of a product. A linear term has NONE.
        factor: Its random coefficient, as an index into `Problem.factors`, or NONE.
        value: Its coefficient.
    """

    count: int
    row: Ints
    first: Ints
    second: Ints
    factor: Ints
    value: Floats

    @staticmethod
    def of(
        count: int,
        row: ArrayLike = (),
        value: ArrayLike = 1.0,
        first: ArrayLike = NONE,
        second: ArrayLike = NONE,
        factor: ArrayLike = NONE,
    ) -> "Terms":
        """Terms from arrays that broadcast together. Zeros are dropped."""
        arrays = [np.asarray(index, dtype=np.int64) for index in (row, first, second, factor)]
        values = np.asarray(value, float)
        if values.ndim != 1 or any(index.shape != values.shape for index in arrays):
            *arrays, values = np.broadcast_arrays(*arrays, np.atleast_1d(values))
        kept = values != 0
        rows, one, other, factors = (index[kept] for index in arrays)
        return Terms(
            count, rows, np.maximum(one, other), np.minimum(one, other), factors, values[kept]
        )

    @staticmethod
    def each(columns: Ints, value: ArrayLike = 1.0) -> "Terms":
        """One expression `value * x[column]` per column; just `value` where it is NONE."""
        return Terms.of(len(columns), np.arange(len(columns)), value, columns)

    @staticmethod
    def constants(values: Floats) -> "Terms":
        """One constant expression per value."""
        return Terms.of(len(values), np.arange(len(values)), values)

    @staticmethod
    def linear(matrix: Any) -> "Terms":
        """The expressions `matrix @ x`, from a dense or sparse matrix."""
        entries = sparse.coo_array(matrix)
        return Terms.of(entries.shape[0], entries.row, entries.data, entries.col)

    @staticmethod
    def stack(parts: Sequence["Terms"]) -> "Terms":
        """The expressions of all parts, one part after another."""
        starts = np.cumsum([0, *(part.count for part in parts)])
        rows = [part.row + start for part, start in zip(parts, starts, strict=False)]
        return _joined(int(starts[-1]), np.concatenate(rows), parts)

    def __add__(self, other: "Terms") -> "Terms":
        if other.count != self.count:
            raise ValueError(f"cannot add {other.count} expressions to {self.count}")
        return _joined(self.count, np.concatenate([self.row, other.row]), [self, other])

    def __neg__(self) -> "Terms":
        return self.scaled(-1.0)

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -other

    def __len__(self) -> int:
        return len(self.value)

    def changed(self, **arrays: Any) -> "Terms":
        """The same table with some of `count`, `row`, `first`, ... replaced."""
        return Terms.of(**{**vars(self), **arrays})

    def scaled(self, weight: ArrayLike) -> "Terms":
        """Each expression times a number."""
        weights = np.full(self.count, weight, float)
        return self.changed(value=self.value * weights[self.row])

    def where(self, chosen: Bools | Ints) -> "Terms":
        """The same expressions with only the chosen terms."""
        indices = (self.row, self.first, self.second, self.factor)
        rows, first, second, factor = (index[chosen] for index in indices)
        return Terms(self.count, rows, first, second, factor, self.value[chosen])

    def take(self, rows: Bools | Ints) -> "Terms":
        """The chosen expressions, in the order given. One may be chosen many times."""
        wanted = np.flatnonzero(rows) if rows.dtype == bool else rows
        lengths = np.bincount(self.row, minlength=self.count)
        starts, taken = (np.cumsum(lengths) - lengths)[wanted], lengths[wanted]
        within = np.arange(taken.sum()) - np.repeat(np.cumsum(taken) - taken, taken)
        lines = np.argsort(self.row, kind="stable")[np.repeat(starts, taken) + within]
        new_rows = np.repeat(np.arange(len(wanted)), taken)
        some = self.where(lines)
        return Terms(len(wanted), new_rows, some.first, some.second, some.factor, some.value)

    def summed_into(self, target: ArrayLike, count: int) -> "Terms":
        """`count` expressions: each of ours is added to its target, or dropped if that is NONE."""
        rows = np.full(self.count, target, np.int64)[self.row]
        return self.where(rows != NONE).changed(count=count, row=rows[rows != NONE])

    def merged(self) -> "Terms":
        """Like terms added up. What cancels to round-off is removed."""
        if not len(self):
            return self
        ordered = self.where(np.lexsort((self.factor, self.second, self.first, self.row)))
        keys = np.stack([ordered.row, ordered.first, ordered.second, ordered.factor])
        starts = np.flatnonzero(np.append(True, np.diff(keys).any(axis=0)))
        total = np.add.reduceat(ordered.value, starts)
        total[np.abs(total) <= LAST_PLACES * np.add.reduceat(np.abs(ordered.value), starts)] = 0
        return ordered.where(starts).changed(value=total)

    def renumbered(self, column: Ints) -> "Terms":
        """Column j becomes `column[j]`."""
        return self.changed(
            first=lookup(column, self.first, NONE), second=lookup(column, self.second, NONE)
        )

    def fixed(self, values: Floats) -> "Terms":
        """Columns replaced by their values, except those whose value is NaN."""
        known = ~np.isnan(values)
        scale = np.where(known, values, 1.0)
        value = self.value * lookup(scale, self.first, 1.0) * lookup(scale, self.second, 1.0)
        return self.changed(value=value).renumbered(np.where(known, NONE, np.arange(len(values))))

    def gradient(self, chosen: Bools) -> tuple["Terms", Ints]:
        """The terms of the derivatives by the chosen columns, and the column that each is by."""
        by_first = self.where(lookup(chosen, self.first, False))
        by_second = self.where(lookup(chosen, self.second, False))
        derivative = by_first.changed(first=NONE) + by_second.changed(second=NONE)
        return derivative, np.concatenate([by_first.first, by_second.second])

    def touching(self, chosen: Bools) -> Bools:
        """Which terms hold one of the chosen columns."""
        hit: Bools = lookup(chosen, self.first, False) | lookup(chosen, self.second, False)
        return hit

    def holds(self, chosen: Bools) -> Bools:
        """Which expressions hold one of the chosen columns."""
        return np.bincount(self.row[self.touching(chosen)], minlength=self.count) > 0

    @property
    def products(self) -> "Terms":
        """The same expressions with only their quadratic terms."""
        return self.where(self.second != NONE)

    @property
    def constant(self) -> Floats:
        """Each expression's term with no column and no factor."""
        plain = (self.first == NONE) & (self.factor == NONE)
        return sums(self.row[plain], self.value[plain], self.count)

    @property
    def scale(self) -> Floats:
        """The typical size of each expression's coefficients; 1 where it has none."""
        varies = self.first != NONE
        return typical_size(self.row[varies], self.value[varies], self.count)

    def matrix(self, columns: int) -> sparse.csr_array:
        """The coefficients of the linear terms that have no factor."""
        plain = self.where((self.first != NONE) & (self.second == NONE) & (self.factor == NONE))
        return sparse.csr_array((plain.value, (plain.row, plain.first)), (self.count, columns))

    def at(self, point: Floats, factors: Floats | None = None) -> Floats:
        """The expressions' values at one point, or at each row of a matrix of points."""
        weight = _with_one(point)[..., self.first]
        if (self.second != NONE).any():
            weight *= _with_one(point)[..., self.second]
        if (self.factor != NONE).any():
            if factors is None:
                raise ValueError("these expressions are random: give the factors' values")
            weight = weight * _with_one(factors)[..., self.factor]
        if weight.ndim == 1:
            return sums(self.row, weight * self.value, self.count)
        adder = sparse.csr_array(
            (self.value, (self.row, np.arange(len(self)))), (self.count, len(self))
        )
        return np.asarray(adder @ weight.T).T

    def magnitude(self, point: Floats, factors: Floats | None = None) -> Floats:
        """The sum of the terms' absolute values: the size that round-off is relative to."""
        absolute = self.changed(value=np.abs(self.value))
        return absolute.at(np.abs(point), None if factors is None else np.abs(factors))

    def line_ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and greatest value of each term over a box. There must be no factors."""
        ends = [
            [lookup(side, index, 1.0) for side in (lower, upper)]
            for index in (self.first, self.second)
        ]
        with np.errstate(invalid="ignore"):
            corners = np.stack([one * other for one in ends[0] for other in ends[1]])
        corners[np.isnan(corners)] = 0  # zero times an infinite bound
        low, high = corners.min(axis=0), corners.max(axis=0)
        low = np.where(self.first == self.second, np.maximum(low, 0), low)
        low, high = low * self.value, high * self.value
        return np.minimum(low, high), np.maximum(low, high)

    def ranges(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds on each expression over a box, by interval arithmetic."""
        low, high = self.line_ranges(lower, upper)
        return sums(self.row, low, self.count), sums(self.row, high, self.count)


def _with_one(values: Floats) -> Floats:
    """Appends a 1 to the last axis, where the index NONE finds it."""
    return np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)


def _joined(count: int, rows: NDArray[Any], parts: Sequence[Terms]) -> Terms:
    first, second, factor, value = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("first", "second", "factor", "value")
    )
    return Terms(count, rows, first, second, factor, value)
