"""Asking again: after a solver's failure, and before a proof on risky numbers is believed."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_core._errors import NotApplicable, SolverError
from bilevel_core._form.curvature import is_nonlinear
from bilevel_core._form.monotonicity import why_not_monotone
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.chain import Chain
from bilevel_core._planning.context import Context
from bilevel_core._planning.registry import Registry
from bilevel_core._planning.steps import Preserves
from bilevel_core._running.declarations import (
    MULTIPLIER_BOUNDS,
    declares_bounds,
    without_declarations,
    without_declared_bounds,
)
from bilevel_core._running.opinions import Opinion, Weighed, better, opinion_of, weighed
from bilevel_core._running.plain_points import plain_points
from bilevel_core._running.progress import Progress, Stage
from bilevel_core._running.result import Basis
from bilevel_core._running.risks import has_big_ms, is_risky
from bilevel_core._solving.reporter import Reporter
from bilevel_core._solving.stops import TROUBLE, is_limit, is_trouble

_TINY, _SMALL, _MODERATE = 30, 1500, 20_000
"""Up to so many terms, a second opinion is cheap, may be rational, and may use another method."""
_RATIONAL_SECONDS, _LEAST_SECONDS, _SHARE_OF_FIRST = 2.0, 1.0, 0.15
"""What a second opinion may take, unless it is always wanted."""
_SECONDS_FOR_A_POINT = 3.0

_Ask = Callable[[], object]


@dataclass(eq=False)
class Inquiry:
    """`context` is the run's. The searches end at `deadline`, and `reporter` takes their figures.

    Among `rivals`, which check each other, only risky numbers call for a second opinion.
    """

    problem: Problem
    basis: Basis
    context: Context
    registry: Registry
    deadline: float
    progress: Progress
    reporter: Reporter
    rivals: bool = False
    opinions: list[Opinion] = field(default_factory=list)
    seconds: float = 0.0
    _stage: Stage = Stage.SEARCHING

    def run(self, chain: Chain) -> Weighed:
        deadline = self._probe_rationally() if self._wants_rational_probe(chain) else self.deadline
        searching = replace(self.context, deadline=deadline, _contests=True)
        first = self._ask(self.problem, chain, searching)
        probes = self.opinions[:-1]
        # A named method gets its own retries before a probe's answer counts.
        self.opinions = [first] if self._is_named else [first, *probes]
        with contextlib.suppress(KeyboardInterrupt):
            self._stage = Stage.RETRYING
            self._ask_until(self._retries(), lambda found: bool(found.agreeing) or self._is_exact)
            if self._is_named and probes:
                self._admit(probes)
            if self._wants_confirming():
                self._stage = Stage.CONFIRMING
                self._ask_until(self._second_opinions(), self._is_settled)
            self._fall_back_on_a_plain_point()
        return self._weighed()

    @property
    def _is_named(self) -> bool:
        return self.context.options.method != "auto"

    def _probe_rationally(self) -> float:
        """A solver may stall on risky numbers, and leave no time to question its bound.

        Returns the deadline for the method's own search, which a proof here brings forward.
        """
        with contextlib.suppress(NotApplicable):
            self._rationally(self._plain, "auto", (self.deadline - time.monotonic()) / 3)
        if self._interrupted:
            return time.monotonic()
        if not self._is_named and self._is_exact and self._weighed().agreeing:
            return min(self.deadline, time.monotonic() + _LEAST_SECONDS)
        return self.deadline

    def _admit(self, probes: list[Opinion]) -> None:
        """A named method that a limit stopped keeps its own point, unless a probe refutes it."""
        self.opinions += probes
        if is_limit(self.opinions[0].solution.stopped) and not self._weighed().wrong:
            self.opinions.pop()

    def _fall_back_on_a_plain_point(self) -> None:
        """Even after the time limit. Rivals are compared by what they find themselves."""
        verdict, first = self._weighed().verdict, self.opinions[0]
        spared = self.rivals or self._interrupted or first.not_monotone or self.basis == "guarantee"
        named = self._is_named and not is_limit(first.solution.stopped)
        if verdict.status != "unknown" or spared or named:
            return
        self.progress.enter(Stage.FALLING_BACK)
        seconds = max(self.context.remaining, _SECONDS_FOR_A_POINT)
        context = replace(self._fresh(0.0), deadline=time.monotonic() + min(seconds, 60.0))
        best, enough = first, time.monotonic() + min(self.seconds, _SECONDS_FOR_A_POINT) / 6
        for solution in plain_points(self._plain, context):
            found = opinion_of(self._plain, first.chain, self.basis, solution, context, [])
            best = better(best, found)
            if not isinstance(best.checked, str) and time.monotonic() > enough:
                break
        if not isinstance(best.checked, str):
            self.opinions[0] = replace(first, checked=best.checked)
            self.context.note("the search found no point that holds, so a plain one was taken")

    def _wants_rational_probe(self, chain: Chain) -> bool:
        options, problem = self.context.options, self.problem
        free = not self._is_named and not options.solver_options
        timed = self._is_named and options.time_limit is not None and not self.rivals
        small = problem.evaluator is None and self._size(self._plain) <= _SMALL
        exact = chain.preserves <= {Preserves.EXACT, Preserves.SAMPLE}
        wanted = (free or timed) and options.second_opinion != "off"
        return wanted and small and exact and self._has_risky_data

    def _rationally(self, problem: Problem, method: str, seconds: float = np.inf) -> None:
        if self._size(problem) <= _SMALL and not any(one.rational for one in self.opinions):
            context = self._fresh(min(seconds, _RATIONAL_SECONDS), method)
            self._ask(problem, None, replace(context, rational=True))

    def _ask_until(self, asks: Iterator[_Ask], enough: Callable[[Weighed], bool]) -> None:
        while True:
            found = self._weighed()
            self.progress.correct(found.verdict.objective, found.verdict.bound)
            if enough(found) or time.monotonic() >= self.deadline or self._interrupted:
                return
            if (ask := next(asks, None)) is None:
                return
            with contextlib.suppress(NotApplicable):
                ask()

    def _weighed(self) -> Weighed:
        options = self.context.options
        return weighed(
            self.problem, self.opinions, options.gap, self.registry.method(options.method)
        )

    @property
    def _interrupted(self) -> bool:
        return any(one.solution.stopped == "interrupted" for one in self.opinions)

    @property
    def _is_exact(self) -> bool:
        return any(one.is_exact for one in self.opinions)

    @functools.cached_property
    def _risky(self) -> bool:
        chain = self.opinions[0].chain
        leaks = chain.algorithm is None and has_big_ms(chain.problem)
        return leaks or self._has_risky_data

    @functools.cached_property
    def _has_risky_data(self) -> bool:
        return is_risky(self.problem, self.context)

    @functools.cached_property
    def _plain(self) -> Problem:
        """Without the model's declarations, if it is small enough to do without them."""
        plain = without_declarations(self.problem)
        small = self._size(plain) <= (_SMALL if self.problem.evaluator is None else 2 * _TINY)
        always = self.context.options.second_opinion == "always"
        return plain if small or always else without_declared_bounds(self.problem)

    def _size(self, problem: Problem) -> int:
        count = 1
        if problem.uncertainty is not None and why_not_monotone(problem) is not None:
            count = len(problem.scenarios or ()) or self.context.options.samples
        terms = len(problem.rows.terms) + len(problem.objective) + len(problem.followers.objective)
        return count * (terms + (len(problem.functions.arguments) if problem.functions else 0))

    def _retries(self) -> Iterator[_Ask]:
        """By the method that was asked for, where arithmetic may be all that stands in the way."""
        first, problem, method = self.opinions[0], self.problem, self.context.options.method
        stopped, chain = first.solution.stopped, first.chain
        failed = is_trouble(stopped)
        if (
            first.not_monotone
            or is_limit(first.solution.stopped)
            or Preserves.GUARANTEE in chain.preserves
        ):
            return
        leaked = not stopped and first.solution.values is not None
        leaked &= Preserves.RELAXATION not in chain.preserves
        leaked &= isinstance(first.checked, str) or not chain.caveats
        if leaked:
            strict = replace(self._fresh(np.inf), options=self.context.options, strict=True)
            yield lambda: self._ask(problem, chain, strict)
        if failed or leaked or self._risky:
            yield lambda: self._rationally(problem, method)
        if failed or leaked:
            yield from self._in_other_ways(problem, method, np.inf if failed else self._patience)

    def _wants_confirming(self) -> bool:
        """A bound that leaves a gap is a claim too, unless a limit ended the search."""
        mode, found = self.context.options.second_opinion, self._weighed()
        if self.basis == "guarantee" or mode == "off" or self.opinions[0].not_monotone:
            return False
        if mode == "auto" and self._plain.evaluator is not None and found.lead.assumptions:
            return False  # a model has its own method because the generic ones are far slower
        if not found.agreeing:
            bounded = found.verdict.bound > -np.inf and not is_limit(found.lead.solution.stopped)
            return bool(found.wrong) or (bounded and (mode == "always" or self._risky))
        cheap = self._size(self.problem) <= _TINY or found.verdict.status != "optimal"
        plain = (cheap or bool(found.lead.assumptions)) and not self.rivals
        return mode == "always" or plain or bool(found.wrong) or self._risky

    def _second_opinions(self) -> Iterator[_Ask]:
        """By any method. One search for a better point is enough, unless a proof has failed."""
        always = self.context.options.second_opinion == "always"
        yield lambda: self._rationally(self._plain, "auto")
        for ask in self._in_other_ways(self._plain, "auto", np.inf if always else self._patience):
            asked = len(self.opinions)
            yield ask
            if len(self.opinions) > asked and not (always or self._weighed().wrong):
                return

    def _is_settled(self, found: Weighed) -> bool:
        return found.confirmed or self._is_exact

    @property
    def _patience(self) -> float:
        return max(_LEAST_SECONDS, _SHARE_OF_FIRST * self.seconds)

    def _in_other_ways(self, problem: Problem, method: str, seconds: float) -> Iterator[_Ask]:
        """Without presolve: other methods, another solver, then tight tolerances."""
        first = self.opinions[0]
        solver = frozenset([first.solver or ""])

        def methods_so_far() -> frozenset[str]:
            chains = (one.chain for one in self.opinions if not one.rational)
            return frozenset(chain.name.rpartition("+")[2] for chain in chains)

        def ask(avoided: frozenset[str], strict: bool = False) -> Opinion:
            context = self._fresh(seconds, method)
            return self._ask(
                problem, None, replace(context, strict=strict, _avoided=avoided, _presolve=False)
            )

        if (
            method == "auto"
            and first.chain.steps
            and (seconds == np.inf or self._is_moderate(problem))
        ):
            yield lambda: ask(solver | methods_so_far())
            yield lambda: ask(methods_so_far())
        if first.solver is not None:
            yield lambda: ask(solver)
            yield lambda: ask(frozenset(), strict=True)

    def _is_moderate(self, problem: Problem) -> bool:
        """Another method may draw a sample, and a curved follower's every reply takes long."""
        drawn = problem.uncertainty is not None and problem.scenarios is None
        return self._size(problem) <= _MODERATE and not (drawn and is_nonlinear(problem))

    def _fresh(self, seconds: float, method: str = "auto") -> Context:
        """On the open solvers, at the run's gap."""
        aside = replace(self.context, deadline=self.deadline).aside(seconds)
        options = aside.options.model_copy(
            update={"gap": self.context.options.gap, "method": method}
        )
        return replace(aside, options=options, _record=self.context._record.sharing([]))

    def _ask(self, problem: Problem, chain: Chain | None, context: Context) -> Opinion:
        self.progress.enter(self._stage)
        begun = self.progress.seconds
        try:
            searching = replace(context, _reporter=self.reporter)
            chain = chain or self.registry.plan(problem, searching)
            if declares_bounds(problem):
                context._record.assumptions.append(MULTIPLIER_BOUNDS)
            try:
                chain, solution = self.registry.run(chain, searching)
            except SolverError as error:
                solution = Solution(stopped=f"{TROUBLE}: {error}")
        finally:
            self.seconds += self.progress.seconds - begun
            self.progress.enter(Stage.CHECKING)
        checking = replace(context, deadline=self.context.deadline)
        self.opinions.append(
            opinion_of(problem, chain, self.basis, solution, checking, self.opinions)
        )
        return self.opinions[-1]
