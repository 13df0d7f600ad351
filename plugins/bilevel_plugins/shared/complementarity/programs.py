"""The program that bounds a node: the leader's objective, with no regard to the open pairs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Context, Floats, Session, Solution
from bilevel_plugins.shared.complementarity.form import Form
from bilevel_plugins.shared.complementarity.rates import Rates
from bilevel_plugins.shared.dense.session import DenseSession
from bilevel_plugins.shared.search.stopping import solved

_FAR, _SAFETY = 1e6, 0.999


@dataclass(frozen=True, eq=False, slots=True)
class Relaxed:
    """`objective` is infinite for an infeasible or an unbounded program, and `point` is 0."""

    objective: float
    point: Floats
    solution: Solution


class Relaxation:
    """A `box` has the lower and the upper bounds of all the form's columns, in two rows.

    Multipliers that are apart are left out of the program, and are 0 in its points.
    """

    def __init__(self, form: Form, context: Context) -> None:
        program = form.program
        if form.apart:
            program = replace(program.part(~form.stationarity, ~form.dual), offset=program.offset)
        self._kept = np.flatnonzero(~form.dual | (not form.apart))
        self._program, self.context, self._width = program, context, len(form.dual)
        self._session = DenseSession(program, context)
        self._floored: Session | None = None
        self._rates = Rates(program, trusted=not context.strict)
        self.solves, self._last = 0, Solution()

    def solve(self, box: Floats) -> Relaxed:
        self.solves += 1
        self._session.set_bounds(*box.take(self._kept, axis=1))
        solution = self._last = solved(self._session, self.context)
        objective = -np.inf if solution.unbounded else solution.bound
        return Relaxed(objective, self._spread(solution.values), solution)

    def tilted(self, box: Floats, penalty: Floats) -> Relaxed:
        """With more costs for this one solve."""
        self._session.set_cost(self._program.cost + penalty[self._kept])
        try:
            return self.solve(box)
        finally:
            self._session.set_cost(self._program.cost)

    def rates(self, relaxed: Relaxed, box: Floats) -> Floats:
        """How fast the objective must at least rise as each column goes down, and up."""
        rates = np.zeros((2, self._width))
        own = self._session.move_costs() if relaxed.solution is self._last else None
        if own is None:
            own = self._rates.at(relaxed.solution, box.take(self._kept, axis=1))
        rates[:, self._kept] = _SAFETY * own
        return rates

    def reduced_costs(self, relaxed: Relaxed) -> Floats:
        return self._spread(relaxed.solution.reduced_costs)

    def far_point(self, box: Floats) -> Floats:
        """Where an unbounded program is heading: a point whose linear cost is very low."""
        if self._floored is None:
            self._floored = self.context.session(replace(self._program, objective_products=None))
            self._floored.add_rows(
                sparse.csr_array(self._program.cost[None]), np.array([-_FAR]), np.array([np.inf])
            )
        self._floored.set_bounds(*box.take(self._kept, axis=1))
        point: Floats = np.clip(self._spread(solved(self._floored, self.context).values), *box)
        return point

    def _spread(self, values: Floats | None) -> Floats:
        point = np.zeros(self._width)
        if values is not None:
            point[self._kept] = values
        return point
