"""The hub's second stage, as scenario-search asks for it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel_core.plugin import Bounds, Floats, Goal, Ints, Problem, SecondStage, tolerances

from ..parameters import Hub
from ..stage.exact import with_replies
from ..stage.locomotives import Roster
from ..stage.rates import Rates
from ..stage.solver import TIE_TOLERANCE, Setting, Solver
from .box import Box, round_down
from .columns import Layout
from .fleet import best_fleet
from .splitting import Survey, diagnose
from .tariffs import descended, raised

SAFETY_MARGIN = tolerances.SAME_LOSS
"""A pessimistic optimum on continuous tariffs is not attained. A decision that the search values
leaves undercutting behind by this share of the carrier's profit."""
_EXPLAINED = 0.5
"""A diagnosis is trusted if it accounts for this share of what the bound lacks."""
_DESCENT_SCENARIOS = 24
_UNLIMITED = 2**62


class HubStage(SecondStage):
    """Raising a tariff raises revenue and only shrinks the set of feasible train plans. So on a
    box, the revenue at its top over the plans feasible at its bottom bounds each scenario's loss.
    The memo is each scenario's trains.
    """

    def __init__(self, hub: Hub, problem: Problem, demand: Floats) -> None:
        assert problem.scenarios is not None
        self._hub, self._rates, self._layout = hub, Rates.of(hub), Layout(hub, problem)
        self._demand, self._loads = demand, self._rates.trainloads(demand)
        self._solver = Solver(self._rates, problem.semantics)
        self._criterion, self._probabilities = problem.criterion, problem.scenarios.probabilities
        self._is_quantile = problem.criterion.is_quantile
        self._last: tuple[bytes, Box, Setting | None] | None = None
        self._declared = problem.columns.take(~problem.columns.recourse)
        tariffs = problem.columns.take(problem.decided & ~problem.columns.integer)
        free = hub.tariff_step is None and bool((tariffs.lower < tariffs.upper).any())
        self._margin = SAFETY_MARGIN if self._solver.pessimistic and free else 0.0

    @cached_property
    def _whole(self) -> Box:
        """Every decision that is worth a look."""
        lower, upper, step = self._declared.lower, self._declared.upper, self._hub.tariff_step
        box = self._layout.box(lower, upper)
        if step is not None:
            low, high = self._layout.tariffs(lower), self._layout.tariffs(upper)
            box = replace(box, low=-round_down(-low, step) + 0.0, high=round_down(high, step))
        return box.undominated(self._rates)

    def _of(self, losses: Floats) -> float:
        return self._criterion.of(losses, self._probabilities)

    def narrowed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return self._layout.ends(self._layout.box(lower, upper).undominated(self._rates))

    def _posed(self, lower: Floats, upper: Floats) -> tuple[Box, Setting | None]:
        """The box, and its second stage if the carrier contests it. The last one is kept."""
        key = lower.tobytes() + upper.tobytes()
        if self._last is None or self._last[0] != key:
            box, setting = self._layout.box(lower, upper), None
            if not self._rates.is_uncontested(box.low):
                ties = max(TIE_TOLERANCE, self._margin * box.is_point)
                setting = self._solver.setting(box.fewest, box.most, box.low, box.high, ties)
            self._last = key, box, setting
        return self._last[1:]

    def bounds(self, lower: Floats, upper: Floats, scenarios: Ints, goal: Goal) -> Bounds:
        (box, setting), loads = self._posed(lower, upper), self._loads[scenarios]
        upkeep = self._hub.upkeep
        if setting is None or not goal.effort:
            # Without the carrier every scenario could only do better.
            roster = Roster(self._rates, box.high, np.floor(loads), optional=True)
            fleets = np.clip(roster.wanted(upkeep), box.fewest, box.most)
            alone = roster.losses(fleets) + upkeep * fleets
            if setting is not None:
                return Bounds(alone, np.full(len(loads), np.inf), np.zeros(loads.shape, np.int64))
            return Bounds(alone, alone, roster.assign(fleets)[0])
        self._solver.watch = goal.watch
        found = self._solver.solve(
            setting,
            loads,
            enough=goal.enough,
            cutoff=goal.cutoff,
            tolerance=goal.tolerance,
            budget=int(min(goal.effort, _UNLIMITED)),
        )
        return Bounds(found.lower, found.upper, found.trains)

    def plans(self, decision: Floats, bounds: Bounds) -> Floats:
        box = self._layout.box(decision, decision)
        roster = self._roster(bounds.memo, box.low)
        return self._layout.recourse(with_replies(self._rates, roster, box.most, self._demand))

    def starts(self, lower: Floats, upper: Floats) -> list[Floats]:
        """Tariffs too low to undercut, which take no search, and then the highest."""
        box, trains = self._layout.box(lower, upper), np.floor(self._loads)
        return [
            self._with_best_fleet(Roster(self._rates, tariffs, trains, optional=True), tariffs, box)
            for tariffs in ([box.low] if np.array_equal(box.low, box.high) else [box.low, box.high])
        ]

    def advice(
        self, lower: Floats, upper: Floats, bounds: Bounds, goal: Goal
    ) -> tuple[list[tuple[Floats, Floats]], list[Floats]]:
        box, solver, point = self._posed(lower, upper)[0], self._solver, self._layout.point
        solver.watch, lacking = goal.watch, goal.cutoff - self._of(bounds.lower)
        survey = Survey(
            box,
            self._loads,
            bounds.lower,
            bounds.upper,
            bounds.memo,
            goal.enough,
            self._is_quantile,
        )
        found, tries = diagnose(solver, survey, by_width=False), []
        if found.error < lacking + goal.tolerance or not found.children:
            tries.append(point(found.fleet, found.tariffs))
        if found.error < _EXPLAINED * lacking:
            # The bound promises a better decision than is known. Every plan holds at `low`.
            tries.append(point(found.fleet, box.low))
            found = diagnose(solver, survey, by_width=True)
        return [self._layout.ends(child) for child in found.children], tries

    def improved(self, decision: Floats, bounds: Bounds, goal: Goal) -> Floats | None:
        box, whole, solver = self._layout.box(decision, decision), self._whole, self._solver
        solver.watch = goal.watch
        if whole.is_point:
            return None
        if goal.effort:
            order = np.argsort(np.abs(bounds.lower - max(goal.enough, np.median(bounds.lower))))
            tariffs = descended(solver, whole, self._loads[order[:_DESCENT_SCENARIOS]], box.low)
            return self._layout.point(box.most, tariffs)
        counted = bounds.upper <= (goal.enough if self._is_quantile else np.inf)
        # Continuous tariffs aim at the jump itself, or a little more than the margin short of it.
        ties = TIE_TOLERANCE if whole.step else 1.1 * self._margin
        tariffs = raised(solver, whole, self._loads[counted], bounds.memo[counted], box.low, ties)
        return self._with_best_fleet(self._roster(bounds.memo, tariffs), tariffs, whole)

    def _with_best_fleet(self, roster: Roster, tariffs: Floats, box: Box) -> Floats:
        fleet = best_fleet(roster, self._of, self._hub.upkeep, box.fewest, box.most)
        return self._layout.point(fleet, tariffs)

    def _roster(self, trains: Ints, tariffs: Floats) -> Roster:
        return Roster(self._rates, tariffs, trains.astype(float), optional=False)
