"""The pessimistic problems for which no adversary can be written."""

from dataclasses import replace

from bilevel_core.plugin import (
    NONE,
    Context,
    Place,
    Preserves,
    Problem,
    Reduction,
    Reformulation,
    Solution,
)
from bilevel_plugins.shared.best_first import cutoff_of
from bilevel_plugins.shared.kkt.strictness import made_strict
from bilevel_plugins.shared.scenario_search.explorers import why_no_search
from bilevel_plugins.shared.scenario_search.tree import search
from bilevel_plugins.shared.scenarios.listed import is_decided, why_not_listed


class OptimisticBound(Reformulation):
    """The optimist chooses among the same replies, so its optimum bounds the pessimist's.

    The rest of the chain solves that problem. Its decision is then moved off its ties, by about
    1e-6 of its range, to where the pessimist's objective is nearly the same. If a gap is left,
    because some tie cannot be broken, the search over the first stage goes on from there.
    """

    name = "optimistic-bound"
    summary = "bounds a pessimistic problem by the optimistic one, and repairs that one's decision"
    treats = "semantics"
    order = Place.SCENARIOS + 1
    handles = frozenset({"random", "pessimistic", "risks"})
    implied = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if problem.semantics != "pessimistic" or not len(problem.followers):
            return "no follower is pessimistic"
        if (reason := why_not_listed(problem)) is not None:
            return reason
        assert problem.scenarios is not None
        if len(problem.scenarios) == 1 and (
            is_decided(problem) or (problem.rows.dual == NONE).all()
        ):
            return "there is only one scenario"
        return why_no_search(problem)

    def apply(self, problem: Problem, context: Context) -> Reduction:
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

        return Reduction(replace(problem, semantics="optimistic"), invert, Preserves.RELAXATION)
