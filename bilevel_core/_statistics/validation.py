"""A decision's objective on fresh samples, with a confidence interval."""

import functools
import time
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_core._evaluation.losses import fresh_outcomes, unique_replies
from bilevel_core._evaluation.recourse import derived_recourse, steerable
from bilevel_core._evaluation.stages import is_solved_singly, own_recourse
from bilevel_core._form.arrays import NONE, Floats
from bilevel_core._form.criterion import Criterion
from bilevel_core._form.problem import Problem, criteria_of
from bilevel_core._planning.context import Context
from bilevel_core._statistics.composed import Draws, draws_of, planned_together
from bilevel_core._statistics.intervals import (
    criterion_interval,
    fewest_draws,
    share_interval,
)
from bilevel_core._statistics.tails import tail_draws, unseen_excess

CONFIDENCE = 0.95
_BATCHES, _FIRST_BATCH = 10, 20
_SHARE_OF_TIME_LIMIT = 0.1
_TRIAL = 10
_MOST_GROWTH = 5
"""Of the default sample, to have enough draws in a thin tail."""


def affordable_scenarios(problem: Problem, values: Floats, context: Context) -> int:
    """About how many scenarios can be evaluated at the first-stage `values` within seconds.

    It ranges from 200, if each takes a solver, to 100,000.
    """
    columns = problem.columns
    if (problem.evaluator is not None and not problem.chances) or not problem.planned.any():
        return 100_000
    assert problem.uncertainty is not None
    trial = problem.uncertainty.sample(_TRIAL, context.generator("trial")).values
    if steerable(problem).any():
        derived = unique_replies(problem, values, trial)
    else:
        derived = derived_recourse(problem, values, trial, context)
    if derived is not None and not np.isnan(derived[1]).any():
        return 10_000
    replied_to = problem.followers.recourse.any() and own_recourse(problem).any()
    if replied_to or is_solved_singly(problem):
        return 200
    return 1_000 if (columns.integer & columns.recourse).any() else 10_000


