"""Absolute values as columns t with linear rows.

A row that wants a few of them small needs no column: it is written once for each of their signs.
Otherwise  t >= a  and  t >= -a  are enough where everything that holds t gains as it falls, and
elsewhere a binary says which of the two binds.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Ints, first_true, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.conditions import Boxes, boxes_of, factor_ranges, with_big_ms
from bilevel_core._modelling.polynomials import StandIn

_MOST_IN_A_ROW = 4
_ROOM = 1 / 16
"""A derived bound on t must never bind, or it would take a share of a shadow price."""


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """By absolute value that is still used: its column, whether it needs a binary, and its rows."""

    column: Ints
    binds: Bools
    rows: Ints


def with_epigraphs(problem: Problem, stand_ins: list[StandIn]) -> tuple[Problem, Epigraphs]:
    own = np.array([one.is_absolute for one in stand_ins], bool)
    column = len(problem.columns) - len(stand_ins) + np.flatnonzero(own)
    if not own.any():
        return problem, Epigraphs(column, own[own], column)
    arguments = Terms.stack([one.argument for one in stand_ins]).take(own)
    problem = replace(problem, rows=_by_signs(problem, column, arguments))
    used = _used(problem, column, arguments)
    column, arguments = column[used], arguments.take(used)
    values = problem.columns.take(np.tile(column, 2))
    below = Terms.stack([arguments, -arguments]) - Terms.each(np.tile(column, 2))
    rows = Rows.of(values.names, below, upper=0.0, owner=values.owner)
    found = Epigraphs(
        column,
        _must_bind(problem, column, arguments),
        len(problem.rows) + np.arange(len(rows)),
    )
    return replace(problem, rows=problem.rows + rows.changed(recourse=values.recourse)), found


def _by_signs(problem: Problem, column: Ints, arguments: Terms) -> Rows:
    """The rows, with  e + c |a| <= 0  for  c > 0  as  e + c a <= 0  and  e - c a <= 0."""
    rows, place = problem.rows, np.full(len(problem.columns), NONE)
    place[column] = np.arange(len(column))
    lines = rows.terms.where(rows.terms.touching(place != NONE))
    open_side = np.where(lines.value > 0, -rows.lower[lines.row], rows.upper[lines.row]) == np.inf
    plain = open_side & (lines.second == NONE) & (lines.factor == NONE)
    count = np.bincount(lines.row, np.where(plain, 1, np.inf), len(rows))
    count[(count > _MOST_IN_A_ROW) | problem.measures.own | (rows.dual != NONE)] = 0
    parts = [rows.take(count == 0)]
    for size in np.unique(count[count > 0]).astype(int):
        own = rows.take(count == size)
        inner = own.terms.touching(place != NONE)
        lines, rest = own.terms.where(inner), own.terms.where(~inner)
        for signs in itertools.product((1, -1), repeat=size):
            signed = arguments.take(place[lines.first]).scaled(
                lines.value * np.tile(signs, len(own))
            )
            parts.append(own.with_terms(rest + signed.summed_into(lines.row, len(own))))
    return sum(parts[1:], parts[0])


def _used(problem: Problem, column: Ints, arguments: Terms) -> Bools:
    terms = Terms.stack([problem.rows.terms, problem.objective, problem.followers.objective])
    used = np.isin(column, [terms.first, terms.second])
    while True:
        inner = arguments.take(used)
        if not (more := np.isin(column, [inner.first, inner.second]) & ~used).any():
            return used
        used |= more


def _must_bind(problem: Problem, column: Ints, arguments: Terms) -> Bools:
    columns, (excess, origin) = problem.columns, problem.rows.excesses()
    uses = Terms.stack([excess, problem.objective, problem.followers.objective])
    user = np.concatenate([problem.rows.owner[origin], [NONE], np.arange(len(problem.followers))])
    least = factor_ranges(problem)[0]
    rises = (uses.value > 0) & (lookup(least, uses.factor, 1.0) >= 0)
    binds = np.isin(column, [arguments.first, arguments.second])
    for value, other in ((uses.first, uses.second), (uses.second, uses.first)):
        gains = rises & (lookup(columns.lower, other, 1.0) >= 0)
        gains &= user[uses.row] == lookup(columns.owner, value, NONE)
        binds |= np.isin(column, value[~gains])
    # Fresh draws would be judged by a first-stage t that nothing has pressed down.
    later = problem.rows.terms.take(problem.rows.random)
    paid = problem.objective.where(problem.objective.second == NONE)
    slack = np.isin(column, [later.first, later.second]) & ~np.isin(column, paid.first)
    return binds | (slack & ~columns.recourse[column] & ~columns.followed[column])


def with_exact_values(
    problem: Problem, epigraphs: Epigraphs, absolute: Callable[[int], int]
) -> tuple[Problem, Boxes]:
    """Also bounds each value whose argument is bounded."""
    column, stated = np.tile(epigraphs.column, 2), problem.rows.take(epigraphs.rows)
    below = stated.excesses()[0]
    signed = (below + Terms.each(column)).merged()
    problem, boxes = _bounded(problem, signed, column)
    binds = np.tile(epigraphs.binds, 2)
    if not binds.any():
        return problem, boxes
    values, count = problem.columns.take(column[binds]), int(epigraphs.binds.sum())
    signs = [
        f"{name} is {'positive' if k < count else 'negative'}"
        for k, name in enumerate(values.names)
    ]
    binaries = values.changed(names=signs, lower=0, upper=1, integer=True)
    switch = len(problem.columns) + np.arange(2 * count)
    tight = stated.take(binds).changed(upper=0.0, switch=switch).with_terms(-below.take(binds))
    # Where the other row binds, t - a is -2a.
    tight = with_big_ms(tight, signed.take(binds).scaled(-2.0), boxes, absolute, problem)
    either = stated.take(np.flatnonzero(epigraphs.binds)).changed(
        terms=Terms.each(switch[:count]) + Terms.each(switch[count:]), lower=1.0, upper=1.0
    )
    rows = problem.rows + tight + either
    return replace(problem, columns=problem.columns + binaries, rows=rows), boxes


def _bounded(problem: Problem, signed: Terms, column: Ints) -> tuple[Problem, Boxes]:
    """From the innermost values outwards."""
    factors = np.column_stack([factor_ranges(problem), [1.0, 1.0]])
    while True:
        boxes, columns = boxes_of(problem), problem.columns
        ends = np.array(boxes.for_owner(signed, columns.owner[column]))
        with np.errstate(invalid="ignore"):
            corners = (ends[:, None] * factors[:, signed.factor]).reshape(4, -1)
        highs = np.where(np.isnan(corners), 0.0, corners).max(axis=0)
        most = np.zeros(len(columns))
        np.maximum.at(most, column, np.bincount(signed.row, highs, len(column)))
        bounded = (
            np.isin(np.arange(len(columns)), column) & np.isinf(columns.upper) & (most < np.inf)
        )
        if not bounded.any():
            return problem, boxes
        narrowed: Columns = columns.changed(
            upper=np.where(bounded, most + _ROOM * (1 + most), columns.upper)
        )
        problem = replace(problem, columns=narrowed)


def why_not_tolerant(problem: Problem, epigraphs: Epigraphs) -> str | None:
    """Why scenarios without a feasible recourse cannot be passed over, as a quantile would.

    A value of random data is a recourse column, and would fail its chance constraint in them.
    """
    columns, rows = problem.columns, problem.rows
    values = np.isin(np.arange(len(columns)), epigraphs.column)
    hard = rows.recourse & (rows.chance == NONE)
    hard[epigraphs.rows] = False
    defining = rows.terms.take(epigraphs.rows)
    of_plans = defining.holds(columns.recourse & ~values)[: len(epigraphs.column)]
    planned = columns.recourse & ~values
    planned[epigraphs.column[of_plans]] = True
    exposed = (rows.chance != NONE) & rows.terms.holds(values & columns.recourse)
    exposed &= ~rows.terms.holds(planned)
    may_fail = hard.any() or problem.followers.recourse.any()
    if may_fail and (row := first_true(exposed)) is not None:
        return (
            f"'{rows.label(row)}' holds an abs of random data, which cannot be valued in the "
            "scenarios that a quantile leaves without a recourse; write its two signs out, or use "
            "a mean or a CVaR as the objective"
        )
    return None
