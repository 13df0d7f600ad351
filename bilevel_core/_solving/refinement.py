"""One step of iterative refinement, for a linear program that is too large for fractions."""

from dataclasses import replace

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._form.program import Program, Solution
from bilevel_core._solving.programs import Solve
from bilevel_core._tolerances import LAST_PLACES, LP_MARGIN


def refined(program: Program, duals: Floats, reduced_costs: Floats, solve: Solve) -> Solution:
    """The rows and columns with clear multipliers are held at their bounds. What those multipliers
    leave of the costs is tiny, and is solved for at its own scale, far from any tolerance.
    """
    matrix, sizes = program.matrix, abs(program.matrix)
    size = np.abs(program.cost) + sizes.T @ np.abs(duals)
    # Each row's share in the columns that it prices says whether its multiplier is clear.
    share = sizes.multiply(1 / np.where(size > 0, size, 1.0)).max(axis=1).toarray().ravel()
    row_side = np.where(duals > 0, program.row_lower, program.row_upper)
    side = np.where(reduced_costs > 0, program.lower, program.upper)
    rows = (np.abs(duals) * share > LP_MARGIN) & np.isfinite(row_side)
    columns = (np.abs(reduced_costs) > LP_MARGIN * size) & np.isfinite(side)
    clear = np.where(rows, duals, 0.0)
    rest = program.cost - matrix.T @ clear
    held = np.where(columns, rest, 0.0)
    face = replace(
        program,
        cost=np.where(columns | (np.abs(rest) <= LAST_PLACES * size), 0.0, rest),
        lower=np.where(columns, side, program.lower),
        upper=np.where(columns, side, program.upper),
        row_lower=np.where(rows, row_side, program.row_lower),
        row_upper=np.where(rows, row_side, program.row_upper),
    )
    found = solve(face)
    if found.duals is None or found.reduced_costs is None:
        return found
    return replace(found, duals=clear + found.duals, reduced_costs=held + found.reduced_costs)
