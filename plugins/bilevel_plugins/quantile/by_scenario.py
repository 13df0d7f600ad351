"""Evaluating a fixed decision, one scenario at a time."""

import numpy as np

from bilevel_core.plugin import (
    Algorithm,
    Context,
    Floats,
    Place,
    Problem,
    Solution,
    best_recourse,
    rows_hold,
    tolerances,
)
from bilevel_plugins.shared.scenarios.discrete import (
    is_decided,
    scenarios_of,
    steers_chances,
    why_not_discrete,
)
from bilevel_plugins.shared.scenarios.probability import reaches

_BATCH = 1_000_000


class ByScenario(Algorithm):
    """With the first stage fixed the scenarios share nothing, and each is solved by itself.

    The criterion never falls as a loss rises, so its value at the scenarios' bounds is a bound.
    """

    name = "by-scenario"
    summary = "solves each scenario's second stage at a fixed decision"
    treats = "quantile"
    order = Place.SECOND_STAGE + 6
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    implied = rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_not_discrete(problem)) is not None:
            return reason
        if len(scenarios_of(problem)) == 1:
            return "there is only one scenario"
        if not is_decided(problem):
            return "the first stage is not fixed"
        if steers_chances(problem) or problem.measures:
            return "a chance constraint or a risk limit ties the scenarios' plans together"
        return None

    def solve(self, problem: Problem, context: Context) -> Solution:
        scenarios, columns = scenarios_of(problem), problem.columns
        values = problem.filled(np.where(columns.recourse, np.nan, columns.lower))
        if not _is_feasible(problem, values):
            return Solution(bound=np.inf)
        found = best_recourse(problem, values, scenarios.values, context.aside())
        objective, bound = (
            problem.criterion.of(losses, scenarios.probabilities)
            for losses in (found.infima, found.bounds)
        )
        stopped = None if context.remaining else "time limit"
        endless = objective == -np.inf
        best = bool(np.isclose(bound, objective, rtol=tolerances.SAME_LOSS, atol=0))
        return Solution(values, objective, bound, endless, stopped, found.plans, best_plans=best)


def _is_feasible(problem: Problem, values: Floats) -> bool:
    """Whether the first stage's rows and the chance constraints hold."""
    rows, scenarios, integer = problem.rows, scenarios_of(problem), problem.columns.integer
    if np.isnan(values[~problem.columns.recourse]).any():
        return False
    for index, chance in enumerate(problem.chances):
        own = rows.take(rows.chance == index)
        parts = np.array_split(scenarios.values, 1 + len(scenarios) * len(own.terms) // _BATCH)
        holds = []
        for factors in map(problem.factors, parts):
            points = problem.filled(np.tile(np.nan_to_num(values), (len(factors), 1)), factors)
            holds.append(rows_hold(own, points, factors, integer, problem.functions).all(axis=1))
        if not reaches(scenarios.probabilities @ np.concatenate(holds), chance.level):
            return False
    return bool(rows_hold(rows.take(~rows.random), values, None, integer, problem.functions).all())
