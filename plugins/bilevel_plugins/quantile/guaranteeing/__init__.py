"""The confidence-set method of Kibzun and Naumov, with a search for the radius."""

import time
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import (
    Algorithm,
    Context,
    Discrete,
    Floats,
    Place,
    Preserves,
    Problem,
    Solution,
    quantile,
    scenario_losses,
    sure_successes,
    tolerances,
)
from bilevel_plugins.quantile.guaranteeing.robust import Ellipsoid, RobustCounterpart
from bilevel_plugins.shared.scenarios.benders import why_not_polyhedral
from bilevel_plugins.shared.scenarios.discrete import evaluates_quickly
from bilevel_plugins.shared.scenarios.probability import reaches
from bilevel_plugins.shared.search.stopping import Ending, unstopped

_RISK = 0.001
_ATTEMPTS = 2
_HALVINGS = 7
_SAMPLES = {True: (20_000, 500_000), False: (4_000, 20_000)}
"""For the search and for the guarantee, by whether the loss is quick to evaluate."""
_BATCHES = 20
_SEARCH_TOLERANCE = tolerances.CLEARLY_VIOLATED


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`estimate` is infinite unless the decision has a feasible recourse often enough."""

    radius: float
    point: Floats
    estimate: float


class Guaranteeing(Algorithm):
    """Let ψ(r) be the least worst loss over the ball of radius r, in standardised data.

    For a loss that is convex in normal data, ψ(z_α) <= optimum <= ψ(√χ²_α). Bisection looks
    between them for the smallest r whose decision still has P(loss <= ψ(r)) >= α. The best
    decision's guarantee is an order statistic of its losses on a fresh sample.
    """

    name = "guaranteeing"
    summary = "a safe bound on the quantile of a two-stage linear program, by confidence sets"
    treats = "quantile"
    order = Place.DISTRIBUTION + 5
    handles = frozenset({"random"})
    preserves = Preserves.GUARANTEE
    caveat = "guaranteeing bounds its decision's quantile, and does not prove it the best"

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if problem.uncertainty is None:
            return "the problem has no random data"
        if problem.criterion.name != "quantile":
            return "the objective is not a quantile"
        if problem.criterion.alpha == 1 and problem.scenarios is None:
            return "no sample can confirm a guarantee with alpha = 1"
        return why_not_polyhedral(problem)

    def solve(self, problem: Problem, context: Context) -> Solution:
        sample = _sample(problem, _SAMPLES[evaluates_quickly(problem)][0], "radius", context)
        shape, inner, outer = _geometry(problem, sample)
        halfway = time.monotonic() + context.remaining / 2
        robust = RobustCounterpart(problem, shape, replace(context, deadline=halfway))
        tolerance = min(_SEARCH_TOLERANCE, max(context.options.gap / 2, tolerances.ZERO))
        first = robust.solve(inner or 0.0, tolerance)
        bound = -np.inf if inner is None else first.bound
        if inner is None:
            context.note("guaranteeing has a lower bound only for normal data and alpha >= 0.5")
        if first.values is None:
            return Solution(bound=bound, stopped=first.stopped)
        if inner is not None and _is_normal_loss(problem) and first.objective < np.inf:
            return first

        low, high = inner or 0.0, outer
        candidates = [_judged(problem, low, first.values, sample, [], context)]
        with Ending() as ending:
            for _ in range(_HALVINGS):
                # Only on a table is an estimate the decision's own quantile.
                least = min(one.estimate for one in candidates)
                context.progress(np.inf if problem.scenarios is None else least, bound, 0)
                radius = (low + high) / 2
                found = unstopped(robust.solve(radius, _SEARCH_TOLERANCE))
                safe = found.values is None
                if found.values is not None:
                    judged = _judged(problem, radius, found.values, sample, candidates, context)
                    candidates.append(judged)
                    safe = judged.estimate <= found.objective
                low, high = (low, radius) if safe else (radius, high)
        return replace(_confirmed(problem, candidates, context), bound=bound, stopped=ending.reason)


def _confirmed(problem: Problem, candidates: list[_Candidate], context: Context) -> Solution:
    """The best candidate with its guarantee or, if a fresh sample gives it none, the safest."""
    best = min(candidates, key=lambda candidate: (candidate.estimate, -candidate.radius))
    safest = max(candidates, key=lambda candidate: candidate.radius)
    for candidate in dict.fromkeys([best, safest]):
        values = np.where(problem.columns.recourse, np.nan, candidate.point)
        if (objective := _guarantee(problem, values, context)) < np.inf:
            context.note(
                f"the decision is the best against a ball of radius {candidate.radius:.3g}"
            )
            return Solution(values, objective)
    alpha = problem.criterion.alpha
    context.note(f"no ball gave a decision whose loss is finite with probability {alpha:g}")
    return Solution()


def _sample(problem: Problem, count: int, purpose: str, context: Context) -> Discrete:
    """A table stands for itself."""
    if problem.uncertainty is None:
        raise ValueError("the problem has no random data")
    return problem.scenarios or problem.uncertainty.sample(count, context.generator(purpose))


def _geometry(problem: Problem, sample: Discrete) -> tuple[Ellipsoid, float | None, float]:
    """The balls' shape, the radius that gives a lower bound, and one of probability α."""
    from scipy import special

    uncertainty, alpha = problem.uncertainty, problem.criterion.alpha
    if uncertainty is not None and uncertainty.normal and uncertainty.dimension:
        law = uncertainty.normal
        if not problem.formulas:
            # The loss is convex only where no draw is moved onto a bound.
            deviation = np.linalg.norm(law.root, axis=1)
            room = np.stack([law.mean - uncertainty.lower, uncertainty.upper - law.mean])
            moved = special.ndtr(-room[:, deviation > 0] / deviation[deviation > 0]).sum()
            inner = float(special.ndtri(alpha - moved)) if alpha - moved >= 0.5 else None
            outer = float(np.sqrt(special.chdtri(law.dimension, 1 - alpha)))
            return Ellipsoid(law.mean, law.root), inner, outer
    factors, weights = problem.factors(sample.values), sample.probabilities
    mean = weights @ factors
    deviation = np.sqrt(weights @ (factors - mean) ** 2)
    varies = deviation > tolerances.SHORT_ROUND_OFF * np.abs(mean)
    standard = (factors - mean) / np.where(varies, deviation, np.inf)
    spectrum, axes = np.linalg.eigh(standard.T * weights @ standard)
    spanned = spectrum > tolerances.RESIDUAL
    spread, axes = np.sqrt(spectrum[spanned]), axes[:, spanned]
    radii = np.linalg.norm(standard @ axes / spread, axis=1)
    shape = Ellipsoid(mean, deviation[:, None] * axes * spread)
    return shape, None, 1.1 * quantile(radii, weights, alpha)


