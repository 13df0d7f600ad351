"""Closing what is left with one MILP, where few scenarios still matter.

Boxes close slowly along a ridge of equally good decisions, and never find a feasible set that has
no interior. A MILP has no trouble with either.
"""

from dataclasses import replace

import numpy as np

from bilevel_core import NotApplicable, SolverError
from bilevel_core.plugin import Context, Discrete, Problem, Solution, tolerances
from bilevel_plugins.shared.scenario_search.criteria import Risk
from bilevel_plugins.shared.scenario_search.derived import Derived
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenarios.discrete import scenarios_of

FEW_SCENARIOS = 12
SOME_SCENARIOS = 50
"""A MILP on so many may still end, and is tried where nothing smaller will do."""


def finished(
    problem: Problem, space: FirstStage, derived: Derived, box: Box, cutoff: float, context: Context
) -> Solution:
    """A bound on the decisions in the box that beat `cutoff`, and the first stage of a good one."""
    if len(scenarios_of(problem)) > FEW_SCENARIOS:
        smaller = _on_few_scenarios(problem, derived, box, cutoff, context)
        # No box bounds a recourse that weighs one measure against another.
        weighs = problem.measures.planned.any() and not problem.followers.recourse.any()
        if smaller is None and len(scenarios_of(problem)) > SOME_SCENARIOS and not weighs:
            return Solution()
        problem = smaller or problem
    try:
        hopeful = replace(space.within(problem, box), semantics="optimistic")
        found = context.solve_problem(hopeful, "scenario-milp")
    except (NotApplicable, SolverError):
        return Solution()
    return replace(found, bound=-np.inf) if found.unbounded else found


def _on_few_scenarios(
    problem: Problem, derived: Derived, box: Box, cutoff: float, context: Context
) -> Problem | None:
    """Scenarios that are sure to lose `cutoff` use up part of 1 - α. Of the others, all but the
    worst few are taken to be covered.
    """
    risk, scenarios = Risk(problem), scenarios_of(problem)
    if not risk.is_quantile or problem.chances or not box.is_bounded:
        return None
    lost = derived.survey((box,), box, context).lows >= cutoff
    typical = derived.survey((box,), Box(box.centre, box.centre), context).lows
    others = np.flatnonzero(~lost)
    worst = others[np.argsort(-typical[others], kind="stable")[:FEW_SCENARIOS]]
    weights = scenarios.probabilities[worst]
    spare = 1 - tolerances.least_mass(risk.alpha) - scenarios.probabilities[lost].sum()
    if not 0 <= spare < weights.sum():
        return None
    criterion = replace(problem.criterion, name="quantile", alpha=1 - spare / weights.sum())
    few = Discrete(scenarios.values[worst], weights / weights.sum())
    return replace(problem.following(few), criterion=criterion)
