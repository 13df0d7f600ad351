"""Solving a problem, and evaluating a decision."""

import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bilevel_core._api.export import (
    check_scenario_target,
    check_target,
    write_reformulation,
    write_scenario_table,
)
from bilevel_core._errors import InputError, unknown_name
from bilevel_core._evaluation.conflicts import conflict_in
from bilevel_core._evaluation.diagnosis import why_infeasible
from bilevel_core._evaluation.feasibility import columns_hold, tidied
from bilevel_core._form.arrays import Floats
from bilevel_core._form.problem import Problem
from bilevel_core._parallel.cluster import Cluster
from bilevel_core._planning.context import Context
from bilevel_core._planning.registry import installed
from bilevel_core._running.declarations import without_declared_bounds
from bilevel_core._running.loading import Loaded, PathLike, load, merged
from bilevel_core._running.method_files import load_method_files
from bilevel_core._running.progress import Progress, Stage, logged_progress
from bilevel_core._running.result import Result, attached
from bilevel_core._running.run import Run, check_names, run

_SECONDS_FOR_A_CAUSE, _LEAST_SECONDS = 10.0, 1.0


def solve(
    source: Any,
    *,
    aux: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    write: PathLike | None = None,
    write_scenarios: PathLike | None = None,
    **options: Any,
) -> Result:
    """Solves a bilevel problem and checks the answer.

    A checked decision is loaded into a Pyomo model. A long run reports its progress to the logger
    `bilevel` at the level INFO. After Ctrl-C, a search returns the best that it has found.

    Args:
        source: A Pyomo model, or the path of a study file or an MPS file.
        aux: The AUX file of an MPS file. By default it is the one beside it.
        overrides: Values for dotted keys, such as `{"parameters.upkeep": 40}`.
        write: A new .lp or .mps file for the reformulated model.
        write_scenarios: A new .csv file for the result's `scenario_frame`.
        **options: The settings of the run, which override a study file's: `method`, `solver`,
            `semantics`, `alpha`, `criterion`, `samples`, `sampling`, `validation_samples`,
            `replications`, `seed`, `time_limit`, `gap`, `second_opinion`, `threads`, `scheduler`
            and `solver_options`.

    Returns:
        The result, whichever status the run reached.

    Raises:
        InputError: The model, a file or an option is wrong.
        NotApplicable: The method or the solver cannot take this problem.
        SolverError: A solver or a worker process failed, and nothing could take its place.
    """
    with logged_progress() as progress:
        settings = merged(overrides, options)
        return run_solve(source, aux, settings, write, write_scenarios, progress)


