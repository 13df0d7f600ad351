"""Any solver that Pyomo drives, as `pyomo:<name>`."""

import contextlib
import logging
import math
import subprocess
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core import InputError, SolverError
from bilevel_core.plugin import Program, Settings, Solution, Solver, pyomo_lock, tolerances
from bilevel_plugins.solvers import highs
from bilevel_plugins.solvers.inputs import INFINITY, bad_option, refuse_cutoffs, within_range
from bilevel_plugins.solvers.interrupts import holding_ctrl_c
from bilevel_plugins.solvers.pyomo_families import (
    CBC_COMPLAINT,
    Ending,
    cbc_seconds,
    family_of,
    options_for,
    read_ending,
)


class ThroughPyomo(Solver):
    name = "pyomo"
    summary = "pyomo:<name> runs any MILP solver that Pyomo drives, such as pyomo:cbc"

    def __init__(self, target: str = "") -> None:
        self._target, self._family = target, family_of(target)
        self._accepted: set[str] = set()
        self.name = f"pyomo:{target}" if target else "pyomo"

    def variant(self, argument: str) -> Solver:
        return ThroughPyomo(argument)

    def unavailable(self) -> str | None:
        if not self._target:
            return None
        with _silenced():
            if self._interface().available(exception_flag=False):
                return None
        return (
            f"Pyomo cannot find the solver '{self._target}'; install it and put it on the PATH, "
            "or choose highs or scip"
        )

    def _interface(self) -> Any:
        import pyomo.environ as pyo

        if not self._target:
            raise InputError("name the solver that Pyomo should drive, as in pyomo:cbc")
        return pyo.SolverFactory(self._target)

    def solve(self, program: Program, settings: Settings) -> Solution:
        deadline = time.monotonic() + settings.time_limit
        with pyomo_lock:
            return self._solve(program, settings, deadline)

    def _solve(self, program: Program, settings: Settings, deadline: float) -> Solution:
        self._check_options(settings)
        largest = highs.LARGEST_COEFFICIENT if self._family == "highs" else INFINITY
        program = within_range(program, self.name, largest)
        model = _as_pyomo(program)
        if model is None:
            return Solution(bound=np.inf)
        started, left = time.perf_counter(), deadline - time.monotonic()
        if left <= 0:
            return Solution(stopped="time limit")
        settings = replace(settings, time_limit=left)
        try:
            results, log = self._run(model, settings)
        except subprocess.TimeoutExpired:
            return Solution(stopped="time limit")
        except Exception as error:  # each interface has exceptions of its own
            raise SolverError(f"{self.name} failed: {error}") from error
        if str(results.solver.status) == "error" and self._family == "cbc":
            raise SolverError(f"{self.name} failed: {' '.join(log.splitlines()[-3:])}")
        seconds, discrete = time.perf_counter() - started, bool(program.integer.any())
        ending = read_ending(self._family, results, log, settings, seconds, discrete)
        return _solution(program, model, results, ending)

    def _run(self, model: Any, settings: Settings) -> tuple[Any, str]:
        """Pyomo's results, and the log where we read it."""
        interface, family = self._interface(), self._family
        extra: dict[str, Any] = {"options": options_for(family, settings)}
        if family is None and settings.time_limit < np.inf:
            extra["timelimit"] = math.ceil(settings.time_limit)
        if family == "cbc" and (seconds := cbc_seconds(settings)) < np.inf:
            # CBC looks at no clock in its first LP. Pyomo ends it a second after this limit.
            extra["timelimit"] = 1.1 * seconds + 2
        if family == "highs":
            highs.reset_threads()
        with _temporary_files() as files, holding_ctrl_c(at_once=True):
            if family in ("cbc", "glpk"):
                extra["logfile"] = files.create_tempfile(suffix=".log")
            results = interface.solve(model, load_solutions=False, **extra)
            log = Path(extra["logfile"]).read_text("utf-8", "replace") if "logfile" in extra else ""
        return results, log

    def _check_options(self, settings: Settings) -> None:
        """Pyomo passes any option on, and HiGHS and CBC would run without a bad one."""
        refuse_cutoffs(self.name, settings.options)
        for name, value in settings.options.items():
            if (key := f"{name}={value!r}") not in self._accepted and not self._takes(name, value):
                raise bad_option(self.name, name, value)
            self._accepted.add(key)

    def _takes(self, name: str, value: Any) -> bool:
        from pyomo.common.errors import ApplicationError

        if self._family == "highs":
            return highs.takes_option(name, value)
        if self._family not in ("cbc", "glpk"):
            return True
        none, one = np.zeros(0), np.ones(1)
        trivial = Program(one, sparse.csr_array((0, 1)), none, none, 0 * one, one, one > 0)
        try:
            with _silenced():
                _, log = self._run(_as_pyomo(trivial), Settings(options={name: value}))
        except (ApplicationError, ValueError):
            return False
        return CBC_COMPLAINT.search(log) is None


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    from pyomo.common.log import LoggingIntercept

    with pyomo_lock, LoggingIntercept(None, "pyomo", logging.CRITICAL):
        yield


