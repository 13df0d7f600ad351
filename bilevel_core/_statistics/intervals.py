"""Confidence intervals from independent samples."""

import bisect
import math

import numpy as np
from scipy import special

from bilevel_core._form.arrays import Floats
from bilevel_core._form.criterion import Criterion, quantile

_FEWEST_IN_TAIL, _FEWEST_FOR_MEAN = 10, 30


def sure_successes(count: int, probability: float, risk: float) -> int:
    """How many of `count` trials succeed, but for a given risk.

    That is the greatest k with P(B < k) ≤ risk, where B is binomial(count, probability).
    """

    def at_most(successes: int) -> float:
        return float(special.betainc(count - successes, successes + 1, 1 - probability))

    return bisect.bisect_right(range(count), risk, key=at_most)


def quantile_interval(losses: Floats, alpha: float, confidence: float) -> tuple[float, float]:
    """Two order statistics that hold the alpha-quantile between them, whatever the law.

    The k-th smallest of n losses exceeds the quantile with probability at most P(B < k), and
    falls short of it with probability at most P(B >= k), for B binomial(n, alpha).
    """
    count, tail = len(losses), (1 - confidence) / 2
    ordered = np.concatenate([[-np.inf], np.sort(losses), [np.inf]])
    low = sure_successes(count, alpha, tail)
    high = count + 1 - sure_successes(count, 1 - alpha, tail)
    return float(ordered[low]), float(ordered[high])


def share_interval(successes: int, count: int, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's exact interval for a probability."""
    tail, failures = (1 - confidence) / 2, count - successes
    low = special.betaincinv(successes, failures + 1, tail) if successes else 0.0
    high = special.betaincinv(successes + 1, failures, 1 - tail) if failures else 1.0
    return float(low), float(high)


def fewest_draws(criterion: Criterion) -> int:
    """With fewer, an end of the criterion's interval stays open."""
    if criterion.name == "expectation":
        return _FEWEST_FOR_MEAN
    return max(_FEWEST_FOR_MEAN, math.ceil(round(_FEWEST_IN_TAIL / (1 - criterion.alpha), 6)))


def criterion_interval(
    criterion: Criterion, losses: Floats, confidence: float
) -> tuple[float, float, float]:
    """The estimate and its interval. An end that so few draws cannot give is infinite."""
    weights = np.full(len(losses), 1 / len(losses))
    estimate = criterion.of(losses, weights)
    if criterion.is_quantile:
        return estimate, *quantile_interval(losses, criterion.alpha, confidence)
    if not np.isfinite(estimate):
        return estimate, estimate, estimate
    draws, floor = len(losses), -np.inf
    if criterion.name == "cvar":
        # A CVaR is never below its quantile.
        floor = quantile_interval(losses, criterion.alpha, confidence)[0]
        losses = np.maximum(losses, quantile(losses, weights, criterion.alpha)) / (
            1 - criterion.alpha
        )
        draws = round(draws * (1 - criterion.alpha))
    # Where all draws agree, a rare outcome may simply not have come up.
    if len(losses) < fewest_draws(criterion) or not np.ptp(losses) > 0:
        return estimate, floor, np.inf
    below, above = _reach_of_mean(losses, draws - 1, confidence)
    return estimate, estimate - below, estimate + above


def _reach_of_mean(values: Floats, freedom: int, confidence: float) -> tuple[float, float]:
    """On each side the wider of Student's interval and Hall's, which corrects it for skewness.

    With  a = skewness / (3 √n),  the statistic  t + a t² + a² t³ / 3 + a / 2  is nearly normal.
    """
    count, level, deviation = len(values), (1 + confidence) / 2, values.std(ddof=1)
    a = float((((values - values.mean()) / deviation) ** 3).mean()) / (3 * np.sqrt(count))
    normal = special.ndtri(level) * np.array([1.0, -1.0]) - a / 2
    root = np.cbrt(1 + 3 * a * normal)
    hall = np.abs(3 * normal / (root**2 + root + 1))
    below, above = np.maximum(hall, special.stdtrit(freedom, level)) * deviation / np.sqrt(count)
    return float(below), float(above)
