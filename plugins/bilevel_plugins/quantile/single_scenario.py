"""Random data that can take only one value."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Rows,
    Solution,
    expand,
)
from bilevel_plugins.shared.scenarios.discrete import scenarios_of, why_not_discrete


class SingleScenario(Reformulation):
    """With the one scenario ξ, every risk measure ρ and every chance constraint become

    ρ[L(x, ·)] = L(x, ξ),    P(g(x, ·) <= 0) >= α  ⇔  g(x, ξ) <= 0.
    """

    name = "single-scenario"
    summary = "puts in the values of random data that has only one scenario"
    treats = "scenario"
    order = Place.SCENARIOS + 9
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    implied = rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_not_discrete(problem)) is not None:
            return reason
        return None if len(scenarios_of(problem)) == 1 else "there are several scenarios"

    def apply(self, problem: Problem, context: Context) -> Reduction:
        measures, recourse = problem.measures, problem.columns.recourse
        expansion = expand(_summed(problem), scenarios_of(problem).values)
        written = expansion.problem

        def invert(solution: Solution) -> Solution:
            assert solution.values is not None
            values = solution.values[expansion.column[0]]
            # The check must not trade a plan that keeps to a limit for a cheaper one.
            plans = values[None, recourse] if measures else solution.recourse
            return replace(solution, values=values, recourse=plans)

        certain = written.changed(
            columns=written.columns.changed(scenario=NONE),
            rows=written.rows.changed(chance=NONE, scenario=NONE),
            followers=written.followers.changed(scenario=NONE),
        )
        return Reduction(certain, invert)


def _summed(problem: Problem) -> Problem:
    """With the losses in the place of their measures."""
    if not (measures := problem.measures):
        return problem
    sums = measures.losses.summed_into(measures.total, len(measures.allowance))
    names = list({one.total: one.name for one in measures.each if one.total}.values())
    limits = Rows.of(names, sums.take(np.arange(1, sums.count)), upper=0.0).changed(recourse=True)
    objective = problem.objective + sums.take(np.zeros(1, np.int64))
    return problem.measuring(None).extended(rows=limits).changed(objective=objective)
