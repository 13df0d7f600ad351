"""Affine and quadratic functions of the decision, many at a time.

An affine function is an array whose last axis holds a slope per parameter and then the constant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel_core.plugin import Bools, Floats, Ints


class Unsupported(Exception):
    """A block has no parametric form on this box, so a weaker bound or a solver must do."""


class Span(NamedTuple):
    """A box of parameters.

    Planes below a loss are made high where they are lowest on it or, if they are to be `averaged`
    over the scenarios, high at its centre.
    """

    centre: Floats
    radius: Floats
    averaged: bool = False

    @staticmethod
    def between(lower: Floats, upper: Floats) -> "Span":
        return Span((lower + upper) / 2, (upper - lower) / 2)

    @property
    def is_point(self) -> bool:
        return not self.radius.any()

    def middle(self, affine: Floats) -> Floats:
        return np.asarray(affine[..., :-1] @ self.centre + affine[..., -1])

    def reach(self, affine: Floats) -> Floats:
        """How far each function moves from its middle."""
        return np.asarray(np.abs(affine[..., :-1]) @ self.radius)

    def size(self, affine: Floats) -> Floats:
        """The sum of the terms' absolute values, which round-off is relative to."""
        return np.asarray(np.abs(affine) @ np.append(np.abs(self.centre) + self.radius, 1.0))


def as_constants(values: Floats, width: int) -> Floats:
    affine = np.zeros((*values.shape, width))
    affine[..., -1] = values
    return affine


def each(array: NDArray[Any], items: Ints | Bools) -> NDArray[Any]:
    """`array[items]`, where a first axis of length 1 stands for all items alike."""
    return array if len(array) == 1 else array[items]


def for_all(array: NDArray[Any], count: int) -> NDArray[Any]:
    return np.broadcast_to(array, (count, *array.shape[1:]))


def concatenated(arrays: Sequence[Floats], axis: int) -> Floats:
    """Concatenates arrays of which some stand for all items alike."""
    count = max(len(array) for array in arrays)
    return np.concatenate([for_all(array, count) for array in arrays], axis)


@dataclass(frozen=True, eq=False)
class Forms:
    """Functions  linear·(x, 1) + x'·square·x,  one per entry of the last axis."""

    linear: Floats
    square: Floats | None = None

    @staticmethod
    def planes(middle: Floats, slopes: Floats, span: Span) -> "Forms":
        return Forms(np.vstack([slopes, middle - span.centre @ slopes]))

    @staticmethod
    def join(parts: Sequence["Forms"]) -> "Forms":
        linear = np.hstack([part.linear for part in parts])
        if all(part.square is None for part in parts):
            return Forms(linear)
        return Forms(linear, np.concatenate([part._dense_square() for part in parts], axis=-1))

    def _dense_square(self) -> Floats:
        width, count = self.linear.shape
        return np.zeros((width - 1, width - 1, count)) if self.square is None else self.square

    @property
    def size(self) -> int:
        return self.linear.size + (0 if self.square is None else self.square.size)

    def __add__(self, other: "Forms") -> "Forms":
        if self.square is None or other.square is None:
            square = other.square if self.square is None else self.square
            return Forms(self.linear + other.linear, square)
        return Forms(self.linear + other.linear, self.square + other.square)

    def __neg__(self) -> "Forms":
        return Forms(-self.linear, None if self.square is None else -self.square)

    def __sub__(self, other: "Forms") -> "Forms":
        return self + -other

    def take(self, chosen: Ints) -> "Forms":
        square = None if self.square is None else self.square.take(chosen, axis=-1)
        return Forms(self.linear.take(chosen, axis=-1), square)

    def summed(self, group: Ints, count: int) -> "Forms":
        square = None if self.square is None else totals(self.square, group, count)
        return Forms(totals(self.linear, group, count), square)

    def below(self, span: Span) -> tuple[Floats, Floats]:
        """Planes that lie below on the box, as their values at its centre and their slopes."""
        slopes = self.linear[:-1]
        middle = span.centre @ slopes + self.linear[-1]
        if self.square is None:
            return middle, slopes
        pull = np.tensordot(span.centre, self.square, 1)
        convex = np.maximum(np.einsum("iin->in", self.square), 0)
        lost = self.bending(span).sum(axis=0) - span.radius**2 @ convex
        return middle + span.centre @ pull - lost, slopes + 2 * pull

    def least(self, span: Span) -> Floats:
        middle, slopes = self.below(span)
        return np.asarray(middle - span.radius @ np.abs(slopes))

    def bending(self, span: Span) -> Floats:
        """By parameter, how far each function may lie from its tangent plane."""
        if self.square is None:
            return np.zeros_like(self.linear[:-1])
        return np.asarray(np.tensordot(span.radius, np.abs(self.square), 1) * span.radius[:, None])


def totals(values: Floats, group: Ints, count: int) -> Floats:
    """The sums by group along the last axis."""
    shape = values.shape[:-1]
    found = np.empty((math.prod(shape), count))
    for index, line in enumerate(values.reshape(len(found), len(group))):
        found[index] = np.bincount(group, line, count)
    return found.reshape(*shape, count)
