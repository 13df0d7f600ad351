"""Bounding a box from the parametric form of the second stage, in all scenarios at once."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import Context, Floats, Problem, Solution, checked, tolerances
from bilevel_plugins.shared.scenario_search import variants
from bilevel_plugins.shared.scenario_search.criteria import Risk
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.nodes import Explorer, Task, Visit
from bilevel_plugins.shared.scenario_search.sums import SumsView
from bilevel_plugins.shared.scenario_search.surveys import BoxView, Survey
from bilevel_plugins.shared.scenario_search.table_cache import Chain, TableCache
from bilevel_plugins.shared.scenario_search.values import Candidate, Valuer
from bilevel_plugins.shared.search.stopping import check_time

_GUESS_EVERY, _VALUE_EVERY = 4, 32


class Derived(Explorer):
    """Lists the followers' candidates, and keeps those that still matter as the boxes shrink."""

    def __init__(self, problem: Problem, space: FirstStage, root: Box) -> None:
        self._problem, self._space, self._root = problem, space, space.bounded(root)
        self._risk = Risk(problem)
        self._relaxed = variants.replying_late(problem)

    def __reduce__(self) -> tuple[object, ...]:
        """Without the tables, which another process makes sooner than it reads them."""
        return type(self), (self._problem, self._space, self._root)

    @cached_property
    def _valuer(self) -> Valuer:
        return Valuer(self._problem)

    @cached_property
    def _cache(self) -> TableCache:
        relaxed, plain = self._relaxed, self._relaxed.measuring(None)
        meeting = [variants.meeting(plain, [chance]) for chance in range(len(plain.chances))]
        return TableCache([plain, *variants.measured(relaxed), *meeting])

    @cached_property
    def _steered(self) -> list[bool]:
        return [variants.is_steered(self._relaxed, c) for c in range(len(self._relaxed.chances))]

    def is_complete(self, box: Box) -> bool:
        return all(table.complete for table in self._cache.tables((box,)))

    def is_listed(self, box: Box) -> bool:
        return all(table.enumerated for table in self._cache.tables((box,)))

    def candidate(self, point: Floats, cutoff: float, context: Context) -> Candidate:
        found = self._valuer.candidate(point, cutoff, context)
        # No one plan per scenario may be the best for all the measures.
        contested = found.bound > -np.inf and self._problem.measures
        return self._settled(found, cutoff, context) if contested else found

    def estimate(
        self, point: Floats, cutoff: float, context: Context
    ) -> tuple[float, Candidate | None]:
        if cutoff == np.inf or ((point < self._root.lower) | (point > self._root.upper)).any():
            return super().estimate(point, cutoff, context)
        bound = self.survey((self._root,), Box(point, point), context).bound
        # At a tie, each risk measure's bound counts on a reply of its own.
        tied = self._problem.measures.planned.any()
        if bound >= cutoff or (not tied and self._is_exact((self._root,))):
            return bound, None
        return super().estimate(point, cutoff, context)

    def _is_exact(self, chain: Chain) -> bool:
        """Whether the bound at a decision is its objective, but for ties and tolerances."""
        tables, problem = self._cache.tables(chain), self._problem
        if problem.measures and (problem.columns.recourse & ~problem.replied).any():
            return False  # the leader's plans may have to trade one measure against another
        return self._relaxed is problem and all(table.complete for table in tables)

    def visit(self, task: Task, context: Context) -> Visit:
        box, space = task.node.box, self._space
        chain = self._cache.extended(task.node.hint or (), box)
        averaged = not self._risk.is_quantile and bool(box.radius[~space.integer].any())
        survey = self.survey(chain, box, context, averaged)
        if averaged and survey.bound <= task.node.bound:
            # Slopes do not cancel at a tie that all the scenarios share.
            survey = max(survey, self.survey(chain, box, context), key=lambda found: found.bound)
        visit = Visit(survey.bound, hint=chain)
        if survey.bound >= task.cutoff:
            return visit
        left, visit.closed = survey.left_open(box, task.cutoff)
        visit.children = space.halves(left, survey.scores, task.resolution)
        exact = self._is_exact(chain)
        promising = exact and survey.bound + survey.scores.sum() < task.best
        due = task.serial % (_GUESS_EVERY if exact else _VALUE_EVERY) == 0 or task.best == np.inf
        if not (promising or due or not visit.children):
            return visit
        aim = box.centre if task.serial % (3 * _GUESS_EVERY) == 0 else survey.point
        point = space.nearest(aim, box, context)
        if point is None:
            return Visit(np.inf) if context.remaining else visit
        if not visit.children:
            found = self._valuer.candidate(point, task.cutoff, context)
            visit.found.append(self._settled(found, task.cutoff, context))
            if space.is_point(box):
                visit.bound = max(visit.bound, visit.found[0].bound)
        elif (estimate := self.survey(chain, Box(point, point), context).bound) < task.best:
            if exact:
                visit.guesses.append((estimate, point))
            else:
                visit.found.append(self.candidate(point, task.best, context))
        return visit

    def _settled(self, found: Candidate, cutoff: float, context: Context) -> Candidate:
        """Where the scenarios share a choice even at one decision, a solver makes it."""
        point, problem = found.point, self._problem
        shared = problem is not self._relaxed or any(self._steered)
        if not shared or found.bound >= min(cutoff, found.objective):
            return found
        least = self.survey((Box(point, point),), Box(point, point), context).bound
        if least >= min(cutoff, found.objective - tolerances.ZERO * abs(least)):
            return found._replace(bound=least)
        solution = _planned_together(problem.fixing(self._space.values(point)), context.aside())
        if solution.values is None or solution.objective >= found.objective:
            return found._replace(bound=max(found.bound, solution.bound))
        return Candidate(solution.objective, solution.bound, point, solution)

    def survey(self, chain: Chain, box: Box, context: Context, averaged: bool = False) -> Survey:
        span, risk = self._cache.span(chain, box)._replace(averaged=averaged), self._risk
        self._cache.watch = lambda: check_time(context)
        planes = [table.bound.planes(span) for table in self._cache.tables(chain)]
        problem, free = self._problem, chain[0].lower < chain[0].upper
        own, meeting = planes[: 1 + len(problem.measures)], planes[1 + len(problem.measures) :]
        if problem.composes_risks:
            survey = SumsView(problem, own, box, free, self._space).survey(context)
        else:
            survey = BoxView(own[0], box, free, self._space, risk).survey(context)
        for chance, steered, met in zip(problem.chances, self._steered, meeting, strict=False):
            least = met.middle - span.radius @ np.abs(met.slopes)
            if steered and 0 not in problem.measures.total:
                least = np.maximum(least, survey.lows)
                survey.bound = max(
                    survey.bound, risk.steered(survey.lows, least, chance.level).bound
                )
            elif not risk.holds(least < np.inf, chance.level):
                survey.bound = np.inf
            score = met.score(risk.probabilities * (least < np.inf))
            if score.any():
                survey.scores[free] += score / score.sum() * (survey.scores.sum() or 1.0)
        return survey


def _planned_together(fixed: Problem, context: Context) -> Solution:
    """Where no adversary can stand for a pessimist's replies, the optimist's plans are judged."""
    pessimistic = fixed.semantics == "pessimistic" and len(fixed.followers) > 0
    with contextlib.suppress(NotApplicable):
        return context.solve_problem(fixed, "worst-replies+" * pessimistic + "scenario-milp")
    if not pessimistic:
        return Solution()
    hopeful = _planned_together(replace(fixed, semantics="optimistic"), context)
    return checked(fixed, hopeful, context) or Solution(bound=hopeful.bound)
