"""Writing out a copy of the second stage for each scenario, with its switches."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import NONE, Columns, Context, Floats, Ints, Problem, Rows, Terms, expand
from bilevel_plugins.quantile.scenario_milp.budget import add_switches
from bilevel_plugins.quantile.scenario_milp.dominance import Pruned, pruned
from bilevel_plugins.quantile.scenario_milp.draft import Draft
from bilevel_plugins.quantile.scenario_milp.first_stage_bounds import (
    Ranges,
    scenario_ranges,
    within,
)
from bilevel_plugins.quantile.scenario_milp.replying import reply_ranges
from bilevel_plugins.quantile.scenario_milp.size import require_room
from bilevel_plugins.quantile.scenario_milp.switching import add_switched, indifferent_when_off
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.scenarios.probability import reaches


@dataclass(frozen=True, eq=False)
class Stages:
    """`column[k, j]` is where column j stands for the k-th kept scenario.

    `planned` is by scenario: the binary that says that it has a plan, or NONE. `box` holds the
    first stage's bounds.
    """

    draft: Draft
    column: Ints
    planned: Ints
    chosen: Pruned
    box: Columns

    def plans(self, values: Floats) -> Floats:
        """By scenario and column; NaN for a scenario without a plan."""
        kept = np.flatnonzero(self.chosen.kept)
        plans = np.full((len(self.planned) + 1, self.column.shape[1]), np.nan)
        on = np.append(values, 1.0)[self.planned[kept]] > 0.5
        plans[kept[on]] = values[self.column[on]]
        return np.asarray(plans[self.chosen.stand_in])


def written_stages(
    problem: Problem, box: Columns, level: float, strong: bool, thorough: bool, context: Context
) -> Stages:
    """The expected objective, where scenarios of probability `level` or more have a plan.

    A scenario without one has its rows loosened just enough for its columns to rest at a fixed
    point. Followers that always have a reply are left as they are, and the leader's rows are
    loosened for all their replies. A chance constraint holds only in scenarios that have a plan.
    """
    scenarios = scenarios_of(problem)
    weights, rows = scenarios.probabilities, problem.rows
    certain = level == np.inf
    chosen = Pruned.nothing(np.full(len(weights), certain))
    if strong and not certain:
        chosen = pruned(problem, scenarios, level)
    kept = np.flatnonzero(chosen.kept)
    each = len(rows.terms.take(rows.random)) + len(problem.objective) + int(box.recourse.sum())
    require_room(len(kept) * each, len(weights))
    data = scenarios.values[kept]
    expansion = expand(problem, data)
    written, column = expansion.problem, expansion.column
    objective = expansion.losses.take(np.zeros(1, np.int64))
    if certain:
        objective = expansion.losses.scaled(weights).summed_into(0, 1).merged()
    optional = chosen.kept & ~chosen.forced
    chances = np.unique(rows.chance[rows.chance != NONE])
    if not optional.any() and not len(chances):
        draft = Draft(written.changed(objective=objective))
        return Stages(draft, column, np.full(len(weights), NONE), chosen, box)

    hard = (rows.chance == NONE) & (rows.random | thorough)
    ranges = scenario_ranges(problem, box, hard, data, context if thorough else None)
    if not certain:
        box = _common_box(ranges, box, chosen, weights, level if strong else 0.0)
    draft = Draft(
        written.changed(rows=written.rows.take(np.empty(0, np.int64)), objective=objective)
    )
    planned = add_switches(draft, "covered", chosen.forced, optional, weights, min(level, 1.0))
    easier, harder = chosen.precedences()
    draft.add_rows(Rows.of("easier", Terms.each(planned[easier]) - Terms.each(planned[harder]), 0))

    rest, lower, upper = (np.full(len(written.columns), np.nan) for _ in range(3))
    rest[column] = np.where(box.recourse, resting_point(problem.columns), np.nan)
    lower[column], upper[column] = box.lower, box.upper
    switch = np.append(planned[kept], NONE)
    own = written.rows.take(written.rows.chance == NONE)
    resting = [np.where(np.isnan(rest), side, rest) for side in (lower, upper)]
    switches, replies = np.where(own.switch == NONE, switch[own.scenario], NONE), None
    if optional.any():
        replies = reply_ranges(problem, box, resting_point(problem.columns), data, context)
    if replies is not None:
        switches = np.where(own.owner == NONE, switches, NONE)
        prices = own.dual[(own.dual != NONE) & (own.scenario != NONE)]
        followed = written.columns.followed & (written.columns.scenario != NONE)
        for side, ends in zip(resting, (replies.lower, replies.upper), strict=True):
            side[followed] = ends[followed]
        resting[0][prices], resting[1][prices] = -np.inf, np.inf
        _free_prices(draft, prices, switch[written.columns.scenario[prices]], context)
    add_switched(draft, own, switches, resting[0], resting[1], context)

    if len(chances):
        # A scenario that misses a chance constraint either rests or follows some feasible plan.
        copies = column[:, box.recourse]
        lower[copies] = np.minimum(ranges.lower[:, box.recourse], resting[0][copies])
        upper[copies] = np.maximum(ranges.upper[:, box.recourse], resting[1][copies])
    for index in chances:
        chance, everywhere = problem.chances[index], np.ones(len(weights), bool)
        spared = reaches(1 - weights, chance.level) if strong else everywhere
        holds = add_switches(draft, chance.name, ~spared, spared, weights, chance.level)
        own = written.rows.take(written.rows.chance == index).changed(chance=NONE)
        add_switched(draft, own, holds[own.scenario], lower, upper, context)
        needs_plan = Terms.each(planned[optional]) - Terms.each(holds[optional])
        draft.add_rows(Rows.of(chance.name, needs_plan, 0.0))

    if replies is not None:
        return Stages(draft, column, planned, chosen, box)
    columns = draft.problem.columns
    added = (0, len(columns) - len(rest))
    bounds = within(
        columns,
        np.pad(lower, added, constant_values=-np.inf),
        np.pad(upper, added, constant_values=np.inf),
    )
    rest = np.pad(rest, added, constant_values=np.nan)
    followers = switch[written.followers.scenario]
    draft.problem = indifferent_when_off(draft.problem, followers, rest, bounds)
    return Stages(draft, column, planned, chosen, box)


def _free_prices(draft: Draft, prices: Ints, switch: Ints, context: Context) -> None:
    """The leader's bounds on a shadow price need hold only in a scenario that is covered."""
    columns = draft.problem.columns
    own, freed = columns.take(prices), np.isin(np.arange(len(columns)), prices)
    lower, upper = np.where(freed, -np.inf, columns.lower), np.where(freed, np.inf, columns.upper)
    draft.problem = draft.problem.changed(columns=columns.changed(lower=lower, upper=upper))
    limits = Rows.of(own.names, Terms.each(prices), own.lower, own.upper)
    bounded = np.isfinite(own.lower) | np.isfinite(own.upper)
    add_switched(draft, limits.take(bounded), switch[bounded], lower, upper, context)


def _common_box(
    ranges: Ranges, box: Columns, chosen: Pruned, weights: Floats, level: float
) -> Columns:
    """A level of 0 asks only that some scenario has a plan."""
    place = np.append(np.cumsum(chosen.kept) - 1, NONE)[chosen.stand_in]
    mass = np.bincount(place[place != NONE], weights[place != NONE], len(ranges.possible))
    return ranges.common(box, mass.astype(float), level)


def resting_point(columns: Columns) -> Floats:
    lower = np.where(columns.integer, np.ceil(columns.lower), columns.lower)
    upper = np.where(columns.integer, np.floor(columns.upper), columns.upper)
    return np.asarray(np.clip(0.0, lower, upper))
