"""The losses of composed risk measures on fresh draws, whose plans may have to serve several."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._errors import BilevelError
from bilevel_core._evaluation.losses import fresh_outcomes, scenario_losses, unique_replies
from bilevel_core._evaluation.measured import measured
from bilevel_core._evaluation.outcomes import outcomes
from bilevel_core._evaluation.recourse import best_recourse, steerable
from bilevel_core._evaluation.stages import with_followers
from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context
from bilevel_core._tolerances import SAME_LOSS

_MOST_TIED_TOGETHER = 2000
_SECONDS = 30.0
_TIE_BREAK = 1e-5


@dataclass(frozen=True, eq=False)
class Draws:
    """By draw: the objective's loss, each further measure's, and the least that each could be."""

    losses: Floats
    chances_hold: Bools
    measured: Floats
    least: Floats

    @staticmethod
    def joined(parts: list["Draws"]) -> "Draws":
        return Draws(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )


def draws_of(problem: Problem, values: Floats, data: Floats, context: Context) -> Draws:
    """A unique reply serves every measure and chance constraint, so those are then arithmetic."""
    if not steerable(problem).any() or (unique := unique_replies(problem, values, data)) is None:
        return _planned_draws(problem, values, data, context)
    nobody = np.zeros(len(problem.followers), bool)
    bare = with_followers(problem, nobody, problem.rows.owner == NONE)
    found = outcomes(bare, values, unique[0], data, context)
    losses = measured(bare, values, found, data, context)
    draws = Draws(found.losses, found.chances_hold, losses, losses.copy())
    if len(left := np.flatnonzero(np.isnan(unique[1]))):
        others = _planned_draws(problem, values, data[left], context)
        for name, part in vars(others).items():
            getattr(draws, name)[left] = part
    return draws


def _planned_draws(problem: Problem, values: Floats, data: Floats, context: Context) -> Draws:
    if len(problem.measures):
        return _measured_draws(problem, values, data, context)
    found, none = fresh_outcomes(problem, values, data, context), np.empty((len(data), 0))
    return Draws(found.losses, found.chances_hold, none, none)


def _measured_draws(problem: Problem, values: Floats, data: Floats, context: Context) -> Draws:
    """With the plans that are best for the objective's own loss, and among those for the rest."""
    plain, others = problem.measuring(None), problem.measures.losses
    ties = others.scaled(_TIE_BREAK * plain.objective.scale / others.scale).summed_into(0, 1)
    nudged = plain.changed(objective=(plain.objective + ties).merged())
    plans = best_recourse(nudged, values, data, context).plans
    found = outcomes(problem, values, plans, data, context)
    losses = measured(problem, values, found, data, context)
    least = losses.copy()
    for index in np.flatnonzero(problem.measures.losses.holds(problem.planned)):
        least[:, index] = scenario_losses(problem.measuring(int(index)), values, data, context)
    return Draws(found.losses, found.chances_hold, losses, least)


def planned_together(
    problem: Problem, values: Floats, data: Floats, draws: Draws, context: Context
) -> Draws:
    """Where those plans cost another measure too much, all are chosen in one problem.

    A limit or a level that no plans reach on these draws is eased until some do.
    """
    measures, weights = problem.measures, Discrete.equally_likely(draws.least).probabilities
    reached, least = (measures.totals(losses, weights) for losses in (draws.measured, draws.least))
    wanted = np.append(least[0], np.maximum(least[1:], 0))
    if not (reached > wanted + SAME_LOSS * (1 + np.abs(wanted))).any():
        return draws
    count = min(len(draws.losses), _MOST_TIED_TOGETHER)
    sample = Discrete.equally_likely(data[:count])
    eased = _eased(problem, draws, count).following(sample)
    decision = np.where(problem.columns.recourse, np.nan, values)
    decision[problem.columns.followed | problem.computed] = np.nan
    try:
        seconds = _SECONDS if context.options.time_limit else np.inf
        hurried = replace(context, deadline=np.inf).aside(seconds)
        plans = hurried.solve_problem(eased.fixing(decision)).recourse
    except BilevelError:
        plans = None
    if plans is None:
        context.note(
            "the validation found no plans that serve all the risk measures, and takes those "
            "that are best for the objective's first"
        )
        return draws
    context.note("the validation chooses the fresh draws' plans together, as the limits require")
    found = outcomes(problem, values, plans, sample.values, context)
    losses = measured(problem, values, found, sample.values, context)
    return Draws(found.losses, found.chances_hold, losses, draws.least[:count])


def _eased(problem: Problem, draws: Draws, count: int) -> Problem:
    measures, rows = problem.measures, problem.rows
    short = measures.totals(draws.least[:count], np.full(count, 1 / count)).clip(min=0)
    short = np.where(np.isfinite(short) & (short > 0), short + measures.allowance / 2, 0.0)
    short[0] = 0
    by_chance = np.append(
        np.zeros(measures.first),
        short[measures.total] / np.bincount(measures.total)[measures.total],
    )
    shares = draws.chances_hold[:count].mean(axis=0)
    chances = tuple(
        replace(chance, level=min(chance.level, share))
        for chance, share in zip(problem.chances, shares, strict=True)
    )
    upper = rows.upper + np.where(rows.chance == NONE, 0.0, by_chance[rows.chance])
    return replace(problem, rows=rows.changed(upper=upper), chances=chances)