def _is_normal_loss(problem: Problem) -> bool:
    """A loss that is linear in normal data: its quantile is its worst value on the inner ball."""
    law = problem.uncertainty
    free = law is not None and np.isinf([law.lower, law.upper]).all()
    return bool(free and not problem.columns.recourse.any() and not problem.rows.random.any())


def _judged(
    problem: Problem,
    radius: float,
    point: Floats,
    sample: Discrete,
    earlier: list[_Candidate],
    context: Context,
) -> _Candidate:
    for other in earlier:
        if np.array_equal(other.point, point):
            return replace(other, radius=radius)
    losses = scenario_losses(problem, point, sample.values, context.aside())
    alpha, weights = problem.criterion.alpha, sample.probabilities
    # Three standard errors to spare, or the fresh sample would often refuse the decision.
    spare = 0.0 if problem.scenarios else 3 * np.sqrt(alpha * (1 - alpha) / len(losses))
    feasible = reaches(weights @ (losses < np.inf), min(1.0, alpha + spare))
    return _Candidate(radius, point, quantile(losses, weights, alpha) if feasible else np.inf)


def _guarantee(problem: Problem, values: Floats, context: Context) -> float:
    """A number that the decision's quantile does not exceed."""
    alpha, unhurried = problem.criterion.alpha, replace(context, deadline=np.inf).aside()
    sample = _sample(problem, _SAMPLES[evaluates_quickly(problem)][1], "guarantee", context)
    if problem.scenarios is not None:
        losses = scenario_losses(problem, values, sample.values, unhurried)
        return quantile(losses, sample.probabilities, alpha)
    parts = []
    for batch in np.array_split(sample.values, _BATCHES):
        parts.append(scenario_losses(problem, values, batch, unhurried))
        if not context.remaining:
            break
    losses = np.append(np.sort(np.concatenate(parts)), np.inf)
    count = len(losses) - 1
    guarantee = float(losses[count - sure_successes(count, 1 - alpha, _RISK / _ATTEMPTS)])
    if guarantee < np.inf:
        context.note(
            f"the guarantee rests on {count:,} Monte Carlo samples, with confidence {1 - _RISK:g}"
        )
    return guarantee
