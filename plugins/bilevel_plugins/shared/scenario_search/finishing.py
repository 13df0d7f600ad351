"""Closing what is left with one MILP, where the scenarios are few.

Boxes close slowly along a ridge of equally good decisions, and never find a feasible set that has
no interior. A MILP has no trouble with either.
"""

from dataclasses import replace

import numpy as np

from bilevel_core import NotApplicable, SolverError
from bilevel_core.plugin import Context, Problem, Solution
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenarios.discrete import scenarios_of

SOME_SCENARIOS = 50
"""A MILP on so many may still end."""


def finished(problem: Problem, space: FirstStage, box: Box, context: Context) -> Solution:
    """A bound on the decisions in the box, and the first stage of a good one."""
    # No box bounds a recourse that weighs one measure against another.
    weighs = problem.measures.planned.any() and not problem.followers.recourse.any()
    if len(scenarios_of(problem)) > SOME_SCENARIOS and not weighs:
        return Solution()
    try:
        hopeful = replace(space.within(problem, box), semantics="optimistic")
        found = context.solve_problem(hopeful, "scenario-milp")
    except (NotApplicable, SolverError):
        return Solution()
    return replace(found, bound=-np.inf) if found.unbounded else found
