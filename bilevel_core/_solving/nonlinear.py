"""What a nonlinear program needs around its solver: units, and doubt at poles and at infinity."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints
from bilevel_core._form.functions import Functions
from bilevel_core._form.program import Program, Solution
from bilevel_core._form.terms import Terms
from bilevel_core._solving.doubts import greatest
from bilevel_core._tolerances import PRESOLVE_MARGIN, SOLVER_FEASIBILITY, WIDEST_COSTS

RUNS_OFF = "a variable without bounds grows beyond what a solver can judge"
AT_A_POLE = "a logarithm or a quotient is at its pole, where a solver proves nothing"
_ORDINARY = 32.0
"""Numbers from its inverse up to this keep their unit."""
_MOST_BOUNDED = 60


def units_of(program: Program) -> tuple[Floats, Program]:
    """Powers of two near the typical values, and the program over the columns in these units.

    A solver's tolerance on a nonlinear row is absolute, and so is lost on terms of many millions.
    """
    extent = np.maximum(np.abs(program.lower), np.abs(program.upper))
    hint = program.start if program.typical is None else program.typical
    typical = 0.0 if hint is None else np.abs(np.nan_to_num(hint))
    least = np.abs(np.clip(0.0, program.lower, program.upper))
    units = _unit(np.minimum(np.maximum(np.maximum(typical, least), 1.0), extent))
    units[program.integer] = 1.0
    functions = program.functions
    if functions is not None:
        divisors = np.ones(len(units))
        for layer in functions.layers:
            lines = _scaled(layer.arguments.where(layer.arguments.first != NONE), units)
            sizes = _unit(greatest(lines.row, np.abs(lines.value), len(layer)))
            if layer.operation[0] in ("power", "abs"):
                divisors[layer.column], units[layer.column] = sizes, sizes**layer.exponent
            else:
                units[layer.column] = 1.0
        arguments = _scaled(functions.arguments, units).scaled(1 / divisors[functions.column])
        functions = replace(functions, arguments=arguments)
    return units, replace(
        program,
        cost=program.cost * units,
        matrix=sparse.csr_array(program.matrix @ sparse.diags_array(units)),
        lower=program.lower / units,
        upper=program.upper / units,
        objective_products=program.objective_products
        and _scaled(program.objective_products, units),
        row_products=program.row_products and _scaled(program.row_products, units),
        start=None if program.start is None else program.start / units,
        functions=functions,
    )


def _unit(sizes: Floats) -> Floats:
    ordinary = (sizes == 0) | ((sizes <= _ORDINARY) & (sizes >= 1 / _ORDINARY))
    return np.exp2(np.round(np.log2(np.where(ordinary, 1.0, sizes))))


def _scaled(terms: Terms, units: Floats) -> Terms:
    padded = np.append(units, 1.0)
    return terms.changed(value=terms.value * padded[terms.first] * padded[terms.second])


def in_curves(products: list[Terms], functions: Functions | None, count: int) -> Bools:
    """The variables that stand in these products or in a function."""
    lines = Terms.stack([Terms.of(0), *products, *([functions.arguments] if functions else [])])
    held = np.isin(np.arange(count), [lines.first, lines.second])
    held[functions.column if functions else []] = False
    return held


def is_open_ended(program: Program) -> bool:
    products = [some for some in (program.objective_products, program.row_products) if some]
    held = in_curves(products, program.functions, len(program.lower))
    return bool(np.isinf(program.upper - program.lower)[held].any())


def with_implied_bounds(program: Program, solve: Callable[[Program], Solution]) -> Program:
    """Fills in, by linear programs, the missing bounds of the variables in functions."""
    functions, ends = program.functions, np.array([program.lower, program.upper])
    if functions is None or not program.matrix.nnz:
        return program
    true = functions.take((functions.operation != "power") | (functions.exponent != 1))
    held, relaxed = functions.used_by(true.arguments, len(program.cost)), program.relaxed()
    held[functions.column] = False
    bent = abs(program.matrix[:, functions.column]).sum(axis=1) > 0
    bent[program.row_products.row if program.row_products else []] = True
    straight = np.flatnonzero(~bent)
    matrix, sides = program.matrix[straight], (relaxed.row_lower, relaxed.row_upper)
    missing = np.argwhere(np.isinf(ends) & held & (abs(matrix).sum(axis=0) > 0))
    for side, column in missing if len(missing) <= _MOST_BOUNDED else ():
        sign, cost = 1.0 - 2.0 * side, np.zeros(len(held))
        cost[column] = sign
        limits = (*(one[straight] for one in sides), program.lower, program.upper)
        least = solve(Program(cost, matrix, *limits, relaxed.integer)).bound
        if np.isfinite(least):
            ends[side, column] = sign * (least - PRESOLVE_MARGIN * (1 + abs(least)))
    return replace(program, lower=ends[0], upper=ends[1])


def doubted(program: Program, solution: Solution) -> Solution:
    """A solver stops 1e-9 short of a pole and at 1e20, and calls what it finds there optimal."""
    point, functions = solution.values, program.functions
    if point is None:
        return solution
    endless = np.isinf(np.where(point > 0, program.upper, program.lower))
    endless[functions.column if functions else []] = False
    if (np.abs(point[endless]) > WIDEST_COSTS).any():
        return replace(solution, bound=-np.inf, stopped=RUNS_OFF)
    if functions is not None:
        poles = functions.take((functions.operation == "log") | (functions.exponent < 0))
        near = np.abs(poles.arguments.at(point)) < SOLVER_FEASIBILITY / 10
        if near.any() and _gains_at_poles(program, point, poles.column[near]):
            return replace(solution, bound=-np.inf, stopped=AT_A_POLE)
    return solution


def _gains_at_poles(program: Program, point: Floats, poles: Ints) -> bool:
    """Whether these functions add anything to a row or the objective: y log y does not."""
    assert program.functions is not None
    count = len(point)
    linear = Terms.linear(program.matrix), Terms.linear(program.cost[None])
    lines = Terms.stack(
        [*linear, *filter(None, (program.objective_products, program.row_products))]
    )
    reached = program.functions.depending_on(np.isin(np.arange(count), poles))
    sizes = lines.where(lines.touching(reached)).magnitude(point)
    return bool((~(sizes <= 10 * SOLVER_FEASIBILITY * lines.scale)).any())
