"""The heuristics that find a good decision early."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Context, Discrete, Floats, Problem, checked, tolerances
from bilevel_plugins.shared.scenario_search.derived import Derived
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.lazy import Lazy
from bilevel_plugins.shared.scenario_search.local import LocalSearch
from bilevel_plugins.shared.scenario_search.nodes import Explorer, Node
from bilevel_plugins.shared.scenario_search.solved import Solved
from bilevel_plugins.shared.scenario_search.starts import (
    around,
    plain_starts,
    retreats,
    scenario_starts,
)
from bilevel_plugins.shared.scenario_search.values import Candidate, nothing_at
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.search.best_first import BestFirst

_FEW_COLUMNS = 6
_ROUGH_SCENARIOS = 60
_TRIES_PER_COLUMN = 10
_RETREAT, _SAME = 0.01, tolerances.SAME_LOSS
_SHARE_OF_TIME = 0.5
"""Of what is left of a time limit, for a local search before the first box."""


class Heuristics:
    """`best` is the incumbent's decision, until it is rounded or retreats."""

    def __init__(
        self,
        problem: Problem,
        space: FirstStage,
        explorer: Explorer,
        root: Box,
        queue: BestFirst[Node],
        context: Context,
    ) -> None:
        self._problem, self._space, self._explorer = problem, space, explorer
        self._root, self._box, self._queue, self._context = (
            root,
            space.bounded(root),
            queue,
            context,
        )
        self._local = LocalSearch(explorer, space, root, context)
        self._columns = int((space.linked & (root.lower < root.upper)).sum())
        self.best = nothing_at(np.full(len(root.lower), np.nan))

    def offer(self, found: Candidate) -> None:
        if self._queue.incumbent.offer(replace(found.solution, objective=found.objective)):
            self.best = found

    def confirm(self, point: Floats) -> None:
        self.offer(self._explorer.candidate(point, self.best.objective, self._context))

    def try_around(self, values: Floats) -> None:
        """From a solver's values for all the columns."""
        point = values[self._space.first]
        self._try(around(point, self._box, self._space.integer, self._context))

    def try_plainly(self) -> None:
        self._try(plain_starts(self._box)[:1])

    def search_from(self, point: Floats) -> None:
        """A few moves from a decision that need not be the best, until the gap closes."""
        local = LocalSearch(self._explorer, self._space, self._root, self._context)
        for _ in range(_TRIES_PER_COLUMN // 3):
            if not self._queue.finished and (local.objective < np.inf or local.offer(point)):
                local.run(2 * self._columns + 2)
                self.offer(local.confirmed())

    def begin(self) -> None:
        explorer, space, box, context = self._explorer, self._space, self._box, self._context
        if isinstance(explorer, Lazy):
            self._raise_floor(explorer.first_look(box).bound)
            # There is always a decision to return, so the first does not heed the deadline.
            unhurried = replace(context, deadline=np.inf)
            aims = explorer.stage.starts(*box) or [box.centre]
            points = [space.nearest(aim, box, unhurried) for aim in aims]
            feasible = [point for point in points if point is not None]
            if feasible:
                self.offer(explorer.candidate(feasible[0], self.best.objective, unhurried))
            for point in feasible[1:]:
                self._offer_all(explorer.polished(point, self.best.objective, None, context))
        elif isinstance(explorer, Derived) and self._columns:
            self.try_plainly()
            self._raise_floor(explorer.survey((box,), box, context).bound)
            if space.has_few_points(box):
                return
            if explorer.is_complete(box) and self._columns <= _FEW_COLUMNS:
                self._try(plain_starts(box))
                return
            # The tree will take long to come upon a good decision by itself.
            self._try(self._rough_optima())
            with contextlib.suppress(TimeoutError):
                self._local.context = context.aside(_SHARE_OF_TIME * context.remaining)
                self._improve(lambda: self._local.run(3 * self._columns))
            self._local.context = context

    def improve(self, nodes: int) -> None:
        """A local search, the longer the more nodes there have been."""
        explorer, context = self._explorer, self._context
        if self.best.objective == np.inf:
            if isinstance(explorer, Derived):
                self._try(scenario_starts(self._problem, self._space, self._box, context))
        elif isinstance(explorer, Lazy):
            self._offer_all(explorer.searched_from(self.best, context))
        else:
            # Under a limit, the boxes with the best bounds may hold no feasible decision.
            astray = self._columns > _FEW_COLUMNS or bool(self._problem.chances)
            tries = _TRIES_PER_COLUMN * self._columns + nodes * astray
            self._improve(lambda: self._local.run(tries))

    def round(self) -> None:
        if isinstance(self._explorer, Derived) and self.best.objective < np.inf:
            objective, constant = self.best.objective, self._problem.objective.constant[0]
            varying = min(abs(objective), abs(objective - constant))
            limit = np.nextafter(objective + tolerances.NO_GAP / 4 * varying, np.inf)
            self._local.move_to(self.best)
            self._local.round(limit)
            if (rounded := self._local.confirmed()).objective < limit:
                self.best = rounded

    def retreat(self) -> None:
        """To a decision a little further from its ties, if the check cannot tell them apart."""
        best, space, context = self.best, self._space, self._context
        if best.objective == np.inf or self._is_upheld(best):
            return
        for aim in retreats(best.point, self._box, space.integer):
            if (point := space.nearest(aim, self._root, context)) is not None:
                found = self._explorer.candidate(point, np.inf, context)
                near = found.objective <= best.objective + _RETREAT * abs(best.objective)
                if near and self._is_upheld(found):
                    self.best = found
                    return

    def _is_upheld(self, found: Candidate) -> bool:
        seen = checked(self._problem, found.solution, self._context)
        room = _SAME * (1 + abs(found.objective))
        return seen is not None and seen.objective <= found.objective + room

    def _raise_floor(self, bound: float) -> None:
        """With a bound on the box, which may be only a part of the root."""
        if self._root.is_bounded:
            self._queue.floor = max(self._queue.floor, bound)

    def _offer_all(self, candidates: Iterable[Candidate]) -> None:
        for found in candidates:
            self.offer(found)

    def _rough_optima(self) -> list[Floats]:
        """Where a local search on a few scenarios ends, from the optima of single ones."""
        problem, space, scenarios = self._problem, self._space, scenarios_of(self._problem)
        context = self._context.aside(_SHARE_OF_TIME * self._context.remaining)
        if len(scenarios) > _ROUGH_SCENARIOS:
            evenly = (np.arange(_ROUGH_SCENARIOS)[:, None] + 0.5) / _ROUGH_SCENARIOS
            problem = problem.following(Discrete.equally_likely(scenarios.transform(evenly)))
        rough, searches = Derived(problem, space, self._root), []
        solved = scenario_starts(self._problem, space, self._box, context)
        with contextlib.suppress(TimeoutError):
            # Where each decision takes a solver, there may be time for the best starts only.
            kinds = [plain_starts(self._box), solved]
            for aims in kinds[:: -1 if isinstance(self._explorer, Solved) else 1]:
                searches.append(local := LocalSearch(rough, space, self._root, context))
                for aim in aims:
                    local.offer(aim)
            searches.sort(key=lambda local: local.objective)
            # Whole moves soon end in a local optimum, so there is time for a second search.
            for local in searches[: 1 + space.integer[space.linked].all()]:
                local.run(4 * _TRIES_PER_COLUMN * self._columns)
        return [local.point for local in searches if local.objective < np.inf]

    def _try(self, aims: Iterable[Floats]) -> None:
        self._improve(lambda: [self._local.offer(aim) for aim in aims])

    def _improve(self, work: Callable[[], object]) -> None:
        """Lets the local search work from the best decision, and confirms where it ends."""
        local = self._local
        local.move_to(self.best)
        try:
            work()
        finally:
            if local.objective < np.inf:
                self.offer(local.confirmed())
