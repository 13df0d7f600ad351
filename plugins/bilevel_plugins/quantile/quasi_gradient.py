"""The stochastic quasi-gradient search on a quantile (Kibzun and Matveev)."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import (
    Algorithm,
    Context,
    Discrete,
    Floats,
    Place,
    Preserves,
    Problem,
    Solution,
    scenario_losses,
)
from bilevel_plugins.shared.scenario_search.explorers import is_parametric, why_no_search
from bilevel_plugins.shared.scenarios.listed import (
    evaluates_quickly,
    listed_scenarios,
    why_not_listed,
)
from bilevel_plugins.shared.scenarios.projection import Projection

_PROBED_AT_ONCE = 10
_FIRST_STEP = 0.3
_FINEST_STEP = 1e-4
_SHARE_OF_TIME = 0.7
"""Of a time limit. The rest is for the plans of the decision that was found."""


@dataclass(frozen=True)
class _Effort:
    starts: int
    steps: int
    batch: int
    polishes: int


_WITH_ARITHMETIC = _Effort(starts=16, steps=50, batch=500, polishes=400)
_WITH_BASES = _Effort(starts=16, steps=25, batch=200, polishes=100)
_WITH_SOLVER = _Effort(starts=8, steps=25, batch=100, polishes=40)
_WITH_FOLLOWERS = _Effort(starts=4, steps=10, batch=20, polishes=15)


class QuasiGradient(Algorithm):
    """x ← projection of  x - ρ_t g_t / |g_t|,  where g_t is a slope fitted to the criterion at

    x ± β_t e_i, all on one batch of scenarios. ρ_t and β_t shrink and the batches grow. A
    coordinate search on all the scenarios finishes from the best point that was visited.
    """

    name = "quasi-gradient"
    summary = "a heuristic search on the first stage, for any model whose loss can be evaluated"
    treats = "quantile"
    order = Place.SECOND_STAGE
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    preserves = Preserves.RESTRICTION
    caveat = "quasi-gradient is a heuristic: it proves nothing about the optimum"

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if problem.chances:
            kind = "further risk measure in" if problem.measures else "chance constraint"
            return f"it does not take the {kind} '{problem.chances[-1].name}'"
        if (reason := why_not_listed(problem)) is not None:
            return reason
        for early in np.flatnonzero(~problem.followers.recourse)[:1]:
            return f"the follower '{problem.followers.label(early)}' replies in the first stage"
        return "it does not take complementarity constraints" if len(problem.pairs) else None

    def solve(self, problem: Problem, context: Context) -> Solution:
        search = _Search(problem, context.aside(_SHARE_OF_TIME * context.remaining))
        try:
            search.run()
            stopped = None
        except TimeoutError:
            stopped = "time limit"
        except KeyboardInterrupt:
            stopped = "interrupted"
        if search.best is None:
            return Solution(stopped=stopped)
        # The point is worth nothing to the check without its plans.
        unhurried = replace(context, deadline=np.inf).aside()
        planned = unhurried.solve_problem(
            problem.fixing(np.where(problem.computed, np.nan, search.best))
        )
        return replace(planned, bound=-np.inf, stopped=stopped)


def _affordable(problem: Problem) -> _Effort:
    if evaluates_quickly(problem):
        return _WITH_ARITHMETIC
    if why_no_search(problem) is None and is_parametric(problem):
        return _WITH_BASES
    return _WITH_FOLLOWERS if len(problem.followers) else _WITH_SOLVER


class _Search:
    """`best` is the best point so far on all the scenarios."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self._problem, self._context, self._all = problem, context, listed_scenarios(problem)
        self._space = space = Projection(problem, replace(context, deadline=np.inf))
        self._generator = context.generator("quasi-gradient")
        self._effort = _affordable(problem)
        # An unbounded variable moves on the scale of the random data.
        reach = max(1.0, float(np.abs(self._all.values).max(initial=0)))
        self._low = np.where(np.isinf(space.lower), np.minimum(space.upper, 0) - reach, space.lower)
        high = np.where(np.isinf(space.upper), np.maximum(space.lower, 0) + reach, space.upper)
        self._width = high - self._low
        self._seen: set[bytes] = set()
        self._merit = (np.inf, np.inf)
        self.best: Floats | None = None

    def run(self) -> None:
        effort, count = self._effort, len(self._width)
        shares = [np.full(count, 0.5), np.ones(count), np.zeros(count)]
        shares += list(self._generator.random((effort.starts, count)))
        starts = [self._nearest(self._low + share * self._width) for share in shares]
        points = [point for point in starts if point is not None]
        if not points:
            return
        self.best, batch = points[0], self._batch(effort.batch)
        start = min(points, key=lambda point: self._merit_on(point, batch))
        self._offer(start)
        if count:
            self._descend(start[self._space.free])
            self._polish()

    def _nearest(self, point: Floats, whole: bool = True) -> Floats | None:
        return self._space.nearest(point, self._width, whole)

    def _batch(self, count: int) -> Discrete:
        if count >= len(self._all):
            return self._all
        return Discrete.equally_likely(self._all.transform(self._generator.random((count, 1))))

    def _merit_on(self, values: Floats, batch: Discrete) -> tuple[float, float]:
        """The probability that lacks a feasible recourse, if too much does, and the criterion."""
        losses = scenario_losses(self._problem, values, batch.values, self._context)
        if not self._context.remaining:
            raise TimeoutError
        value = self._problem.criterion.of(losses, batch.probabilities)
        return float(batch.probabilities @ (losses == np.inf)) * (value == np.inf), value

    def _offer(self, values: Floats | None) -> bool:
        if values is None or (key := values.astype(np.float32).tobytes()) in self._seen:
            return False
        self._seen.add(key)
        merit = self._merit_on(values, self._all)
        if merit >= self._merit:
            return False
        self.best, self._merit = values, merit
        return True

    def _neighbours(self, point: Floats, column: int, step: float) -> list[Floats]:
        move = np.zeros(len(point))
        move[column] = max(step * self._width[column], self._space.integer[column])
        found = self._nearest(point + move), self._nearest(point - move)
        return [values for values in found if values is not None]

    def _descend(self, point: Floats) -> None:
        effort, space, free = self._effort, self._space, self._space.free
        for turn in range(1, effort.steps + 1):
            batch = self._batch(int(effort.batch * (0.25 + 0.75 * turn / effort.steps)))
            columns = self._generator.permutation(len(free))[:_PROBED_AT_ONCE]
            probe = _FIRST_STEP / 3 / turn ** (1 / 3)
            around = [near for j in columns for near in self._neighbours(point, j, probe)]
            slope = self._slope(around, batch)
            # A slope that only presses against a bound must not shorten the other steps.
            slope[np.where(slope > 0, point <= space.lower, point >= space.upper)] = 0
            if length := float(np.linalg.norm(slope)):
                target = point - _FIRST_STEP / turn**0.8 * self._width * slope / length
                moved = self._nearest(target, whole=False)
                point = point if moved is None else moved[free]
            if turn % 5 == 0:
                self._offer(self._nearest(point))

    def _slope(self, points: list[Floats], batch: Discrete) -> Floats:
        """By least squares, since the projection may have moved the probes."""
        if not points:
            return np.zeros(len(self._width))
        lacking, value = np.array([self._merit_on(point, batch) for point in points]).T
        heights = value if np.isfinite(value).all() else lacking
        places = np.array(points)[:, self._space.free] / self._width
        places -= places.mean(axis=0)
        return np.asarray(np.linalg.lstsq(places, heights - heights.mean(), rcond=1e-4)[0])

    def _polish(self) -> None:
        step, last = _FIRST_STEP / 3, len(self._seen) + self._effort.polishes
        while step > _FINEST_STEP:
            improved = False
            for column in range(len(self._width)):
                if self.best is None or len(self._seen) >= last:
                    return
                near = self._neighbours(self.best[self._space.free], column, step)
                improved |= any(self._offer(values) for values in near)
            step /= 1 if improved else 2
