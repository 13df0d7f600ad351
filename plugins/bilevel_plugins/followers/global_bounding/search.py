"""The rounds of global-bounding: a master problem, the followers' answer, and the cuts."""

import logging
import time
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Context, Floats, Problem, Solution, tolerances
from bilevel_plugins.followers.global_bounding.alternatives import Alternatives
from bilevel_plugins.followers.global_bounding.candidates import Candidates
from bilevel_plugins.followers.global_bounding.cuts import Cut
from bilevel_plugins.followers.global_bounding.fences import fence
from bilevel_plugins.followers.global_bounding.master import Master
from bilevel_plugins.followers.global_bounding.rules import Point
from bilevel_plugins.followers.global_bounding.separation import separate
from bilevel_plugins.shared.nonlinear.statement import levels_of
from bilevel_plugins.shared.search.stopping import Ending, Stopped, check_time, uninterrupted

_log = logging.getLogger("bilevel.explain")

_MARGINS = (10 * tolerances.EPSILON, tolerances.FEASIBILITY, 30 * tolerances.STRICT)
"""Relative to the terms of an open case."""
_NEAR_JUMP = 1e-2
"""A wider gap is not explained by the distance from a jump."""
_MOST_ROUNDS, _MOST_WITH_MARGIN = 400, 12
"""The first holds only without a time limit, and for continuous decisions."""
_SLOW_ROUNDS = 4
"""After so many that hardly narrow the gap, one looks for a point with a margin."""
_TRIES, _LAST_TRIES = 4, 40
"""Of guessed decisions: after such a round, and before giving up."""
_REIN = 10.0
_FIRST_SHARE, _FIRST_SECONDS = 0.1, 2.0
"""For the first master, which has no conditions yet and serves to find a point."""
_JUMP = (
    "the optimum may not be attained: the bound belongs to a decision at which a follower's reply "
    "jumps, and the decision given keeps a small distance from it"
)
_ROUND = "round %d, %d cuts, margin %g: as a minimum, master %.10g, bound %.10g, best %.10g"


