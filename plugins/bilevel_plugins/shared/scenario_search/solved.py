"""Bounding a box with a solver, one scenario at a time, where no parametric form exists."""

from dataclasses import replace

import numpy as np

from bilevel_core import NotApplicable, SolverError
from bilevel_core.plugin import (
    NONE,
    Bounds,
    Context,
    Discrete,
    Floats,
    Goal,
    Ints,
    Problem,
    SecondStage,
    Solution,
)
from bilevel_plugins.shared.scenario_search import variants
from bilevel_plugins.shared.scenario_search.criteria import Risk, with_further
from bilevel_plugins.shared.scenario_search.derived import Derived
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.lazy import Prior, Sweep
from bilevel_plugins.shared.scenario_search.nodes import Task, Visit
from bilevel_plugins.shared.scenario_search.surveys import Survey
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.search.stopping import check_time

_LIST_EVERY = 3


def in_one_scenario(
    problem: Problem, space: FirstStage, box: Box, data: Floats, context: Context
) -> Solution:
    """The optimum in the box if this scenario were sure to come, without chance constraints."""
    relaxed = space.within(variants.replying_late(problem), box)
    rows = relaxed.rows
    certain = relaxed.changed(rows=rows.take(rows.chance == NONE), chances=())
    alone = certain.following(Discrete.equally_likely(data[None]))
    # The optimist's problem is a relaxation of the pessimist's, and more methods take it.
    hopeful = replace(alone, semantics="optimistic")
    for attempt in (hopeful,) if (rows.dual != NONE).any() else (alone, hopeful):
        try:
            return context.aside().solve_problem(attempt, "single-scenario")
        except (NotApplicable, SolverError):
            continue
    return Solution()


class _BySolver(SecondStage):
    """Its memo is the decision that each scenario would choose."""

    def __init__(self, problem: Problem, space: FirstStage, context: Context) -> None:
        self._problem, self._space, self._context = problem, space, context

    def bounds(self, lower: Floats, upper: Floats, scenarios: Ints, goal: Goal) -> Bounds:
        box, data = Box(lower, upper), scenarios_of(self._problem).values
        bounds, points = np.empty(len(scenarios)), np.tile(box.centre, (len(scenarios), 1))
        for index, scenario in enumerate(scenarios):
            found = in_one_scenario(self._problem, self._space, box, data[scenario], self._context)
            goal.watch()
            bounds[index] = found.bound
            if found.values is not None:
                points[index] = found.values[self._space.first]
        return Bounds(bounds, bounds, points)


class Solved(Derived):
    """Each scenario that can move the bound chooses its own decision in the box (Cao and Zavala).

    The box is split where those decisions differ most. If it `lists_later`, small boxes are left
    to their candidate replies.
    """

    def __init__(
        self, problem: Problem, space: FirstStage, root: Box, lists_later: bool = False
    ) -> None:
        super().__init__(problem, space, root)
        self.lists_later = lists_later
        self.hint_size = 2 * len(scenarios_of(problem))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._problem, self._space, self._root, self.lists_later)

    def visit(self, task: Task, context: Context) -> Visit:
        box, space, risk = task.node.box, self._space, self._risk
        if space.has_few_points(box) or not space.splittable(box, task.resolution).any():
            return super().visit(task._replace(node=task.node._replace(hint=None)), context)
        hint, depth = task.node.hint, task.node.depth
        if hint is not None and not isinstance(hint, Prior):
            return super().visit(task, context)
        lows = np.full(len(risk.probabilities), -np.inf)
        survey = Survey(-np.inf, box.centre, lows, box.radius)
        if not self.lists_later or depth % _LIST_EVERY == _LIST_EVERY - 1:
            survey = self.survey((box,), box, context)
            if self.lists_later and self.is_listed(box):
                return super().visit(task._replace(node=task.node._replace(hint=None)), context)
        known = hint or Prior(survey.lows, np.nan_to_num(survey.lows, posinf=0, neginf=0))
        prior = Prior(np.maximum(known.lower, survey.lows), known.guess)
        stage = _BySolver(self._problem, space, context)
        sweep = Sweep(stage, risk, box, prior, lambda: check_time(context))
        added = 0.0 if 0 not in self._problem.measures.total else -np.inf
        try:
            if survey.bound < task.cutoff and (added := self._further(box, context)) < np.inf:
                sweep.run(task.cutoff - added, 0.0, np.inf, thorough=depth % 8 == 0)
        except TimeoutError:
            return Visit(max(survey.bound, sweep.bound + added), [box])
        bound = np.inf if np.inf in (added, sweep.bound) else max(survey.bound, sweep.bound + added)
        visit = Visit(bound, hint=Prior(sweep.lower, sweep.guess))
        if visit.bound >= task.cutoff:
            return visit
        solved, points = np.flatnonzero(sweep.upper < np.inf), sweep.bounds.memo
        scores, aim = None, box.centre
        if len(solved):
            nearest = solved[np.argsort(np.abs(sweep.lower[solved] - max(visit.bound, -1e300)))]
            near = points[nearest[:10] if risk.is_quantile else nearest]
            scores, aim = near.std(axis=0) / box.radius.clip(min=1e-300) + 0.01, near[0]
        visit.children = space.halves(box, scores, task.resolution)
        if (point := space.nearest(aim, box, context)) is not None:
            visit.found.append(self.candidate(point, task.best, context))
        return visit

    def _further(self, box: Box, context: Context) -> float:
        """A bound on what the further measures add in the box: infinite if a limit is broken."""
        scenarios, bounds = np.arange(len(self._risk.probabilities)), []
        goal = Goal(watch=lambda: check_time(context))
        for alone in variants.measured(self._relaxed):
            lows = _BySolver(alone, self._space, context).bounds(*box, scenarios, goal).lower
            bounds.append(Risk(alone).of(lows))
        return with_further(self._problem, 0.0, bounds)
