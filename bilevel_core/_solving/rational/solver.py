"""Rational arithmetic as a back end, for second opinions and for what solvers fail on."""

from dataclasses import replace

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._form.program import Program, Solution
from bilevel_core._solving.rational.quadratic import solve_quadratic
from bilevel_core._solving.rational.search import solve_linear
from bilevel_core._solving.rational.tableau import Budget
from bilevel_core._solving.solver import Settings, Solver, without_objective
from bilevel_core._tolerances import LAST_PLACES

MOST_WORK = 4e6
"""About two seconds."""
_MOST_CELLS = 100_000


def solve_exactly(
    program: Program, budget: Budget, noise: Floats | None = None, give: Floats | None = None
) -> Solution:
    """`noise` and `give` are how far the costs and the rows' sides may be off."""
    solve = solve_quadratic if program.objective_products else solve_linear
    return solve(program, budget, noise, give)


class RationalSolver(Solver):
    name = "rational arithmetic"
    summary = "exact, and for small programs only"
    features = frozenset({"integer", "sos1", "indicator", "convex objective"})

    def takes(self, program: Program) -> bool:
        rows, columns = program.matrix.shape
        return rows * columns <= _MOST_CELLS and program.needs <= self.features

    def solve(self, program: Program, settings: Settings) -> Solution:
        if not self.takes(program):
            return Solution(stopped="work limit")
        budget = Budget(MOST_WORK, settings.time_limit)
        found = solve_exactly(program, budget)
        if found.infeasible and not solve_linear(_loosened(program), budget).infeasible:
            return Solution(stopped="no verdict: the last places of the data decide")
        return found


def _loosened(program: Program) -> Program:
    """Two equations that a modeller scaled from one may contradict each other in round-off."""
    sides = np.abs([program.row_lower, program.row_upper])
    size = np.where(np.isinf(sides), 0.0, sides).max(axis=0) + abs(program.matrix).sum(axis=1)
    room = LAST_PLACES * size
    return replace(
        without_objective(program),
        row_lower=program.row_lower - room,
        row_upper=program.row_upper + room,
    )


RATIONAL = RationalSolver()
