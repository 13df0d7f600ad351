"""The same model without what some reader refuses or takes for something else."""

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms


def plain(problem: Problem) -> Problem:
    """Each row is an equation or has one side. A switched row is linear, and its switch is free.

    The objective's constant is the cost of a column fixed at 1: Gurobi takes a bare number in an
    LP file for a variable, and readers of MPS differ on its sign.
    """
    columns, rows, objective = problem.columns, problem.rows, problem.objective
    rows = rows.take(lookup(columns.upper, rows.switch, 1.0) >= 1)
    rows = rows.changed(
        switch=np.where(lookup(columns.lower, rows.switch, 0.0) > 0, NONE, rows.switch)
    )
    columns, rows = _with_linear_indicators(columns, rows)
    if constant := objective.constant[0]:
        objective = objective.where(objective.first != NONE)
        objective += Terms.of(1, 0, constant, len(columns))
        columns += Columns.of(["constant"], 1, 1)
    return problem.changed(columns=columns, rows=_one_sided(rows), objective=objective.merged())


def binaries(columns: Columns) -> Bools:
    binary: Bools = columns.integer & (columns.lower == 0) & (columns.upper == 1)
    return binary


def _with_linear_indicators(columns: Columns, rows: Rows) -> tuple[Columns, Rows]:
    curved = np.isin(np.arange(len(rows)), rows.terms.products.row) & (rows.switch != NONE)
    switched = rows.take(curved)
    names, values = switched.names + ".value", Terms.each(len(columns) + np.arange(len(switched)))
    definitions = Rows.of(names, switched.terms - values, 0, 0)
    return (
        columns + Columns.of(names),
        rows.take(~curved) + switched.with_terms(values) + definitions,
    )


def _one_sided(rows: Rows) -> Rows:
    low, high = np.isfinite(rows.lower), np.isfinite(rows.upper)
    ranged = low & high & (rows.lower != rows.upper)
    below = rows.changed(upper=np.where(ranged, np.inf, rows.upper)).take(low | high)
    above = rows.take(ranged).changed(lower=-np.inf)
    return below + above
