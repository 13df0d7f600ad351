"""Random data that can take only one value."""

from dataclasses import replace

from bilevel_core.plugin import (
    NONE,
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Solution,
    expand,
)
from bilevel_plugins.shared.scenarios.listed import listed_scenarios, why_not_listed


class SingleScenario(Reformulation):
    """With one scenario every criterion is its loss, and every chance constraint must hold."""

    name = "single-scenario"
    summary = "puts in the values of random data that has only one scenario"
    treats = "scenario"
    order = Place.SCENARIOS + 9
    handles = frozenset({"random", "pessimistic"})
    implied = rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_not_listed(problem)) is not None:
            return reason
        return None if len(listed_scenarios(problem)) == 1 else "there are several scenarios"

    def apply(self, problem: Problem, context: Context) -> Reduction:
        expansion = expand(problem, listed_scenarios(problem).values)
        written = expansion.problem

        def invert(solution: Solution) -> Solution:
            values = solution.values
            return (
                solution
                if values is None
                else replace(solution, values=values[expansion.column[0]])
            )

        certain = written.changed(
            columns=written.columns.changed(scenario=NONE),
            rows=written.rows.changed(chance=NONE, scenario=NONE),
            followers=written.followers.changed(scenario=NONE),
        )
        return Reduction(certain, invert)
