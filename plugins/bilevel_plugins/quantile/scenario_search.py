"""Branching on the first stage only."""

from bilevel_core.plugin import NONE, Algorithm, Context, Place, Problem, Solution
from bilevel_plugins.shared.adversaries import needs_exact_ties
from bilevel_plugins.shared.scenario_search.explorers import (
    first_stage_of,
    has_own_stage,
    is_parametric,
    why_no_search,
)
from bilevel_plugins.shared.scenario_search.tree import search
from bilevel_plugins.shared.scenarios.discrete import is_decided, scenarios_of, steers_chances

_FEW_COLUMNS, _FEW_SCENARIOS = 5, 12
_SMALL_MILP = 2000
"""Terms of all the scenarios' followers. A MILP with more seldom finds a good point."""


class ScenarioSearch(Algorithm):
    """For a box X of first-stage decisions, let each scenario k choose its own:

        l_k(X) <= min {loss_k(x) : x in X}.

    A quantile, a CVaR or a mean never falls as a loss rises, so its value at the l_k bounds the
    objective on X. Boxes are halved, lowest bound first. At a single decision the scenarios share
    nothing, so the bound tends to the objective, and no reply or recourse is ever branched on.
    """

    name = "scenario-search"
    summary = "branches on the first stage and bounds each scenario by itself, for many scenarios"
    treats = "quantile"
    order = Place.SECOND_STAGE + 1
    handles = frozenset({"random", "pessimistic", "risks"})

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_no_search(problem)) is not None:
            return reason
        alone = len(scenarios_of(problem)) == 1 and not has_own_stage(problem)
        return (
            "there is one scenario, and nothing to decide"
            if alone and is_decided(problem)
            else None
        )

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        count = len(scenarios_of(problem))
        if count == 1:
            return "there is only one scenario"
        if is_decided(problem) and not steers_chances(problem) and not has_own_stage(problem):
            return "the first stage is fixed"
        if has_own_stage(problem):
            return None
        space, rows = first_stage_of(problem), problem.rows
        free = space.linked & (space.declared.lower < space.declared.upper)
        binary = space.integer & (space.declared.upper - space.declared.lower == 1)
        closable = (free & ~binary).sum() + (free & binary).sum() / 5 <= _FEW_COLUMNS
        early = not problem.followers.recourse.any()
        if needs_exact_ties(problem) and (closable or not early):
            return None
        if early:
            return "no follower replies in the scenarios, so scenario-milp is the stronger"
        # No big-M can be derived for a shadow price in a scenario that is given up.
        if closable and problem.criterion.name == "quantile" and (rows.dual != NONE).any():
            return None
        size = count * (len(rows.terms.take(rows.random)) + len(problem.followers.objective))
        if size > _SMALL_MILP or (count > _FEW_SCENARIOS and closable and is_parametric(problem)):
            return None
        return "the scenarios are few enough for scenario-milp"

    def solve(self, problem: Problem, context: Context) -> Solution:
        return search(problem, context)
