"""Warm re-solves whose bounds do not rest on the solver's tolerances."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel_core._errors import SolverError
from bilevel_core._form.arrays import Floats
from bilevel_core._form.program import Program, Solution
from bilevel_core._solving.programs import Solve
from bilevel_core._solving.solver import Session
from bilevel_core._solving.stops import is_trouble
from bilevel_core._tolerances import DATA_ROUND_OFF, FARTHEST, ROUND_OFF, SHORT_ROUND_OFF, ZERO


class SafeSession(Session):
    """A solver calls a point optimal while multipliers have the wrong sign by its tolerance.

    For any multipliers, though, no point is cheaper than the solver's by more than

        Σ |multiplier| · (how far its row or column can move the way that the multiplier favours),

    which is taken off the bound, as Neumaier and Shcherbina propose. A claim of infeasibility is
    tested against its certificate. Where either falls short, or the solver fails, `afresh` decides.
    """

    def __init__(self, inner: Session, program: Program, afresh: Solve) -> None:
        self._inner, self._afresh, self._program = inner, afresh, program
        self._linear, self._cost, self._matrix = not program.needs, program.cost, program.matrix
        # The columns' bounds, and then the rows' sides.
        self._lower = np.append(program.lower, program.row_lower)
        self._upper = np.append(program.upper, program.row_upper)
        self._transposed: tuple[sparse.csr_array, sparse.csr_array] | None = None

    def set_cost(self, cost: Floats) -> None:
        self._cost = cost.copy()
        self._inner.set_cost(cost)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._lower[: len(lower)], self._upper[: len(upper)] = lower, upper
        self._inner.set_bounds(lower, upper)

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        self._lower[len(self._cost) :], self._upper[len(self._cost) :] = lower, upper
        self._inner.set_row_bounds(lower, upper)

    def add_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        self._matrix = sparse.csr_array(sparse.vstack([self._matrix, matrix]))
        self._lower, self._upper = np.append(self._lower, lower), np.append(self._upper, upper)
        self._transposed = None
        self._inner.add_rows(matrix, lower, upper)

    def solve(self, time_limit: float = np.inf) -> Solution:
        try:
            found = self._inner.solve(time_limit)
        except SolverError:
            return self._made_safe(self._solved_afresh())
        if is_trouble(found.stopped) or (found.infeasible and not self._refutes(found.ray)):
            return self._made_safe(self._solved_afresh())
        safe = self._made_safe(found)
        if safe is found or found.bound - safe.bound <= ZERO * (1 + abs(found.bound)):
            return safe
        again = self._made_safe(self._solved_afresh())
        return safe if again.stopped or again.infeasible else again

    def _solved_afresh(self) -> Solution:
        lower, row_lower = np.split(self._lower.copy(), [len(self._cost)])
        upper, row_upper = np.split(self._upper.copy(), [len(self._cost)])
        now = replace(self._program, cost=self._cost, matrix=self._matrix, lower=lower, upper=upper)
        return self._afresh(replace(now, row_lower=row_lower, row_upper=row_upper))

    def _made_safe(self, found: Solution) -> Solution:
        point, duals, reduced_costs = found.values, found.duals, found.reduced_costs
        if point is None or duals is None or reduced_costs is None or not self._linear:
            return found
        multipliers = np.concatenate((reduced_costs, duals))
        room = np.where(multipliers > 0, self._lower, self._upper)
        room[: len(point)] -= point
        room[len(point) :] -= self._matrix @ point
        sizes = np.abs(multipliers)
        loose = (sizes > DATA_ROUND_OFF) & (np.abs(room) > ZERO)
        if not np.count_nonzero(loose):
            return found
        # Where there is no end to the room, round-off in the multipliers must not fill it.
        loose &= np.isfinite(room) | (sizes > SHORT_ROUND_OFF * sizes.max())
        if not loose.any():
            return found
        room = np.where(np.isinf(room), FARTHEST * (1 + np.abs(point).max()), np.abs(room))
        return replace(found, bound=found.bound - float(sizes[loose] @ room[loose]))

    def _refutes(self, weights: Floats | None) -> bool:
        """Whether this combination of the rows cannot hold in the box. None is taken on trust."""
        if weights is None:
            return True
        if self._transposed is None:
            self._transposed = (
                sparse.csr_array(self._matrix.T),
                sparse.csr_array(abs(self._matrix.T)),
            )
        weights = np.where(np.abs(weights) > DATA_ROUND_OFF * np.abs(weights).max(), weights, 0.0)
        combined = self._transposed[0] @ weights
        combined[np.abs(combined) <= ROUND_OFF * (self._transposed[1] @ np.abs(weights))] = 0
        factors = np.concatenate((combined, -weights))
        used = factors != 0
        most = factors[used] * np.where(factors > 0, self._upper, self._lower)[used]
        return bool(most.sum() < -DATA_ROUND_OFF * np.abs(most).sum())
