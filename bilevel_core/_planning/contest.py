"""`auto` when its first choice for the followers does not end quickly."""

import functools
import logging
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bilevel_core._errors import NotApplicable, SolverError
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._parallel.race import racing
from bilevel_core._planning.chain import Chain
from bilevel_core._planning.context import Context
from bilevel_core._planning.steps import Algorithm, Place, Preserves, Step, shown_to
from bilevel_core._solving.reporter import Report, Reporter
from bilevel_core._solving.stops import TROUBLE
from bilevel_core._tolerances import INSIDE_GAP, NO_GAP

explanation_log = logging.getLogger("bilevel.explain")

_CONTESTED = ("semantics", "follower")
_FIRST_TURN, _PROBE = 3.0, 1.2
_LONG_LIMIT = 24.0
"""Under a shorter time limit, the turns shrink with it."""
_GROWTH = 4.0
_HEURISTIC_TURN, _HEURISTIC_SHARE = 9.0, 0.7
"""The most that a heuristic gets, in probes and of the time that is left."""
_SMALL_GAP = 0.02
_CLEARLY_BETTER, _NEAR = 0.9, 1.5
"""Ratios of two methods' gaps."""
_SECONDS_TO_REPORT = 1.0


def solved(chain: Chain, context: Context, steps: list[Step]) -> tuple[Chain, Solution]:
    """The chain that gave the bound, and the best that any found."""
    if (start := _contested(chain, context)) is None:
        return chain, chain.solve(context)
    fork, lead, problem = start
    contest = _Contest(problem, _Contender(lead, replace(chain, links=chain.links[fork:])), steps)
    head = Chain(problem, chain.links[:fork])
    # A search that goes on must meet the same problem, so no step before the fork is taken again.
    taken = frozenset(step.name for step in head.steps)
    solution = head.solve(replace(context, _avoided=context._avoided | taken), contest.run)
    tail = contest.winner
    return replace(tail, links=head.links + tail.links), solution


def _contested(chain: Chain, context: Context) -> tuple[int, Step, Problem] | None:
    """Where other methods may fork off the chain, the step that they rival, and its problem."""
    # A solver's own options, such as a limit, are meant for one run of it.
    if not context._contests or context.options.solver_options:
        return None
    named = context._registry.method(context.options.method)
    for fork, lead in enumerate(chain.steps):
        # A rival takes the place of the rest of the chain, which must hold no named step.
        if lead.treats not in _CONTESTED or any(step in named for step in chain.steps[fork:]):
            continue
        while fork and _serves_followers(chain.steps[fork - 1]):
            fork -= 1
        problem = chain.links[fork].before if fork < len(chain.links) else chain.problem
        if (shown := shown_to(lead, problem)) and lead.contends(shown, context):
            return fork, lead, problem
    return None


def _serves_followers(step: Step) -> bool:
    """A helper such as a change of units, which another method may do without."""
    return step.implied and step.order >= Place.FOLLOWERS


@dataclass(eq=False)
class _Contender:
    step: Step
    chain: Chain | None = None
    bound: float = -np.inf
    solver: str | None = None
    kept: dict[str, Any] = field(default_factory=dict)
    out: bool = False
    """Whether more time would be of no use to it."""

    @property
    def is_heuristic(self) -> bool:
        return isinstance(self.step, Algorithm) and self.step.preserves is Preserves.RESTRICTION


