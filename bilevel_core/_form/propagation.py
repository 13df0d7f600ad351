"""Bounds on the columns that the rows imply."""

import numpy as np

from bilevel_core import _tolerances as tolerances
from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms

_SAFETY = tolerances.SHORT_ROUND_OFF
"""Relative to the terms of a row: each new bound is loosened by this, against round-off."""


def propagated(
    columns: Columns, rows: Rows, movable: Bools | None = None, rounds: int = 20
) -> Columns:
    """Tighter bounds that hold at every point that satisfies the rows.

    Each linear term is bounded by what the other terms of its row leave, until little changes.

    Args:
        columns: The columns, with the bounds to start from.
        rows: Rows without random factors. If they cannot hold, any bounds may come back.
        movable: The columns that may be tightened; by default all.
        rounds: The most passes over the rows.
    """
    excess, _ = rows.take(rows.switch == NONE).excesses()
    lower, upper = _rounded_inwards(columns.lower, columns.upper, columns.integer, tolerances.ZERO)
    linear = (excess.first != NONE) & (excess.second == NONE)
    if movable is not None:
        linear &= np.append(movable, False)[excess.first]
    for _ in range(rounds):
        new_lower, new_upper = _implied_bounds(excess, linear, lower, upper)
        new_lower, new_upper = _rounded_inwards(new_lower, new_upper, columns.integer)
        # Crossed bounds would run away from each other in later rounds.
        crossed = new_lower > new_upper
        raised, cut = _moved(lower, new_lower) & ~crossed, _moved(upper, new_upper) & ~crossed
        if not (raised | cut).any():
            break
        lower, upper = np.where(raised, new_lower, lower), np.where(cut, new_upper, upper)
    return _kept_clear(columns, lower, upper)


def _implied_bounds(
    excess: Terms, linear: Bools, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """One pass over the `linear` terms of the rows  excess <= 0."""
    row, column, value = excess.row[linear], excess.first[linear], excess.value[linear]
    least = excess.line_ranges(lower, upper)[0]
    endless = np.isinf(least)
    least[endless] = 0
    total, size, infinite = (
        np.bincount(excess.row, weights, excess.count)[row]
        for weights in (least, np.abs(least), endless)
    )
    limit = (least[linear] - total + _SAFETY * size) / value
    # A round bound stays round, since a solver may well return it as a value.
    rounded = np.round(limit, 6)
    near = np.abs(rounded - limit) <= 1.01 * _SAFETY * size / np.abs(value)
    limit, usable = np.where(near, rounded, limit), infinite == endless[linear]
    lower, upper = lower.copy(), upper.copy()
    np.minimum.at(upper, column[usable & (value > 0)], limit[usable & (value > 0)])
    np.maximum.at(lower, column[usable & (value < 0)], limit[usable & (value < 0)])
    return lower, upper


def _rounded_inwards(
    lower: Floats, upper: Floats, integer: Bools, slack: float = tolerances.SOLVER_INTEGRALITY
) -> tuple[Floats, Floats]:
    lower = np.where(integer, np.ceil(lower - slack), lower)
    return lower, np.where(integer, np.floor(upper + slack), upper)


def level_bounds(problem: Problem) -> Columns:
    """A follower does not heed the leader's rows, so only its own narrow its variables."""
    columns, rows, functions = problem.columns, problem.rows, problem.functions
    random = np.isin(np.arange(len(rows)), rows.terms.row[rows.terms.factor != NONE])
    rows = rows.take(~random & (rows.chance == NONE))

    def narrowed(box: Columns, rows: Rows, movable: Bools) -> Columns:
        if functions is not None:
            box = functions.bounding(box)
        return propagated(box, rows, movable & ~problem.computed)

    feasible = narrowed(columns, rows, np.ones(len(columns), bool))
    own = columns.followed | problem.computed
    lower, upper = np.where(own, [columns.lower, columns.upper], [feasible.lower, feasible.upper])
    box = columns.changed(lower=lower, upper=upper)
    return narrowed(box, rows.take(rows.owner != NONE), columns.followed)


def _kept_clear(columns: Columns, lower: Floats, upper: Floats) -> Columns:
    """Loosens the new bounds that have crept up to zero or to each other."""
    with np.errstate(invalid="ignore"):
        room = tolerances.PRESOLVE_MARGIN * np.clip(
            np.abs(lower), 1, 1 / tolerances.PRESOLVE_MARGIN
        )
        narrow = ~columns.integer & (lower < upper) & (upper - lower < room)
        wide = np.where(narrow, [lower - room, upper + room], [lower, upper])
    outward = wide * [[-1], [1]]
    outward = np.where(
        np.abs(outward) < tolerances.PRESOLVE_MARGIN,
        tolerances.PRESOLVE_MARGIN * (outward > 0),
        outward,
    )
    return columns.changed(
        lower=np.maximum(columns.lower, 0.0 - outward[0]),
        upper=np.minimum(columns.upper, outward[1]),
    )


def _moved(old: Floats, new: Floats) -> Bools:
    """A tiny step gains nothing, and leaves two nearly equal numbers for a solver to trip on."""
    with np.errstate(invalid="ignore"):
        moved: Bools = np.isfinite(new) & ~(np.abs(new - old) <= 1e-3 * (np.abs(new) + 1e-3))
    return moved


def tightened_box(
    matrix: Floats, limits: Floats, lower: Floats, upper: Floats, integer: Bools
) -> tuple[Floats, Floats] | None:
    """Bound propagation for a few dense rows `matrix @ x <= limits`, with no safety margin.

    Returns:
        The new `lower` and `upper`, whole where `integer` is set, or None if the rows cannot hold.
    """
    lower, upper = _rounded_inwards(lower, upper, integer, tolerances.ZERO)
    rising, falling = matrix > 0, matrix < 0
    for _ in range(20 * bool(matrix.size)):
        least = matrix * np.where(rising, lower, np.where(falling, upper, 0.0))
        endless = np.isinf(least)
        least[endless] = 0
        room = limits - least.sum(axis=1)
        slack = _SAFETY * (np.abs(limits) + np.abs(least).sum(axis=1))
        if ((room < -slack) & ~endless.any(axis=1)).any():
            return None
        usable = endless.sum(axis=1, keepdims=True) == endless
        room = np.where(endless.any(axis=1), room, np.maximum(room, 0))
        limit = (room[:, None] + least) / np.where(matrix == 0, 1.0, matrix)
        above = np.where(usable & rising, limit, np.inf).min(axis=0)
        below = np.where(usable & falling, limit, -np.inf).max(axis=0)
        below, above = _rounded_inwards(below, above, integer)
        new_lower, new_upper = np.maximum(lower, below), np.minimum(upper, above)
        if (new_lower > new_upper + tolerances.ZERO * (1 + np.abs(new_upper))).any():
            return None
        new_lower = np.minimum(new_lower, new_upper)
        moved = _moved(lower, new_lower) | _moved(upper, new_upper)
        lower, upper = new_lower, new_upper
        if not moved.any():
            break
    fails = (lower > upper).any() or (not matrix.size and (limits < 0).any())
    return None if fails else (lower, upper)
