"""The stochastic quasi-gradient search on a quantile (Kibzun and Matveev)."""

import time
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
    affordable_scenarios,
    appraised,
    best_recourse,
)
from bilevel_plugins.shared.scenario_search.explorers import is_parametric, why_no_search
from bilevel_plugins.shared.scenarios.discrete import (
    evaluates_quickly,
    is_nonlinear,
    representatives,
    scenarios_of,
    why_not_appraised,
)
from bilevel_plugins.shared.scenarios.projection import Projection
from bilevel_plugins.shared.search.stopping import Ending, check_time

_PROBED_AT_ONCE = 10
_FIRST_STEP = 0.3
_FINEST_STEP = 1e-4
_TO_FEASIBLE = 20
_FEW = 200
_FEWEST_STAND_INS, _LAST_SOLVES = 4, 2000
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
_ONE_BY_ONE = _Effort(starts=4, steps=5, batch=24, polishes=16)
"""Its batch is one set of scenarios that stands in for all, until the last few steps."""


class QuasiGradient(Algorithm):
    """With g_t a slope fitted to the criterion at  x ± β_t e_i,  all on one batch of scenarios,

        x ← the projection of  x - ρ_t g_t / |g_t|.

    ρ_t and β_t shrink and the batches grow. A coordinate search on all the scenarios finishes from
    the best point that was visited.
    """

    name = "quasi-gradient"
    summary = "a heuristic search on the first stage, for any model whose loss can be evaluated"
    treats = "quantile"
    order = Place.SECOND_STAGE
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    preserves = Preserves.RESTRICTION
    caveat = "quasi-gradient is a heuristic: it proves nothing about the optimum"

    def accepts(self, problem: Problem, context: Context) -> str | None:
        return why_not_appraised(problem)

    def solve(self, problem: Problem, context: Context) -> Solution:
        search = _Search(problem, context)
        with Ending() as ending:
            search.run()
        if search.best is None:
            return Solution(stopped=ending.reason)
        # The check cannot use the point without its plans.
        unhurried = replace(context, deadline=np.inf).aside()
        return replace(_planned(problem, search, unhurried), bound=-np.inf, stopped=ending.reason)


def _planned(problem: Problem, search: "_Search", context: Context) -> Solution:
    values, scenarios, columns = search.best, scenarios_of(problem), problem.columns
    assert values is not None
    chooses = (columns.recourse & ~columns.followed & ~problem.computed).any()
    if search.effort is _ONE_BY_ONE and not chooses:
        # The check solves every follower anyway.
        plans = np.full((len(scenarios), columns.recourse.sum()), np.nan)
        return Solution(values, search.merit[1], recourse=plans, best_plans=True)
    if not problem.chances:
        return context.solve_problem(problem.fixing(np.where(problem.computed, np.nan, values)))
    # These are the plans that the search judged it by. The check looks for a better trade-off.
    shortfall, objective = appraised(problem, values, scenarios, context)
    if shortfall:
        return Solution()
    plans = best_recourse(problem, values, scenarios.values, context).plans
    return Solution(values, objective, recourse=plans, best_plans=not chooses)


def _affordable(problem: Problem, points: list[Floats], context: Context) -> _Effort:
    if evaluates_quickly(problem) and not (problem.chances and problem.planned.any()):
        return _WITH_ARITHMETIC
    if is_nonlinear(problem):
        quick = any(affordable_scenarios(problem, point, context) > _FEW for point in points)
        return _WITH_SOLVER if quick else _ONE_BY_ONE
    if why_no_search(problem) is None and is_parametric(problem):
        return _WITH_BASES
    return _WITH_FOLLOWERS if len(problem.followers) else _WITH_SOLVER


