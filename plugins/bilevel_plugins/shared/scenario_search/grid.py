"""A closer look at a quantile's bound, on a grid of smaller boxes.

Each scenario is lowest at a corner of its own, and counts on candidates that only part of the box
allows. On the grid they must agree, which costs little more than one visit for all its boxes.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats
from bilevel_plugins.shared.parametric.summands import Planes
from bilevel_plugins.shared.scenario_search.criteria import Risk
from bilevel_plugins.shared.scenarios.probability import quantiles

_HALVINGS = 6


class Grid(NamedTuple):
    """Boxes of one `radius`, by their centres' offsets from that of the whole, and their bounds."""

    offsets: Floats
    radius: Floats
    bounds: Floats


@functools.lru_cache(maxsize=256)
def _centres(parts: tuple[int, ...]) -> Floats:
    """On the cube from -1 to 1."""
    return np.array(list(itertools.product(*((2 * np.arange(n) + 1) / n - 1 for n in parts))))


def on_grid(
    planes: Planes, lows: Floats, counted: Bools, risk: Risk, radius: Floats, scores: Floats
) -> Grid:
    """The grid is finest where the scores are highest. Scenarios that are not `counted` are taken
    to be covered everywhere.
    """
    parts = np.ones(len(radius), np.int64)
    for _ in range(_HALVINGS):
        parts[np.argmax(scores / parts)] *= 2
    offsets, radius = _centres(tuple(parts.tolist())) * radius, radius / parts
    slopes = planes.slopes[:, counted]
    least = slopes.T @ offsets.T + (planes.middle[counted] - radius @ np.abs(slopes))[:, None]
    place = np.cumsum(counted) - 1
    for scenario, gates, rises in planes.steps:
        order = np.flatnonzero(counted[scenario])
        order = order[np.argsort(scenario[order], kind="stable")]
        if len(order):
            gates, rows = gates.take(order), place[scenario[order]]
            shut = (
                -(gates.level + radius @ np.abs(gates.slopes))[:, None] > gates.slopes.T @ offsets.T
            )
            starts = np.flatnonzero(np.diff(rows, prepend=-1))
            least[rows[starts]] += np.add.reduceat(np.where(shut, rises[order, None], 0.0), starts)
    least = np.maximum(least, lows[counted, None]).T
    level = risk.alpha - risk.probabilities[~counted].sum()
    return Grid(offsets, radius, quantiles(least, risk.probabilities[counted], level))
