"""Getting an answer that can be relied on from a solver: scaling, polishing, confirming."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel_core._form.arrays import NONE, Floats, lookup, typical_size
from bilevel_core._form.magnitudes import units_of
from bilevel_core._form.program import Program, Solution, hessian, no_pairs
from bilevel_core._solving.nonlinear import (
    RUNS_OFF,
    doubted,
    is_open_ended,
    with_implied_bounds,
)
from bilevel_core._solving.polishing import polished
from bilevel_core._solving.reporter import Reporter
from bilevel_core._solving.solver import Settings, Solver, without_objective
from bilevel_core._tolerances import SOLVER_FEASIBILITY, ZERO

Solve = Callable[[Program], Solution]

_DEPTHS = (1e4, 1e7)
"""How far below a feasible objective to look for a point that lies on an endless ray."""
_SECONDS_FOR_A_BOUND = 20.0
"""Without a time limit, how long a search over unbounded variables may go without any bound."""
_SECONDS_TO_POLISH = 0.3
_MOST_POLISHED = 300
"""Free columns. With 1,000, the dense steps take half a minute, whatever the time limit."""


def solve_program(
    program: Program, solver: Solver, settings: Settings, auxiliary: Solve, scale: bool = True
) -> Solution:
    """`auxiliary` solves the continuous programs that polish and confirm the solver's answer."""
    deadline = time.monotonic() + settings.time_limit

    def solve(some: Program, most: float = np.inf, reports: bool = False) -> Solution:
        """Only the program itself `reports` progress: a probe's figures are another problem's."""
        left = min(most, max(0.0, deadline - time.monotonic()))
        own = replace(settings, time_limit=left, progress=settings.progress if reports else None)
        return _solve_scaled(some, solver, own, scale)

    if program.functions or (program.typical is not None and "products" in program.needs):
        return _solve_nonlinear(with_implied_bounds(program, auxiliary), solve, deadline)
    if _has_flat_ray(program, auxiliary):
        return _confirm_unbounded(program, solve, auxiliary)
    solution = solve(program, reports=True)
    if solution.unbounded:
        return _confirm_unbounded(program, solve, auxiliary)
    if solution.values is None and solution.stopped and program.start is not None:
        return replace(
            solution, values=program.start, objective=program.objective_at(program.start)
        )
    if solution.values is None or not program.needs - {"convex objective", "products"}:
        return solution
    return _polished(program, solution, solution.values, auxiliary)


def _solve_nonlinear(program: Program, solve: Callable[..., Solution], deadline: float) -> Solution:
    units, scaled = units_of(program)
    wary = deadline == np.inf and is_open_ended(program)
    solution = solve(scaled, _SECONDS_FOR_A_BOUND if wary else np.inf, reports=True)
    if wary and solution.stopped == "time limit":
        solution = (
            solve(scaled, reports=True)
            if solution.bound > -np.inf
            else replace(solution, stopped=RUNS_OFF)
        )
    if solution.unbounded:
        probe = solve(without_objective(scaled), _SECONDS_FOR_A_BOUND)
        if probe.infeasible:
            return probe
        solution = Solution(probe.values, stopped="unbounded relaxation")
    if solution.values is None:
        return solution
    inside = np.clip(solution.values, scaled.lower, scaled.upper)
    point = np.where(program.integer, np.round(solution.values), inside)
    point = scaled.functions.filled(point) if scaled.functions else point
    solution = doubted(scaled, replace(solution, values=point))
    seconds = max(_SECONDS_TO_POLISH, (deadline - time.monotonic()) / 4)
    continuous = with_discrete_fixed(scaled, point)
    small = (continuous.lower < continuous.upper).sum() <= _MOST_POLISHED
    better = polished(continuous, point, seconds) if small else None
    point = units * (point if better is None else better.point)
    return replace(solution, values=point, objective=program.objective_at(np.nan_to_num(point)))