class _Search:
    """`best` is the best point so far. Its `merit` is how far it is from feasible and then its
    objective, on all the scenarios or their stand-ins.
    """

    def __init__(self, problem: Problem, context: Context) -> None:
        self._progress, context = (
            context.progress,
            context.aside(_SHARE_OF_TIME * context.remaining),
        )
        self._problem, self._context, self._all = problem, context, scenarios_of(problem)
        self._space = space = Projection(problem, replace(context, deadline=np.inf))
        self._generator = context.generator("quasi-gradient")
        # An unbounded variable moves on the scale of the random data.
        reach = max(1.0, float(np.abs(self._all.values).max(initial=0)))
        self._low = np.where(np.isinf(space.lower), np.minimum(space.upper, 0) - reach, space.lower)
        high = np.where(np.isinf(space.upper), np.maximum(space.lower, 0) + reach, space.upper)
        self._width = high - self._low
        self._seen: set[bytes] = set()
        self.effort, self.merit = _WITH_SOLVER, (np.inf, np.inf)
        self.best: Floats | None = None

    def run(self) -> None:
        count, whole = len(self._width), self._all
        points = self._at([np.full(count, 0.5), np.ones(count), np.zeros(count)])
        self.effort = effort = _affordable(self._problem, points, self._context)
        points += self._at(list(self._generator.random((effort.starts, count))))
        if not points:
            return
        self.best = points[0]
        if effort is _ONE_BY_ONE:
            self._all = self._stand_ins(points[0])
            for point in points:
                self._offer(point)
        else:
            batch = self._batch(effort.batch)
            self._offer(min(points, key=lambda point: self._merit_on(point, batch)))
        if count:
            self._descend(self.best[self._space.free])
            self._polish(_FIRST_STEP / 3, effort.polishes)
        if self._all is not whole:
            self.merit = self._merit_on(self.best, whole)
            self._all, self._seen = whole, set()
            self._polish(_FIRST_STEP / 12, min(effort.polishes, _LAST_SOLVES // len(whole)))

    def _at(self, shares: list[Floats]) -> list[Floats]:
        points = (self._nearest(self._low + share * self._width) for share in shares)
        return [point for point in points if point is not None]

    def _stand_ins(self, values: Floats) -> Discrete:
        """As many as leave some of the time for steps on all the scenarios."""
        effort, begun = self.effort, time.monotonic()
        self._merit_on(values, representatives(self._all, _FEWEST_STAND_INS))
        probes = 2 * effort.steps * min(len(self._width), _PROBED_AT_ONCE)
        seconds = (time.monotonic() - begun) * (effort.starts + probes + effort.polishes)
        count = _FEWEST_STAND_INS * max(1.0, 0.6 * self._context.remaining / max(seconds, 1e-3))
        return representatives(self._all, int(min(count, effort.batch)))

    def _nearest(self, point: Floats, whole: bool = True) -> Floats | None:
        return self._space.nearest(point, self._width, whole)

    def _batch(self, count: int) -> Discrete:
        if count >= len(self._all) or self.effort is _ONE_BY_ONE:
            return self._all
        return Discrete.equally_likely(self._all.transform(self._generator.random((count, 1))))

    def _merit_on(self, values: Floats, batch: Discrete) -> tuple[float, float]:
        merit = appraised(self._problem, values, batch, self._context)
        check_time(self._context)
        shortfall, objective = self.merit
        is_known = not shortfall and self._all is self._problem.scenarios
        self._progress(objective if is_known else np.inf, -np.inf, 0)
        return merit

    def _offer(self, values: Floats | None) -> bool:
        if values is None or (key := values.astype(np.float32).tobytes()) in self._seen:
            return False
        self._seen.add(key)
        merit = self._merit_on(values, self._all)
        if merit >= self.merit:
            return False
        self.best, self.merit = values, merit
        return True

    def _neighbours(self, point: Floats, column: int, step: float) -> list[Floats]:
        move = np.zeros(len(point))
        move[column] = max(step * self._width[column], self._space.integer[column])
        found = self._nearest(point + move), self._nearest(point - move)
        return [values for values in found if values is not None]

    def _descend(self, point: Floats) -> None:
        effort, space, free = self.effort, self._space, self._space.free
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
        heights = lacking if lacking.any() or not np.isfinite(value).all() else value
        places = np.array(points)[:, self._space.free] / self._width
        places -= places.mean(axis=0)
        return np.asarray(np.linalg.lstsq(places, heights - heights.mean(), rcond=1e-4)[0])

    def _polish(self, step: float, tries: int) -> None:
        """A point that is not yet feasible gets further tries."""
        last = len(self._seen) + tries
        while step > _FINEST_STEP:
            improved = False
            for column in range(len(self._width)):
                further = _TO_FEASIBLE if self.merit[0] else 0
                if self.best is None or len(self._seen) >= last + further:
                    return
                near = self._neighbours(self.best[self._space.free], column, step)
                improved |= any(self._offer(values) for values in near)
            step /= 1 if improved else 2
