"""Points to offer the incumbent, at which every follower replies optimally."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Bools, Floats, Rows, Solution, Terms, tolerances
from bilevel_plugins.shared.integer.follower import Reply
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import Stopped, unstopped

_SAME_COST = tolerances.ZERO


class Candidates:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        gap, constant = hierarchy.context.options.gap, hierarchy.program.offset
        self.incumbent = Incumbent(gap, hierarchy.unit, constant)
        self._completed: set[bytes] = set()
        self._floor = np.inf

    def replies(self, point: Floats) -> list[Reply]:
        return [follower.reply(point[follower.linking]) for follower in self._hierarchy.followers]

    def unsatisfied(self, point: Floats) -> list[int]:
        """The followers that would not reply as a point of the relaxation says."""
        hierarchy = self._hierarchy
        best = np.array([reply.cost for reply in self.replies(point)])
        paid = hierarchy.costs @ point + hierarchy.cost_offsets
        content = np.isfinite(best) & (paid <= best + _SAME_COST * (1 + np.abs(paid)))
        return [int(index) for index in np.flatnonzero(~content)]

    def offer(self, point: Floats) -> None:
        """A point that is known to be feasible."""
        self.incumbent.offer(Solution(point, self._hierarchy.program.objective_at(point)))

    def holding(self, point: Floats) -> Bools:
        """Which rows of the relaxation the point meets."""
        program = self._hierarchy.scaled_program
        activity = program.matrix @ point
        if program.row_products:
            activity += program.row_products.at(point)
        excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
        return np.asarray(excess <= tolerances.SHORT_ROUND_OFF * (1 + np.abs(activity)))

    def substitute(self, point: Floats) -> Floats | None:
        """Offers and returns the point with optimal replies put in, if that is feasible."""
        hierarchy, trial = self._hierarchy, point.copy()
        program = hierarchy.scaled_program
        for follower, reply in zip(hierarchy.followers, self.replies(point), strict=True):
            if reply.values is None:
                return None
            trial[follower.own] = reply.values
        trial = hierarchy.relaxation.filled(trial)
        whole = trial[program.integer] == np.round(trial[program.integer])
        if not (self.holding(trial).all() and whole.all()) or program.needs & {"sos1", "indicator"}:
            return None
        self.offer(trial)
        return trial

    def complete(self, point: Floats) -> None:
        """Finds the best feasible point that agrees with this one on all that followers see."""
        hierarchy = self._hierarchy
        decision = point[hierarchy.linking]
        if decision.tobytes() in self._completed:
            return
        best = np.array([reply.cost for reply in self.replies(point)])
        if np.isfinite(best).all():
            fixed = np.full(len(point), np.nan)
            fixed[hierarchy.linking] = decision
            optimal = Rows.of(
                "optimality", Terms.linear(hierarchy.costs), upper=best - hierarchy.cost_offsets
            )
            program = hierarchy.relaxation.extended(rows=optimal).fixing(fixed).program()
            # Spatial branching need never close a gap of 0, so what it leaves stays in the bound.
            gap = 0.0 if hierarchy.is_linear else hierarchy.context.options.gap / 10
            found = hierarchy.clock.hurried(hierarchy.context).solve(program, gap)
            if found.values is not None:
                self.offer(hierarchy.relaxation.filled(found.values))
            if found.unbounded:
                self.incumbent.offer(replace(self.incumbent.best, unbounded=True))
                raise Stopped("unbounded")
            unstopped(found)
            if not hierarchy.is_linear:
                self._floor = min(self._floor, found.bound)
        self._completed.add(decision.tobytes())

    def solution(self, bound: float, stopped: str | None, nodes: int) -> Solution:
        """The incumbent's, in the problem's own columns."""
        found = self.incumbent.solution(min(bound, self._floor), stopped, nodes)
        if found.values is None:
            return found
        return replace(found, values=found.values[: len(self._hierarchy.problem.columns)])
