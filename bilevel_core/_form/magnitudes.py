"""Units for the columns of a nonlinear program or problem.

A solver's tolerance on a nonlinear row is absolute, and so is lost on terms of many millions. And
beside such terms it takes a small coefficient for 0, which ends in wrong proofs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, greatest
from bilevel_core._form.functions import Functions
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Program
from bilevel_core._form.propagation import level_bounds
from bilevel_core._form.terms import Terms

_ORDINARY = 32.0
"""Numbers from its inverse up to this keep their unit."""
_WEIGHT_OF_EXTENT, _WEIGHT_OF_ONE, _WEIGHT_OF_LAW = 0.3, 0.02, 10.0
"""Beside that of a coefficient: what a bound suggests, the model's own unit, and a power's unit."""
_FAR = 256.0
"""A size that only coefficients suggest counts beyond this, or below its inverse."""
_REWEIGHTINGS, _FIRST_TRUST, _SLACK = 3, 0.15, 4.0


class _Equations(NamedTuple):
    """`matrix @ x = goal`, at first weighted by `trust`. A miss beyond `slack` is an outlier."""

    matrix: sparse.csr_array
    goal: Floats
    trust: Floats | float
    slack: Floats | float


def units_of(program: Program) -> tuple[Floats, Program]:
    """Powers of two near the typical values, and the program over the columns in these units."""
    units, functions = _unit(_typical_sizes(program)), program.functions
    if functions is not None:
        units, functions = _with_units_of_functions(units, functions)
    return units, replace(
        program,
        cost=program.cost * units,
        matrix=sparse.csr_array(program.matrix @ sparse.diags_array(units)),
        lower=program.lower / units,
        upper=program.upper / units,
        objective_products=program.objective_products
        and rescaled(program.objective_products, units),
        row_products=program.row_products and rescaled(program.row_products, units),
        start=None if program.start is None else program.start / units,
        functions=functions,
    )


def _typical_sizes(program: Program) -> Floats:
    """From the hint and the bounds, or from the coefficients where those say nothing."""
    extent = np.maximum(np.abs(program.lower), np.abs(program.upper))
    hint = program.start if program.typical is None else program.typical
    typical = 0.0 if hint is None else np.abs(np.nan_to_num(hint))
    typical = np.maximum(typical, least := np.abs(np.clip(0.0, program.lower, program.upper)))
    sizes = np.where(program.integer, 1.0, np.minimum(np.maximum(typical, 1.0), extent))
    unknown = ~program.integer & (extent > _ORDINARY)
    unknown &= (typical < 1 / _ORDINARY) | (typical == least)
    if unknown.any():
        rows = Terms.linear(program.matrix) + _sides(program.row_lower, program.row_upper)
        cost = Terms.linear(program.cost[None]) + (program.objective_products or Terms.of(1))
        lines = Terms.stack([rows + (program.row_products or Terms.of(rows.count)), cost])
        guessed = _fitted_sizes(lines, program.functions, _unit(sizes), unknown, extent)
        sizes = np.where(unknown, np.clip(guessed, least, extent), sizes)
    return sizes


def _with_units_of_functions(units: Floats, functions: Functions) -> tuple[Floats, Functions]:
    """A power or an abs takes its unit from its argument's, which is divided out."""
    units, divisors = units.copy(), np.ones(len(units))
    for layer in functions.layers:
        lines = rescaled(layer.arguments, units)
        sizes = _unit(greatest(lines.row, np.abs(lines.value), len(layer)))
        if layer.operation[0] in ("power", "abs"):
            divisors[layer.column], units[layer.column] = sizes, sizes**layer.exponent
        else:
            units[layer.column] = 1.0
    arguments = rescaled(functions.arguments, units).scaled(1 / divisors[functions.column])
    return units, replace(functions, arguments=arguments)


def typical_units(problem: Problem, largest: float = np.inf) -> Floats | None:
    """From the variables' bounds and coefficients, or None if all are of an ordinary size.

    Tolerances are relative to coefficients, and those of a variable's powers differ by its unit.
    """
    columns, rows, functions = problem.columns, problem.rows, problem.functions
    if np.isinf([columns.lower, columns.upper])[:, ~problem.computed].any():
        columns = level_bounds(problem)
    extent = np.maximum(np.abs(columns.lower), np.abs(columns.upper))
    movable = ~columns.integer & ~problem.computed & (extent > 0)
    movable[rows.dual[rows.dual != NONE]] = False
    sizes = np.where(movable & (extent < 1 / 3), extent, 1.0)
    aims = Terms.stack([problem.objective, problem.followers.objective])
    lines = rows.terms + _sides(rows.lower, rows.upper)
    lines = Terms.stack([lines, aims.where(aims.first != NONE)])
    entries = np.abs(np.append(lines.value, functions.arguments.value if functions else []))
    if entries.max(initial=0) > _FAR * entries.min(initial=np.inf):
        guessed = _fitted_sizes(lines, functions, sizes, movable & (sizes == 1), extent)
        guessed = np.clip(guessed, np.abs(np.clip(0.0, columns.lower, columns.upper)), extent)
        sizes = np.where(movable & ((guessed < 1 / _FAR) | (guessed > _FAR)), guessed, sizes)
    units = np.exp2(np.round(np.log2(np.minimum(sizes, largest))))
    return units if (units != 1).any() else None


