"""The set of a follower's optimal shadow prices, of which a pessimist fears the worst."""

import numpy as np

from bilevel_core._evaluation.reply_sets import at_decision, cost_units, in_force, reply_sets
from bilevel_core._form.arrays import NONE, Bools, Floats, Ints
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._planning.context import Context
from bilevel_core._solving.blocks import solve_blocks
from bilevel_core._tolerances import TIE


def with_prices_as_replies(
    problem: Problem, point: Floats, context: Context
) -> tuple[Problem, Floats]:
    """A problem without shadow prices whose optimal replies include them. New columns come last.

    The optimal multipliers are those that are complementary to any one optimal reply, and make
    its gradient vanish. Where they leave a follower one set of prices, those are put in the point.
    """
    columns, count = problem.columns, len(problem.columns)
    priced = problem.rows.take(problem.rows.dual != NONE)
    limits = Rows.of(
        columns.names[priced.dual],
        Terms.each(priced.dual),
        columns.lower[priced.dual],
        columns.upper[priced.dual],
    ).changed(scenario=columns.scenario[priced.dual])
    plain = problem.changed(rows=problem.rows.changed(dual=NONE))
    sets = reply_sets(plain, point, context)
    multipliers, stationary, prices = _optimal_multipliers(
        problem, point, np.nan_to_num(sets.found)
    )
    values, several = _one_or_several(multipliers, stationary, prices, priced.owner, context)

    is_price = np.isin(np.arange(count), priced.dual[several[priced.owner]])
    owner = columns.owner.copy()
    owner[priced.dual] = np.where(several[priced.owner], priced.owner, NONE)
    freed = columns.changed(
        owner=owner,
        lower=np.where(is_price, -np.inf, columns.lower),
        upper=np.where(is_price, np.inf, columns.upper),
    )
    kept = several[multipliers.owner]
    place = count + np.cumsum(kept) - 1
    equal = Terms.each(priced.dual) - prices.renumbered(place)
    links = Rows.of(priced.names, equal, 0.0, 0.0, priced.owner)
    rows = (stationary.renumbered(place) + links).changed(scenario=NONE)
    rows = rows.take(several[rows.owner]) + limits.take(several[priced.owner])
    point = np.append(point, np.full(kept.sum(), np.nan))
    point[priced.dual] = np.nan_to_num(values)
    return plain.changed(columns=freed + multipliers.take(kept), rows=plain.rows + rows), point


def _optimal_multipliers(
    problem: Problem, point: Floats, reply: Floats
) -> tuple[Columns, Rows, Terms]:
    """A multiplier per row, the rows that they satisfy, and the shadow prices in terms of them."""
    followed, followers = problem.columns.followed, problem.followers
    own = problem.columns.take(followed)
    has_prices = np.isin(
        np.arange(len(followers) + 1), problem.rows.owner[problem.rows.dual != NONE]
    )
    rows = in_force(problem.rows.take(has_prices[problem.rows.owner]), point)
    rows = rows.with_terms(at_decision(rows.terms, point, followed))
    unit, size = cost_units(problem, point), rows.terms.scale
    at_lower, at_upper = _binding(rows, rows.terms.at(reply), size + rows.terms.magnitude(reply))
    multipliers = Columns.of(
        [f"the multiplier of {name}" for name in rows.names],
        np.where(at_upper, -np.inf, 0.0),
        np.where(at_lower, np.inf, 0.0),
        owner=rows.owner,
    ).changed(scenario=followers.scenario[rows.owner])

    def gradient(terms: Terms) -> tuple[Floats, Ints, Ints]:
        lines, by = terms.gradient(np.ones(len(own), bool))
        return lines.value * np.append(reply, 1.0)[lines.first], lines.row, by

    slope, _, by = gradient(at_decision(followers.objective, point, followed).scaled(1 / unit))
    pull, row, column = gradient(rows.terms.scaled(1 / size))
    reduced = Terms.of(len(own), by, slope) - Terms.of(len(own), column, pull, row)
    at_lower, at_upper = _binding(own, reply, 1 + np.abs(reply))
    ends = np.where(at_upper, -np.inf, 0.0), np.where(at_lower, np.inf, 0.0)
    stationary = Rows.of("optimality", reduced, *ends, own.owner).take(has_prices[own.owner])
    priced = np.flatnonzero(rows.dual != NONE)
    to_price = (unit * followers.sign)[rows.owner] / size
    return multipliers, stationary, Terms.each(priced, to_price[priced])


def _binding(table: Columns | Rows, activity: Floats, size: Floats) -> tuple[Bools, Bools]:
    return activity - table.lower <= TIE * size, table.upper - activity <= TIE * size


def _one_or_several(
    multipliers: Columns, stationary: Rows, prices: Terms, owner: Ints, context: Context
) -> tuple[Floats, Bools]:
    """Some optimal prices, and by follower whether there are others.

    A random direction in which they cannot move is, almost surely, one in which none can.
    """
    direction = context.generator("prices").uniform(1, 2, prices.count) / prices.scale
    ends = []
    for sense in (1, -1):
        program = Problem(
            multipliers, stationary, prices.scaled(sense * direction).summed_into(0, 1)
        )
        found = solve_blocks(program.program(), multipliers.owner, stationary.owner, context.solve)
        ends.append(prices.at(found.values))
    same = np.abs(ends[0] - ends[1]) <= 10 * TIE * prices.scale
    count = int(multipliers.owner.max()) + 1
    return ends[0], np.bincount(owner[~same], minlength=count) > 0
