"""Asking again: after a solver's failure, and before a proof on risky numbers is believed."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_core._errors import NotApplicable, SolverError
from bilevel_core._form.monotonicity import why_not_monotone
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.chain import Chain
from bilevel_core._planning.context import Context, Record
from bilevel_core._planning.registry import Registry
from bilevel_core._planning.steps import Preserves
from bilevel_core._running.declarations import (
    MULTIPLIER_BOUNDS,
    declares_bounds,
    without_declarations,
    without_declared_bounds,
)
from bilevel_core._running.opinions import PROVEN, Opinion, Weighed, opinion_of, weighed
from bilevel_core._running.result import Basis
from bilevel_core._running.risks import has_big_ms, is_risky
from bilevel_core._solving.retries import STOPS, TROUBLE, is_trouble

_TINY, _SMALL, _MODERATE = 30, 1500, 20_000
"""In terms, all scenarios': a second opinion is cheap, may be rational, may use another method."""
_LEAST_SECONDS, _SHARE_OF_FIRST = 2.0, 0.5
"""What a second opinion may take, unless it is always wanted."""


@dataclass(eq=False)
class Inquiry:
    """`context` is the run's. The searches end at `deadline`, and `on_search` is told of each."""

    problem: Problem
    basis: Basis
    context: Context
    registry: Registry
    deadline: float
    on_search: Callable[[bool], None]
    opinions: list[Opinion] = field(default_factory=list)
    seconds: float = 0.0

    def run(self, chain: Chain) -> Weighed:
        first = self._ask(self.problem, chain, replace(self.context, deadline=self.deadline))
        found = self._weighed()
        with contextlib.suppress(KeyboardInterrupt):
            for ask in self._further(first) if self._wants_more(found, first) else ():
                if time.monotonic() >= self.deadline:
                    break
                try:
                    latest = ask()
                except NotApplicable:
                    continue
                found = self._weighed()
                if latest.solution.stopped == "interrupted" or self._suffices(found, latest):
                    break
        return found

    def _weighed(self) -> Weighed:
        return weighed(self.problem, self.opinions, self.context.options.gap)

    @functools.cached_property
    def _risky(self) -> bool:
        chain = self.opinions[0].chain
        leaks = chain.algorithm is None and has_big_ms(chain.problem.rows.terms)
        return leaks or is_risky(self.problem, self.context)

    def _size(self, problem: Problem) -> int:
        count = 1
        if problem.uncertainty is not None and why_not_monotone(problem) is not None:
            count = len(problem.scenarios or ()) or self.context.options.samples
        terms = len(problem.rows.terms) + len(problem.objective) + len(problem.followers.objective)
        return count * terms

    def _wants_more(self, found: Weighed, first: Opinion) -> bool:
        if found.verdict.status in PROVEN:
            return self._wants_confirming(found)
        stopped, chain = first.solution.stopped, first.chain
        if is_trouble(stopped):
            return True
        if first.not_monotone or (
            {Preserves.GUARANTEE, Preserves.RESTRICTION} & chain.preserves and found.verdict.checked
        ):
            return False
        if stopped:
            return stopped not in STOPS and "limit" not in stopped and self._risky
        return Preserves.GUARANTEE not in chain.preserves and (
            self._risky or self._worth_a_retry(first)
        )

    def _worth_a_retry(self, first: Opinion) -> bool:
        """Whether a solver's tolerances may be all that stands in the way."""
        if first.solution.stopped:
            return is_trouble(first.solution.stopped)
        if first.solution.values is None or Preserves.RELAXATION in first.chain.preserves:
            return False
        return isinstance(first.checked, str) or not first.chain.caveats

    def _wants_confirming(self, found: Weighed) -> bool:
        mode, problem = self.context.options.second_opinion, self.problem
        if self.basis == "guarantee" or mode != "auto":
            return self.basis != "guarantee" and mode == "always"
        if problem.evaluator is not None and found.lead.assumptions:
            return False  # a model has its own method because the generic ones are far slower
        if found.verdict.status != "optimal" or found.lead.assumptions:
            return True
        return self._size(problem) <= _TINY or self._risky

    def _suffices(self, found: Weighed, latest: Opinion) -> bool:
        if latest.rational:
            return found.lead is latest and (found.confirmed or not latest.solution.stopped)
        if found.verdict.status not in PROVEN:
            return False
        retried = len(found.agreeing) == 1 and found.lead is latest
        patient = self.context.options.second_opinion == "always"
        return not self._wants_confirming(found) or found.confirmed or not (retried or patient)

    def _further(self, first: Opinion) -> Iterator[Callable[[], Opinion]]:
        """Tight tolerances, then rational arithmetic, another method, and another solver."""
        problem, context = self.problem, self.context
        failed = self._weighed().verdict.status not in PROVEN
        plain = without_declarations(problem)
        if context.options.second_opinion != "always" and (
            self._size(plain) > _SMALL or problem.evaluator is not None
        ):
            plain = without_declared_bounds(problem)
        if self.basis == "guarantee":
            return
        again = functools.partial(self._ask, problem, first.chain)
        if failed and self._worth_a_retry(first) and not is_trouble(first.solution.stopped):
            yield lambda: again(replace(self._fresh(np.inf), options=context.options, strict=True))
        if self._size(plain) <= _SMALL:
            yield lambda: self._ask(
                plain, None, replace(self._fresh(_LEAST_SECONDS), rational=True)
            )
        if failed and not self._worth_a_retry(first) and not self._weighed().wrong:
            return
        patient = context.options.second_opinion == "always" or is_trouble(first.solution.stopped)
        seconds = np.inf if patient else max(_LEAST_SECONDS, _SHARE_OF_FIRST * self.seconds)
        solvers = frozenset([first.solver or ""])
        if patient or self._size(plain) <= _MODERATE:
            method = [step.name for step in first.chain.steps if not step.implied][-1:]
            shunned = solvers.union(method)
            yield lambda: self._ask(
                plain, None, replace(self._fresh(seconds), _shunned=shunned, _presolve=False)
            )
        if first.solver is not None and first.chain.steps:
            yield lambda: again(replace(self._fresh(seconds), _shunned=solvers, _presolve=False))
        if self._weighed().wrong or not first.chain.steps:
            yield lambda: self._ask(
                plain, None, replace(self._fresh(seconds), _presolve=False, strict=True)
            )

    def _fresh(self, seconds: float) -> Context:
        """On the open solvers, at the run's gap."""
        aside = replace(self.context, deadline=self.deadline).aside(seconds)
        options = aside.options.model_copy(update={"gap": self.context.options.gap})
        return replace(aside, options=options, _record=Record(reported=np.inf))

    def _ask(self, problem: Problem, chain: Chain | None, context: Context) -> Opinion:
        self.on_search(True)
        begun = time.monotonic()
        try:
            chain = chain or self.registry.plan(problem, context)
            if declares_bounds(problem):
                context._record.assumptions.append(MULTIPLIER_BOUNDS)
            try:
                solution = chain.solve(context)
            except SolverError as error:
                solution = Solution(stopped=f"{TROUBLE}: {error}")
        finally:
            self.seconds += time.monotonic() - begun
            self.on_search(False)
        checking = replace(context, deadline=self.context.deadline)
        self.opinions.append(opinion_of(problem, chain, self.basis, solution, checking))
        return self.opinions[-1]
