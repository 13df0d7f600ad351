"""Writing out a copy of the second stage for each scenario, with its switches."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Columns,
    Context,
    Floats,
    Followers,
    Ints,
    Problem,
    Rows,
    Terms,
    expand,
)
from bilevel_plugins.quantile.scenario_milp.budget import add_switches
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder
from bilevel_plugins.quantile.scenario_milp.dominance import Pruned, pruned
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

    builder: ProblemBuilder
    column: Ints
    planned: Ints
    chosen: Pruned
    box: Columns

    def switch_of(self, copies: Columns | Rows | Followers) -> Ints:
        """The binary of each one's scenario, or NONE."""
        return np.append(self.planned[self.chosen.kept], NONE)[copies.scenario]

    def by_copy(self, values: Floats, others: float) -> Floats:
        """For each column written so far, the value of the one that it is a copy of."""
        spread = np.full(len(self.builder.problem.columns), others)
        spread[self.column] = values
        return spread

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
    scenarios, rows = scenarios_of(problem), problem.rows
    weights, always = scenarios.probabilities, level == np.inf
    chosen = Pruned.nothing(np.full(len(weights), always))
    if strong and not always:
        chosen = pruned(problem, scenarios, level)
    data, optional = scenarios.values[chosen.kept], chosen.kept & ~chosen.forced
    each = len(rows.terms.take(rows.random)) + len(problem.objective) + int(box.recourse.sum())
    require_room(len(data) * each, len(weights))

    expansion = expand(problem, data)
    objective = expansion.losses.take(np.zeros(1, np.int64))
    if always:
        objective = expansion.losses.scaled(weights).summed_into(0, 1).merged()
    written, column = expansion.problem.changed(objective=objective), expansion.column
    if not optional.any() and (rows.chance == NONE).all():
        return Stages(ProblemBuilder(written), column, np.full(len(weights), NONE), chosen, box)

    hard = (rows.chance == NONE) & (rows.random | thorough)
    ranges = scenario_ranges(problem, box, hard, data, context if thorough else None)
    if not always:
        box = _common_box(ranges, box, chosen, weights, level if strong else 0.0)
    builder = ProblemBuilder(written.changed(rows=written.rows.take(np.empty(0, np.int64))))
    planned = add_switches(builder, "covered", chosen.forced, optional, weights, min(level, 1.0))
    stages = Stages(builder, column, planned, chosen, box)

    rest = resting_point(problem.columns)
    replies = reply_ranges(problem, box, rest, data, context) if optional.any() else None
    given_up = _add_hard_rows(stages, written, rest, replies, context)
    _add_chance_rows(stages, problem, written, ranges, given_up, strong, context)
    if replies is None:
        at_rest = stages.by_copy(np.where(box.recourse, rest, np.nan), np.nan)
        ends = stages.by_copy(box.lower, -np.inf), stages.by_copy(box.upper, np.inf)
        bounds, switch = within(builder.problem.columns, *ends), stages.switch_of(written.followers)
        builder.problem = indifferent_when_off(builder.problem, switch, at_rest, bounds)
    return stages


def _add_hard_rows(
    stages: Stages, written: Problem, rest: Floats, replies: Columns | None, context: Context
) -> Floats:
    """Those outside the chance constraints. Returns the columns' lower and upper bounds where
    their scenario is given up: at `rest`, or within the `replies` if the followers stay on.
    """
    box, columns, rows = stages.box, written.columns, written.rows.take(written.rows.chance == NONE)
    given_up = np.empty((2, len(columns)))
    given_up[:, stages.column] = np.where(box.recourse, rest, [box.lower, box.upper])[:, None]
    switched = rows.switch == NONE
    if replies is not None:
        switched &= rows.owner == NONE
        followed = columns.followed & (columns.scenario != NONE)
        given_up[:, followed] = replies.lower[followed], replies.upper[followed]
        prices = rows.dual[(rows.dual != NONE) & (rows.scenario != NONE)]
        given_up[:, prices] = [[-np.inf], [np.inf]]
        _free_prices(stages.builder, prices, stages.switch_of(columns)[prices], context)
    switch = np.where(switched, stages.switch_of(rows), NONE)
    add_switched(stages.builder, rows, switch, given_up[0], given_up[1], context)
    return given_up


def _add_chance_rows(
    stages: Stages,
    problem: Problem,
    written: Problem,
    ranges: Ranges,
    given_up: Floats,
    strong: bool,
    context: Context,
) -> None:
    """A scenario that misses a chance constraint is given up, or has a plan within `ranges`."""
    builder, recourse, rows = stages.builder, stages.box.recourse, written.rows
    weights, optional = scenarios_of(problem).probabilities, stages.planned != NONE
    (lower, upper), copies = given_up.copy(), stages.column[:, recourse]
    lower[copies] = np.minimum(ranges.lower[:, recourse], lower[copies])
    upper[copies] = np.maximum(ranges.upper[:, recourse], upper[copies])
    for index in np.unique(rows.chance[rows.chance != NONE]):
        chance = problem.chances[index]
        may_miss = reaches(1 - weights, chance.level) | (not strong)
        holds = add_switches(builder, chance.name, ~may_miss, may_miss, weights, chance.level)
        own = rows.take(rows.chance == index).changed(chance=NONE)
        add_switched(builder, own, holds[own.scenario], lower, upper, context)
        needs_plan = Terms.each(stages.planned[optional]) - Terms.each(holds[optional])
        builder.add_rows(Rows.of(chance.name, needs_plan, 0.0))


def _free_prices(builder: ProblemBuilder, prices: Ints, switch: Ints, context: Context) -> None:
    """The leader's bounds on a shadow price need hold only in a scenario that is covered."""
    columns = builder.problem.columns
    own, freed = columns.take(prices), np.isin(np.arange(len(columns)), prices)
    lower, upper = np.where(freed, -np.inf, columns.lower), np.where(freed, np.inf, columns.upper)
    builder.problem = builder.problem.changed(columns=columns.changed(lower=lower, upper=upper))
    limits = Rows.of(own.names, Terms.each(prices), own.lower, own.upper)
    bounded = np.isfinite(own.lower) | np.isfinite(own.upper)
    add_switched(builder, limits.take(bounded), switch[bounded], lower, upper, context)


def _common_box(
    ranges: Ranges, box: Columns, chosen: Pruned, weights: Floats, level: float
) -> Columns:
    """A level of 0 asks only that some scenario has a plan."""
    place = np.append(np.cumsum(chosen.kept) - 1, NONE)[chosen.stand_in]
    mass = np.bincount(place[place != NONE], weights[place != NONE], len(ranges.possible))
    return ranges.common(box, mass.astype(float), level)


def whole_bounds(columns: Columns) -> tuple[Floats, Floats]:
    return (
        np.where(columns.integer, np.ceil(columns.lower), columns.lower),
        np.where(columns.integer, np.floor(columns.upper), columns.upper),
    )


def resting_point(columns: Columns) -> Floats:
    return np.asarray(np.clip(0.0, *whole_bounds(columns)))
