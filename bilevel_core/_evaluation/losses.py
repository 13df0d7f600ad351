"""A decision's loss in each scenario, with the best recourse."""

from dataclasses import replace

import numpy as np

from bilevel_core._evaluation.convex.recourse import convex_recourse
from bilevel_core._evaluation.feasibility import rows_hold
from bilevel_core._evaluation.outcomes import Outcomes, outcomes
from bilevel_core._evaluation.recourse import Recourse, best_recourse, steerable
from bilevel_core._evaluation.stages import is_solved_singly, own_recourse
from bilevel_core._form.arrays import Floats
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context


def scenario_losses(problem: Problem, values: Floats, data: Floats, context: Context) -> Floats:
    """A decision's loss in each scenario with its best recourse, and infinity where it has none.

    The arguments are those of `best_recourse`. The model's evaluator is used if it has one.
    """
    return fresh_outcomes(problem.measuring(None), values, data, context).losses


def unique_replies(problem: Problem, values: Floats, data: Floats) -> tuple[Floats, Floats] | None:
    """Where curved followers are all of the second stage: the plans that leave nothing to choose,
    and their losses, which are NaN in the other scenarios.
    """
    if own_recourse(problem).any() or not is_solved_singly(problem):
        return None
    return convex_recourse(problem, values, data)


def fresh_outcomes(problem: Problem, values: Floats, data: Floats, context: Context) -> Outcomes:
    """Without the plans, which an evaluator does not give."""
    columns, rows, no_plans = problem.columns, problem.rows, np.empty((len(data), 0))
    if not problem.planned.any():
        found = outcomes(problem, values, Recourse.unknown(problem, len(data)).plans, data, context)
        return replace(found, plans=no_plans)
    if steerable(problem).any():
        plans = best_recourse(problem, values, data, context).plans
        found = outcomes(problem, values, plans, data, context)
        return Outcomes(found.losses, found.chances_hold, no_plans)
    if problem.evaluator is not None and problem.uncertainty:
        named = dict(zip(problem.uncertainty.names, data.T, strict=True))
        objectives = problem.evaluator(problem.decision(values), named, problem.semantics)
        losses = problem.sign * objectives
    else:
        losses = best_recourse(problem, values, data, context).infima
    chances_hold = np.empty((len(data), len(problem.chances)), bool)
    for index in range(len(problem.chances)):
        points = np.broadcast_to(np.nan_to_num(values), (len(data), len(values)))
        factors, own = problem.factors(data), rows.take(rows.chance == index)
        holds = rows_hold(
            own, problem.filled(points, factors), factors, columns.integer, problem.functions
        )
        chances_hold[:, index] = holds.all(axis=1)
    return Outcomes(losses, chances_hold, no_plans)