@contextlib.contextmanager
def _temporary_files() -> Iterator[Any]:
    """Also removes the files that Pyomo leaves behind when a solver fails or is stopped."""
    from pyomo.common.tempfiles import TempfileManager

    ours = TempfileManager.push()
    try:
        yield ours
    finally:
        while TempfileManager.pop() is not ours:
            pass


def _as_pyomo(program: Program) -> Any:
    """None if a row without columns is violated, which Pyomo cannot express."""
    import pyomo.environ as pyo

    def finite(bound: Any) -> float | None:
        return float(bound) if np.isfinite(bound) else None

    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(len(program.cost)),
        domain=lambda _, j: pyo.Integers if program.integer[j] else pyo.Reals,
        bounds=lambda _, j: (finite(program.lower[j]), finite(program.upper[j])),
    )
    # Some file formats drop an objective's constant, and some refuse a model with no rows.
    model.one = pyo.Var()
    model.rows = pyo.ConstraintList()
    model.rows.add(model.one == 1)
    matrix = program.matrix
    for row, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        pairs = list(
            zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True)
        )
        if (
            not pairs
            and not lower - tolerances.SOLVER_FEASIBILITY
            <= 0
            <= upper + tolerances.SOLVER_FEASIBILITY
        ):
            return None
        if pairs and (lower > -np.inf or upper < np.inf):
            body = pyo.quicksum(value * model.x[column] for column, value in pairs)
            model.rows.add(
                body == lower if lower == upper else (finite(lower), body, finite(upper))
            )
    costs = (cost * model.x[j] for j, cost in enumerate(program.cost.tolist()) if cost)
    model.objective = pyo.Objective(expr=pyo.quicksum(costs) + program.offset * model.one)
    return model


def _solution(program: Program, model: Any, results: Any, ending: Ending) -> Solution:
    if ending.unbounded or ending.bound == np.inf:
        return Solution(bound=ending.bound, unbounded=ending.unbounded)
    stopped, discrete = ending.stopped, program.integer.any()
    if stopped and not discrete:
        # An unfinished LP has no bound, and its point need not be feasible.
        return Solution(stopped=stopped)
    fractional = str(results.solver.termination_condition) == "intermediateNonInteger"
    if fractional or not len(results.solution):
        return Solution(stopped=stopped or "no point was returned")
    with _silenced():
        try:
            model.solutions.load_from(results)
        except ValueError:  # the solver's status is an error
            return Solution(stopped=stopped or "no point was returned")
    # A column that stands in no row and costs nothing comes back without a value.
    unused = np.clip(0.0, program.lower, program.upper)
    values = np.array([x.value if x.value is not None else unused[j] for j, x in model.x.items()])
    objective = program.objective_at(values)
    if not discrete:
        return Solution(values, objective, objective)
    if ending.gap is not None:
        return Solution(values, objective, objective - ending.gap * abs(objective))
    # A solver we do not know may ignore integrality or stop at a gap of its own.
    if -np.inf < ending.bound <= objective + tolerances.LP_MARGIN * (1 + abs(objective)):
        return Solution(values, objective, min(ending.bound, objective), stopped=stopped)
    return Solution(values, objective, stopped=stopped or "the solver reports no bound")
