"""The search itself: rounds of boxes, with heuristics between them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Context, Floats, Problem, Solution, best_recourse, tolerances
from bilevel_plugins.shared.scenario_search.derived import Derived
from bilevel_plugins.shared.scenario_search.explorers import (
    Visitor,
    explorer_for,
    first_stage_of,
    has_own_stage,
)
from bilevel_plugins.shared.scenario_search.finishing import SOME_SCENARIOS, finished
from bilevel_plugins.shared.scenario_search.first_stage import RESOLUTION, Box
from bilevel_plugins.shared.scenario_search.heuristics import Heuristics
from bilevel_plugins.shared.scenario_search.lazy import Lazy
from bilevel_plugins.shared.scenario_search.nodes import Node, Task, Visit
from bilevel_plugins.shared.scenario_search.solved import Solved
from bilevel_plugins.shared.scenario_search.values import Candidate
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.search.best_first import BestFirst
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import Ending, check_time

_LARGEST_ROUND = 64
_FIRST_PAUSE, _PAUSES_APART = 64, 4
"""In nodes, so that the rounds and the pauses do not depend on `threads`."""
_FINISH_FROM, _FINISH_TIED_FROM, _STALL_FROM = 256, 8, 4096
_DEEP = 6
_MOST_SECONDS_AT_ROOT = 30.0
_MOST_HINTED = 50_000_000
_MOST_CONFIRMED = 3
_COARSE = 1e-3


def search(
    problem: Problem, context: Context, start: Floats | None = None, bound: float = -np.inf
) -> Solution:
    """`start` is a good first stage, which need not be feasible, and `bound` a proven one."""
    space = first_stage_of(problem)
    root = space.tightened(space.declared)
    if root is None:
        return Solution(bound=np.inf)
    tree = _Tree(problem, root, context)
    queue, queue.floor = tree.queue, bound
    with Ending() as ending:
        tree.run(start)
    few = len(scenarios_of(problem)) <= SOME_SCENARIOS
    if ending.reason == "time limit" and few and not has_own_stage(problem):
        # No time is left for a second attempt, and a check of so few scenarios is cheap.
        tree.heuristics.retreat()
    end = queue.solution(ending.reason or _why_open(problem, root, queue.bound))
    found = _with_plans(problem, tree.heuristics.best, context)
    return replace(found, bound=end.bound, stopped=end.stopped, nodes=end.nodes)


def _with_plans(problem: Problem, best: Candidate, context: Context) -> Solution:
    solution, plans = best.solution, best.solution.recourse
    if solution.values is not None and plans is None:
        data, unhurried = scenarios_of(problem).values, replace(context, deadline=np.inf)
        generic = replace(problem, evaluator=None)
        plans = best_recourse(generic, solution.values, data, unhurried.aside()).plans
    varying = min(abs(best.objective), abs(best.objective - problem.objective.constant[0]))
    settled = bool(best.objective - best.bound <= tolerances.SAME_LOSS * varying)
    return replace(solution, recourse=plans, best_plans=settled)


def _why_open(problem: Problem, root: Box, bound: float) -> str:
    if bound > -np.inf:
        return "no smaller box has a higher bound"
    columns = problem.columns
    names = columns.names[first_stage_of(problem).first][np.isinf(root.radius)]
    if not len(names):
        endless = np.isinf(columns.upper - columns.lower) & columns.recourse & ~columns.hidden
        used = np.append(problem.objective.first, problem.objective.second)
        names = columns.names[np.intersect1d(np.flatnonzero(endless), used)]
    listed = ", ".join(f"'{name}'" for name in names[:3]) + " and others" * (len(names) > 3)
    return "the loss may be unbounded" + f"; give bounds to {listed}" * bool(listed)


def _unit(problem: Problem) -> float:
    """The loss's typical coefficient, or less where its variables or its data are all small."""
    loss, columns = problem.objective, problem.columns
    reach = np.maximum(np.abs(columns.lower), np.abs(columns.upper)).clip(max=1)
    factors = np.abs(problem.factors(scenarios_of(problem).values)).max(axis=0)
    return float(min(loss.scale[0], loss.magnitude(reach, factors)[0] or np.inf))