def _sides(lower: Floats, upper: Floats) -> Terms:
    return Terms.constants(np.abs(np.nan_to_num([lower, upper], posinf=0, neginf=0)).max(axis=0))


def _fitted_sizes(
    lines: Terms, functions: Functions | None, units: Floats, unknown: Bools, extent: Floats
) -> Floats:
    """Sizes of the `unknown` columns at which the terms of each expression are most alike.

    A robust fit of  log |a| + Σ_j log u_j = r_i  over the terms, with a free r_i by expression.
    """
    count, stated, unknown = len(units), lines.count, unknown.copy()
    lines = Terms.stack([lines, functions.arguments]) if functions else lines
    width = count + lines.count

    def each(places: Ints, weights: Floats | float = 1.0) -> sparse.csr_array:
        values = np.where(places == NONE, 0.0, weights)
        return sparse.csr_array(
            (values, (np.arange(len(places)), places % width)), (len(places), width)
        )

    short = (np.bincount(lines.row)[lines.row] <= 3) & (lines.row < stated)
    of_terms = each(lines.first) + each(lines.second) - each(count + lines.row)
    # Bounds, also those written as rows, count at first only where nothing else speaks.
    trust = np.where(short & (lines.first == NONE), _FIRST_TRUST, 1.0)
    parts = [_Equations(of_terms, -np.log2(np.abs(lines.value)), trust, _SLACK)]
    if functions:
        power, own = np.isin(functions.operation, ["power", "abs"]), np.arange(len(functions))
        unknown[functions.column], own = power, own + width - len(functions)
        # The argument of an exponential or a sine is of order 1.
        pull = np.where(power, _WEIGHT_OF_LAW, functions.operation != "log")
        exponent = np.where(power, functions.exponent, 1)
        of_laws = each(functions.column, pull) - each(own, pull * exponent)
        parts.append(_Equations(of_laws, np.zeros(len(functions)), 1.0, np.inf))
    bounded = np.isfinite(extent[unknown]) & (extent[unknown] > 0)
    weights = np.where(bounded, _WEIGHT_OF_EXTENT, _WEIGHT_OF_ONE)
    goal = weights * np.log2(np.where(bounded, extent[unknown], 1.0))
    trust = np.where(bounded, _FIRST_TRUST, 1.0)
    parts.append(_Equations(each(np.flatnonzero(unknown), weights), goal, trust, _SLACK * weights))
    logs = np.append(np.where(unknown, 0.0, np.log2(units)), np.zeros(lines.count))
    logs = _robust_fit(parts, logs, free=np.append(unknown, np.ones(lines.count, bool)))
    return np.exp2(np.clip(logs[:count], -60, 60))


def _robust_fit(parts: list[_Equations], start: Floats, free: Bools) -> Floats:
    """Iteratively reweighted least squares for the `free` entries, which are 0 in `start`."""
    from scipy.sparse.linalg import lsqr

    matrix = sparse.vstack([part.matrix for part in parts], "csc")
    goal = np.concatenate([part.goal for part in parts]) - matrix @ start
    trust = np.concatenate([np.full(len(part.goal), part.trust) for part in parts])
    slack = np.concatenate([np.full(len(part.goal), part.slack) for part in parts])
    matrix, found = matrix[:, np.flatnonzero(free)], start.copy()
    for _ in range(_REWEIGHTINGS):
        weighted = sparse.diags_array(trust) @ matrix
        found[free] = lsqr(weighted, trust * goal, atol=1e-4, btol=1e-4)[0]
        # Round-off beside other terms, or a bound that means "none", must not drag them along.
        trust = (1 + ((matrix @ found[free] - goal) / slack) ** 2) ** -0.5
    return found


def _unit(sizes: Floats) -> Floats:
    ordinary = (sizes == 0) | ((sizes <= _ORDINARY) & (sizes >= 1 / _ORDINARY))
    return np.exp2(np.round(np.log2(np.where(ordinary, 1.0, sizes))))


def rescaled(terms: Terms, units: Floats) -> Terms:
    padded = np.append(units, 1.0)
    return terms.changed(value=terms.value * padded[terms.first] * padded[terms.second])
