"""From a plane below each scenario's loss on a box, to a bound on the criterion there."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import Bools, Context, Floats, tolerances
from bilevel_plugins.shared.knapsack import greatest
from bilevel_plugins.shared.parametric.summands import Planes
from bilevel_plugins.shared.scenario_search.criteria import Risk
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage, Limit
from bilevel_plugins.shared.scenario_search.grid import Grid, on_grid


@dataclass
class Survey:
    """`point` is about where the bound is reached, and `lows` has each scenario's own bound.

    `scores` say by column how much halving it might raise the bound.
    """

    bound: float
    point: Floats
    lows: Floats
    scores: Floats
    grid: Grid | None = None

    def left_open(self, box: Box, cutoff: float) -> tuple[Box, float]:
        """The part of the box whose bound is below the cutoff, and a bound on the rest."""
        if self.grid is None or (below := self.grid.bounds < cutoff).all() or not below.any():
            return box, np.inf
        offsets, radius = self.grid.offsets, self.grid.radius
        low, high = offsets[below].min(axis=0), offsets[below].max(axis=0)
        lower = np.where(low > offsets.min(axis=0), box.centre + low - radius, box.lower)
        upper = np.where(high < offsets.max(axis=0), box.centre + high + radius, box.upper)
        return Box(lower, upper), float(self.grid.bounds[~below].min())


class BoxView:
    """The planes' parameters are the `free` columns of the first stage.

    A quantile is bounded by that of the planes' lowest values. A mean or a CVaR is also bounded by
    a weighted mean of the planes, in which their slopes cancel near an optimum.
    """

    def __init__(
        self, planes: Planes, box: Box, free: Bools, space: FirstStage, risk: Risk
    ) -> None:
        self._planes, self._box, self.free, self._space, self._risk = planes, box, free, space, risk
        self._centre, self._radius = box.centre[free], box.radius[free]
        self._steepness = np.abs(planes.slopes)
        reach = self._radius @ self._steepness
        self.lows, self._highs = planes.middle - reach, planes.middle + reach
        if self._radius.any():  # a single decision needs only the lows
            for where, score in planes.scores:
                self._highs += np.bincount(where, score.sum(axis=0), len(self._highs))

    @property
    def least(self) -> float:
        return self._risk.of(self.lows)

    def plane_at(self, point: Floats) -> tuple[float, Floats, Floats]:
        """A plane below the criterion on the box, which comes close at this point: its value at
        the centre, its slopes, and the columns' scores. The value is -inf if nothing is known.

        For any slopes s, a quantile is at least s·x plus that of the least values of  loss - s·x.
        """
        risk, planes, losses = self._risk, self._planes, self._at(point)
        moving = np.zeros(len(losses)) if risk.is_mean else self._crossing(risk.level(losses))
        if risk.is_quantile:
            weights = risk.probabilities * (losses == risk.level(losses))
            weights, moving = weights / weights.sum(), moving / (moving.sum() or 1.0)
            slopes = planes.slopes @ weights
            apart = self._radius @ np.abs(planes.slopes - slopes[:, None])
            middle = risk.of(planes.middle - apart)
        else:
            weights, moving = risk.weights(losses), moving / ((1 - risk.alpha) or 1.0)
            middle = float(weights[weights > 0] @ planes.middle[weights > 0])
            slopes = planes.slopes @ weights
        scores = self._scores(np.maximum(weights, moving), moving, point)
        return float(middle if np.isfinite(middle) else -np.inf), self._by_column(slopes), scores

    def survey(self, context: Context) -> Survey:
        bound = self.least
        if bound == np.inf or not self._radius.any():
            return Survey(bound, self._box.centre, self.lows, np.zeros(len(self.free)))
        return (
            self._of_quantile(bound, context) if self._risk.is_quantile else self._of_mean(context)
        )

    def _by_column(self, values: Floats) -> Floats:
        spread = np.zeros((*values.shape[:-1], len(self.free)))
        spread[..., self.free] = values
        return spread

    def _lowest(self, weights: Floats, context: Context) -> tuple[Floats, Limit | None]:
        return self._space.lowest(
            self._by_column(self._planes.slopes @ weights), self._box, context
        )

    def _crossing(self, level: float) -> Floats:
        """The probabilities of the scenarios that may pass the level, and so can move it."""
        return np.asarray(
            self._risk.probabilities * ((self.lows <= level) & (self._highs >= level))
        )

    def _keep_to(self, limit: Limit) -> None:
        """Lets each scenario choose only among the decisions within the limit."""
        planes, radius = self._planes, self._radius
        most = limit.most - limit.weights @ self._box.centre
        weights = limit.weights[self.free]
        fall = greatest(-planes.slopes.T, -radius, radius, weights, -np.inf, most)
        self.lows = np.minimum(planes.middle - fall, self._highs)

    def _scores(self, weights: Floats, moving: Floats, point: Floats) -> Floats:
        """The slopes of the `moving` scenarios matter, as those do of columns left fractional."""
        slopes, at = self._planes.slopes, point[self.free]
        fractional = self._space.integer[self.free] & (at != np.round(at))
        steepness = self._steepness @ moving + fractional * np.abs(slopes @ weights)
        return self._by_column(self._planes.score(weights) + steepness * self._radius)

    def _of_quantile(self, bound: float, context: Context) -> Survey:
        point, limit = self._lowest(self._crossing(bound), context)
        if limit is not None:
            self._keep_to(limit)
            bound = self._risk.of(self.lows)
        weights = self._crossing(bound)
        weights /= weights.sum()
        survey = Survey(bound, point, self.lows, self._scores(weights, weights, point))
        scores = (survey.scores * ~self._space.integer)[self.free]
        if np.isfinite(bound) and scores.sum() > survey.scores.sum() / 2:
            grid = on_grid(
                self._planes, self.lows, self._highs >= bound, self._risk, self._radius, scores
            )
            grid = Grid(self._by_column(grid.offsets), self._by_column(grid.radius), grid.bounds)
            centres = self._box.centre + grid.offsets
            if limit is not None:
                least = centres @ limit.weights - grid.radius @ np.abs(limit.weights)
                grid.bounds[least > limit.most + tolerances.ZERO * (1 + abs(limit.most))] = np.inf
            best = np.argmin(grid.bounds)
            survey.point = np.clip(point, centres[best] - grid.radius, centres[best] + grid.radius)
            survey.bound, survey.grid = max(bound, grid.bounds[best]), grid
        return survey

    def _of_mean(self, context: Context) -> Survey:
        risk, planes = self._risk, self._planes
        weights, moving = risk.weights(planes.middle), np.zeros(len(self.lows))
        point, limit = self._lowest(weights, context)
        if limit is not None and not risk.is_mean:
            self._keep_to(limit)
        bound = risk.of(self.lows)
        for turn in range(np.isfinite(bound) * (1 if risk.is_mean else 2)):
            if turn:
                weights = (weights + risk.weights(self._at(point))) / 2
                point = self._lowest(weights, context)[0]
            bound = max(bound, float(weights[weights > 0] @ self._at(point)[weights > 0]))
        if not risk.is_mean:
            moving = self._crossing(risk.level(planes.middle)) / (1 - risk.alpha)
        scores = self._scores(np.maximum(weights, moving), moving, point)
        return Survey(bound, point, self.lows, scores)

    def _at(self, point: Floats) -> Floats:
        return np.asarray(
            self._planes.middle + (point[self.free] - self._centre) @ self._planes.slopes
        )
