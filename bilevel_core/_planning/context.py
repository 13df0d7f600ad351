"""What a step may ask of the run that it is part of."""

import contextlib
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from bilevel_core._errors import NotApplicable
from bilevel_core._form.arrays import Floats
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Feature, Program, Solution
from bilevel_core._parallel.workers import Workers
from bilevel_core._planning.options import Options
from bilevel_core._solving.rational.solver import RATIONAL
from bilevel_core._solving.reporter import SILENT, Report, Reporter
from bilevel_core._solving.retries import solve_with_retries
from bilevel_core._solving.sessions import SafeSession
from bilevel_core._solving.solver import Session, Settings, Solver
from bilevel_core._tolerances import INSIDE_GAP

_Kept = TypeVar("_Kept")
_FEW_ENTRIES = 400
_DEFINING_PARTS = {part.name for part in fields(Problem)} - {
    "semantics",
    "start",
    "monotone",
    "replies",
    "evaluator",
}
"""Problems that share these have the same optimum, under the same semantics."""
_WANTS = {
    "integer": "integer variables",
    "sos1": "SOS1 constraints",
    "indicator": "indicator constraints",
    "convex objective": "a quadratic objective",
    "products": "products of variables",
    "nonlinear": "nonlinear functions",
}


class AnotherSolverWouldDo(str):
    """A reason to decline that has nothing to do with the model."""

    __slots__ = ()


class Plugins(Protocol):
    """What a context needs of the registry."""

    @property
    def solvers(self) -> Mapping[str, Solver]: ...

    def solver(self, name: str) -> Solver: ...

    def method(self, name: str) -> Sequence[Any]: ...

    def plan(self, problem: Problem, context: "Context") -> Any: ...

    def run(self, chain: Any, context: "Context") -> tuple[Any, Solution]: ...

    def solve(self, problem: Problem, context: "Context") -> Solution: ...

    def recourse(
        self, problem: Problem, values: Floats, data: Floats
    ) -> tuple[Floats, Floats] | None: ...