def _evaluated(
    problem: Problem, values: Floats, data: Floats, until: float, affordable: int, context: Context
) -> list[Draws]:
    """In a hurry, the batches start small, and grow while there is time for them."""
    options, largest = context.options, max(_FIRST_BATCH, affordable // _BATCHES)
    size, done = largest if until == np.inf else _FIRST_BATCH, 0
    at_once = len(data) if until == np.inf else max(options.threads, 2 * bool(options.scheduler))
    unhurried, parts = replace(context, deadline=np.inf).aside(), []
    with unhurried.workers(functools.partial(draws_of, problem, values)) as evaluated:
        while done < len(data):
            begun, starts = time.monotonic(), range(done, len(data), size)[:at_once]
            parts += evaluated([data[start : start + size] for start in starts])
            done, now = starts[-1] + size, time.monotonic()
            growth = min(4.0, (until - now) / max(now - begun, 1e-6))
            if growth < 0.5:
                break
            size = max(_FIRST_BATCH, min(largest, int(size * growth)))
    return parts


def validate(problem: Problem, values: Floats, context: Context) -> dict[str, Any]:
    """In the user's own sense. An end of the interval that the samples cannot give is None."""
    if problem.uncertainty is None:
        raise ValueError("the problem has no random data")
    options = context.options
    affordable = affordable_scenarios(problem, values, context)
    count = options.validation_samples or affordable
    if not options.validation_samples:
        needed = [fewest_draws(part) for part in criteria_of(problem) if not part.is_quantile]
        count = max(count, min(max(needed, default=0), _MOST_GROWTH * count))
    until = np.inf
    if options.time_limit is not None and options.validation_samples is None:
        until = time.monotonic() + max(context.remaining, _SHARE_OF_TIME_LIMIT * options.time_limit)
    plain = problem.measuring(None)
    if steerable(plain).any():
        context.note("the validation meets the chance constraints wherever a recourse can")
    data = problem.uncertainty.sample(count, context.generator("validation")).values
    draws = Draws.joined(_evaluated(problem, values, data, until, affordable, context))
    if len(problem.measures):
        draws = planned_together(problem, values, data, draws, context)
    count, totals = len(draws.losses), _totals(problem, values, draws, context)
    validation = {
        **_in_users_sense("objective", problem.sign * totals[0]),
        "confidence": CONFIDENCE,
        "samples": count,
    }
    for chance, successes in zip(plain.chances, draws.chances_hold.sum(axis=0), strict=False):
        low, high = share_interval(int(successes), count, CONFIDENCE)
        validation.setdefault("chances", {})[chance.name] = {
            "level": chance.level,
            "probability": int(successes) / count,
            "low": low,
            "high": high,
        }
    for limit in (one for one in problem.measures.each if one.total):
        entry = _in_users_sense("value", limit.bound + limit.side * totals[limit.total])
        entry = validation.setdefault("limits", {}).setdefault(limit.name, entry)
        entry["at_most" if limit.side > 0 else "at_least"] = float(limit.bound) + 0.0
    return validation


def _in_users_sense(key: str, interval: Floats) -> dict[str, Any]:
    low, high = sorted(interval[1:])
    return {key: finite(interval[0]), "low": finite(low), "high": finite(high)}


def _totals(problem: Problem, values: Floats, draws: Draws, context: Context) -> Floats:
    """For the objective and each limit, an estimate and its two ends.

    The terms of a sum share the risk of missing evenly, and their intervals add up.
    """
    measures = problem.measures
    losses = [draws.losses, *draws.measured.T]
    alone = [problem.measuring(index) for index in (None, *range(len(measures)))]
    total = np.append(0, measures.total)
    terms = np.bincount(total, [len(one.criterion.parts) for one in alone])
    totals = np.zeros((len(terms), 3))
    for one, loss, index in zip(alone, losses, total, strict=True):
        confidence = 1 - (1 - CONFIDENCE) / terms[index]
        for share, part in one.criterion.parts:
            found = _interval(replace(one, criterion=part), values, loss, confidence, context)
            with np.errstate(invalid="ignore"):
                totals[index] += share * np.array(found)
    return np.where(np.isnan(totals), np.inf, totals)


def _interval(
    problem: Problem, values: Floats, losses: Floats, confidence: float, context: Context
) -> list[float]:
    estimate, *ends = criterion_interval(problem.criterion, losses, confidence)
    if not _is_random(problem):
        ends = [estimate, estimate]
    elif np.isfinite(estimate) and np.isinf(ends).any():
        context.note(_why_open(problem.criterion, len(losses)))
    elif np.isfinite(estimate) and not problem.criterion.is_quantile:
        ends = _widened_by_tails(problem, values, losses, ends, context)
    return [estimate, *ends]


def _widened_by_tails(
    problem: Problem, values: Floats, losses: Floats, ends: list[float], context: Context
) -> list[float]:
    """A penalty that starts beyond the sample's last draw leaves no trace in it."""
    uncertainty, criterion = problem.uncertainty, problem.criterion
    if uncertainty is None or not uncertainty.dimension:
        return ends
    data, weights = tail_draws(uncertainty, len(losses), context.generator("tails"))
    rare = fresh_outcomes(problem, values, data, replace(context, deadline=np.inf).aside()).losses
    if np.isposinf(rare).any():
        context.note(
            "the interval leaves out rarer outcomes, some of which have no feasible recourse"
        )
    below, above = unseen_excess(losses, rare, weights)
    if criterion.name == "cvar":
        below, above = 0.0, above / (1 - criterion.alpha)
    return [ends[0] - below, ends[1] + above]


def _is_random(problem: Problem) -> bool:
    """Whether the loss can differ between scenarios."""
    hard = problem.rows.recourse & (problem.rows.chance == NONE)
    return bool(
        problem.columns.recourse.any() or hard.any() or (problem.objective.factor != NONE).any()
    )


def _why_open(criterion: Criterion, count: int) -> str:
    start = f"{count:,} fresh samples cannot give a closed {CONFIDENCE:.0%} interval"
    if criterion.is_quantile:
        return f"{start} for a quantile so far out, or so near to infeasible scenarios"
    if count < (needed := fewest_draws(criterion)):
        return f"{start}; set validation_samples to {needed:,} or more"
    return f"{start}: all that count have the same loss, and a rarer outcome may differ"


def finite(number: float) -> float | None:
    return float(number) + 0.0 if np.isfinite(number) else None
