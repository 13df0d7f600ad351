"""Replacing the plans that a method gave with the best ones."""

from dataclasses import replace

import numpy as np

from bilevel_core._evaluation.outcomes import Outcomes, outcomes
from bilevel_core._evaluation.recourse import best_recourse, solved_recourse
from bilevel_core._form.arrays import Floats
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context
from bilevel_core._tolerances import DATA_ROUND_OFF, SAME_LOSS


def same_loss(problem: Problem, loss: float) -> float:
    """How far a loss may be off by a solver's tolerance. A constant adds only its last places."""
    varying = min(abs(loss), abs(loss - problem.objective.constant[0]))
    return float(
        SAME_LOSS * (varying + min(1.0, problem.objective.scale[0])) + DATA_ROUND_OFF * abs(loss)
    )


def planned(
    problem: Problem, values: Floats, data: Floats, wanted: float, context: Context
) -> Outcomes:
    """Tries the plan in `values` everywhere, and solves afresh where it loses more than wanted."""
    plans = np.tile(values[problem.columns.recourse], (len(data), 1))
    found = outcomes(problem, values, plans, data, context)
    short = np.flatnonzero(~(found.losses <= wanted + same_loss(problem, wanted)))
    if not np.isfinite(wanted):
        short = np.arange(len(data))
    if len(short) and plans.size:
        better = solved_recourse(problem, values, data[short], context).plans
        again = outcomes(problem, values, better, data[short], context)
        found.losses[short], found.chances_hold[short] = again.losses, again.chances_hold
        found.plans[short] = again.plans
        if again.cause:
            return replace(found, cause=again.cause, failed=int(short[again.failed]))
    return found


def with_best_plans(problem: Problem, values: Floats, found: Outcomes, context: Context) -> None:
    """Plans afresh each scenario that counts, for a search may leave it a poor plan or none."""
    scenarios, criterion = problem.scenarios, problem.criterion
    assert scenarios is not None
    done = np.zeros(len(scenarios), bool)
    while True:
        level = criterion.threshold(found.losses, scenarios.probabilities)
        due = np.flatnonzero(~done & (found.losses >= level))
        if not len(due):
            return
        done[due] = True
        best = best_recourse(problem, values, scenarios.values[due], context)
        found.losses[due[best.endless]] = -np.inf
        with np.errstate(invalid="ignore"):
            gains = best.losses + DATA_ROUND_OFF * np.abs(best.losses) < found.losses[due]
        if gains.any():
            again = outcomes(
                problem, values, best.plans[gains], scenarios.values[due[gains]], context
            )
            better = again.losses < found.losses[due[gains]]
            replanned = due[gains][better]
            found.losses[replanned], found.plans[replanned] = (
                again.losses[better],
                again.plans[better],
            )
