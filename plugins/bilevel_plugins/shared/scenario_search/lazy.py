"""Bounding a box with a second stage that is dear, on as few scenarios as will do."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bilevel_core.plugin import (
    Bounds,
    Context,
    Floats,
    Goal,
    Ints,
    Problem,
    SecondStage,
    Solution,
    tolerances,
)
from bilevel_plugins.shared.scenario_search.criteria import Risk
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.nodes import Explorer, Task, Visit
from bilevel_plugins.shared.scenario_search.values import Candidate, nothing_at
from bilevel_plugins.shared.search.stopping import check_time

_TOLERANCE_SHARE = 0.15
"""A scenario is solved to this share of what its box's bound still lacks."""
_THOROUGH_EVERY = 8
"""Guesses drift, so at every so many levels of the tree all scenarios are looked at."""
_FIRST_LOOK = 200
_POLISHING_ROUNDS = 4
_VALUE_EVERY = 16


class Prior(NamedTuple):
    """By scenario: a proven bound, and a guess that only decides the order of work."""

    lower: Floats
    guess: Floats


class Sweep:
    """Each scenario's bound on a box lies between `lower` and `upper`.

    The criterion is monotone, so that of `lower` is a bound however little has been solved.
    """

    def __init__(
        self,
        stage: SecondStage,
        risk: Risk,
        box: Box,
        prior: Prior | None,
        look: Callable[[], None],
    ) -> None:
        self._stage, self._risk, self._box, self._watch = stage, risk, box, look
        count = len(risk.probabilities)
        self.upper = np.full(count, np.inf)
        self._memo: Any = None
        self.lower, self.guess = np.full(count, -np.inf), np.zeros(count)
        self.level, self.bound, self._spread = -np.inf, -np.inf, 0.0
        if prior is None:
            self._solve(np.arange(count), Goal(effort=0, watch=look))
            self.guess = np.where(self.lower > -np.inf, self.lower, 0.0)
        else:
            self.lower, self.guess = prior.lower.copy(), prior.guess.copy()
            self._update()
        self._spread = float(self.guess.std())

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper, self._memo)

    def goal(self, cutoff: float, tolerance: float, effort: float) -> Goal:
        ceiling = cutoff if self._risk.is_quantile else np.inf
        return Goal(self.level, ceiling, tolerance, effort, self._watch)

    def run(self, cutoff: float, tolerance: float, effort: float, thorough: bool) -> None:
        """Raises the bound, worst guesses first, until it reaches `cutoff`.

        Unless `thorough`, it stops at the first batch that lies wholly below the quantile.
        """
        risk, count = self._risk, len(self.lower)
        tail = (
            count
            if risk.is_mean
            else int((1 - risk.alpha) * count + tolerances.SOLVER_INTEGRALITY) + 1
        )
        ceiling = cutoff if risk.is_quantile else np.inf
        waiting = np.flatnonzero((self.lower < ceiling) & np.isinf(self.upper))
        waiting = waiting[np.argsort(-self.guess[waiting], kind="stable")]
        start, batch, before = 0, max(tail // 8, 4), self.guess[waiting]
        end = max(tail - (count - len(waiting)), 1) if risk.is_quantile else batch
        while start < len(waiting) and self.bound < cutoff:
            chosen, goal = waiting[start:end], self.goal(cutoff, tolerance, effort)
            self._solve(chosen, goal)
            quiet = start > 0 and self.lower[chosen].max() <= goal.enough + tolerance
            if quiet and thorough:
                batch *= 2
            start, end = end, end + batch
            if quiet and not thorough:
                break
        if 0 < start < len(waiting):
            self.guess[waiting[start:]] += (self.guess[waiting[:start]] - before[:start])[
                -batch:
            ].mean()

    def pin(self, cutoff: float) -> bool:
        """Finds the criterion exactly, unless it is at least `cutoff`. Returns whether it is below.

        Only scenarios that may count are solved further, to finer and finer tolerances.
        """
        risk, spread = self._risk, self._spread / 10
        self.run(cutoff, spread, _FIRST_LOOK, thorough=True)
        for tolerance in (spread / 3, spread / 10, 0.0):
            if self.bound >= cutoff:
                return False
            ceiling = min(risk.level(self.upper), cutoff) if risk.is_quantile else np.inf
            goal = self.goal(ceiling, tolerance, np.inf)
            unsettled = (self.lower < np.minimum(self.upper, ceiling)) & (self.upper > goal.enough)
            self._solve(np.flatnonzero(unsettled), goal)
        return self.bound < cutoff and risk.of(self.upper) < cutoff

    def _solve(self, chosen: Ints, goal: Goal) -> None:
        if not len(chosen):
            return
        found = self._stage.bounds(*self._box, chosen, goal)
        better = found.upper < self.upper[chosen]
        if found.memo is not None:
            if self._memo is None:
                self._memo = np.zeros((len(self.lower), *found.memo.shape[1:]), found.memo.dtype)
            self._memo[chosen[better]] = found.memo[better]
        upper = self.upper[chosen] = np.minimum(self.upper[chosen], found.upper)
        lower = self.lower[chosen] = np.minimum(np.maximum(self.lower[chosen], found.lower), upper)
        known = np.isfinite(lower)
        spare = np.minimum((upper[known] - lower[known]) / 2, self._spread / 5)
        self.guess[chosen[known]] = lower[known] + spare
        self._update()

    def _update(self) -> None:
        self.level = self._risk.level(self.lower)
        self.bound = self.level if self._risk.is_quantile else self._risk.of(self.lower)


class Lazy(Explorer):
    """Drives a model's own second stage."""

    def __init__(self, problem: Problem, space: FirstStage) -> None:
        self._problem, self._space, self._risk = problem, space, Risk(problem)
        self.hint_size = 2 * len(self._risk.probabilities)
        self.on_pause: Callable[[], None] = lambda: None
        self._at_least: dict[bytes, float] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Lazy, (self._problem, self._space)

    @cached_property
    def stage(self) -> SecondStage:
        stage = self._problem.second_stage()
        assert stage is not None
        return stage

    def _watcher(self, context: Context) -> Callable[[], None]:
        def look() -> None:
            check_time(context)
            self.on_pause()

        return look

    def visit(self, task: Task, context: Context) -> Visit:
        node, look = task.node, self._watcher(context)
        sweep = Sweep(self.stage, self._risk, node.box, node.hint, look)
        lacking = task.cutoff - max(node.bound, sweep.bound)
        tolerance = _TOLERANCE_SHARE * max(lacking, 0) if np.isfinite(lacking) else 0.0
        # On a large box, splitting is often the cheaper proof; on a small one it is no help.
        sweep.run(task.cutoff, tolerance, 40 + 2 * node.depth**2, node.depth % _THOROUGH_EVERY == 0)
        visit = Visit(sweep.bound, hint=Prior(sweep.lower, sweep.guess))
        if sweep.bound >= task.cutoff:
            return visit
        due = task.serial % _VALUE_EVERY == 0 or task.best == np.inf
        allowed = np.inf if due else task.best - task.cutoff
        goal = Goal(sweep.level, task.cutoff, allowed, watch=look)
        advice = self.stage.advice(*node.box, sweep.bounds, goal)
        if advice is None:
            visit.children, aims = self._space.halves(node.box, None, task.resolution), []
        else:
            visit.children, aims = [Box(*child) for child in advice[0]], advice[1]
        if not aims and (not visit.children or due):
            aims = [node.box.centre]
        best = task.best
        for aim in aims:
            if (point := self._space.nearest(aim, node.box, context)) is not None:
                visit.found += self.polished(point, best, sweep.guess, context)
                best = min([best, *(found.objective for found in visit.found)])
        if not visit.children:
            sweep.pin(best)
            visit.bound = sweep.bound
        return visit

    def first_look(self, box: Box) -> Sweep:
        """What is known for next to nothing."""
        return Sweep(self.stage, self._risk, box, None, lambda: None)

    def candidate(self, point: Floats, cutoff: float, context: Context) -> Candidate:
        return next(self.polished(point, cutoff, None, context), nothing_at(point))

    def searched_from(self, best: Candidate, context: Context) -> Iterator[Candidate]:
        """Better decisions from the model's own local search."""
        sweep = self.first_look(Box(best.point, best.point))
        goal = Goal(sweep.level, best.objective, watch=self._watcher(context))
        point = self.stage.improved(best.point, sweep.bounds, goal)
        if point is not None and self._space.allows(point):
            yield from self.polished(point, best.objective, sweep.guess, context)

    def polished(
        self, point: Floats, cutoff: float, guess: Floats | None, context: Context
    ) -> Iterator[Candidate]:
        """The decision and the model's improvements of it, for as long as each is the best yet."""
        look, risk = self._watcher(context), self._risk
        with contextlib.suppress(TimeoutError):
            for _ in range(_POLISHING_ROUNDS):
                if self._at_least.get(point.tobytes(), -np.inf) >= cutoff:
                    return
                prior = None if guess is None else Prior(np.full(len(guess), -np.inf), guess)
                sweep = Sweep(self.stage, risk, Box(point, point), prior, look)
                if not sweep.pin(cutoff):
                    self._at_least[point.tobytes()] = cutoff
                    return
                cutoff, guess = risk.of(sweep.upper), sweep.guess
                yield Candidate(cutoff, sweep.bound, point, self._solution(point, sweep))
                goal = Goal(risk.level(sweep.upper), cutoff, effort=0, watch=look)
                moved = self.stage.improved(point, sweep.bounds, goal)
                if moved is None or np.array_equal(moved, point) or not self._space.allows(moved):
                    return
                point = moved

    def _solution(self, point: Floats, sweep: Sweep) -> Solution:
        plans, objective = self.stage.plans(point, sweep.bounds), self._risk.of(sweep.upper)
        if plans is not None and self._risk.is_quantile:
            # A plan that the quantile does not rest on would only lengthen the check.
            plans[sweep.upper > objective] = np.nan
        return Solution(self._space.values(point), objective, recourse=plans)
