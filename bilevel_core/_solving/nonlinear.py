"""What a nonlinear program needs around its solver: bounds, and doubt at poles and at infinity."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bilevel_core._form.arrays import Bools, Floats, Ints
from bilevel_core._form.functions import Functions
from bilevel_core._form.program import Program, Solution
from bilevel_core._form.terms import Terms
from bilevel_core._tolerances import PRESOLVE_MARGIN, SOLVER_FEASIBILITY, WIDEST_COSTS

RUNS_OFF = "a variable without bounds grows beyond what a solver can judge"
AT_A_POLE = "a logarithm or a quotient is at its pole, where a solver proves nothing"
_MOST_BOUNDED = 60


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
    matrix, sides = program.matrix[straight], np.array([relaxed.row_lower, relaxed.row_upper])
    low, high = sides[:, straight]
    missing = np.argwhere(np.isinf(ends) & held & (abs(matrix).sum(axis=0) > 0))
    for side, column in missing if len(missing) <= _MOST_BOUNDED else ():
        sign, cost = 1.0 - 2.0 * side, np.zeros(len(held))
        cost[column] = sign
        least = solve(Program(cost, matrix, low, high, ends[0], ends[1], relaxed.integer)).bound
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
