"""The losses of a problem's further risk measures."""

import numpy as np

from bilevel_core._evaluation.findings import CheckFailed
from bilevel_core._evaluation.outcomes import Outcomes, outcomes
from bilevel_core._form.arrays import Floats, first_true
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context


def measured(
    problem: Problem, values: Floats, found: Outcomes, data: Floats, context: Context
) -> Floats:
    """By scenario and measure, under plans that have been checked.

    For a pessimist each measure meets its own worst reply.
    """
    measures, columns = problem.measures, problem.columns
    points = np.tile(values, (len(data), 1))
    points[:, columns.recourse] = found.plans
    factors, replied = problem.factors(data), problem.replied & columns.recourse
    losses = measures.losses.at(problem.filled(np.nan_to_num(points), factors), factors)
    losses[np.isnan(losses)] = np.inf
    if problem.semantics == "pessimistic":
        for index in np.flatnonzero(measures.losses.holds(problem.depending_on(replied))):
            alone = problem.measuring(int(index))
            losses[:, index] = outcomes(alone, values, found.plans, data, context).losses
    return np.where(np.isposinf(found.losses)[:, None] & measures.planned, np.inf, losses)


def added_to_objective(
    problem: Problem, values: Floats, found: Outcomes, context: Context
) -> float:
    """Raises CheckFailed if a limit is broken."""
    measures, scenarios = problem.measures, problem.scenarios
    if not len(measures) or scenarios is None:
        return 0.0
    losses = measured(problem, values, found, scenarios.values, context)
    totals = measures.totals(losses, scenarios.probabilities)
    if (total := first_true(totals > measures.allowance)) is not None:
        limit = next(one for one in measures.each if one.total == total)
        if totals[total] == np.inf:
            raise CheckFailed(found.failure or f"'{limit.name}' needs a recourse in more scenarios")
        raise CheckFailed(f"'{limit.name}' is violated by {totals[total]:.8g}")
    return float(totals[0])
