"""HiGHS, through highspy."""

from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core import SolverError
from bilevel_core.plugin import (
    Floats,
    Program,
    Session,
    Settings,
    Solution,
    Solver,
    hessian,
    tolerances,
)
from bilevel_plugins.solvers.availability import missing
from bilevel_plugins.solvers.inputs import INFINITY, bad_option, refuse_cutoffs, too_large
from bilevel_plugins.solvers.interrupts import LONG_LP, holding_ctrl_c

LARGEST_COEFFICIENT = 1e15
_STOPS = {
    "kTimeLimit": "time limit",
    "kIterationLimit": "iteration limit",
    "kSolutionLimit": "solution or node limit",
    "kObjectiveBound": "objective bound",
    "kObjectiveTarget": "objective target",
    "kMemoryLimit": "memory limit",
    "kInterrupt": "interrupted",
    "kHighsInterrupt": "interrupted",
}
_UNBOUNDED = ("kUnbounded", "kUnboundedOrInfeasible")
_ENDINGS = ("kOptimal", "kInfeasible", *_UNBOUNDED, *_STOPS)
_DUAL, _PRIMAL = 1, 4
_FALLBACKS: list[dict[str, Any]] = [
    {"presolve": "off", "simplex_strategy": _DUAL},
    {"presolve": "on", "simplex_strategy": _PRIMAL},
]
_QP_FALLBACKS: list[dict[str, Any]] = [{"qp_regularization_value": value} for value in (0.0, 1e-7)]
_FEASIBLE_POINT = 2
_SMALL = 200
"""Below this many columns, HiGHS's heuristics and restarts cost more than the search."""


class Highs(Solver):
    name = "highs"
    summary = "HiGHS, open source"
    features = frozenset({"integer", "convex objective"})
    open_source = True
    rank = 10

    def unavailable(self) -> str | None:
        return missing("HiGHS", "highspy")

    def solve(self, program: Program, settings: Settings) -> Solution:
        return _HighsSession(program, settings, warm=False).solve(settings.time_limit)

    def session(self, program: Program, settings: Settings) -> Session:
        return _HighsSession(program, settings, warm=True)


def reset_threads() -> None:
    """HiGHS's thread pool outlives a model, and HiGHS refuses to run with one of another size."""
    import highspy

    highspy.Highs.resetGlobalScheduler(True)


def takes_option(name: str, value: Any) -> bool:
    return _set_option(_silent_highs(), name, value)


def _silent_highs() -> Any:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _set_option(highs: Any, name: str, value: Any) -> bool:
    return bool(highs.setOptionValue(name, value).name != "kError")


def _accepted(status: Any) -> None:
    """After an error HiGHS carries on with the model as it was."""
    if status.name == "kError":
        raise too_large("HiGHS")


def _finite_costs(cost: Floats) -> Floats:
    """HiGHS takes a huge cost for an order to put the column at a bound."""
    if np.abs(cost).max(initial=0) >= INFINITY:
        raise too_large("HiGHS")
    return cost


def _change(call: Any, known: Floats, lower: Floats, upper: Floats) -> bool:
    """Whether any bound is new. HiGHS takes its time over each that it is given, new or not."""
    changed = ((known[0] != lower) | (known[1] != upper)).nonzero()[0]
    if len(changed):
        _accepted(call(len(changed), changed.astype(np.int32), lower[changed], upper[changed]))
        known[0], known[1] = lower, upper
    return len(changed) > 0


def _vector(values: list[float]) -> Floats:
    return np.fromiter(values, np.float64, len(values))