class Search:
    def __init__(self, problem: Problem, context: Context) -> None:
        self._problem, self._context, levels = problem, context, levels_of(problem)
        self._algebra, self._master = levels.algebra, Master(problem, levels)
        self._followers = [
            Alternatives(part, problem.columns)
            for level in levels.followers
            for part in level.parts()
        ]
        self._candidates = Candidates(problem, levels, context)
        self._incumbent = self._candidates.incumbent
        self._bound, self._excluded = -np.inf, np.inf
        self._nodes = self._rounds = self._slow = 0
        self._strict, self._off_a_jump, self._trouble = context.strict, -np.inf, ""

    def run(self) -> Solution:
        with Ending() as ending:
            if not self._candidates.linking:
                return self._candidates.exactly(self._master.values({}))
            if self._problem.start is not None:
                self._candidates.answer(self._problem.start)
            self._prove()
        bound = -np.inf if self._is_refuted() else min(self._bound, self._best)
        if self._best == self._off_a_jump > -np.inf and self._is_near_a_jump(bound):
            self._context.note(_JUMP)
        return self._incumbent.solution(bound, ending.reason, self._nodes)

    def _prove(self) -> None:
        """A bound that a checked point contradicts is derived once more, with care."""
        for _ in range(2):
            self._close_in()
            if not self._is_refuted():
                return
            self._bound, self._strict = -np.inf, True
        raise Stopped("numerical trouble: a checked point contradicts the solver's bound")

    def _is_near_a_jump(self, bound: float) -> bool:
        return self._best - bound <= _NEAR_JUMP * (1 + abs(bound))

    @property
    def _best(self) -> float:
        return self._incumbent.objective

    @property
    def _is_closed(self) -> bool:
        return self._incumbent.closes(self._bound)

    @property
    def _has_open_cases(self) -> bool:
        return any(case.open for cut in self._master.cuts for case in cut.cases)

    @property
    def _noise(self) -> float:
        return tolerances.REFUTED * (abs(self._best) + float(self._problem.objective.scale[0]))

    def _is_refuted(self) -> bool:
        return self._best + self._noise < self._bound < np.inf

    def _close_in(self) -> None:
        """Each remedy is tried only when the cuts no longer move the master's point."""
        careful = False
        while not self._is_closed:
            gap = self._best - self._bound
            moves, point = self._round(0.0, careful)
            if self._rounds > 2 and not (self._is_closed or self._best - self._bound < 0.7 * gap):
                self._look_for_a_point(stuck=not (moves or careful))
            if moves or self._is_closed:
                careful = False
            elif not careful:
                careful = True
            elif not self._strict:
                self._strict = True
            elif not (point and (self._exclude(point) or self._fence(point))):
                before = self._best
                self._step_aside()
                if self._is_closed or (self._best < before and self._round(0.0, True)[0]):
                    continue
                self._candidates.look_around(_LAST_TRIES * (self._best == before))
                raise Stopped(self._why_stuck(point))
        # A solver's bound on a nonconvex program is the weakest link, so it is put to a test.
        if self._incumbent.values is not None:
            self._candidates.look_around(_TRIES, only_near_the_best=True)

    def _look_for_a_point(self, stuck: bool) -> None:
        self._slow += 1
        if self._best - self._bound <= _NEAR_JUMP * (1 + abs(self._bound)) / 10:
            return
        self._candidates.look_around(_TRIES)
        if (stuck or not self._slow % _SLOW_ROUNDS) and self._has_open_cases:
            self._round(_MARGINS[0], careful=False)

    def _why_stuck(self, point: Point) -> str:
        if point and any(cut.met_only_weakly(point) for cut in self._master.cuts):
            return "a follower's reply jumps or ties at the decision that gives the bound"
        trouble = self._trouble or self._candidates.trouble
        return trouble or "a solver's tolerances hide the rest of the gap"

    def _round(self, margin: float, careful: bool) -> tuple[bool, Point]:
        """Whether it made progress, and the master's point."""
        master, context, before = self._master, self._context, self._best
        self._count_round()
        first, cutoff, gap = not master.has_conditions, self._incumbent.cutoff, before - self._bound
        seconds = context.remaining - min(0.3 * context.remaining, 4 * self._candidates.seconds)
        seconds = min(_FIRST_SHARE * seconds, _FIRST_SECONDS) if first else seconds
        least = (before - cutoff) / 4 if before < np.inf else 0.0
        slack = least if careful else max(least, gap / 50)
        hurried = replace(context, strict=self._strict, deadline=time.monotonic() + seconds)
        found, point = master.solve(hurried, cutoff, slack, margin)
        self._nodes += max(1, found.nodes)
        if not margin:
            self._bound = max(self._bound, min(found.bound, self._excluded))
        context.progress(before, self._bound, self._nodes)
        _log.debug(
            _ROUND, self._rounds, len(master.cuts), margin, found.objective, self._bound, before
        )
        uninterrupted(found)
        point = self._reined_in(point) if found.bound == -np.inf else point
        seen = (
            self._candidates.answer(master.values(point)) if point and not self._is_closed else []
        )
        if (typical := self._incumbent.values) is not None or seen:
            master.typical = seen[0] if typical is None else typical
        if margin and self._best < before:
            self._off_a_jump = self._best
        if first:
            replied = seen and not np.isnan(seen[0][self._problem.columns.followed]).any()
            master.add_conditions(seen[0] if replied else None)
            master.narrow(context.aside(seconds))
        elif found.stopped == "time limit":
            raise TimeoutError
        elif found.stopped or found.unbounded:
            self._trouble = found.stopped or "unbounded relaxation"
        removed = self._removes(point, seen, margin)
        # The master has then only spent its tolerance.
        self._strict |= not removed and 0 < self._best - found.objective < self._noise
        return first or removed or self._best - self._bound < 0.7 * gap, point

    def _reined_in(self, point: Point) -> Point:
        """A point that has run off is of use only for its direction."""
        columns, typical = self._problem.columns, np.nan_to_num(self._master.typical)
        ends = np.nan_to_num([columns.lower, columns.upper], posinf=0, neginf=0)
        reach = np.abs(ends).max(axis=0) + (np.abs(typical) if len(typical) else 0) + 1
        return {
            j: float(np.copysign(np.ceil(_REIN * reach[j]), value))
            if j < len(reach) and abs(value) > tolerances.LARGEST_SLACK * reach[j]
            else value
            for j, value in point.items()
        }

    def _count_round(self) -> None:
        self._rounds += 1
        check_time(self._context)
        columns, linking = self._problem.columns, self._candidates.linking
        finite = (columns.integer & np.isfinite(columns.upper - columns.lower))[linking].all()
        if self._rounds > _MOST_ROUNDS and not finite and self._context.deadline == np.inf:
            raise Stopped("round limit; set a time limit to search for longer")

    def _removes(self, point: Point, seen: list[Floats], margin: float = 0.0) -> bool:
        """Whether the cuts that it adds remove the point by more than a solver's tolerance."""
        if self._is_closed or not seen:
            return False
        context = replace(self._context, strict=self._strict)
        context = context.aside(max(1.0, self._candidates.seconds))
        depth = separate(self._master, self._followers, point, seen, margin, context)
        return depth > 4 * (tolerances.STRICT if self._strict else tolerances.FEASIBILITY)

    def _exclude(self, point: Point) -> bool:
        """A whole decision that no cut removes is settled by itself."""
        linking = self._candidates.linking
        if not all(self._algebra.integer[j] for j in linking):
            return False
        if (found := self._candidates.exactly(self._master.values(point))).stopped:
            return False
        self._excluded, cut = min(self._excluded, found.bound), Cut(point)
        cut.add_outside(self._algebra, {j: (point[j], point[j]) for j in linking})
        self._master.add(cut)
        return True

    def _fence(self, point: Point) -> bool:
        def removes(other: Point) -> bool:
            return self._removes(other, self._candidates.answer(self._master.values(other)))

        variables = self._candidates.linking + [
            j for one in self._followers for j in sorted(one.own)
        ]
        return fence(self._master, point, variables, replace(self._context, strict=True), removes)

    def _step_aside(self) -> None:
        """Looks for points ever nearer to the jump at which the bound is stuck."""
        for margin in _MARGINS if self._has_open_cases else ():
            for _ in range(_MOST_WITH_MARGIN):
                if self._is_closed or not self._round(margin, careful=True)[0]:
                    break
