"""From a bound on each scenario's loss to a bound on the criterion."""

import bisect
from typing import Any, NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, Problem, quantile, tolerances
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.scenarios.probability import reaches


class Steering(NamedTuple):
    """A bound on the criterion under a chance constraint, and where to meet it to come close."""

    bound: float
    chosen: Bools


def room_in_limits(problem: Problem) -> Floats:
    """By total of the problem's measures, how far above 0 it may be: well within the check's."""
    return problem.measures.allowance / 10


def with_further(problem: Problem, own: float, further: list[float]) -> float:
    """A bound on the objective, from one on its own criterion and one on each further measure."""
    totals = problem.measures.added(np.array(further))
    broken = (totals > room_in_limits(problem)).any() or np.inf in (own, totals[0])
    return np.inf if broken else own + float(totals[0])


class Risk:
    """The problem's criterion, or a part of one, for losses that may be infinite either way.

    A blend has the lowest `alpha` of its parts, and `is_mean` if any of them is.
    """

    def __init__(self, problem: Problem, part: Any = None) -> None:
        self.probabilities = scenarios_of(problem).probabilities
        parts = (part or problem.criterion).parts
        self._blended = [(share, Risk(problem, one)) for share, one in parts if len(parts) > 1]
        self.alpha: float = min(one.alpha for _, one in parts)
        self.is_quantile: bool = (part or problem.criterion).is_quantile
        self.is_mean = any(one.name == "expectation" for _, one in parts)
        self._rank = None
        if np.ptp(self.probabilities) == 0:
            self._rank = int(np.argmax(reaches(np.cumsum(self.probabilities), self.alpha)))

    def level(self, losses: Floats) -> float:
        """No loss below this counts."""
        if self.is_mean:
            return -np.inf
        if self.alpha == 1:
            return float(losses.max())
        if self._rank is None:
            return quantile(losses, self.probabilities, self.alpha)
        return float(np.partition(losses, self._rank)[self._rank])

    def weights(self, losses: Floats) -> Floats:
        """For a mean or a CVaR: weights under which the mean of any losses is at most their
        criterion, and equals it for these. A blend's are those of its means and CVaRs.
        """
        if self._blended:
            convex = [
                share * one.weights(losses) for share, one in self._blended if not one.is_quantile
            ]
            return sum(convex, np.zeros(len(losses)))
        if self.is_mean:
            return self.probabilities
        level, most = self.level(losses), self.probabilities / (1 - self.alpha)
        weights, tied = most * (losses > level), most * (losses == level)
        return np.asarray(weights + tied * (1 - weights.sum()) / tied.sum())

    def of(self, losses: Floats) -> float:
        if self._blended:
            values = [share * one.of(losses) for share, one in self._blended]
            return np.inf if np.inf in values else sum(values)
        if self.is_quantile:
            return self.level(losses)
        if losses.max() == np.inf:
            return np.inf
        weights = self.weights(losses)
        return float(weights[weights > 0] @ losses[weights > 0])

    def holds(self, met: Bools, level: float) -> bool:
        return bool(met.all() if level == 1 else reaches(self.probabilities @ met, level))

    def steered(self, free: Floats, meeting: Floats, level: float) -> Steering:
        """Scenarios of probability `level` must lose `meeting`, and the others only `free`."""
        able, probabilities = meeting < np.inf, self.probabilities
        if not self.holds(able, level):
            return Steering(np.inf, able)
        if level == 1:
            return Steering(self.of(np.maximum(free, meeting)), able)
        bound = self.of(free)
        with np.errstate(invalid="ignore"):
            extra = np.where(able, np.where(meeting > free, meeting - free, 0.0), np.inf)
        if self.holds(extra == 0, level) or not np.isfinite(bound):
            return Steering(bound, self._first(np.argsort(extra, kind="stable"), level))
        if self.is_quantile:
            bound = self._steered_quantile(free, meeting, level)
            order = np.lexsort((probabilities, (free <= bound) & (meeting > bound), ~able))
            return Steering(bound, self._first(order, level))
        weights, ceiling = self.weights(free), self.level(free)
        rate = np.where(able & (weights == 0), 0.0, extra) * np.where(weights > 0, weights, 1.0)
        order = np.argsort(rate / probabilities)
        before = np.cumsum(probabilities[order]) - probabilities[order]
        shares = np.clip((tolerances.least_mass(level) - before) / probabilities[order], 0, 1)
        bound += float(shares[shares > 0] @ rate[order][shares > 0])
        rise = np.maximum(meeting, ceiling) - np.maximum(free, ceiling)
        return Steering(bound, self._first(np.lexsort((meeting, rise)), level))

    def _first(self, order: Ints, level: float) -> Bools:
        last = np.argmax(reaches(np.cumsum(self.probabilities[order]), level))
        return np.isin(np.arange(len(order)), order[: last + 1])

    def _steered_quantile(self, free: Floats, meeting: Floats, level: float) -> float:
        """The least φ that enough scenarios keep to, when others give way to the constraint."""

        def reached(limit: float) -> bool:
            gratis = (meeting <= limit) | ((free > limit) & (meeting < np.inf))
            given_up = max(0.0, tolerances.least_mass(level) - float(self.probabilities @ gratis))
            return bool(reaches(self.probabilities @ (free <= limit) - given_up, self.alpha))

        limits = np.unique(np.append(free, meeting))
        return float(limits[min(len(limits) - 1, bisect.bisect_left(limits, True, key=reached))])
