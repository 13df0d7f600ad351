"""Measuring the variables in units in which the coefficients are near 1."""

from dataclasses import replace

import numpy as np

from bilevel_core._form.arrays import NONE, Floats
from bilevel_core._form.curvature import is_nonlinear
from bilevel_core._form.magnitudes import rescaled, typical_units
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms

_TOLERABLE_SPREAD = 2.0**12
_ITERATIONS = 200


def natural_units(problem: Problem) -> Floats | None:
    """Units in which the coefficients are near 1, for `in_units`.

    For a linear or quadratic problem they minimise Σ (log |a_ij| + log u_j − r_i)² over the rows
    and the objectives, whose own scales r_i are free, and are the minimisers nearest to the model's
    own units. A nonlinear problem's come from its bounds as well.

    Returns:
        A power of two u_j for each column, which is 1 for an integer one, or None if the model's
        own units will do.
    """
    from scipy.sparse.linalg import LinearOperator, lsqr

    if is_nonlinear(problem):
        return typical_units(problem)
    count, rows = len(problem.columns), problem.rows
    kept = problem.columns.integer.copy()
    kept[rows.dual[rows.dual != NONE]] = True
    terms = Terms.stack([rows.terms, problem.objective, problem.followers.objective])
    terms = terms.where((terms.first != NONE) & ~terms.touching(kept))
    if not len(terms):
        return None
    length = np.bincount(terms.row)[terms.row]

    def centred(by_term: Floats) -> Floats:
        deviation: Floats = by_term - np.bincount(terms.row, by_term)[terms.row] / length
        return deviation

    def spread(exponents: Floats) -> Floats:
        padded = np.append(exponents, 0.0)
        return centred(padded[terms.first] + padded[terms.second])

    def gathered(by_term: Floats) -> Floats:
        deviation = centred(by_term)
        one, other = (np.bincount(j + 1, deviation, count + 1) for j in (terms.first, terms.second))
        return (one + other)[1:].astype(float)

    operator = LinearOperator((len(terms), count), spread, rmatvec=gathered, dtype=np.float64)
    goal = -centred(np.log2(np.abs(terms.value)))
    exponents = lsqr(operator, goal, atol=1e-4, btol=1e-4, iter_lim=_ITERATIONS)[0]
    units: Floats = np.exp2(np.clip(np.round(exponents), -40, 40))
    return units if units.max() > _TOLERABLE_SPREAD * units.min() else None


def in_units(problem: Problem, units: Floats) -> Problem:
    """The same problem over the columns `x / units`."""
    columns, rows, functions = problem.columns, problem.rows, problem.functions
    return problem.changed(
        columns=columns.changed(
            lower=columns.lower / units,
            upper=columns.upper / units,
            multiplier_bound=columns.multiplier_bound * units,
        ),
        rows=rows.changed(terms=rescaled(rows.terms, units)),
        objective=rescaled(problem.objective, units),
        followers=problem.followers.changed(objective=rescaled(problem.followers.objective, units)),
        functions=functions and replace(functions, arguments=rescaled(functions.arguments, units)),
        start=None if problem.start is None else problem.start / units,
    )
