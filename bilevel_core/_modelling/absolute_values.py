"""Absolute values as columns t with linear rows.

t >= a  and  t >= -a  are enough where everything that holds t gains as it falls. Elsewhere a binary
says which of the two binds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Ints, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.conditions import Boxes, boxes_of, supports, with_big_ms
from bilevel_core._modelling.polynomials import StandIn


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """By absolute value: its column, whether it needs a binary, and its two rows."""

    column: Ints
    binds: Bools
    rows: Ints


def with_epigraphs(problem: Problem, stand_ins: list[StandIn]) -> tuple[Problem, Epigraphs]:
    own = np.array([not one.is_measure for one in stand_ins], bool)
    column = len(problem.columns) - len(stand_ins) + np.flatnonzero(own)
    if not own.any():
        return problem, Epigraphs(column, own[own], column)
    arguments = Terms.stack([one.argument for one in stand_ins]).take(own)
    values = problem.columns.take(np.tile(column, 2))
    below = Terms.stack([arguments, -arguments]) - Terms.each(np.tile(column, 2))
    rows = Rows.of(values.names, below, upper=0.0, owner=values.owner)
    found = Epigraphs(
        column,
        _must_bind(problem, column, arguments),
        len(problem.rows) + np.arange(len(rows)),
    )
    return replace(problem, rows=problem.rows + rows.changed(recourse=values.recourse)), found


def _must_bind(problem: Problem, column: Ints, arguments: Terms) -> Bools:
    columns, (excess, origin) = problem.columns, problem.rows.excesses()
    uses = Terms.stack([excess, problem.objective, problem.followers.objective])
    user = np.concatenate([problem.rows.owner[origin], [NONE], np.arange(len(problem.followers))])
    least = np.append(supports(problem.uncertainty).lower, [-np.inf] * len(problem.formulas))
    rises = (uses.value > 0) & (lookup(least, uses.factor, 1.0) >= 0)
    binds = np.isin(column, [arguments.first, arguments.second])
    for value, other in ((uses.first, uses.second), (uses.second, uses.first)):
        gains = rises & (lookup(columns.lower, other, 1.0) >= 0)
        gains &= user[uses.row] == lookup(columns.owner, value, NONE)
        binds |= np.isin(column, value[~gains])
    return binds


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
    while True:
        boxes, columns = boxes_of(problem), problem.columns
        highs = np.where(
            signed.factor == NONE, boxes.for_owner(signed, columns.owner[column])[1], np.inf
        )
        most = np.zeros(len(columns))
        np.maximum.at(most, column, np.bincount(signed.row, highs, len(column)))
        bounded = (
            np.isin(np.arange(len(columns)), column) & np.isinf(columns.upper) & (most < np.inf)
        )
        if not bounded.any():
            return problem, boxes
        narrowed: Columns = columns.changed(upper=np.where(bounded, most, columns.upper))
        problem = replace(problem, columns=narrowed)
