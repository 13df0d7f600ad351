"""Moving an optimist's decision off its ties, so that a pessimist can accept it."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Problem,
    Rows,
    Solution,
    Terms,
    checked,
    tolerances,
)
from bilevel_plugins.shared.kkt.system import Kkt, kkt_system, why_no_kkt
from bilevel_plugins.shared.search.incumbent import cutoff_of

_PREFERENCES = tolerances.EPSILON * np.array([1.0, 100.0])
"""The least preferences that are tried, relative to a follower's typical cost."""
_COST_OF_MOVING, _MOST_SECONDS = 1e-4, 1.0
UNATTAINED = (
    "a pessimistic optimum over prices need not be attained: the search keeps the follower's "
    f"preferences at about ε = {tolerances.EPSILON:g} of its costs, and the infimum is "
    "within the gap"
)


def is_all_but_closed(problem: Problem, objective: float, bound: float, context: Context) -> bool:
    """The margin itself costs about this much, whatever finds the point."""
    gap = max(context.options.gap, 10 * tolerances.EPSILON)
    return bound >= cutoff_of(objective, gap, float(problem.objective.scale[0]))


def made_strict(problem: Problem, hopeful: Floats, context: Context) -> Solution:
    """The best of the decision itself and some near it, as the check values them.

    A reply is the only optimal one if each constraint that it meets has a positive multiplier. So
    with the replies held, a linear program moves the prices as little as gives most such ones.
    """
    early = _first_stage(problem)
    first, best = ~problem.columns.recourse, Solution()
    moves = _moves(early, hopeful[first], context) if why_no_kkt(early) is None else []
    for point in [*moves, hopeful[first]]:
        values = np.where(first, 0.0, np.nan)
        values[first] = point
        found = checked(problem, Solution(values), context)
        if found is not None and found.objective < best.objective:
            best = found
        elif best.values is not None and not context.remaining:
            break
    return best


def _first_stage(problem: Problem) -> Problem:
    first, early = ~problem.columns.recourse, ~problem.followers.recourse
    place, follower = np.cumsum(first) - 1, np.append(np.cumsum(early) - 1, NONE)
    columns, followers = problem.columns.take(first), problem.followers.take(early)
    rows = problem.rows.take(~problem.rows.random).renumbered(place)
    functions = problem.functions and problem.functions.take(first[problem.functions.column])
    return Problem(
        columns.changed(owner=follower[columns.owner]),
        rows.changed(owner=follower[rows.owner]),
        Terms.of(1),
        followers.changed(objective=followers.objective.renumbered(place)),
        functions=functions.renumbered(place) if functions else None,
    )


def _moves(problem: Problem, point: Floats, context: Context) -> list[Floats]:
    """For each least preference ε, the optimum over the KKT points with this reply of

    max Σ_active min(λ_i, ε) - Σ_prices w_j |x_j - point_j|.
    """
    if np.isnan(point := problem.filled(point)).any():
        return []
    kkt, columns = kkt_system(problem), problem.columns
    in_costs = np.isin(np.arange(len(columns)), kkt.gradient.first)
    prices = np.flatnonzero(in_costs & ~columns.followed)
    held, active = _with_reply_held(kkt, point, columns.followed | (columns.integer & ~in_costs))
    if len(held.rows.terms.products) or not len(prices):
        return []

    preference = len(held.columns) + np.arange(active.sum())
    distance = len(held.columns) + len(preference) + np.arange(len(prices))
    step = Terms.each(prices) - Terms.constants(point[prices])
    limits = [Terms.each(preference) - Terms.each(kkt.multiplier[active])]
    limits += [step.scaled(sign) - Terms.each(distance) for sign in (1, -1)]
    rows = held.rows + Rows.of("strict", Terms.stack(limits), upper=0.0)
    influence = abs(kkt.gradient.matrix(len(columns))[:, prices]).max(axis=0).toarray()
    whole = bool(columns.integer[prices].any())
    weight = _COST_OF_MOVING * influence * 10**whole
    aim = Terms.of(1, 0, -1.0, preference) + Terms.of(1, 0, weight, distance)

    careful, found = replace(context, strict=True, deadline=np.inf).aside(), []
    # A whole price moves by a step or not at all.
    for epsilon in [influence.max() / 2] if whole else _PREFERENCES:
        added = Columns.of(["preference"] * len(preference), 0.0, epsilon)
        added += Columns.of(["distance"] * len(prices), 0.0)
        moved = held.changed(
            columns=held.columns + added, rows=rows, objective=aim.scaled(1 / epsilon)
        )
        if (values := careful.aside(_MOST_SECONDS).solve(moved.program()).values) is not None:
            found.append(values[: len(columns)])
    return found


def _with_reply_held(kkt: Kkt, point: Floats, fixed: Bools) -> tuple[Problem, Bools]:
    """The KKT points with the `fixed` columns and the active sides of `point`, and those sides."""
    slack = -kkt.sides.at(point)
    active = ~kkt.equality & (slack <= tolerances.TIE * (1 + kkt.sides.magnitude(point)))
    known = np.append(np.where(fixed, point, np.nan), np.where(active | kkt.equality, np.nan, 0.0))
    held = kkt.relaxation.fixing(known)
    rows = held.rows + Rows.of("tight", kkt.sides.take(active), lower=-slack[active])
    rows = rows.with_terms(rows.terms.fixed(known))
    return held.changed(rows=rows.take(rows.terms.holds(np.isnan(known)))), active
