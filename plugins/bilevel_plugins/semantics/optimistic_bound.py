"""The pessimistic problems for which no adversary can be written."""

import functools
import weakref
from dataclasses import replace

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Context,
    Place,
    Preserves,
    Problem,
    Reduction,
    Reformulation,
    Solution,
    curved_followers,
)
from bilevel_plugins.shared.adversaries import has_curved_adversaries, priced_followers
from bilevel_plugins.shared.decisions import leaves_no_choice, lists_decisions
from bilevel_plugins.shared.kkt.strictness import UNATTAINED, is_all_but_closed, made_strict
from bilevel_plugins.shared.scenario_search.explorers import why_no_search
from bilevel_plugins.shared.scenario_search.tree import search
from bilevel_plugins.shared.scenarios.discrete import is_decided, why_not_discrete
from bilevel_plugins.shared.search.incumbent import cutoff_of

_BOUNDED: weakref.WeakSet[Problem] = weakref.WeakSet()


class OptimisticBound(Reformulation):
    """The optimist chooses among the same replies, so its optimum bounds the pessimist's.

    The rest of the chain solves that problem. Its decision is then moved off its ties, by about
    1e-6 of its range, to where the pessimist's objective is nearly the same. If a gap is left,
    because some tie cannot be broken, the search over the first stage goes on from there.
    Without random data, a method that judges the worst replies itself does.
    """

    name = "optimistic-bound"
    summary = "bounds a pessimistic problem by the optimistic one, and repairs that one's decision"
    treats = "semantics"
    order = Place.SCENARIOS + 1
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    implied = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if problem.semantics != "pessimistic" or not len(problem.followers):
            return "no follower is pessimistic"
        if problem.uncertainty is None:
            return _why_not_certain(problem, context)
        if problem.functions is not None:
            return "with random data it takes no nonlinear functions"
        if (reason := why_not_discrete(problem)) is not None:
            return reason
        assert problem.scenarios is not None
        if len(problem.scenarios) == 1 and (
            is_decided(problem) or (problem.rows.dual == NONE).all()
        ):
            return "there is only one scenario"
        return why_no_search(problem)

    def apply(self, problem: Problem, context: Context) -> Reduction:
        optimistic = replace(problem, semantics="optimistic")
        if problem.uncertainty is None:
            repair = functools.partial(_repaired, problem, context)
            caveat = UNATTAINED if priced_followers(problem).any() else None
            return Reduction(optimistic, repair, Preserves.RELAXATION, caveat)

        def invert(hopeful: Solution) -> Solution:
            assert hopeful.values is not None
            strict = Solution()
            if not problem.followers.recourse.any():
                strict = made_strict(problem, hopeful.values, context)
                cutoff = cutoff_of(
                    strict.objective, context.options.gap, problem.objective.scale[0]
                )
                if hopeful.bound >= cutoff or (hopeful.stopped and strict.values is not None):
                    return replace(
                        hopeful, values=strict.values, objective=strict.objective, recourse=None
                    )
            found = search(problem, context, hopeful.values, hopeful.bound)
            if strict.objective < found.objective:
                found = replace(strict, bound=found.bound, stopped=found.stopped, nodes=found.nodes)
            return replace(found, nodes=found.nodes + hopeful.nodes)

        return Reduction(optimistic, invert, Preserves.RELAXATION)


def _why_not_certain(problem: Problem, context: Context) -> str | None:
    """It pays where the optimist has a fast method, and the pessimist only a general one."""
    if problem in _BOUNDED:
        return "the optimist's bound has left a gap"
    if (problem.rows.dual != NONE).any() or not has_curved_adversaries(problem):
        return "the problem has no random data"
    named = any(name in context.options.method for name in ("global-bounding", "decision-search"))
    few = leaves_no_choice(problem) or (problem.functions is None and lists_decisions(problem))
    if named or (few and context.options.method == "auto") or curved_followers(problem).any():
        return "the worst replies are judged as soon as the best ones"
    return None


def _repaired(problem: Problem, context: Context, hopeful: Solution) -> Solution:
    assert hopeful.values is not None
    strict = made_strict(problem, hopeful.values, context)
    best = replace(strict, bound=hopeful.bound, stopped=hopeful.stopped, nodes=hopeful.nodes)
    cutoff = cutoff_of(best.objective, context.options.gap, problem.objective.scale[0])
    # What is left of the optimist's own gap is the solver's tolerance, and no tie.
    if (
        hopeful.bound if hopeful.stopped else hopeful.objective
    ) >= cutoff or best.stopped == "interrupted":
        return best
    if priced_followers(problem).any() and is_all_but_closed(
        problem, best.objective, best.bound, context
    ):
        return best
    _BOUNDED.add(problem := replace(problem, start=best.values))
    try:
        found = context.solve_problem(problem)
    except NotApplicable as refusal:
        return replace(best, stopped=best.stopped or f"a tie leaves a gap, and {refusal}")
    return replace(
        found if found.unbounded or found.objective < best.objective else best,
        bound=max(found.bound, best.bound),
        stopped=found.stopped,
        nodes=found.nodes + best.nodes,
    )
