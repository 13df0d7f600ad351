"""Whether points satisfy rows and bounds, by arithmetic alone."""

from dataclasses import replace

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.functions import Functions
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._tolerances import FEASIBILITY, LAST_PLACES, ROUND_OFF, ZERO

_UNDER_A_UNIT = 0.5


def is_data(values: Floats) -> Bools:
    """Whole units or whole cents, which a solver's round-off has not touched."""
    exact: Bools = (np.round(100 * values) / 100 == values) | (values == np.round(values))
    return exact


def rows_hold(
    rows: Rows,
    points: Floats,
    factors: Floats | None = None,
    integer: Bools | None = None,
    functions: Functions | None = None,
) -> Bools:
    """Which rows hold, within the check's tolerances. A row with a NaN does not.

    Args:
        rows: The rows to test.
        points: One point, or a matrix with a point in each row.
        factors: The values of `Problem.factors`, if the rows are random.
        integer: The columns whose values are exactly whole. If it is given, a row whose values are
            all whole units or whole cents gets no tolerance beyond its last places.
        functions: The problem's functions. One that is flat at the point then gives its row no more
            tolerance than it can make up for.

    Returns:
        A mask by row, or by point and row.
    """
    terms = rows.terms
    activity = terms.at(points, factors)
    with np.errstate(invalid="ignore"):
        excess = np.fmax(rows.lower - activity, activity - rows.upper)
    holds: Bools = excess <= 0
    if (excess > 0).any():
        size = terms.magnitude(points, factors)
        holds |= excess <= np.minimum(LAST_PLACES * size, _UNDER_A_UNIT)
        holds |= (excess <= ZERO) & (
            np.bincount(terms.row[terms.first != NONE], minlength=len(rows)) == 0
        )
        continuous = np.ones(points.shape[-1], bool) if integer is None else ~integer
        near = ~holds & (excess <= _tolerances(terms, continuous, size))
        if near.any() and integer is not None:
            near &= _any_in_row(terms, ~is_data(points))
        if near.any() and functions is not None:
            moves = _moves(functions, points, factors, np.where(continuous, FEASIBILITY, 0.0))
            reach = terms.magnitude(np.abs(points) + moves, factors) - size
            curved = terms.holds(np.isin(np.arange(len(continuous)), functions.column))
            near &= ~curved | (excess <= reach + ROUND_OFF * size)
        holds |= near
    switched = rows.switch != NONE
    holds[..., switched] |= points[..., rows.switch[switched]] == 0
    return holds


def _tolerances(terms: Terms, continuous: Bools, size: Floats) -> Floats:
    """Any one continuous variable must be able to make up for a violation by a tiny move, so that
    neither a big-M nor another variable's large coefficient widens it.
    """
    lines, smallest = terms.where(terms.touching(continuous)), np.full(terms.count, np.inf)
    np.minimum.at(smallest, lines.row, np.abs(lines.value))
    share = np.full(terms.count, ROUND_OFF)
    share[lines.products.row] = ZERO
    return np.where(np.isinf(smallest), 0.0, FEASIBILITY * smallest + share * size)


def _moves(functions: Functions, points: Floats, factors: Floats | None, step: Floats) -> Floats:
    """How far each column can go when the variables go by `step`."""
    moves, sizes = np.broadcast_to(step, points.shape).copy(), np.abs(points)
    for layer in functions.layers:
        lines, own = layer.arguments, layer.column
        if factors is None:  # a random function is then in none of the rows
            lines = lines.where(lines.factor == NONE)
        inner = lines.at(points, factors)
        reach = lines.magnitude(sizes + moves, factors) - lines.magnitude(sizes, factors)
        outer, trial = replace(layer, arguments=Terms.each(own)), points.copy()
        moves[..., own] = 0.0
        for moved in (inner - reach, inner + reach):
            trial[..., own] = moved
            moves[..., own] = np.fmax(moves, np.abs(outer.filled(trial) - points))[..., own]
    return moves


def _any_in_row(terms: Terms, marked: Bools) -> Bools:
    lines = terms.where(terms.first != NONE)
    factors = Terms.of(
        terms.count, np.tile(lines.row, 2), 1.0, np.append(lines.first, lines.second)
    )
    return factors.where(factors.first != NONE).at(marked.astype(float)) > 0


def sides_round_off(rows: Rows, point: Floats, known: Bools, integer: Bools) -> Floats:
    """How far each row's sides may be off, once the `known` columns have their values put in."""
    sides = np.abs(np.stack([rows.lower, rows.upper]))
    size: Floats = np.where(np.isinf(sides), 0.0, sides).max(axis=0)
    size += rows.terms.magnitude(np.where(known, point, integer))
    computed = rows.terms.holds(known & (~is_data(point)))
    return np.where(computed, ROUND_OFF * size, np.minimum(LAST_PLACES * size, _UNDER_A_UNIT))


def columns_hold(columns: Columns, points: Floats) -> Bools:
    slack = FEASIBILITY + ROUND_OFF * np.abs(points)
    inside = (points >= columns.lower - slack) & (points <= columns.upper + slack)
    whole: Bools = ~columns.integer | (np.abs(points - np.round(points)) <= FEASIBILITY)
    return inside & whole


def tidied(columns: Columns, points: Floats) -> Floats:
    """Values within tolerance of a bound or of a required whole number, moved onto it."""
    moved = np.clip(points, columns.lower, columns.upper)
    moved = np.where(columns.integer, np.round(moved), moved)
    return np.where(columns_hold(columns, points), moved, points)
