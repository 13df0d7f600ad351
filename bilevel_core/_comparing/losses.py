"""A decision's loss distribution, small enough to be saved with its row."""

import time

import numpy as np

from bilevel_core._comparing.rows import Losses
from bilevel_core._evaluation.losses import scenario_losses
from bilevel_core._form.arrays import Floats
from bilevel_core._form.criterion import quantile
from bilevel_core._form.problem import Problem, alpha_of
from bilevel_core._planning.context import Context
from bilevel_core._statistics.validation import finite

_QUICK_SAMPLES, _SOLVED_SAMPLES = 5000, 500
_BATCHES = 20
_MOST_POINTS = 500
_MOST_SECONDS = 60.0


def loss_distribution(problem: Problem, values: Floats, context: Context) -> Losses | None:
    """Over every scenario of a table, else over fresh samples. None if that takes too long,
    or if no one loss and its best plans make the objective.
    """
    if problem.uncertainty is None or problem.measures.planned.any():
        return None
    quick = problem.evaluator is not None or not problem.columns.recourse.any()
    scenarios = problem.scenarios or problem.uncertainty.sample(
        _QUICK_SAMPLES if quick else _SOLVED_SAMPLES, context.generator("validation")
    )
    until, parts = time.monotonic() + _MOST_SECONDS, []
    for batch in np.array_split(scenarios.values, min(_BATCHES, len(scenarios))):
        if time.monotonic() > until:
            return None
        parts.append(scenario_losses(problem, values, batch, context))
    losses, weights, criterion = np.concatenate(parts), scenarios.probabilities, problem.criterion
    alpha = alpha_of(problem)
    level = np.nan if alpha is None else quantile(losses, weights, alpha)
    reached = np.isfinite(losses)
    points, shares = _condensed(losses[reached], weights[reached])
    return Losses(
        values=[float(f"{point:.9g}") for point in points],
        weights=[float(f"{share:.6g}") for share in shares],
        quantile=finite(level),
        criterion=criterion.name,
        objective=finite(criterion.of(losses, weights)),
        scenarios=len(losses),
        fresh=problem.scenarios is None,
    )


def _condensed(losses: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Equal losses together; of many, those in each narrow interval together at their mean."""
    points, group = np.unique(losses, return_inverse=True)
    if len(points) > _MOST_POINTS:
        interval = np.digitize(losses, np.linspace(points[0], points[-1], _MOST_POINTS)[:-1])
        group = np.unique(interval, return_inverse=True)[1]
        points = np.bincount(group, weights * losses) / np.bincount(group, weights)
    return points, np.bincount(group, weights).astype(float)
