"""A convex quadratic program, solved exactly through its optimality conditions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel_core._form.arrays import Floats
from bilevel_core._form.program import Program, Solution, hessian
from bilevel_core._solving.rational.search import solve_linear
from bilevel_core._solving.rational.tableau import Budget
from bilevel_core._solving.solver import without_objective


def solve_quadratic(
    program: Program, budget: Budget, noise: Floats | None, give: Floats | None
) -> Solution:
    """With the rows and bounds as  G x - s = h,  the optima are the points at which

        c + H x = G'λ,    s >= 0,    λ >= 0,    s_i λ_i = 0,

    where an equation has no slack and a free multiplier. Branching on the pairs finds one.
    """
    assert program.objective_products is not None
    width, count = len(program.cost), len(program.row_lower)
    both = sparse.csr_array(sparse.vstack([program.matrix, sparse.eye_array(width)]))
    lower, upper = (
        np.append(program.row_lower, program.lower),
        np.append(program.row_upper, program.upper),
    )
    below, above = (
        np.flatnonzero(lower > -np.inf),
        np.flatnonzero((upper < np.inf) & (lower != upper)),
    )
    origin, sign = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
    sides, equal = sparse.diags_array(sign) @ both[origin], (lower == upper)[origin]
    level = np.concatenate([lower[below], -upper[above], -program.cost])
    slack, curvature = width + np.arange(len(origin)), hessian(program.objective_products, width)
    matrix = sparse.block_array(
        [[sides, -sparse.eye_array(len(origin)), None], [curvature, None, -sides.T]]
    )
    endless = np.full(width, np.inf)
    conditions = Program(
        np.zeros(matrix.shape[1]),
        sparse.csr_array(matrix),
        level,
        level,
        np.concatenate([-endless, 0 * sign, np.where(equal, -np.inf, 0.0)]),
        np.concatenate([endless, np.where(equal, 0.0, np.inf), np.full(len(origin), np.inf)]),
        np.zeros(matrix.shape[1], bool),
        pairs=np.column_stack([slack, slack + len(origin)])[~equal],
    )
    found = solve_linear(conditions, budget)
    if found.infeasible:
        # No optimum: nothing is feasible, or only within the give, or there is a ray.
        probe = solve_linear(without_objective(program), budget, None, give)
        return probe if probe.values is None else Solution(stopped="no verdict")
    if found.values is None:
        return found
    point, multipliers = found.values[:width], found.values[width + len(origin) :]
    if noise is not None:
        reach = abs(sides).max(axis=1).toarray().ravel()
        multipliers[np.abs(multipliers) * reach <= noise.max()] = 0
    duals, reduced_costs = np.split(
        np.bincount(origin, sign * multipliers, count + width).astype(float), [count]
    )
    objective = program.objective_at(point)
    return replace(
        found,
        values=point,
        objective=objective,
        bound=objective,
        duals=duals,
        reduced_costs=reduced_costs,
    )
