"""Comparing methods, solvers and settings."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bilevel_core._comparing.cases import Shelf, cases_of, require_a_solver
from bilevel_core._comparing.grid import Axes, axes_of, instances_of
from bilevel_core._comparing.remote import ClusterPool
from bilevel_core._comparing.rows import Comparison
from bilevel_core._comparing.running import Announce, Runner
from bilevel_core._comparing.saved import SavedRows
from bilevel_core._comparing.workers import LocalPool
from bilevel_core._errors import InputError
from bilevel_core._planning.registry import installed
from bilevel_core._running.loading import PathLike
from bilevel_core._running.method_files import load_method_files
from bilevel_core._running.result import Result

_log = logging.getLogger("bilevel")


def compare(
    source: Any,
    *,
    aux: PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    out: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    **options: Any,
) -> list[Result]:
    """Solves once for each combination of the options that are lists; by default, by every method.

    Each run is made in a worker process, with a time limit of 60 seconds unless one is given.
    Results whose proofs contradict each other say so in their `notes`. After Ctrl-C the finished
    ones are returned.

    Args:
        source: A Pyomo model, a study file, an MPS file, a folder of such files, or a list of
            those.
        aux: The AUX file of an MPS file. By default it is the one beside it.
        overrides: One value for each of some dotted keys.
        vary: The values to try for each of some dotted keys.
        out: A folder for the report. Runs are saved there as they finish, and are not made again.
        jobs: How many local processes work at once.
        scheduler: The address of a Dask scheduler, whose cluster then does the work.
        **options: The settings of a run, as for `solve`. A list gives the values to try.

    Returns:
        A result for each run. It also has `run`, the instance and the settings that were asked for,
        and `root_relaxation`. A method that declines has the status `not_applicable`.

    Raises:
        InputError: A model, a file or an option is wrong. This is found before the first run.
        NotApplicable: None of the solvers that were asked for is installed.
    """
    axes = axes_of({**(vary or {}), **options})
    comparison = run_comparison(source, aux, overrides or {}, axes, out, jobs, scheduler)
    for disagreement in comparison.disagreements:
        _log.warning(disagreement)
    if out is not None:
        from bilevel_core._comparing.report import write_report

        write_report(comparison, Path(out))
    return comparison.results


def _log_finished_run(finished: int, planned: int, news: str) -> None:
    _log.info("[%d/%d] %s", finished, planned, news)


def run_comparison(
    source: Any,
    aux: PathLike | None,
    overrides: Mapping[str, Any],
    axes: Axes,
    out: PathLike | None,
    jobs: int,
    scheduler: str | None,
    announce: Announce = _log_finished_run,
) -> Comparison:
    if not isinstance(jobs, int) or jobs < 1:
        raise InputError(f"jobs must be a whole number from 1, not {jobs!r}")
    in_table = {key: value for key, value in overrides.items() if key.startswith("compare.")}
    axes = axes_of({key.removeprefix("compare."): value for key, value in in_table.items()}) | axes
    fixed = {key: value for key, value in overrides.items() if key not in {*axes, *in_table}}
    instances = instances_of(source, aux, axes)
    named = (name for instance in instances for name in instance.axes.get("method", []))
    for method in (fixed.get("method"), *named):
        if isinstance(method, str):
            load_method_files(method, installed())
    with contextlib.ExitStack() as stack:
        local = None if scheduler else stack.enter_context(contextlib.closing(LocalPool(jobs)))
        shelf = stack.enter_context(contextlib.closing(Shelf()))
        cases = cases_of(instances, aux, fixed, shelf)
        address = scheduler or cases[0].options.scheduler
        if not address:  # a cluster's workers may have solvers that this machine lacks
            require_a_solver(cases)
        pool = local if local and not address else ClusterPool(address or "")
        stack.callback(pool.close)
        saved = None if out is None else SavedRows(Path(out))
        return Runner(cases, shelf, pool, saved, announce).run()
