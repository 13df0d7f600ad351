"""A first point for a quantile with recourse: the CVaR optimum, improved by local search."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import NONE, Context, Floats, Problem, best_recourse, quantile, tolerances
from bilevel_plugins.quantile.scenario_milp.two_stage import Stages
from bilevel_plugins.shared.scenarios.discrete import scenarios_of

_MOST_ROUNDS = 5
_GAP = 1e-3


def recourse_start(
    problem: Problem, milp: Problem, stages: Stages, context: Context
) -> Floats | None:
    """Covers the scenarios that lose least at a decision, decides afresh for them, and repeats.

    Only a linear, continuous second stage is cheap enough to solve this often.
    """
    columns, optional = problem.columns, stages.planned != NONE
    hard = len(problem.followers) or problem.chances or (columns.integer & columns.recourse).any()
    if hard or not optional.any() or milp.program().needs - {"integer"}:
        return None
    scenarios, alpha = scenarios_of(problem), problem.criterion.alpha
    averse = problem.changed(
        columns=columns.changed(integer=False), criterion=replace(problem.criterion, name="cvar")
    )
    values = context.solve_problem(averse, "scenario-milp").values
    if values is None:
        relaxed = context.solve(milp.program().relaxed()).values
        values = None if relaxed is None else relaxed[stages.column[0, : len(columns)]]
    start, objective = None, np.inf
    for _ in range(_MOST_ROUNDS):
        if values is None:
            break
        losses = best_recourse(problem, values, scenarios.values, context).losses
        level = quantile(losses, scenarios.probabilities, alpha)
        if level == np.inf:
            break
        known = np.full(len(milp.columns), np.nan)
        known[stages.planned[optional]] = losses[optional] <= level + tolerances.ZERO * abs(level)
        found = context.solve(milp.fixing(known).program(), _GAP)
        if found.values is None or found.objective >= objective - _GAP * abs(found.objective):
            break
        start, objective = found.values, found.objective
        values = start[stages.column[0, : len(columns)]]
    return start