class _Contest:
    """The first choice has a turn. Then the heuristics look for a point, the other methods are
    probed with it, and the one with the best bound goes on. With time to spare, that is repeated
    with longer turns.
    """

    def __init__(self, problem: Problem, first: _Contender, steps: list[Step]) -> None:
        self._problem, self._steps, self._contenders = problem, steps, [first]
        self._best, self._nodes, self._over = Solution(), 0, False
        self._stopped: str | None = None

    @property
    def winner(self) -> Chain:
        chain = self._by_bound().chain or self._contenders[0].chain
        assert chain is not None
        return chain

    def run(self, context: Context) -> Solution:
        self._context = context
        try:
            self._hold(min(1.0, context.remaining / _LONG_LIMIT))
        except KeyboardInterrupt:
            self._stopped = "interrupted"
        context._record.solver = self._by_bound().solver
        return replace(self._best, bound=self._bound, stopped=self._stopped, nodes=self._nodes)

    def _hold(self, scale: float) -> None:
        (first,), probe = self._contenders, scale * _PROBE
        # A solver that is stopped has to start again, so it is stopped later.
        restarts = not isinstance(first.step, Algorithm)
        self._turn(first, min(1.0, 3 * scale if restarts else scale) * _FIRST_TURN)
        if self._over:
            return
        rivals = [step for step in self._steps if step is not first.step and self._enters(step)]
        self._contenders += [
            _Contender(step) for step in sorted(rivals, key=lambda step: step.order)
        ]
        self._look_for_points(probe)
        if self._is_within(first, _SMALL_GAP / 2):
            self._turn(first, 2 * scale * _FIRST_TURN)
        probed = [one for one in self._contenders[1:] if not one.is_heuristic]
        while True:
            for one in probed:
                self._turn(one, probe)
            if self._over or not (provers := self._provers()):
                return
            if (threads := self._context.options.threads) > 1 and len(provers) > 1:
                self._race(provers[:threads])
                return
            probe *= _GROWTH
            probed = self._let_the_leader_run(provers, probe)
            if not self._is_within(provers[0], _SMALL_GAP / 2):
                self._look_for_points(probe)

    def _look_for_points(self, probe: float) -> None:
        seconds = min(_HEURISTIC_TURN * probe, _HEURISTIC_SHARE * self._context.remaining)
        for one in self._contenders:
            if one.is_heuristic:
                self._turn(one, seconds)

    def _let_the_leader_run(self, provers: list[_Contender], probe: float) -> list[_Contender]:
        """Returns the others that are near enough to be probed again, if there is time for that."""
        (leader, *others), remaining = provers, self._context.remaining
        roomy = remaining > _HEURISTIC_TURN * probe
        near = [one for one in others if roomy and self._gap(one) <= _NEAR * self._gap(leader)]
        to_the_end = remaining < 2 * probe or (self._is_within(leader, _SMALL_GAP) and not near)
        self._turn(leader, np.inf if to_the_end else probe * (_GROWTH if roomy else 1))
        return near

    def _is_within(self, one: _Contender, gap: float) -> bool:
        return self._best.values is not None and self._gap(one) < gap * abs(self._best.objective)

    def _enters(self, step: Step) -> bool:
        problem, context = shown_to(step, self._problem), self._hurried(_PROBE)
        if problem is None or step.treats not in _CONTESTED or type(step).contends is Step.contends:
            return False
        if problem.semantics == "pessimistic" and "pessimistic" not in step.handles:
            return False
        try:
            return step.accepts(problem, context) is None and step.contends(problem, context)
        except (NotApplicable, SolverError):
            return False

    def _gap(self, one: _Contender) -> float:
        """Without a point, to the best bound."""
        level = self._best.objective
        level = self._bound if level == np.inf else level
        return np.inf if one.bound == -np.inf else level - one.bound

    def _provers(self) -> list[_Contender]:
        """Best first. An earlier one keeps its place unless it is clearly behind."""
        able = [one for one in self._contenders if not one.out and not one.is_heuristic]
        # Bounds that are all as far off as the objective is large say nothing.
        gaps = {one: min(self._gap(one), abs(self._best.objective) or np.inf) for one in able}
        least = min(gaps.values(), default=0.0)
        return sorted(able, key=lambda one: max(least, _CLEARLY_BETTER * gaps[one]))

    @property
    def _bound(self) -> float:
        return max(one.bound for one in self._contenders)

    def _by_bound(self) -> _Contender:
        """The first whose bound is the best but for round-off."""
        near = self._bound - NO_GAP * min(abs(self._bound), 1e300)
        return next(one for one in self._contenders if one.bound >= near)

    def _hurried(self, seconds: float) -> Context:
        deadline = min(self._context.deadline, time.monotonic() + seconds)
        return replace(self._context, deadline=deadline)

    def _turn(self, one: _Contender, seconds: float) -> None:
        if self._over or one.out:
            return
        begun, context = time.perf_counter(), replace(self._hurried(seconds), _kept=one.kept)
        context._record.solver = one.solver
        planned = one.chain if self._best.values is None else None
        chain, solution = _attempt(self._started(), one.step.name, context, planned)
        one.chain, one.solver = chain or one.chain, context._record.solver
        self._take(one, solution, time.perf_counter() - begun)

    def _started(self) -> Problem:
        values = self._best.values
        return self._problem if values is None else replace(self._problem, start=values)

    def _take(self, one: _Contender, found: Solution, seconds: float) -> None:
        context, self._nodes = self._context, self._nodes + found.nodes
        if found.unbounded or (found.values is not None and found.objective < self._best.objective):
            self._best = found
        one.bound = max(one.bound, found.bound)
        one.out = found.stopped != "time limit" and not one.is_heuristic
        objective, bound = self._best.objective, self._bound
        closed = objective - bound <= INSIDE_GAP * context.options.gap * abs(objective) < np.inf
        if closed or _settles(found) or found.unbounded:
            self._stopped, self._over = None, True
        elif found.stopped == "interrupted" or not context.remaining:
            self._stopped, self._over = found.stopped or "time limit", True
        else:
            self._stopped = found.stopped or self._stopped
        if len(self._contenders) > 1 or not self._over:
            figures = (
                f"{context._sign * figure:.10g}" if np.isfinite(figure) else "none"
                for figure in (found.objective, found.bound)
            )
            explanation_log.debug("%s, %.1f s: best %s, bound %s", one.step.name, seconds, *figures)

    def _race(self, racers: list[_Contender]) -> None:
        """A search that Python steers stays in this process, since it can be called off."""
        here = next((one for one in racers if isinstance(one.step, Algorithm)), racers[0])
        others, begun = [one for one in racers if one is not here], time.perf_counter()
        alone = self._context.options.model_copy(update={"threads": 1})
        self._context = context = replace(self._context, options=alone)
        until, sent = time.time() + context.remaining, replace(context, _subject=None)
        jobs = [
            functools.partial(_elsewhere, self._started(), one.step.name, sent, until)
            for one in others
        ]
        called_off = context._record.called_off
        with racing(
            jobs, lambda answer: _settles(answer[1]), called_off, context._reporter
        ) as answers:
            self._turn(here, np.inf)
            late = self._stopped == "time limit" and not called_off.is_set()
            waiting = 0.0 if self._over and not late else context.remaining + _SECONDS_TO_REPORT
            found = answers(waiting)
        called_off.clear()
        for index, (solver, solution) in found.items():
            if self._stopped not in (None, "interrupted") or not self._over:
                others[index].solver = solver
                self._take(others[index], solution, time.perf_counter() - begun)


