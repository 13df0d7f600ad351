"""Weighing sets of scenarios against a probability level, without round-off deciding."""

import numpy as np

from bilevel_core.plugin import Bools, Floats, tolerances


def reaches(mass: Floats | float, level: float) -> Bools:
    return np.asarray(mass) >= tolerances.least_mass(level)


def quantiles(values: Floats, probabilities: Floats, level: float) -> Floats:
    """The quantile along the last axis; infinite if the probabilities fall short of the level."""
    if not len(probabilities) or not reaches(probabilities.sum(), level):
        return np.full(values.shape[:-1], np.inf)
    if np.ptp(probabilities) == 0:
        rank = int(np.argmax(reaches(np.cumsum(probabilities), level)))
        return np.asarray(np.partition(values, rank, axis=-1)[..., rank])
    order = np.argsort(values, axis=-1)
    ranks = np.argmax(reaches(np.cumsum(probabilities[order], axis=-1), level), axis=-1)
    chosen = np.take_along_axis(order, np.asarray(ranks)[..., None], axis=-1)
    return np.asarray(np.take_along_axis(values, chosen, axis=-1)[..., 0])


def ceilings(limits: Floats, probabilities: Floats, level: float) -> Floats:
    """The quantile argument, along the last axis.

    A quantity is at most `limits[k]` wherever scenario k is covered. If scenarios of
    probability `level` are, it is at most the least of their limits, and so at most this.
    """
    return -quantiles(-limits, probabilities, level)
