"""A solver's session, which a dense tableau takes over once it has been solved many times."""

from typing import Any

import numpy as np

from bilevel_core.plugin import Context, Floats, Program, Session, Solution
from bilevel_plugins.shared.dense import kernel
from bilevel_plugins.shared.dense.loading import loaded_kernel

_MOST_ENTRIES = 40_000
_FIRST_SOLVES = 1200
"""These take about as long as loading the kernel."""
_SOLVES_PER_TABLEAU = 100
_MOST_DOUBTFUL = 0.2


class DenseSession(Session):
    """Whatever the tableau cannot verify goes to the solver."""

    def __init__(self, program: Program, context: Context) -> None:
        self._inner, self._program, self._count = (
            context.session(program),
            program,
            len(program.cost),
        )
        self._cost = np.pad(program.cost, (0, len(program.row_lower)))
        sides = [[program.lower, program.row_lower], [program.upper, program.row_upper]]
        self._box = np.block(sides).astype(float)
        options, size = context.options, program.matrix.shape[0] * self._count
        own = options.solver in ("auto", "highs") and not options.solver_options
        plain = own and not (context.strict or context.rational or program.needs)
        self._due = _FIRST_SOLVES if plain and 0 < size <= _MOST_ENTRIES else np.inf
        self._run: Any = None
        self._solves = self._doubtful = 0
        self._new_cost = self._from_tableau = False

    def set_cost(self, cost: Floats) -> None:
        self._cost[: self._count], self._new_cost = cost, True

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._box[0, : self._count], self._box[1, : self._count] = lower, upper

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        self._box[0, self._count :], self._box[1, self._count :] = lower, upper

    def solve(self, time_limit: float = np.inf) -> Solution:
        self._solves += 1
        if self._solves >= self._due:
            self._renew()
        found = None if self._run is None else self._by_tableau()
        self._from_tableau = found is not None
        if found is not None:
            return found
        count, solver = self._count, self._inner
        if self._new_cost:
            solver.set_cost(self._cost[:count])
            self._new_cost = False
        solver.set_bounds(*self._box[:, :count])
        solver.set_row_bounds(*self._box[:, count:])
        return solver.solve(time_limit)

    def move_costs(self) -> Floats | None:
        """By column, down and up, if the last solve was the tableau's."""
        if not self._from_tableau:
            return None
        costs = np.zeros((2, self._count))
        self._run(kernel.move_costs, *self._state[:3], self._box, self._state[4], costs)
        return costs

    def _renew(self) -> None:
        """From the rows themselves again, before round-off builds up."""
        if self._doubtful > _MOST_DOUBTFUL * _SOLVES_PER_TABLEAU:
            self._run, self._due = None, np.inf
            return
        self._run = self._run or loaded_kernel()
        self._due, self._doubtful = self._solves + _SOLVES_PER_TABLEAU, 0
        self._matrix = self._program.matrix.toarray().astype(float)
        self._restart()

    def _restart(self) -> None:
        rows, count = self._matrix.shape
        places = np.arange(count + rows, dtype=np.int64)
        tableau = np.vstack([self._matrix, np.zeros(count)])
        self._state = (
            tableau,
            places[count:],
            places[:count],
            np.zeros(count + rows),
            np.zeros(count),
        )

    def _by_tableau(self) -> Solution | None:
        count, rates = self._count, np.empty(len(self._cost))
        status, objective, bound = self._run(
            kernel.solve, self._matrix, self._cost, self._box, *self._state, rates
        )
        if status == kernel.INFEASIBLE:
            return Solution(bound=np.inf)
        if status == kernel.DOUBTFUL:
            self._doubtful += 1
            self._restart()
            return None
        values, offset = self._state[3][:count].copy(), self._program.offset
        return Solution(
            values,
            objective + offset,
            bound + offset,
            duals=rates[count:],
            reduced_costs=rates[:count],
        )