class _Tree:
    def __init__(self, problem: Problem, root: Box, context: Context) -> None:
        self._problem, self._context, self._space = problem, context, first_stage_of(problem)
        self._explorer, self._started = explorer_for(problem, root), time.monotonic()
        self._best = Incumbent(context.options.gap, _unit(problem), problem.objective.constant[0])
        self.queue: BestFirst[Node] = BestFirst(self._best)
        if isinstance(self._explorer, Lazy):
            root = Box(*self._explorer.stage.narrowed(*root))
            # One second stage can take minutes, which must not pass in silence.
            self._explorer.on_pause = lambda: self.queue.report(context)
        self._root, self._continuous = root, self._space.linked & ~self._space.integer
        self.heuristics = Heuristics(
            problem, self._space, self._explorer, root, self.queue, context
        )
        self._resolution, self._last_node, self._gap_at_pause = RESOLUTION, np.inf, np.inf
        # Where a constraint ties the plans together, the boxes' bounds may never meet it.
        tied = problem.chances and len(scenarios_of(problem)) <= SOME_SCENARIOS
        self._finish_from = _FINISH_TIED_FROM if tied else _FINISH_FROM
        self.queue.add(-np.inf, Node(root, -np.inf, 0, None))

    def run(self, start: Floats | None) -> None:
        queue, heuristics, pause = self.queue, self.heuristics, min(_FIRST_PAUSE, self._finish_from)
        with self._context.workers(Visitor(self._problem, self._explorer)) as visited:
            if start is not None:
                heuristics.try_around(start)
            if isinstance(self._explorer, Solved) and self._explorer.lists_later:
                # The scenarios' own optima often agree, and then nothing is left to search.
                heuristics.try_plainly()
                for visit in self._round(visited):
                    for found in visit.found:
                        heuristics.search_from(found.point)
            if not queue.finished:
                heuristics.begin()
            few = len(scenarios_of(self._problem)) <= SOME_SCENARIOS
            wide = self._root.is_bounded and not self._space.has_few_points(self._root)
            if queue.bound == -np.inf and few and wide:
                # As with unbounded shadow prices, which a MILP's optimality conditions cancel.
                seconds = min(_MOST_SECONDS_AT_ROOT, 0.8 * self._context.remaining)
                queue.floor = self._finished(self._root, seconds)
            while not queue.finished and queue.nodes < self._last_node:
                check_time(self._context)
                self._round(visited)
                if queue.nodes >= pause and not queue.finished:
                    self._pause()
                    pause = _PAUSES_APART * queue.nodes
        if queue.bound < self._best.cutoff:
            queue.floor = max(queue.floor, self._finished(self._root))
        heuristics.round()
        if self._context.strict:
            heuristics.retreat()

    def _round(self, visited: Callable[[Sequence[Task]], list[Visit]]) -> list[Visit]:
        queue = self.queue
        cutoff, first = self._best.cutoff, queue.nodes
        nodes = [entry.node for entry in queue.take(min(_LARGEST_ROUND, 1 + len(queue) // 4))]
        tasks = [
            Task(node, serial, cutoff, self._best.objective, self._resolution)
            for serial, node in enumerate(nodes, start=first)
        ]
        visits = visited(tasks)
        for visit in visits:
            for found in visit.found:
                self.heuristics.offer(found)
        for node, visit in zip(nodes, visits, strict=True):
            self._branch(node, visit)
        queue.done(self._context)
        guesses = sorted((g for visit in visits for g in visit.guesses), key=lambda guess: guess[0])
        for estimate, point in guesses[:_MOST_CONFIRMED]:
            # A gain that is small beside the gap is not worth its confirmation.
            if estimate < 0.98 * self._best.objective + 0.02 * self._best.cutoff:
                self.heuristics.confirm(point)
        return visits

    def _branch(self, node: Node, visit: Visit) -> None:
        queue, bound = self.queue, max(node.bound, visit.bound)
        if visit.children and bound < self._best.cutoff:
            queue.close(visit.closed)
            hint = visit.hint if len(queue) * self._explorer.hint_size < _MOST_HINTED else node.hint
            for box in visit.children:
                queue.add(bound, Node(box, bound, node.depth + 1, hint))
            return
        queue.close(bound)
        too_small = (node.box.lower < node.box.upper)[self._continuous].any()
        if bound < self._best.cutoff and too_small and self._last_node == np.inf:
            # The proof is lost, so what is left is to look a while longer for a better decision.
            self._last_node = 2 * queue.nodes + 200
            if self._best.objective - bound > _COARSE * abs(bound):
                self._resolution = _COARSE

    def _pause(self) -> None:
        queue = self.queue
        self.heuristics.improve(queue.nodes)
        if queue.nodes >= self._finish_from and (boxes := [node.box for node in queue.open]):
            queue.prune_all(self._finished(Box(np.min(boxes, axis=0)[0], np.max(boxes, axis=0)[1])))
        before, self._gap_at_pause = self._gap_at_pause, self._best.objective - queue.bound
        if not self._gap_at_pause < 0.9 * before and self._would_never_end():
            self._last_node = queue.nodes

    def _would_never_end(self) -> bool:
        """Where only a set without interior keeps the bound low, small boxes multiply for ever."""
        queue, columns = self.queue, (self._root.lower < self._root.upper)[self._continuous].sum()
        if self._context.deadline < np.inf or queue.nodes < _STALL_FROM or queue.finished:
            return False
        return bool(0 < _DEEP * columns <= np.median([node.depth for node in queue.open]))

    def _finished(self, box: Box, seconds: float = 2.0) -> float:
        """A solver's bound on the box. Its decision is tried."""
        if not isinstance(self._explorer, Derived):
            return -np.inf
        best = self._best.objective
        hurried = self._context.aside(max(seconds, time.monotonic() - self._started))
        found = finished(self._problem, self._space, box, hurried)
        if found.values is not None:
            self.heuristics.try_around(found.values)
        return min(found.bound, best)
