"""Array types and the few array helpers that the sparse form is built from."""

from typing import Any, Final

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
"""An array of floats."""
Ints = NDArray[np.int64]
"""An array of indices."""
Bools = NDArray[np.bool_]
"""A mask."""

NONE: Final = -1
"""An absent index. As an owner it means the leader."""
LARGEST = 1e20
"""Solvers take a number of this size for infinity."""


def filled(value: ArrayLike, count: int, dtype: type) -> NDArray[Any]:
    """A read-only vector of `count` entries from a scalar or a vector."""
    vector: NDArray[Any] = np.full(count, np.asarray(value, dtype), dtype)
    vector.flags.writeable = False
    return vector


def lookup(table: NDArray[Any], index: Ints, absent: object) -> NDArray[Any]:
    """`table[index]`, with `absent` wherever the index is NONE."""
    return np.concatenate((table, np.array([absent], dtype=table.dtype)))[index]


def first_true(chosen: Bools) -> int | None:
    return int(np.argmax(chosen)) if chosen.any() else None


def sums(group: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values in each of `count` groups."""
    return np.bincount(group, values, count).astype(np.float64)


def positions(chosen: Bools) -> Ints:
    """Where each chosen entry lands once the others are removed; NONE for the others."""
    return np.where(chosen, np.cumsum(chosen) - 1, NONE)


def greatest(group: Ints, values: Floats, count: int) -> Floats:
    """Per group, the largest of values that are not negative."""
    found = np.zeros(count)
    np.maximum.at(found, group, values)
    return found


def typical_size(group: Ints, values: Floats, count: int) -> Floats:
    """Per group, the power of two nearest the geometric mean of its extreme magnitudes.

    Dividing by a power of two changes no digit, and the geometric mean keeps the smallest
    entry as far from a solver's tolerances as the largest.
    """
    present = values != 0
    exponents = np.log2(np.abs(values[present]))
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, group[present], exponents)
    np.maximum.at(high, group[present], exponents)
    empty = np.isinf(low)
    low[empty] = high[empty] = 0
    # An entry 2**40 below the largest is round-off, and must not drag the scale down.
    size: Floats = np.exp2(np.round((np.maximum(low, high - 40) + high) / 2))
    return size
