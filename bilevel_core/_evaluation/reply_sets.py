"""Solving the followers afresh, to describe the set of their optimal replies."""

from dataclasses import dataclass

import numpy as np

from bilevel_core._errors import Stopped
from bilevel_core._evaluation.feasibility import is_data, sides_round_off
from bilevel_core._form.arrays import NONE, Bools, Floats, lookup, positions, sums, typical_size
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import hessian, is_convex
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._planning.context import Context
from bilevel_core._solving.blocks import Blocks, solve_blocks
from bilevel_core._tolerances import (
    ACTIVE,
    DATA_ROUND_OFF,
    FEASIBILITY,
    SHADOW_PRICE,
    TIE,
    VALUE_TIE,
    ZERO,
)


@dataclass(frozen=True, eq=False)
class ReplySets:
    """`columns`, `rows` and `caps` hold exactly for optimal replies, of which `found` is one.

    They are over the followers' columns alone. A follower without multipliers has a cap on its
    cost, which is its `allowance` above the optimum. `noise` is how far each column's cost may be
    off, and `give` each row's sides. `failures` explains, by follower, why there is no reply.
    """

    columns: Columns
    rows: Rows
    caps: Rows
    allowance: Floats
    noise: Floats
    give: Floats
    found: Floats
    failures: dict[int, str]


def at_decision(terms: Terms, point: Floats, followed: Bools) -> Terms:
    """Terms over the followers' columns alone, with the leader's values put in."""
    return terms.fixed(np.where(followed, np.nan, point)).renumbered(positions(followed))


def in_steps(terms: Terms, anchor: Floats) -> Terms:
    """How much each expression changes with a step from the anchor."""
    varying = terms.where(terms.first != NONE)
    if not varying.products:
        return varying
    lines, by = varying.products.gradient(np.ones(len(anchor), bool))
    return (varying + lines.changed(value=lines.value * anchor[lines.first], first=by)).merged()


def in_force(rows: Rows, point: Floats) -> Rows:
    """The rows that the leader's binaries have not switched off."""
    return rows.take(lookup(point, rows.switch, 1.0) != 0).changed(switch=NONE)


def cost_units(problem: Problem, point: Floats) -> Floats:
    """By follower, the typical size of its costs at the leader's values."""
    followed, count = problem.columns.followed, len(problem.followers)
    objective = problem.followers.objective
    objective = objective.where(objective.touching(followed))
    sized = at_decision(objective, np.where(np.abs(point) > FEASIBILITY, point, 0.0), followed)
    unit = typical_size(sized.row, sized.value, count)
    return np.where(np.bincount(sized.row, minlength=count) > 0, unit, objective.scale)


@dataclass(frozen=True, eq=False)
class _LowerLevel:
    """The followers' problems at the leader's values, over the followers' columns alone.

    `costs` has each follower's objective in its `unit`. `stated_rows` and `stated_costs` are the
    same as `rows` and `costs`, before the leader's values were put in.
    """

    columns: Columns
    rows: Rows
    costs: Terms
    unit: Floats
    stated_rows: Rows
    stated_costs: Terms

    @staticmethod
    def at(problem: Problem, point: Floats) -> "_LowerLevel":
        followed, unit = problem.columns.followed, cost_units(problem, point)
        columns = problem.columns.take(followed)
        stated = in_force(problem.rows.take(problem.rows.owner != NONE), point)
        rows = stated.with_terms(at_decision(stated.terms, point, followed))
        kept = rows.terms.holds(np.ones(len(columns), bool)) | (rows.dual != NONE)
        objective = problem.followers.objective.scaled(1 / unit)
        objective = objective.where(objective.touching(followed))
        costs = at_decision(objective, point, followed).merged()
        return _LowerLevel(columns, rows.take(kept), costs, unit, stated.take(kept), objective)

    @property
    def quadratic(self) -> Bools:
        return np.bincount(self.costs.products.row, minlength=self.costs.count) > 0

    def without_multipliers(self) -> Bools:
        """The followers with integers, quadratic rows or, if any cost is nonconvex, products."""
        found = np.isin(np.arange(self.costs.count), self.columns.owner[self.columns.integer])
        found[self.rows.owner[self.rows.terms.products.row]] = True
        if not is_convex(self.costs.summed_into(0, 1).products):
            found |= self.quadratic
        return found


