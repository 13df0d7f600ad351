"""From records to each direction's road volumes and next demand."""

import math
from pathlib import Path

import numpy as np

from bilevel_core import InputError
from bilevel_core.plugin import Floats
from bilevel_models.hub.estimate.records import Series, read_records
from bilevel_models.hub.estimate.results import DirectionEstimate, Estimate, Flow
from bilevel_models.hub.estimate.split import NoEstimate, fit_k

_UNINFORMATIVE = {
    "rail": "the ratio of rail volumes makes the numerator of k zero whatever the records",
    "road": "the ratio of road volumes makes the denominator of k zero whatever the records",
}


def estimate_directions(path: Path, gamma: float | str, window: int) -> Estimate:
    link = _link(gamma)
    if window < 1:
        raise InputError(f"the window must be at least 1 period, not {window}")
    directions, failures = {}, []
    for name, ways in read_records(path).items():
        try:
            with np.errstate(all="raise", under="ignore"):
                directions[name] = _direction(ways, link, window)
        except FloatingPointError:
            failures.append(
                f"{path.name}, direction '{name}': k cannot be computed, because the prices, "
                "the volumes or gamma span too many orders of magnitude"
            )
        except NoEstimate as reason:
            failures.append(f"{path.name}, direction '{name}': {reason}")
    if failures:
        raise InputError("\n".join(failures), file=path)
    return Estimate(link, window, directions)


def _link(gamma: float | str) -> float:
    if reason := _UNINFORMATIVE.get(str(gamma).lower()):
        raise InputError(
            f"k is not identified: taking gamma as {reason}. Use 1 for steady demand, "
            "or a figure from outside the records, such as the region's output"
        )
    try:
        value = float(gamma)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"gamma must be a positive number, 'rail' or 'road', not {gamma!r}")
    return value


def _direction(ways: dict[str, Series], gamma: float, window: int) -> DirectionEstimate:
    if not ways:
        raise NoEstimate("k is not identified: every rail volume is zero")
    for way, series in ways.items():
        if len(series.periods) < 2:
            raise NoEstimate(f"k is not identified: the way '{way}' needs at least two periods")
    k, k_error = fit_k(ways.values(), gamma)
    links = sum(len(series.periods) - 1 for series in ways.values())
    flows = {}
    for way, series in ways.items():
        road = k * series.price_ratio * series.rail
        mean, mean_square = _forecast(series.rail + road, gamma, window)
        # Fitting k has used up one of the links.
        sd = math.sqrt(mean_square * links / (links - 1)) if links > 1 else None
        mean_error = None if k_error is None else _forecast(road, gamma, window)[0] * k_error / k
        volumes = tuple(series.rail.tolist()), tuple(road.tolist())
        flows[way] = Flow(series.periods, *volumes, mean, sd, mean_error)
    return DirectionEstimate(k, k_error, flows)


def _forecast(total: Floats, gamma: float, window: int) -> tuple[float, float]:
    """The next period's moving mean, and the mean square error of such forecasts in the past."""
    window = min(window, len(total))
    counts = np.minimum(np.arange(1, len(total) + 1), window)
    carried_forward = gamma ** -np.arange(1.0, window + 1)
    forecasts = np.convolve(total, carried_forward)[: len(total)] / counts
    # The first forecasts rest on fewer periods than the last, so their errors count for less.
    weights = (1 + 1 / window) / (1 + 1 / counts[:-1])
    return float(forecasts[-1]), float(np.mean(weights * (total[1:] - forecasts[:-1]) ** 2))