@dataclass
class Record:
    """What has happened so far, for the result."""

    solver: str | None = None
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """The check's notes. These and the assumptions are shared with work on the side."""
    reply_gaps: list[float] = field(default_factory=list)
    """So are these: how near optimal the check has proven the replies of curved followers."""
    called_off: threading.Event = field(default_factory=threading.Event)
    """Set when a method in another process has won the race."""

    def sharing(self, assumptions: list[str]) -> "Record":
        """For other work in the same run."""
        return Record(None, [], assumptions, self.remarks, self.reply_gaps)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process keeps a record of its own."""
        return Record, ()


@dataclass(frozen=True, eq=False)
class Context:
    """What a step may ask of the run that it is part of. The core makes it.

    Attributes:
        options: The run's settings, such as `gap`, `seed` and `threads`.
        deadline: When the step must end, as a value of `time.monotonic()`.
        strict: Whether this is a second attempt, with tighter tolerances.
        rational: Whether every program is solved in rational arithmetic.
    """

    options: Options
    _registry: Plugins
    deadline: float = np.inf
    strict: bool = False
    _sign: float = 1.0
    _record: Record = field(default_factory=Record)
    _reporter: Reporter = SILENT
    """Takes figures about the `_subject`."""
    _subject: Problem | None = None
    """What the running step was given, and may hand to another method."""
    rational: bool = False
    _avoided: frozenset[str] = frozenset()
    """For a second opinion: the steps and solvers that are taken only if no other will do."""
    _presolve: bool = True
    _contests: bool = False
    """Whether `auto` may try other methods beside its first choice."""
    _kept: dict[str, Any] | None = None

    @property
    def remaining(self) -> float:
        """Seconds until the deadline."""
        if self._record.called_off.is_set():
            return 0.0
        return max(0.0, self.deadline - time.monotonic())

    def kept(self, make: Callable[[], _Kept]) -> _Kept:
        """State that outlasts one of the method's turns under `auto`, so that a search can go on.

        Args:
            make: Makes the state. It is called in the first turn only.
        """
        if self._kept is None:
            return make()
        if not self._kept:
            self._kept["state"] = make()
        return cast(_Kept, self._kept["state"])

    def aside(self, seconds: float = np.inf) -> "Context":
        """A context for auxiliary problems: on an open solver, with no gap, and reporting nothing.

        Args:
            seconds: The most time that it has, within this context's deadline.
        """
        plain = {"method": "auto", "solver": "auto", "solver_options": {}, "gap": 0.0}
        return replace(
            self,
            options=self.options.model_copy(update=plain),
            deadline=min(self.deadline, time.monotonic() + seconds),
            _contests=False,
            _kept=None,
            _reporter=SILENT,
            _record=self._record.sharing(self._record.assumptions),
        )

    def why_no_solver(self, needs: Iterable[Feature], among: list[str] | None = None) -> str | None:
        """For `accepts`: why the run's solver will not do, or None if it will.

        Args:
            needs: The features that it must have, such as `sos1`, `indicator` or `products`.
            among: The names of the only solvers that will do.
        """
        try:
            self._solver(frozenset(needs), among)
        except NotApplicable as refusal:
            return cast(str, refusal.args[0])
        return None

    def solve(self, program: Program, gap: float | None = None) -> Solution:
        """Solves a single-level program on the run's solver.

        The program is scaled, the answer is polished, and a failure is tried again in other ways.

        Args:
            program: What to solve, as from `Problem.program`.
            gap: The relative gap. By default it is the run's.

        Raises:
            NotApplicable: The solver lacks a feature that the program needs.
        """
        return self._solve(program, gap)

    def _solve(
        self, program: Program, gap: float | None = None, progress: Report | None = None
    ) -> Solution:
        solver = self._solver(program.needs)
        self._record.solver = solver.name
        settings = replace(self._settings(solver), progress=progress)
        if gap is not None:
            settings = replace(settings, gap=gap)
        if self.rational:
            return solver.solve(program, settings)

        def others() -> list[tuple[Solver, Settings]]:
            rest = (other for other in self._open_solvers(program.needs) if other is not solver)
            return [
                (other, replace(self._settings(other), gap=settings.gap, progress=progress))
                for other in rest
            ]

        aside = replace(self, deadline=np.inf).aside()
        solution, answering = solve_with_retries(program, solver, settings, others, aside.solve)
        if answering is not solver:
            self.note(f"{solver.name} failed on a program, which {answering.name} then solved")
        if solution.unbounded and not program.needs and self.options.solver != "auto":
            # Some solvers take a very large limit for none, so the first open one must agree.
            return self.aside().solve(program)
        return solution

    def session(self, program: Program) -> Session:
        """A program to re-solve on this run's solver. Nothing scales it or limits its time.

        Its bounds are safe against the solver's tolerances, and a failure is retried.
        """
        solver = self._solver(program.needs)
        self._record.solver = solver.name
        session = solver.session(program, self._settings(solver))
        return session if self.rational else SafeSession(session, program, self._afresh)

    def backend(self, names: Iterable[str]) -> tuple[str, Settings]:
        """For an algorithm that uses a solver's own interface: which solver to use, and how.

        Args:
            names: The solvers that the algorithm can drive.

        Returns:
            The name of one of them, and its settings.

        Raises:
            NotApplicable: The run's solver is none of them.
        """
        solver = self._solver(frozenset(), list(names))
        self._record.solver = solver.name
        return solver.name, self._settings(solver)

    def solve_problem(self, problem: Problem, method: str = "auto") -> Solution:
        """Solves another bilevel problem by a chain of its own. The answer is not checked.

        Its progress counts as the run's only if it is the problem that this step was given.

        Args:
            problem: What to solve.
            method: The steps that the chain must hold, joined by `+`.

        Raises:
            NotApplicable: No such chain takes the problem.
        """
        options = self.options.model_copy(update={"method": method})
        context = replace(self, options=options, _reporter=self._reporter_for(problem), _kept=None)
        return self._registry.solve(problem, context)

    @contextlib.contextmanager
    def workers(
        self, work: Callable[[Any, "Context"], Any]
    ) -> Iterator[Callable[[Sequence[Any]], list[Any]]]:
        """Spreads tasks over the run's `threads`, or over the cluster at its `scheduler`.

        Args:
            work: Called as `work(task, context)`. Each process gets one copy of it.

        Yields:
            A function from a list of tasks to their answers, in order.
        """
        alone = self.options.model_copy(update={"threads": 1, "scheduler": None})
        context = replace(self, options=alone, _reporter=SILENT, _subject=None)
        with_context = _WithContext(work, context)
        with Workers(with_context, self.options.threads, self.options.scheduler) as workers:
            yield lambda tasks: workers.map(tasks, self.deadline)

    def generator(self, purpose: str) -> np.random.Generator:
        """Seeded random numbers, independent for each purpose."""
        return np.random.default_rng([self.options.seed, zlib.crc32(purpose.encode())])

    def sample(self, problem: Problem) -> Discrete:
        """The run's sample of the random data: the same for every method."""
        if problem.uncertainty is None:
            raise ValueError("the problem has no random data")
        options = self.options
        return problem.uncertainty.sample(
            options.samples, self.generator("sample"), options.sampling
        )

    def note(self, text: str) -> None:
        """Adds a remark to the result."""
        if text not in self._record.notes:
            self._record.notes.append(text)

    def progress(self, objective: float, bound: float, nodes: int) -> None:
        """Reports a search's state, for the progress line and the comparison's plot.

        It is cheap enough for every node. The figures must be about the problem that the step was
        given, and not about a part of it. The core drops what does not hold for the user's problem.

        Args:
            objective: That of the best feasible point, or infinity.
            bound: A proven lower bound, or minus infinity.
            nodes: How many nodes have been searched.
        """
        self._reporter(objective, bound, nodes)

    def _reporter_for(self, problem: Problem) -> Reporter:
        """A nested chain reports only on the step's problem, or on its optimistic relaxation."""
        subject = self._subject
        if subject is None or any(
            getattr(problem, part) is not getattr(subject, part) for part in _DEFINING_PARTS
        ):
            return SILENT
        if problem.semantics == subject.semantics:
            return self._reporter
        return self._reporter.keeping(values=False, bounds=problem.semantics == "optimistic")

    def _afresh(self, program: Program) -> Solution:
        careful = replace(self, strict=True).aside()
        if program.matrix.nnz <= _FEW_ENTRIES and RATIONAL.takes(program):
            exact = replace(careful, rational=True).solve(program)
            if not exact.stopped:
                return exact
        return careful.solve(program)

    def _open_solvers(self, needs: frozenset[Feature]) -> Iterator[Solver]:
        solvers = self._registry.solvers.values()
        for solver in sorted(solvers, key=lambda one: (one.name in self._avoided, one.rank)):
            if solver.open_source and needs <= solver.features and solver.unavailable() is None:
                yield solver

    def _settings(self, solver: Solver) -> Settings:
        options = self.options
        own = options.solver_options
        return Settings(
            time_limit=self.remaining,
            # A careful attempt leaves room for what the check takes off the solver's point.
            gap=(0.5 if self.strict else INSIDE_GAP) * options.gap,
            seed=options.seed,
            threads=options.threads,
            strict=self.strict,
            presolve=self._presolve,
            options={**own.get(solver.name.partition(":")[0], {}), **own.get(solver.name, {})},
        )

    def _solver(self, needs: frozenset[Feature], among: list[str] | None = None) -> Solver:
        def able(solver: Solver) -> bool:
            return needs <= solver.features and (among is None or solver.name in among)

        if self.rational:
            if not able(RATIONAL):
                raise NotApplicable("rational arithmetic does not take this problem")
            return RATIONAL
        solvers = sorted(self._registry.solvers.values(), key=lambda solver: solver.rank)
        if self.options.solver != "auto":
            chosen = self._registry.solver(self.options.solver)
            if (obstacle := chosen.unavailable()) is not None:
                raise NotApplicable(obstacle)
            if able(chosen):
                return chosen
            lacks = " or ".join(_WANTS[need] for need in sorted(needs - chosen.features))
            lacks = lacks or "this method's callbacks"
            others = " or ".join(solver.name for solver in solvers if able(solver))
            reason = f"{chosen.name} does not take {lacks}"
            if others:
                reason = AnotherSolverWouldDo(f"{reason}; set the solver to {others}")
            raise NotApplicable(reason)
        for solver in self._open_solvers(needs):
            if able(solver):
                return solver
        wanted = " and ".join(_WANTS[need] for need in sorted(needs)) or "this method"
        raise NotApplicable(f"no installed open solver takes {wanted}; `pip install pyscipopt`")


@dataclass(frozen=True)
class _WithContext:
    work: Callable[[Any, Context], Any]
    context: Context

    def __call__(self, task: Any, seconds: float) -> Any:
        return self.work(task, replace(self.context, deadline=time.monotonic() + seconds))
