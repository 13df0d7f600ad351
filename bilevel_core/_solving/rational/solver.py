"""Rational arithmetic as a back end, for second opinions and for what solvers fail on."""

from bilevel_core._form.program import Program, Solution
from bilevel_core._solving.rational.search import solve_exactly
from bilevel_core._solving.rational.tableau import Budget
from bilevel_core._solving.solver import Settings, Solver

MOST_WORK = 4e6
"""About two seconds."""
_MOST_CELLS = 100_000


class RationalSolver(Solver):
    name = "rational arithmetic"
    summary = "exact, and for small programs only"
    features = frozenset({"integer", "sos1", "indicator"})

    def takes(self, program: Program) -> bool:
        rows, columns = program.matrix.shape
        return rows * columns <= _MOST_CELLS and program.needs <= self.features

    def solve(self, program: Program, settings: Settings) -> Solution:
        if not self.takes(program):
            return Solution(stopped="work limit")
        return solve_exactly(program, Budget(MOST_WORK, settings.time_limit))


RATIONAL = RationalSolver()
