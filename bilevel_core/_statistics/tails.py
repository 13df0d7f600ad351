"""What the outcomes that are too rare for a sample would add to its mean."""

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._form.uncertainty import Uncertainty

_STRATA, _THINNING = 8, 4.0
_MISSED = 3.0
"""A sample of n misses an event of probability 3 / n one time in twenty."""


def tail_draws(
    uncertainty: Uncertainty, count: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws with one coordinate ever further out in a tail, and the probability of each stratum.

    They are at most half as many as the sample, which may leave out some of many coordinates.
    """
    dimension = uncertainty.dimension
    chosen = generator.permutation(dimension)[: max(1, count // (4 * _STRATA))]
    edges = min(0.25, _MISSED / count) / _THINNING ** np.arange(_STRATA + 1)
    levels = np.sqrt(edges[:-1] * edges[1:])
    uniform = generator.random((2 * _STRATA * len(chosen), dimension))
    uniform[np.arange(len(uniform)), np.repeat(chosen, 2 * _STRATA)] = np.tile(
        np.append(levels, 1 - levels), len(chosen)
    )
    weights = np.tile(-np.diff(edges), 2 * len(chosen)) * dimension / len(chosen)
    return uncertainty.transform(uniform), weights


def unseen_excess(losses: Floats, rare: Floats, weights: Floats) -> tuple[float, float]:
    """The mean by which the rare losses fall below, and rise above, all those of the sample."""
    finite = np.isfinite(rare)
    rare, weights = rare[finite], weights[finite]
    below, above = (
        weights @ np.maximum(beyond, 0) for beyond in (losses.min() - rare, rare - losses.max())
    )
    return float(below), float(above)
