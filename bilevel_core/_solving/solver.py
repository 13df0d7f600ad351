"""What a solver back end implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import Floats
from bilevel_core._form.program import Feature, Program, Solution
from bilevel_core._solving.reporter import Report
from bilevel_core._tolerances import ZERO


@dataclass(frozen=True)
class Settings:
    """How to solve a program. These mean the same on every solver.

    Attributes:
        time_limit: In wall-clock seconds.
        gap: A search may stop once objective - bound is at most this share of the objective's size.
        absolute_gap: It may also stop once that difference is at most this.
        seed: For the solver's random choices.
        threads: How many it may use.
        strict: Asks for tolerances as near to 1e-9 as the solver works well with.
        options: The solver's own options, which override the rest.
        presolve: False on a retry.
        progress: If it is not None, a search may call it as often as it likes, from any thread,
            with the best objective, the proven bound and the number of nodes. A missing figure is
            infinite.
    """

    time_limit: float = np.inf
    gap: float = 0.0
    absolute_gap: float = ZERO
    seed: int = 0
    threads: int = 1
    strict: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    presolve: bool = True
    progress: Report | None = None


class Solver(ABC):
    """A solver back end.

    Attributes:
        name: What `--solver` and a result call it.
        summary: One line for `bilevel list`.
        features: What it takes beyond linear programs: `integer`, `sos1`, `indicator`, `convex
            objective`, `products` and `nonlinear`.
        open_source: Whether `auto` may take it.
        rank: Among the open solvers with the needed features, `auto` takes the lowest.
    """

    name: str
    summary: str
    features: frozenset[Feature] = frozenset({"integer"})
    open_source: bool = False
    rank: float = 100

    def unavailable(self) -> str | None:
        """None if the solver can run here, else what to do about it."""
        return None

    def variant(self, argument: str) -> "Solver":
        """The solver that `name:argument` stands for."""
        raise InputError(f"the solver '{self.name}' takes nothing after a colon")

    @abstractmethod
    def solve(self, program: Program, settings: Settings) -> Solution:
        """Solves a program that needs only this solver's `features`.

        Returns:
            The best point and bound. Report "unbounded or infeasible" as `unbounded`: the core
            finds out which.

        Raises:
            InputError: One of `settings.options` is wrong.
            SolverError: The solver failed. The core then tries other settings and solvers.
        """

    def session(self, program: Program, settings: Settings) -> "Session":
        """A program to solve many times. Override this to start from the last basis."""
        return Session(self, program, settings)

    def write(self, program: Program, columns: list[str], rows: list[str], path: Path) -> bool:
        """Kept for plugins that extend it. The core writes model files itself."""
        return False


class Session:
    """A program that is changed a little and solved again, many times.

    Here `unbounded` is definite for a linear program. This base class starts afresh each time.
    """

    def __init__(self, solver: Solver, program: Program, settings: Settings) -> None:
        self._solver, self._program, self._settings = solver, program, settings

    def set_cost(self, cost: Floats) -> None:
        """Replaces the objective's linear coefficients."""
        self._program = replace(self._program, cost=cost.copy())

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        """Replaces the bounds of all the columns."""
        self._program = replace(self._program, lower=lower.copy(), upper=upper.copy())

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        """Replaces the sides of all the rows."""
        self._program = replace(self._program, row_lower=lower.copy(), row_upper=upper.copy())

    def add_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        """Appends `lower <= matrix @ x <= upper`, if no row has products or an indicator."""
        self._program = replace(
            self._program,
            matrix=sparse.csr_array(sparse.vstack([self._program.matrix, matrix])),
            row_lower=np.concatenate([self._program.row_lower, lower]),
            row_upper=np.concatenate([self._program.row_upper, upper]),
        )

    def solve(self, time_limit: float = np.inf) -> Solution:
        """Solves the program as it now is, in at most `time_limit` seconds."""
        program, settings = self._program, replace(self._settings, time_limit=time_limit)
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return Solution(bound=np.inf)
        solution = self._solver.solve(program, settings)
        if not solution.unbounded:
            return solution
        probe = self._solver.solve(without_objective(program), settings)
        return solution if probe.values is not None else probe


def without_objective(program: Program) -> Program:
    return replace(program, cost=np.zeros_like(program.cost), offset=0.0, objective_products=None)