def reply_sets(problem: Problem, point: Floats, context: Context) -> ReplySets:
    """Raises SolverError if nothing can solve a follower."""
    level = _LowerLevel.at(problem, point)
    columns, rows, capped = level.columns, level.rows, level.without_multipliers()
    known, integer = ~problem.columns.followed, problem.columns.integer
    give = sides_round_off(level.stated_rows, point, known, integer)
    noise = _cost_noise(problem, point, level.stated_costs, level.stated_rows, capped)

    program = Problem(columns, rows, level.costs.summed_into(0, 1)).program()
    best = solve_blocks(
        program, columns.owner, rows.owner, context.solve, noise, give, context.remaining
    )
    failures = _failures(problem, point, level, best, context)

    capped[columns.owner[np.isnan(best.reduced_costs)]] = True
    caps, allowance, noise = _caps(level, best, capped, noise, context)
    found = np.nan_to_num(best.values)
    columns, tight = _complementary(columns, rows, level.costs, best, ~capped)
    lower, upper = (np.where(best.agreed, found, end) for end in (columns.lower, columns.upper))
    columns = columns.changed(lower=lower, upper=upper)
    give = np.pad(give, (0, len(tight) - len(rows))) + _give_off_vertices(level, tight, best)
    return ReplySets(columns, tight, caps, allowance, noise, give, best.values, failures)


def _caps(
    level: _LowerLevel, best: Blocks, capped: Bools, noise: Floats, context: Context
) -> tuple[Rows, Floats, Floats]:
    """The rows that cap these followers' costs, their allowances, and the noise that those cover.

    The quadratic ones' optima in `best` are refined first, and their slopes add to the noise.
    """
    columns, costs, found = level.columns, level.costs, np.nan_to_num(best.values)
    curved = (capped & level.quadratic)[columns.owner] & ~np.isnan(best.values)
    if curved.any():
        total = costs.summed_into(0, 1)
        best.values[curved] = _refined(columns, level.rows, total, found, curved, context)
        found = np.nan_to_num(best.values)
        lines, by = costs.products.gradient(np.ones(len(columns), bool))
        slopes = sums(by, np.abs(lines.value * found[lines.first]), len(columns))
        noise = noise + DATA_ROUND_OFF * slopes
    widths, owner = np.where(curved, 1.0, 1 + np.abs(found)), np.flatnonzero(capped)
    allowance = sums(columns.owner, noise * widths, costs.count)[owner]
    limit = costs.at(found)[owner] + allowance
    return Rows.of("optimality", costs.take(owner), upper=limit, owner=owner), allowance, noise


def _give_off_vertices(level: _LowerLevel, rows: Rows, best: Blocks) -> Floats:
    """The optimum of a quadratic program is no vertex, and a solver only comes near it."""
    share = np.full(level.costs.count, DATA_ROUND_OFF)
    share[level.columns.owner[~best.exact]] = ZERO
    size = rows.terms.scale + rows.terms.magnitude(np.nan_to_num(best.values))
    return np.asarray((share * level.quadratic)[rows.owner] * size)


def _refined(
    columns: Columns, rows: Rows, cost: Terms, found: Floats, chosen: Bools, context: Context
) -> Floats:
    """Solves again in steps from the optimum, where a square no longer dwarfs the differences."""
    activity = rows.terms.at(found)
    steps = Problem(
        columns.changed(lower=columns.lower - found, upper=columns.upper - found),
        rows.changed(
            terms=in_steps(rows.terms, found),
            lower=np.minimum(rows.lower - activity, 0),
            upper=np.maximum(rows.upper - activity, 0),
        ),
        in_steps(cost, found),
    )
    own = np.isin(rows.owner, columns.owner[chosen])
    better = solve_blocks(
        steps.program().part(own, chosen), columns.owner[chosen], rows.owner[own], context.solve
    )
    return found[chosen] + np.nan_to_num(better.values)


def _failures(
    problem: Problem, point: Floats, level: _LowerLevel, best: Blocks, context: Context
) -> dict[int, str]:
    """By follower, why it has no reply. One whose reply is in doubt gets a remark."""
    names, failures = problem.followers.names, {}
    for follower, why in best.failures.items():
        if why not in ("infeasible", "unbounded"):
            raise Stopped(f"solving the follower '{names[follower]}'", why)
        failures[follower] = f"the problem of the follower '{names[follower]}' is {why}"
    for name in dict.fromkeys(names[np.unique(level.columns.owner[best.unsure])]):
        context._record.remarks.append(
            f"the data of '{name}' are finer than a solver's tolerances, and it is too hard for "
            "rational arithmetic: its reply is optimal within about 1e-9 of its objective"
        )
    for follower in _wrong_prices(problem, point, level, np.nan_to_num(best.values), context):
        failures.setdefault(follower, f"the shadow prices of '{names[follower]}' are not optimal")
    return failures