def _solve_scaled(program: Program, solver: Solver, settings: Settings, scale: bool) -> Solution:
    lower = np.where(program.integer, np.ceil(program.lower - ZERO), program.lower)
    upper = np.where(program.integer, np.floor(program.upper + ZERO), program.upper)
    hard = True if program.switch is None else program.switch == NONE
    if (lower > upper).any() or (hard & (program.row_lower > program.row_upper)).any():
        return Solution(bound=np.inf)
    count = len(program.row_lower)
    if not len(lower):
        if (np.maximum(program.row_lower, -program.row_upper) > SOLVER_FEASIBILITY).any():
            return Solution(bound=np.inf)
        return Solution(lower, program.offset, program.offset, duals=np.zeros(count))
    if settings.time_limit <= 0:
        return Solution(stopped="time limit")
    program = replace(program, lower=lower, upper=upper)
    if not scale:
        return solver.solve(program, settings)
    scaled, unit, row_scale = _equilibrated(program)
    if settings.progress is not None:
        settings = replace(settings, progress=Reporter(settings.progress, unit=unit))
    solution = solver.solve(scaled, settings)
    return replace(
        solution,
        objective=solution.objective * unit,
        bound=solution.bound * unit,
        duals=None if solution.duals is None else solution.duals * unit / row_scale,
        reduced_costs=None if solution.reduced_costs is None else solution.reduced_costs * unit,
    )


def _equilibrated(program: Program) -> tuple[Program, float, Floats]:
    """The program with coefficients near 1, and what its objective and rows were divided by."""
    matrix, products, curved = program.matrix, program.row_products, program.objective_products
    count = len(program.row_lower)
    row_of = np.repeat(np.arange(count), np.diff(matrix.indptr))
    # A fixed column is a constant: its big-M must not loosen the rest of its row.
    free = program.lower < program.upper
    rows, entries = row_of, np.where(free[matrix.indices], matrix.data, 0.0)
    if products:
        rows, entries = np.append(rows, products.row), np.append(entries, products.value)
    whole_row = typical_size(row_of, matrix.data, count)
    varies = np.bincount(rows[entries != 0], minlength=count) > 0
    row_scale = np.where(
        varies, np.maximum(typical_size(rows, entries, count), whole_row / 2**20), whole_row
    )
    costs = np.append(program.cost, curved.value) if curved else program.cost
    unit = float(typical_size(np.zeros(len(costs), np.int64), costs, 1)[0])
    scaled = replace(
        program,
        cost=program.cost / unit,
        offset=program.offset / unit,
        objective_products=curved.scaled(1 / unit) if curved else None,
        matrix=sparse.csr_array(
            (matrix.data / row_scale[row_of], matrix.indices, matrix.indptr), matrix.shape
        ),
        row_products=products.scaled(1 / row_scale) if products else None,
        row_lower=program.row_lower / row_scale,
        row_upper=program.row_upper / row_scale,
    )
    return scaled, unit, row_scale


def _has_flat_ray(program: Program, auxiliary: Solve) -> bool:
    """Whether a convex objective falls for ever along a direction without curvature.

    A QP solver's regularisation would turn that into a large finite optimum.
    """
    endless = np.isinf(program.lower) | np.isinf(program.upper)
    curved = program.objective_products
    if not curved or not endless.any() or program.needs != {"convex objective"}:
        return False
    flat = np.zeros(len(endless))
    rays = Program(
        program.cost,
        sparse.csr_array(sparse.vstack([program.matrix, hessian(curved, len(flat))])),
        np.append(np.where(np.isinf(program.row_lower), -np.inf, 0.0), flat),
        np.append(np.where(np.isinf(program.row_upper), np.inf, 0.0), flat),
        -1.0 * np.isinf(program.lower),
        1.0 * np.isinf(program.upper),
        program.integer,
    )
    return bool(auxiliary(rays).objective < -SOLVER_FEASIBILITY * np.abs(program.cost).max())


