"""One row's work, as a worker process does it."""

import builtins
import contextlib
import importlib
import json
import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bilevel_core._comparing.losses import loss_distribution
from bilevel_core._comparing.rows import Outcome, Subject
from bilevel_core._comparing.versions import versions
from bilevel_core._errors import BilevelError, InputError, NotApplicable
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core._running.progress import Progress
from bilevel_core._running.result import Result, Status
from bilevel_core._running.run import Describe, Run, run
from bilevel_core._statistics.validation import finite

_LEAST_SECONDS_FOR_ROOT = 5.0
_HARMLESS_SHARE_OF_LIMIT = 0.05


@dataclass(frozen=True)
class Job:
    """`problem` is a pickle of the problem and its model's `describe`, and `file_steps` one of
    the method's steps that come from a user's file.
    """

    problem: bytes
    subject: Subject
    options: Options
    with_losses: bool
    file_steps: bytes

    def without_answer(
        self, reason: str, status: Status = "unknown", seconds: float = 0
    ) -> Outcome:
        result = Result(
            status=status,
            reason=reason,
            method=self.options.method,
            solver=self.options.solver,
            semantics=self.subject.semantics,
            seconds=float(seconds),
            alpha=self.subject.alpha,
        )
        lasting = status == "not_applicable" and self.options.solver == "auto"
        return Outcome(result.to_dict(), versions(), lasting=lasting)


def outcomes_of(job: Job, on_search: Callable[[bool], None]) -> Iterator[Outcome]:
    """The row, and then fuller versions of it: a failure in the extras must not cost the row."""
    problem, describe = pickle.loads(job.problem)
    options, registry, imports = job.options, installed(), _ImportClock()
    registry.file_steps.update(pickle.loads(job.file_steps))
    progress = Progress(lambda stage: on_search(stage.keeps_time_limit), imports.other_time)
    try:
        finished = _run_without_imports(problem, options, describe, progress, imports)
    except BilevelError as error:
        status: Status = "not_applicable" if isinstance(error, NotApplicable) else "unknown"
        yield job.without_answer(str(error), status, progress.seconds)
        return
    result = finished.result
    solver = registry.solvers.get(result.solver.partition(":")[0])
    used = [type(part).__module__ for part in (*finished.chain.steps, solver, problem.evaluator)]
    outcome = Outcome(_json_values(result.to_dict()), versions(used), trace=progress.trace())
    yield outcome

    aside = Context(options, registry).aside()
    if finished.chain.algorithm is None:
        seconds = min(options.time_limit or np.inf, max(_LEAST_SECONDS_FOR_ROOT, result.seconds))
        root = _root_relaxation(finished.chain.problem, aside.aside(seconds))
        yield (outcome := replace(outcome, root_relaxation=finite(problem.sign * root)))
    if job.with_losses and finished.values is not None and problem.uncertainty is not None:
        yield replace(outcome, losses=loss_distribution(problem, finished.values, aside))


def refusal_of(options: Options) -> str | None:
    """What a solver has against its options. Only a solve tells."""
    from scipy import sparse

    from bilevel_core._form.program import Program

    zero, one = np.zeros(1), np.ones(1)
    program = Program(
        one, sparse.csr_array(np.ones((1, 1))), zero, one, zero, one, np.zeros(1, bool)
    )
    for name in options.solver_options:
        try:
            Context(options.model_copy(update={"solver": name}), installed()).solve(program)
        except InputError as error:
            # Options for pyomo as a whole name no solver that could be tried.
            if name != "pyomo":
                return str(error)
        except BilevelError:
            pass
    return None


def _root_relaxation(problem: Problem, context: Context) -> float:
    program = problem.program().relaxed()
    if program.needs & {"products", "nonlinear"}:
        return np.nan
    solution = context.solve(program)
    return np.nan if solution.stopped or solution.unbounded else solution.objective


def _run_without_imports(
    problem: Problem,
    options: Options,
    describe: Describe | None,
    progress: Progress,
    imports: "_ImportClock",
) -> Run:
    """Imports are left out of a row's time, but not of its limit. If that hurt, it runs again."""
    with imports.running():
        finished = run(problem, options, installed(), progress, describe, rivals=True)
    limit = options.time_limit or np.inf
    at_the_limit = finished.result.seconds + imports.seconds >= limit
    if at_the_limit and imports.seconds > _HARMLESS_SHARE_OF_LIMIT * limit:
        return run(problem, options, installed(), progress, describe, rivals=True)
    return finished


class _ImportClock:
    """Whichever row first needs a library would otherwise be charged for importing it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._inside = False

    def other_time(self) -> float:
        return time.perf_counter() - self.seconds

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        statement, function = builtins.__import__, importlib.import_module
        builtins.__import__, importlib.import_module = self._timed(statement), self._timed(function)
        try:
            yield
        finally:
            builtins.__import__, importlib.import_module = statement, function

    def _timed(self, importer: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            if self._inside:
                return importer(*arguments, **keywords)
            self._inside, started = True, time.perf_counter()
            try:
                return importer(*arguments, **keywords)
            finally:
                self._inside = False
                self.seconds += time.perf_counter() - started

        return timed


def _json_values(result: dict[str, Any]) -> dict[str, Any]:
    """A fresh row then equals the same row read back, whatever a model's `details` hold."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)

    return dict(json.loads(json.dumps(result, default=plain), parse_constant=lambda _: None))