def evaluate(
    source: Any,
    at: Mapping[str, float],
    *,
    aux: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Finds the objective of a given decision, with the followers' replies and the best recourse.

    Args:
        source: A Pyomo model, or the path of a study file or an MPS file.
        at: The leader's decision, as a value for each variable's name. A result's `decision` can be
            passed as it is.
        aux: The AUX file of an MPS file. By default it is the one beside it.
        overrides: Values for dotted keys, such as `{"parameters.upkeep": 40}`.
        **options: The settings of the run, as for `solve`.

    Returns:
        A result without a bound. A decision that holds has the status `feasible`.

    Raises:
        InputError: The input is wrong, or the decision lacks a value or leaves its bounds.
        NotApplicable: The method or the solver cannot take this problem.
    """
    with logged_progress() as progress:
        return run_evaluate(source, at, aux, merged(overrides, options), progress)


def run_solve(
    source: Any,
    aux: PathLike | None,
    settings: Mapping[str, Any],
    write: PathLike | None,
    write_scenarios: PathLike | None,
    progress: Progress,
) -> Result:
    hooks = {}
    if write is not None:
        check_target(Path(write))
        hooks["on_plan"] = functools.partial(write_reformulation, path=Path(write))
    loaded = load(source, settings, aux)
    if write_scenarios is not None:
        check_scenario_target(Path(write_scenarios), loaded.problem)
    finished = _solved(loaded, progress, **hooks)
    result = finished.result
    if result.status == "infeasible":
        progress.enter(Stage.DIAGNOSING)
        result = replace(result, reason=_with_cause(result.reason, loaded, result))
    if write_scenarios is not None:
        write_scenario_table(finished.scenarios, Path(write_scenarios))
    return attached(result, progress.trace(), finished.scenarios, finished.aim)


def run_evaluate(
    source: Any,
    at: Mapping[str, float],
    aux: PathLike | None,
    settings: Mapping[str, Any],
    progress: Progress,
) -> Result:
    loaded = load(source, settings, aux)
    problem = without_declared_bounds(loaded.problem).fixing(_decision(loaded.problem, at))
    if loaded.options.method == "auto":
        problem = replace(problem, replies=None)
    loaded = replace(loaded, problem=problem)
    finished = _solved(loaded, progress)
    result = finished.result
    if result.status == "infeasible":
        progress.enter(Stage.DIAGNOSING)
        reason = "this decision is infeasible"
        if cause := why_infeasible(problem, Context(loaded.options, installed())):
            return replace(result, reason=f"{reason}: {cause}")
        return replace(result, reason=_with_cause(reason, loaded, result))
    if result.status == "optimal":
        result = replace(result, status="feasible", reason="the decision was given, not optimised")
    return attached(replace(result, bound=None, gap=None), [], finished.scenarios, finished.aim)


def _solved(loaded: Loaded, progress: Progress, **hooks: Any) -> Run:
    if loaded.options.scheduler:
        # A wrong address should not wait to be found until the search is over.
        Cluster(loaded.options.scheduler).close()
    with loaded.blaming():
        load_method_files(loaded.options.method, installed())
        check_names(loaded.options, installed())
    finished = run(loaded.problem, loaded.options, installed(), progress, loaded.describe, **hooks)
    finished.result.notes[:0] = loaded.notes
    if loaded.compiled is not None:
        from bilevel_core._running.suffixes import fill_suffixes

        if finished.values is not None:
            loaded.compiled.load(finished.values)
        context = Context(loaded.options, installed())
        finished.result.notes.extend(fill_suffixes(loaded.compiled, finished.values, context))
    return finished


def _with_cause(reason: str | None, loaded: Loaded, result: Result) -> str:
    """The search for it may take as long as the run did, within what is left of the time limit."""
    left = (loaded.options.time_limit or np.inf) - result.seconds
    seconds = max(_LEAST_SECONDS, min(left, max(_SECONDS_FOR_A_CAUSE, result.seconds)))
    try:
        cause = conflict_in(loaded.problem, Context(loaded.options, installed()).aside(seconds))
    except KeyboardInterrupt:
        return str(reason)
    return f"{reason}: {cause}" if cause else f"{reason}; no small conflict was found in time"


def _decision(problem: Problem, at: Mapping[str, float]) -> Floats:
    """A value per column: NaN for those that are not the leader's to decide."""
    columns, decided = problem.columns, problem.decided
    if not hasattr(at, "items"):
        example = ", ".join(f"'{name}': ..." for name in columns.names[decided][:3])
        raise InputError(
            f"the decision must map variable names to values, as in {{{example}}}, "
            f"not be a {type(at).__name__}"
        )
    known = {columns.names[j]: int(j) for j in np.flatnonzero(problem.shown)}
    values = np.full(len(columns), np.nan)
    for name, value in at.items():
        if name not in known:
            raise InputError(unknown_name("variable", str(name), columns.names[decided]))
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"the value of '{name}' must be a finite number, not {value!r}")
        # A result's decision lists the replies too, and can be passed back as it is.
        if decided[known[name]]:
            values[known[name]] = value
    missing = decided & np.isnan(values) & (columns.lower < columns.upper)
    if missing.any():
        names = ", ".join(columns.names[missing][:10])
        raise InputError(f"the decision has no value for {names}")
    for j in np.flatnonzero(~np.isnan(values) & ~columns_hold(columns, values)):
        kind = "a whole number" if columns.integer[j] else "a number"
        raise InputError(
            f"'{columns.names[j]}' must be {kind} from {columns.lower[j]:g} to "
            f"{columns.upper[j]:g}, not {values[j]:g}"
        )
    return tidied(columns, values)
