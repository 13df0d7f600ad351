"""The numbers with which one floating-point proof is not enough."""

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Floats, greatest
from bilevel_core._form.curvature import is_nonlinear
from bilevel_core._form.magnitudes import typical_units
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms
from bilevel_core._form.units import in_units
from bilevel_core._planning.context import Context
from bilevel_core._solving.doubts import nearly_tied, spreads
from bilevel_core._tolerances import DATA_ROUND_OFF, MOST_STEPS, NEAR_TIE, RARE, WIDE, WIDEST_COSTS

_LOOKED_AT = 20
"""Scenarios."""


def beyond_precision(problem: Problem) -> str | None:
    """Why no floating-point solver's proof counts for this problem, or None if it does."""
    if is_nonlinear(problem) and (units := typical_units(problem)) is not None:
        problem = in_units(problem, units)
    costs = Terms.stack([problem.objective, problem.followers.objective])
    # The coefficient of a function says nothing about the size of its term.
    costs = costs.where(
        (costs.first != NONE) & (costs.factor == NONE) & ~costs.touching(problem.computed)
    )
    if (spreads(costs.row, costs.value, costs.count) > WIDEST_COSTS).any():
        return "an objective's coefficients span more than 12 orders of magnitude; rescale them"
    return None


def is_risky(problem: Problem, context: Context) -> bool:
    """Whether the data has differences that a solver's tolerances could hide."""
    scenarios = problem.scenarios
    terms = Terms.stack([problem.rows.terms, problem.objective, problem.followers.objective])
    if problem.uncertainty is not None:
        if scenarios is not None and scenarios.probabilities.min() < RARE:
            return True
        drawn = scenarios or problem.uncertainty.sample(_LOOKED_AT, context.generator("trial"))
        factors = np.abs(problem.factors(drawn.values[:_LOOKED_AT]))
        if scenarios is not None and len(scenarios) <= _LOOKED_AT and _nearly_round(factors).any():
            return True
        typical = np.append(factors.max(axis=0), 1.0)
        terms = terms.changed(value=terms.value * typical[terms.factor])
    return _is_badly_scaled(problem, terms) or _has_near_ties(problem, terms)


def _is_badly_scaled(problem: Problem, terms: Terms) -> bool:
    """Whether a row's coefficients, its activity, its sides or the bounds span too wide a range."""
    rows, columns = problem.rows, problem.columns
    varying, constants = terms.where(terms.first != NONE), terms.where(terms.first == NONE)
    if (spreads(varying.row, varying.value, terms.count) >= WIDE).any():
        return True

    # Each row is measured in units of its smallest coefficient.
    per_unit = greatest(varying.row, 1 / np.abs(varying.value), terms.count)
    extent = np.maximum(-columns.lower, columns.upper)
    activity = varying.changed(factor=NONE).magnitude(np.where(np.isinf(extent), 1.0, extent))
    if (activity * per_unit >= MOST_STEPS).any():
        return True

    sides = np.concatenate([rows.lower, rows.upper, constants.value])
    row_of_side = np.concatenate([np.tile(np.arange(len(rows)), 2), constants.row])
    finite, bounds = np.isfinite(sides), np.append(columns.lower, columns.upper)
    scaled_sides = sides[finite] * per_unit[row_of_side[finite]]
    sizes = np.abs(np.append(scaled_sides, bounds[np.isfinite(bounds)]))
    return bool(((sizes >= 10 * WIDE) | ((sizes > 0) & (sizes < 1 / WIDE))).any())


def _has_near_ties(problem: Problem, terms: Terms) -> bool:
    """Only where a choice jumps does a near tie move the objective by more than its own size."""
    rows, columns = problem.rows, problem.columns
    if not (len(problem.followers) or columns.integer.any()):
        return False
    certain = terms.where((terms.first != NONE) & (terms.factor == NONE))
    numbers = np.concatenate([certain.value, rows.lower, rows.upper, columns.lower, columns.upper])
    tied = nearly_tied(certain.row, certain.value, terms.count, NEAR_TIE).any()
    return bool(tied or _nearly_round(numbers).any())


def has_big_ms(problem: Problem) -> bool:
    """Whether an integer variable's coefficient dwarfs all the continuous ones of its row."""
    terms = problem.rows.terms
    whole = terms.touching(problem.columns.integer)
    sizes = (
        greatest(terms.row[own], np.abs(terms.value[own]), terms.count) for own in (whole, ~whole)
    )
    switching, switched = sizes
    return bool(((switching >= WIDE * switched) & (switched > 0)).any())


def _nearly_round(values: Floats) -> Bools:
    """Such as 3,999,999 or 2.000001, of which sums nearly tie though no two are alike."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    leading = sizes / 10 ** (np.floor(np.log10(sizes)) - 1)
    distance = np.abs(leading - np.round(leading)) / leading
    return np.asarray((distance > DATA_ROUND_OFF) & (distance < NEAR_TIE))