def _cost_noise(
    problem: Problem, point: Floats, objective: Terms, rows: Rows, capped: Bools
) -> Floats:
    """By follower's column, from its own terms alone: a price that equals a cost is a tie."""
    columns = problem.columns
    followed, inexact = columns.followed, ~columns.followed & ~is_data(point)
    lines, by = objective.gradient(followed)
    priced = lines.touching(inexact)
    size = np.abs(lines.value * lookup(np.where(followed, 0.0, point), lines.first, 1.0))
    # A price that should be 0 has round-off too.
    size[priced] = np.maximum(size, np.minimum(0.1 * np.abs(lines.value), 1.0))[priced]
    share = np.where(priced, np.where(capped[lines.row], VALUE_TIE, TIE), DATA_ROUND_OFF)
    # Where the leader's continuous values reach the rows, so does their round-off.
    reached = np.bincount(rows.owner[rows.terms.holds(inexact)], minlength=len(capped)) > 0
    share[(capped & reached)[lines.row] & ~columns.integer[by]] = VALUE_TIE
    return sums(by, share * size, len(columns))[followed]


def _complementary(
    columns: Columns, rows: Rows, costs: Terms, best: Blocks, convex: Bools
) -> tuple[Columns, Rows]:
    """A convex follower's optimal replies are those complementary to any one optimal dual
    solution, with the same gradient. Unlike a cap on its objective, this has no slack to use.
    """
    found = np.nan_to_num(best.values)

    def pinned(table: Columns | Rows, multiplier: Floats, activity: Floats) -> dict[str, Floats]:
        binds = convex[table.owner] & (multiplier != 0)
        at_lower = activity - table.lower <= table.upper - activity
        side = np.where(at_lower, table.lower, table.upper)
        binds &= np.isclose(
            activity, side, rtol=ACTIVE, atol=ACTIVE * np.abs(activity).max(initial=1)
        )
        return {
            "lower": np.where(binds, side, table.lower),
            "upper": np.where(binds, side, table.upper),
        }

    tight = rows.changed(**pinned(rows, best.duals, rows.terms.at(found)))
    curved = costs.products.where(convex[costs.products.row])
    if len(curved):
        gradient = Terms.linear(hessian(curved, len(columns)))
        level = gradient.at(found)
        same = Rows.of("optimality", gradient, level, level, columns.owner)
        tight += same.take(np.unique(gradient.row))
    return columns.changed(**pinned(columns, best.reduced_costs, found)), tight


def _wrong_prices(
    problem: Problem, point: Floats, level: _LowerLevel, found: Floats, context: Context
) -> list[int]:
    """The followers whose stated shadow prices are part of no optimal dual solution.

    Prices are optimal exactly if moving their rows into the objective, at those prices, leaves
    the optimal value unchanged.
    """
    columns, rows, costs, unit = level.columns, level.rows, level.costs, level.unit
    priced = rows.take(rows.dual != NONE)
    if not len(priced):
        return []
    count = len(problem.followers)
    price = point[priced.dual] * problem.followers.sign[priced.owner] / unit[priced.owner]
    price[np.abs(price) * priced.terms.scale <= TIE] = 0
    side = np.where(price > 0, priced.lower, np.where(price < 0, priced.upper, 0.0))
    wrong = set(priced.owner[~np.isfinite(side * price)].tolist())
    price, side = np.nan_to_num(price), np.where(np.isfinite(side), side, 0.0)
    # The gradient at the optimum stands for a convex objective: the dual solutions are the same.
    derivative, by = costs.gradient(np.ones(len(columns), bool))
    slope = derivative.changed(count=len(columns), row=by).at(found)
    linear = Terms.of(count, columns.owner, slope, np.arange(len(columns)))
    moved = (priced.terms - Terms.constants(side)).scaled(price).summed_into(priced.owner, count)
    lagrangian = (linear - moved).merged()
    lagrangian = lagrangian.where(np.abs(lagrangian.value) > TIE)
    rest = rows.take(rows.dual == NONE)
    program = Problem(columns, rest, lagrangian.summed_into(0, 1)).program()
    relaxed = solve_blocks(program, columns.owner, rest.owner, context.solve)
    least = np.nan_to_num(relaxed.values)
    loss = linear.at(found) - lagrangian.at(least)
    size = 1 + (linear - moved).magnitude(least) + sums(columns.owner, np.abs(slope * found), count)
    wrong |= set(np.flatnonzero(loss > SHADOW_PRICE * size).tolist()) | set(relaxed.failures)
    return sorted(wrong)
