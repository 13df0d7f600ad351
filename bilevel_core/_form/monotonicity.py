"""The scenario that sets the quantile of a loss that is monotone in one quantity."""

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._form.criterion import quantile
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.problem import Problem
from bilevel_core._tolerances import LAST_PLACES

_WITNESSES = 5


def favourable_scenarios(problem: Problem) -> Floats:
    """Random data at which a declared monotone loss is at most its quantile.

    The first row sets the quantile. For a table the rest are all the other such scenarios.
    For a distribution they are a few, spread evenly in probability.
    """
    return _scenarios(problem, favourable=True)


def unfavourable_scenarios(problem: Problem) -> Floats:
    """Likewise, those at which it is at least its quantile, less the one that sets it."""
    return _scenarios(problem, favourable=False)


def _scenarios(problem: Problem, favourable: bool) -> Floats:
    uncertainty, monotone = problem.uncertainty, problem.monotone
    if uncertainty is None or monotone is None:
        raise ValueError("the problem declares no monotone loss")
    index, alpha = monotone.quantity, problem.criterion.alpha
    marginal = uncertainty.marginals[index]
    if isinstance(marginal.law, Discrete):
        harm = monotone.direction * marginal.law.values[:, marginal.position]
        harm = harm[(harm <= quantile(harm, marginal.law.probabilities, alpha)) == favourable]
        values = monotone.direction * np.unique(harm)[::-1]
    elif marginal.constant is not None:
        values = np.array([marginal.constant] * favourable)
    else:
        shares = np.linspace(1, 0, _WITNESSES, endpoint=False)
        levels = (
            alpha * shares
            if favourable
            else 1 - (1 - alpha) * shares[1:][[alpha < 1] * (_WITNESSES - 1)]
        )
        # The nudge picks max{v : P(X >= v) >= alpha} where the law has an atom.
        values = marginal.quantiles(
            levels
            if monotone.direction > 0
            else np.where(levels < 1, 1 - levels + LAST_PLACES / 10, 1e-300)
        )
        if alpha == 1 and favourable:
            edge = marginal.quantiles(np.array([float(monotone.direction > 0)]))[0]
            values[0] = edge if np.isinf(edge) else values[0]
    data = np.tile([other.constant or 0.0 for other in uncertainty.marginals], (len(values), 1))
    data[:, index] = values
    clipped: Floats = np.clip(data, uncertainty.lower, uncertainty.upper)
    return clipped


def why_not_monotone(problem: Problem) -> str | None:
    """Why one scenario does not set the quantile for every decision, or None if it does."""
    if problem.uncertainty is None:
        return "the problem has no random data"
    if problem.monotone is None:
        return "the model does not declare its loss monotone in a random quantity"
    if problem.criterion.name != "quantile":
        return "the objective is not a quantile"
    if problem.chances:
        return "the model has chance constraints"
    for index, marginal in enumerate(problem.uncertainty.marginals):
        if index != problem.monotone.quantity and marginal.constant is None:
            return f"'{problem.uncertainty.names[index]}' is random too"
    return None