def _settles(found: Solution) -> bool:
    return not found.stopped and found.bound > -np.inf


def _attempt(
    problem: Problem, method: str, context: Context, chain: Chain | None = None
) -> tuple[Chain | None, Solution]:
    """A method with a caveat may end without settling anything."""
    context = replace(context, options=context.options.model_copy(update={"method": method}))
    try:
        chain, found = context._registry.run(
            chain or context._registry.plan(problem, context), context
        )
        return chain, replace(found, stopped=found.stopped or next(iter(chain.caveats), None))
    except (NotApplicable, SolverError) as error:
        return chain, Solution(stopped=f"{TROUBLE}: {error}")


def _elsewhere(
    problem: Problem, method: str, context: Context, until: float, report: Report
) -> tuple[str | None, Solution]:
    """`until` is by the calendar's clock, which processes share."""
    deadline = time.monotonic() + until - time.time()
    context = replace(context, deadline=deadline, _reporter=Reporter(_when_changed(report)))
    solution = _attempt(problem, method, context)[1]
    return context._record.solver, solution


def _when_changed(report: Report) -> Report:
    """A message to another process costs too much to send at every node."""
    send = functools.lru_cache(1)(lambda objective, bound: report(objective, bound, 0))
    return lambda objective, bound, _: send(objective, bound)