class _HighsSession(Session):
    def __init__(self, program: Program, settings: Settings, warm: bool) -> None:
        import highspy

        refuse_cutoffs("HiGHS", settings.options)
        self._highs = _silent_highs()
        self._progress = settings.progress if program.integer.any() else None
        self._long = program.matrix.nnz >= LONG_LP
        self._discrete = bool(program.integer.any())
        self._curved = bool(program.objective_products)
        self._warm_lp = warm and not self._discrete and not self._curved
        self._chooses = self._warm_lp and "simplex_strategy" not in settings.options
        self._moved, self._strategy = True, _DUAL
        presolves = settings.presolve and (self._discrete or not warm)
        self._presolve = "choose" if presolves else "off"
        for name, value in self._settings_as_options(program, settings).items():
            self._set(name, value)
        own_limit = "time_limit" in settings.options
        self._own_limit = self._highs.getOptionValue("time_limit")[1] if own_limit else None
        matrix, cost, count = program.matrix, _finite_costs(program.cost), len(program.cost)
        self._columns = np.arange(count, dtype=np.int32)
        self._bounds = np.array([program.lower, program.upper])
        self._sides = np.array([program.row_lower, program.row_upper])
        status = self._highs.passModel(
            *(count, matrix.shape[0], matrix.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), program.offset),
            *(cost, program.lower, program.upper, program.row_lower, program.row_upper),
            *(matrix.indptr, matrix.indices, matrix.data, program.integer.astype(np.int32)),
        )
        _accepted(status)
        if program.objective_products:
            lower = sparse.csc_array(sparse.tril(hessian(program.objective_products, count)))
            triangular = int(highspy.HessianFormat.kTriangular)
            entries = (lower.indptr, lower.indices, lower.data)
            _accepted(self._highs.passHessian(count, lower.nnz, triangular, *entries))
        if program.start is not None and self._discrete:
            self._highs.setSolution(count, self._columns, program.start)

    def _settings_as_options(self, program: Program, settings: Settings) -> dict[str, Any]:
        options: dict[str, Any] = {
            "presolve": self._presolve,
            "threads": settings.threads,
            "random_seed": settings.seed,
            "mip_rel_gap": settings.gap,
            "mip_abs_gap": settings.absolute_gap,
            "small_matrix_value": tolerances.SHORT_ROUND_OFF,
            "qp_regularization_value": 1e-11,
            # The active-set method can cycle, and looks for no Ctrl-C.
            "qp_iteration_limit": min(10_000 + 100 * sum(program.matrix.shape), 2**31 - 1),
        }
        if self._discrete and len(program.cost) < _SMALL:
            for heuristic in ("feasibility_jump", "rins", "rens", "root_reduced_cost"):
                options[f"mip_heuristic_run_{heuristic}"] = False
            options["mip_allow_restart"] = False
        if settings.strict:
            options["mip_feasibility_tolerance"] = tolerances.STRICT
            options["dual_feasibility_tolerance"] = tolerances.STRICT
        return {**options, **settings.options}

    def _set(self, name: str, value: Any) -> None:
        if not _set_option(self._highs, name, value):
            raise bad_option("HiGHS", name, value)

    def set_cost(self, cost: Floats) -> None:
        _accepted(self._highs.changeColsCost(len(cost), self._columns, _finite_costs(cost)))

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._moved |= _change(self._highs.changeColsBounds, self._bounds, lower, upper)

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        self._moved |= _change(self._highs.changeRowsBounds, self._sides, lower, upper)

    def add_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        self._sides, self._moved = np.hstack([self._sides, [lower, upper]]), True
        entries = (matrix.indptr[:-1], matrix.indices, matrix.data)
        _accepted(self._highs.addRows(len(lower), lower, upper, matrix.nnz, *entries))

    def solve(self, time_limit: float = np.inf) -> Solution:
        seconds = time_limit if self._own_limit is None else self._own_limit
        # An LP's clock runs on from one solve to the next.
        self._set("time_limit", seconds + (0 if self._discrete else self._highs.getRunTime()))
        # Where only the costs have changed, the last basis is still feasible.
        if self._chooses and self._strategy != (strategy := _DUAL if self._moved else _PRIMAL):
            self._set("simplex_strategy", strategy)
            self._strategy = strategy
        self._moved = False
        status = self._run_watching() if self._discrete or self._long else self._run()
        if status == "kInfeasible":
            return Solution(bound=np.inf, ray=self._certificate())
        if status in _UNBOUNDED:
            return Solution(unbounded=True)
        if self._discrete or status in _STOPS:
            return self._incumbent(_STOPS.get(status))
        found, objective = self._highs.getSolution(), self._highs.getObjectiveValue()
        values, duals, costs = map(_vector, (found.col_value, found.row_dual, found.col_dual))
        return Solution(values, objective, objective, duals=duals, reduced_costs=costs)

    def _certificate(self) -> Floats | None:
        """Without presolve, HiGHS has the ray that showed the rows infeasible."""
        if not self._warm_lp or not self._highs.getDualRayExist()[1]:
            return None
        return np.array(self._highs.getDualRay()[2])

    def _run(self) -> str:
        """Presolve and warm bases can end with no verdict, and with a singular Hessian the
        regularisation can make a bounded QP look unbounded. Other settings then give one.
        """
        highs, status = self._highs, ""
        for fallback in ({}, *(_QP_FALLBACKS if self._curved else _FALLBACKS)):
            usual = {name: highs.getOptionValue(name)[1] for name in fallback}
            if fallback:
                highs.clearSolver()
            for name, value in fallback.items():
                self._set(name, value)
            if highs.run().name == "kError":
                # The usual cause: `threads` has changed, or other code has used HiGHS.
                reset_threads()
                highs.run()
            status = str(highs.getModelStatus().name)
            for name, value in usual.items():
                self._set(name, value)
            if self._curved and status == "kIterationLimit":
                status = "kCycling"
            if status in _ENDINGS and not (self._curved and status in _UNBOUNDED):
                break
        if status not in _ENDINGS:
            raise SolverError(f"HiGHS ended with the status '{status.removeprefix('k')}'")
        return status

    def _incumbent(self, stopped: str | None) -> Solution:
        info = self._highs.getInfo()
        nodes = max(0, info.mip_node_count)
        bound = info.mip_dual_bound if self._discrete else -np.inf
        if stopped and info.primal_solution_status != _FEASIBLE_POINT:
            # Before its first LP, HiGHS may report any bound.
            known = bound if nodes and bound < np.inf else -np.inf
            return Solution(bound=known, stopped=stopped, nodes=nodes)
        values, objective = (
            _vector(self._highs.getSolution().col_value),
            info.objective_function_value,
        )
        return Solution(values, objective, min(bound, objective), stopped=stopped, nodes=nodes)

    def _run_watching(self) -> str:
        """Python sees Ctrl-C only while it runs, which during a solve is in a callback."""
        highs = self._highs
        hooks = [highs.cbMipInterrupt]
        if not self._discrete:
            hooks = [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        with holding_ctrl_c() as pressed:

            def poll(event: Any) -> None:
                event.interrupt(pressed.is_set())
                if self._progress is not None:
                    state = event.data_out
                    nodes = max(0, state.mip_node_count)
                    self._progress(state.mip_primal_bound, state.mip_dual_bound, nodes)

            for hook in hooks:
                hook.subscribe(poll)
            try:
                status = self._run()
            finally:
                for hook in hooks:
                    hook.unsubscribe(poll)
            if self._discrete and _STOPS.get(status) == "interrupted":
                pressed.clear()  # the search's point and bound are the answer to it
        return status
