"""Warm re-solves on SCIP's own LP solver."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pyscipopt
from scipy import sparse

from bilevel_core.plugin import Floats, Program, Session, Settings, Solution, Solver, tolerances
from bilevel_plugins.solvers.chatter import muffled
from bilevel_plugins.solvers.inputs import INFINITY, endless, within_range

_WALL_CLOCK = 2


class ScipLpSession(Session):
    """The base class keeps the current program, and decides whatever a warm solve leaves open."""

    def __init__(self, solver: Solver, program: Program, settings: Settings) -> None:
        program = within_range(program, "SCIP")
        super().__init__(solver, program, settings)
        self._lp, names = pyscipopt.LP(), pyscipopt.SCIP_LPPARAM
        self._lp.setIntParam(names.TIMING, _WALL_CLOCK)
        self._lp.setIntParam(names.RANDOMSEED, settings.seed)
        if settings.strict:
            self._lp.setRealParam(names.FEASTOL, tolerances.STRICT)
            self._lp.setRealParam(names.DUALFEASTOL, tolerances.STRICT)
        self._lp.addCols(
            [[] for _ in program.cost],
            program.cost.tolist(),
            self._clipped(program.lower),
            self._clipped(program.upper),
        )
        self._append(program.matrix, program.row_lower, program.row_upper)
        self._loaded = program

    def _clipped(self, bounds: Floats) -> Any:
        # The LP solver's own infinity is 1e100.
        return np.clip(endless(bounds), -self._lp.infinity(), self._lp.infinity()).tolist()

    def _append(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
        rows = [entries[a:b] for a, b in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)]
        if rows:
            self._lp.addRows(rows, self._clipped(lower), self._clipped(upper))

    def add_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        super().add_rows(matrix, lower, upper)
        self._append(matrix, lower, upper)
        self._loaded = replace(
            self._loaded,
            row_lower=np.append(self._loaded.row_lower, lower),
            row_upper=np.append(self._loaded.row_upper, upper),
        )

    def _catch_up(self) -> None:
        old, new, lp = self._loaded, self._program, self._lp
        for column in np.flatnonzero(old.cost != new.cost).tolist():
            lp.chgObj(column, new.cost[column])
        for change, before, after in (
            (lp.chgBound, (old.lower, old.upper), (new.lower, new.upper)),
            (lp.chgSide, (old.row_lower, old.row_upper), (new.row_lower, new.row_upper)),
        ):
            changed = np.flatnonzero((before[0] != after[0]) | (before[1] != after[1]))
            sides = (self._clipped(side[changed]) for side in after)
            for index, lower, upper in zip(changed.tolist(), *sides, strict=True):
                change(index, lower, upper)
        self._loaded = new

    def _run(self, time_limit: float) -> float | None:
        """The objective, or None if the LP solver failed."""
        self._lp.setRealParam(pyscipopt.SCIP_LPPARAM.LPTILIM, min(max(time_limit, 1e-3), 1e20))
        try:
            with muffled():
                return float(self._lp.solve()) + self._program.offset
        except Exception:  # PySCIPOpt raises nothing more specific
            return None

    def has_ray(self, time_limit: float) -> bool:
        """Whether the objective falls without end along a direction that the rows allow."""
        program = self._program

        self.set_bounds(-1.0 * np.isinf(program.lower), 1.0 * np.isinf(program.upper))
        rows = (
            np.where(np.isinf(side), side, 0.0) for side in (program.row_lower, program.row_upper)
        )
        self.set_row_bounds(*rows)
        self._catch_up()
        slope = self._run(time_limit)
        return (
            slope is not None
            and self._lp.isOptimal()
            and slope - program.offset < -tolerances.LP_MARGIN
        )

    def solve(self, time_limit: float = np.inf) -> Solution:
        program, lp = self._program, self._lp
        if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
            return Solution(bound=np.inf)
        deadline = time.monotonic() + time_limit
        self._catch_up()
        if (objective := self._run(time_limit)) is None:
            return self._afresh(deadline)
        if not lp.isOptimal():
            ray = lp.getDualRay()
            return Solution(bound=np.inf, ray=np.array(ray)) if ray else self._afresh(deadline)
        duals, reduced_costs = np.array(lp.getDual()), np.array(lp.getRedcost())
        # SoPlex can keep a row at a side that has since been removed, and call that optimal.
        if _prices_a_missing_side(duals, program.row_lower, program.row_upper) or (
            _prices_a_missing_side(reduced_costs, program.lower, program.upper)
        ):
            return self._afresh(deadline)
        values = np.array(lp.getPrimal())
        return Solution(values, objective, objective, duals=duals, reduced_costs=reduced_costs)

    def _afresh(self, deadline: float) -> Solution:
        left = deadline - time.monotonic()
        return super().solve(left) if left > 0 else Solution(stopped="time limit")


def _prices_a_missing_side(multipliers: Floats, lower: Floats, upper: Floats) -> bool:
    sides = np.where(multipliers > 0, lower, upper)
    return bool((np.abs(sides[np.abs(multipliers) > tolerances.LP_MARGIN]) >= INFINITY).any())