def with_discrete_fixed(program: Program, point: Floats) -> Program:
    """The program with every discrete choice made as at the point."""
    whole = np.round(point)
    lower = np.where(program.integer, whole, program.lower)
    upper = np.where(program.integer, whole, program.upper)
    smaller = np.abs(point[program.pairs]).argmin(axis=1)
    zero = program.pairs[np.arange(len(smaller)), smaller]
    lower[zero], upper[zero] = np.maximum(lower[zero], 0), np.minimum(upper[zero], 0)
    holds = True if program.switch is None else lookup(whole, program.switch, 1.0) == 1
    return replace(
        program,
        lower=lower,
        upper=upper,
        row_lower=np.where(holds, program.row_lower, -np.inf),
        row_upper=np.where(holds, program.row_upper, np.inf),
        integer=np.zeros_like(program.integer),
        pairs=no_pairs(),
        switch=None,
        start=None,
    )


def _polished(program: Program, solution: Solution, point: Floats, auxiliary: Solve) -> Solution:
    """A binary within the solver's tolerance of 0 lets a big-M row leak; this closes it."""
    rounded = replace(solution, values=np.where(program.integer, np.round(point), point))
    continuous = with_discrete_fixed(program, point)
    if program.integer.all() or "products" in continuous.needs:
        return rounded
    exact = auxiliary(continuous)
    if exact.unbounded:
        return exact
    if exact.values is None:
        return rounded
    return replace(solution, values=exact.values, objective=exact.objective)


def _confirm_unbounded(program: Program, solve: Solve, auxiliary: Solve) -> Solution:
    """Solvers say "unbounded" when only a relaxation is, or when nothing is feasible."""
    probe = solve(without_objective(program))
    if probe.values is None:
        return Solution(bound=np.inf if probe.infeasible else -np.inf, stopped=probe.stopped)
    point = probe.values
    found = Solution(point, program.objective_at(point))
    if not program.needs or _has_flat_ray(program, auxiliary):
        return replace(found, unbounded=True)
    undecided = replace(found, stopped="unbounded relaxation")
    if program.needs == {"convex objective"}:
        return _within_a_box(program, point, solve) or undecided
    if program.objective_products or program.row_products:
        return undecided
    if program.needs == {"integer"}:
        # A feasible MILP with rational data is unbounded exactly if its relaxation is.
        return (
            replace(found, unbounded=True) if auxiliary(program.relaxed()).unbounded else undecided
        )
    level = float(program.cost @ point)
    for depth in _DEPTHS:
        floor = level - depth * (np.abs(program.cost).max() + abs(level))
        deep = solve(_with_objective_floor(program, floor))
        if deep.values is None:
            break
        if auxiliary(with_discrete_fixed(program, deep.values)).unbounded:
            return replace(found, unbounded=True)
        # A point above the floor proves nothing about what lies below it, so no bound.
        polished = _polished(program, deep, deep.values, auxiliary)
        undecided = replace(undecided, values=polished.values, objective=polished.objective)
    return undecided


def _within_a_box(program: Program, centre: Floats, solve: Solve) -> Solution | None:
    """A convex program's optimum in a box is its optimum, if the box does not bind."""
    for depth in _DEPTHS:
        reach = depth * (1 + np.abs(centre).max())
        lower, upper = np.maximum(program.lower, -reach), np.minimum(program.upper, reach)
        boxed = solve(replace(program, lower=lower, upper=upper))
        if boxed.values is not None and np.abs(boxed.values).max() < 0.99 * reach:
            return boxed
    return None


def _with_objective_floor(program: Program, floor: float) -> Program:
    return replace(
        program,
        matrix=sparse.csr_array(
            sparse.vstack([program.matrix, sparse.csr_array(program.cost[None])])
        ),
        row_lower=np.append(program.row_lower, floor),
        row_upper=np.append(program.row_upper, np.inf),
        switch=None if program.switch is None else np.append(program.switch, NONE),
    )
