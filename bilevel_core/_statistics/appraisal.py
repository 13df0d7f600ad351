"""A decision's objective on some scenarios, for a search. Nothing is checked."""

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context
from bilevel_core._statistics.composed import draws_of
from bilevel_core._tolerances import least_mass


def appraised(
    problem: Problem, values: Floats, scenarios: Discrete, context: Context
) -> tuple[float, float]:
    """Evaluates the first-stage `values` on some scenarios, each planned by itself. It is no check.

    Returns:
        How far the decision is from feasible, and its objective. The distance adds up the
        probability without a plan, if there is too much of it, what the chance constraints lack,
        and the limits' excesses relative to their losses.
    """
    draws, weights = draws_of(problem, values, scenarios.values, context), scenarios.probabilities
    objective, measures = problem.criterion.of(draws.losses, weights), problem.measures
    levels = [least_mass(chance.level) for chance in problem.chances[: measures.first]]
    lacking = float(np.maximum(levels - weights @ draws.chances_hold[:, : len(levels)], 0).sum())
    lost = np.column_stack([draws.losses, draws.measured]) == np.inf
    if len(measures) and objective < np.inf:
        totals = measures.totals(draws.measured, weights)
        objective = np.inf if np.inf in totals else objective + totals[0]
        sizes = measures.added(weights @ np.abs(np.nan_to_num(draws.measured, posinf=0, neginf=0)))
        broken = (totals > measures.allowance) & (totals < np.inf)
        lacking += float((totals[broken] / (sizes[broken] + totals[broken])).sum())
    return lacking + float(weights @ lost.any(axis=1)) * (objective == np.inf), objective
