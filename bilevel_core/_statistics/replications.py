"""A statistical bound on the true optimum, from the optima of independent samples."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bilevel_core._errors import NotApplicable
from bilevel_core._form.arrays import Floats
from bilevel_core._form.problem import Problem, criteria_of
from bilevel_core._planning.context import Context, Record
from bilevel_core._statistics.intervals import sure_successes
from bilevel_core._statistics.validation import CONFIDENCE, finite

_CHANCES_RISK = 0.1
"""With a mean as the objective: how often a sample may shut the true optimum out."""


def statistical_bound(problem: Problem, context: Context, replications: int) -> dict[str, Any]:
    """In the user's own sense: no decision's true objective is better, at the stated confidence.

    A mean or a CVaR is on average no worse at a sample's optimum than at the true one, which
    gives Student's bound. With a quantile or chance constraints, the true optimum is feasible
    and no worse in a sample with some probability θ, which gives an order statistic.
    """
    criterion, risk = problem.criterion, 1 - CONFIDENCE
    by_quantile = criterion.is_quantile
    bound = -np.inf
    quantiles = any(part.is_quantile for part in criteria_of(problem))
    if problem.composes_risks and (quantiles or problem.measures.total.any()):
        context.note("replications give no bound under a risk limit, or for a sum with a quantile")
        return _entry(None, replications, context)
    if by_quantile or problem.measuring(None).chances:
        # Few replications need a greater θ, for even the least of them to be a bound.
        miss = min(0.5, 0.999 * risk ** (1 / replications)) if by_quantile else _CHANCES_RISK
        eased = _eased(problem, miss / (by_quantile + len(problem.chances)), context)
        # A sample's mean is below the true one about half the time.
        rank = sure_successes(replications, 1 - miss - 0.5 * (not by_quantile), risk)
        if eased is not None and rank:
            bound = np.sort(_sample_bounds(eased, replications, context))[rank - 1]
    elif replications > 1:
        bounds = _sample_bounds(problem, replications, context)
        if np.isfinite(bounds).all():
            error = bounds.std(ddof=1) / np.sqrt(replications)
            bound = bounds.mean() - special.stdtrit(replications - 1, CONFIDENCE) * error
    if bound == np.inf:
        context.note("the replications find the true problem infeasible")
    elif bound == -np.inf:
        context.note("the replications give no bound: allow more of them, more samples or time")
    return _entry(finite(problem.sign * bound), replications, context)


def _entry(bound: float | None, replications: int, context: Context) -> dict[str, Any]:
    return {
        "bound": bound,
        "confidence": CONFIDENCE,
        "replications": replications,
        "samples": context.options.samples,
    }


def _eased(problem: Problem, miss: float, context: Context) -> Problem | None:
    """Each level lowered to one that a sample misses with probability `miss` at most."""
    count, criterion = context.options.samples, problem.criterion

    def eased(level: float) -> float:
        return sure_successes(count, level, miss) / count

    if criterion.name == "quantile":
        criterion = replace(criterion, alpha=eased(criterion.alpha))
    chances = tuple(replace(chance, level=eased(chance.level)) for chance in problem.chances)
    if not all([criterion.alpha, *(chance.level for chance in chances)]):
        return None
    return replace(problem, criterion=criterion, chances=chances)


def _sample_bounds(problem: Problem, replications: int, context: Context) -> Floats:
    """A proven bound on each sample's optimum. They share the time that is left."""
    if problem.uncertainty is None:
        raise ValueError("the problem has no random data")
    bounds, generator = np.full(replications, -np.inf), context.generator("replications")
    for index in range(replications):
        if not context.remaining:
            break
        # Never Sobol points: the argument needs independent draws.
        sample = problem.uncertainty.sample(context.options.samples, generator)
        deadline = time.monotonic() + context.remaining / (replications - index)
        own = replace(context, deadline=deadline, _record=Record())
        try:
            solution = own.solve_problem(problem.following(sample))
        except NotApplicable as refusal:
            context.note(f"a replication cannot be solved: {refusal}")
            break
        bounds[index] = solution.bound
        if solution.stopped == "interrupted":
            break
    return bounds
