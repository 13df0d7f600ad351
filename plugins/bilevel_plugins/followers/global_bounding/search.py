"""The rounds of global-bounding: a master problem, the followers' answer, and the cuts."""

import itertools
import logging
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Context,
    Floats,
    Problem,
    Solution,
    responses,
    symbolic,
    tolerances,
)
from bilevel_plugins.followers.global_bounding.alternatives import Alternatives, cut_from
from bilevel_plugins.followers.global_bounding.cuts import Cut
from bilevel_plugins.followers.global_bounding.master import Master
from bilevel_plugins.followers.global_bounding.rules import Point
from bilevel_plugins.shared.best_first import Stopped, cutoff_of
from bilevel_plugins.shared.nonlinear.statement import levels_of, seen_by

_log = logging.getLogger("bilevel.explain")

_MARGINS = (1e-4, 1e-6, 3e-8)
"""Relative to the terms of an open case."""
_NEAR_JUMP = 1e-2
"""A wider gap is not explained by the distance from a jump."""
_MOST_ROUNDS, _MOST_WITH_MARGIN = 400, 12
"""The first holds only without a time limit, and for continuous decisions."""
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
        self._followers = [Alternatives(level, problem.columns) for level in levels.followers]
        replies = frozenset().union(*(one.own for one in self._followers))
        linking = set(problem.rows.dual[problem.rows.dual != NONE].tolist())
        linking.update(problem.pairs.ravel().tolist(), *map(seen_by, levels.followers))
        aims = [levels.leader.objective, *(row.body for row in levels.leader.constraints)]
        if problem.semantics == "pessimistic":
            linking.update(*(aim.part(replies).support for aim in aims))
        self._linking = sorted(linking.intersection(levels.leader.variables))
        self._free = sorted(set(levels.leader.variables) - linking)
        # Where the replies change no other variable's best value, the master's own will do.
        coupled = [aims[0].part(replies), *(aim for aim in aims[1:] if aim.support & replies)]
        self._completes = any(aim.support.intersection(self._free) for aim in coupled)
        self._best, self._bound, self._excluded = Solution(), -np.inf, np.inf
        self._nodes = self._rounds = 0
        self._strict, self._seconds_to_answer = context.strict, 0.0
        self._off_a_jump, self._trouble = False, ""
        self._tried: set[bytes] = set()

    def run(self) -> Solution:
        stopped = None
        try:
            if not self._linking:
                return self._exactly(self._master.values({}))
            if self._problem.start is not None:
                self._answer(self._problem.start)
            self._close_in()
        except Stopped as cause:
            stopped = str(cause)
        except KeyboardInterrupt:
            stopped = "interrupted"
        if self._best.unbounded:
            return self._best
        bound = min(self._bound, self._best.objective)
        if self._off_a_jump and self._best.objective - bound <= _NEAR_JUMP * (1 + abs(bound)):
            self._context.note(_JUMP)
        stopped = None if self._is_closed else stopped
        return replace(self._best, bound=bound, stopped=stopped, nodes=self._nodes)

    @property
    def _cutoff(self) -> float:
        objective = self._problem.objective
        sizes = float(objective.scale[0]), float(objective.constant[0])
        return cutoff_of(self._best.objective, self._context.options.gap, *sizes)

    @property
    def _is_closed(self) -> bool:
        return self._best.unbounded or self._bound >= self._cutoff

    def _close_in(self) -> None:
        """Each remedy is tried only when the cuts no longer move the master's point."""
        careful = False
        while not self._is_closed:
            moves, point = self._round(0.0, careful)
            if moves or self._is_closed:
                careful = False
            elif not careful:
                careful = True
            elif not self._strict:
                self._strict = True
            elif not (self._exclude(point) or self._drop_empty_cases()):
                before = self._best.objective
                self._step_aside()
                if self._is_closed or (self._best.objective < before and self._round(0.0, True)[0]):
                    continue
                raise Stopped(self._why_stuck())

    def _why_stuck(self) -> str:
        if any(cut.blocking for cut in self._master.cuts):
            return "a follower's reply jumps or ties at the decision that gives the bound"
        return self._trouble or "a solver's tolerances hide the rest of the gap"

    def _round(self, margin: float, careful: bool) -> tuple[bool, Point]:
        """Whether it made progress, and the master's point."""
        master, context, before = self._master, self._context, self._best.objective
        self._count_round()
        first, cutoff, gap = not master.has_conditions, self._cutoff, before - self._bound
        seconds = context.remaining - min(0.3 * context.remaining, 4 * self._seconds_to_answer)
        seconds = min(_FIRST_SHARE * seconds, _FIRST_SECONDS) if first else seconds
        least = (before - cutoff) / 4 if before < np.inf else 0.0
        slack = least if careful else max(least, gap / 50)
        hurried = replace(context, strict=self._strict, deadline=time.monotonic() + seconds)
        found, point = master.solve(hurried, cutoff, slack, margin)
        self._nodes += max(1, found.nodes)
        if not margin:
            self._bound = max(self._bound, min(found.bound, self._excluded))
        context.progress(self._best.objective, self._bound, self._nodes)
        _log.debug(
            _ROUND, self._rounds, len(master.cuts), margin, found.objective, self._bound, before
        )
        if found.stopped == "interrupted":
            raise KeyboardInterrupt
        seen = self._answer(self._master.values(point)) if point and not self._is_closed else []
        if first:
            replied = seen and not np.isnan(seen[0][self._problem.columns.followed]).any()
            master.add_conditions(seen[0] if replied else None)
        elif found.stopped == "time limit":
            raise Stopped(found.stopped)
        elif found.stopped or found.unbounded:
            self._trouble = found.stopped or "unbounded relaxation"
        self._off_a_jump = bool(margin) if self._best.objective < before else self._off_a_jump
        depth = 0.0 if self._is_closed or not seen else self._separate(point, seen, margin)
        tolerance = tolerances.STRICT if self._strict else tolerances.FEASIBILITY
        narrower = self._best.objective - self._bound < 0.7 * gap
        return first or narrower or depth > 4 * tolerance, point

    def _count_round(self) -> None:
        self._rounds += 1
        if not self._context.remaining:
            raise Stopped("time limit")
        columns = self._problem.columns
        finite = (columns.integer & np.isfinite(columns.upper - columns.lower))[self._linking].all()
        if self._rounds > _MOST_ROUNDS and not finite and self._context.deadline == np.inf:
            raise Stopped("round limit; set a time limit to search for longer")

    def _answer(self, values: Floats) -> list[Floats]:
        """Offers the decision, and a rounder one if it fails: ties are often at round numbers."""
        begun, values = time.monotonic(), values.copy()
        claimed = self._problem.objective.at(self._problem.filled(values))[0]
        values[self._free * self._completes] = np.nan
        found, seen = responses(self._problem, values, self._context, 0.0)
        self._offer(found)
        self._seconds_to_answer = time.monotonic() - begun
        rounded = np.round(values, 4)
        near = np.abs(rounded - values) <= 10 * tolerances.FEASIBILITY * np.maximum(
            1, np.abs(values)
        )
        rounded = np.where(near, rounded, values)
        misses = not found.objective <= claimed + tolerances.SAME_OBJECTIVE * (1 + abs(claimed))
        key = rounded[self._linking].tobytes()
        if misses and (rounded != values)[self._linking].any() and key not in self._tried:
            self._tried.add(key)
            self._offer(responses(self._problem, rounded, self._context, 0.0)[0])
        return seen

    def _offer(self, found: Solution) -> None:
        if found.unbounded or (found.values is not None and found.objective < self._best.objective):
            self._best = found
        elif found.values is None and found.stopped:
            self._trouble = found.stopped

    def _exactly(self, values: Floats) -> Solution:
        values[self._free] = np.nan
        return responses(self._problem, values, self._context, self._context.remaining)[0]

    def _separate(self, point: Point, seen: list[Floats], margin: float) -> float:
        """Adds cuts, and returns the depth of the deepest."""
        depths, content = [0.0], []
        context = replace(self._context, strict=self._strict).aside(
            max(1.0, self._seconds_to_answer)
        )
        for follower in self._followers:
            both = follower.with_reply(point, seen[0])
            advantage = follower.advantage(both)
            if advantage > tolerances.ROUND_OFF:
                depths.append(self._add_until_deep(follower.value_cuts(both, context), margin))
            content.append(advantage <= tolerances.CLEARLY_VIOLATED)
        for aim in self._master.guarded:
            own = [k for k, one in enumerate(self._followers) if one.own & aim.body.support]
            if all(content[k] for k in own) and point.get(aim.switch, 1.0):
                followers = [self._followers[k] for k in own]
                cuts = self._worst_case_cuts(aim, followers, point, seen)
                depths.append(self._add_until_deep(cuts, margin))
        return max(depths)

    def _add_until_deep(self, cuts: Iterator[Cut], margin: float) -> float:
        """The first is kept in any case, since with a margin it may bite."""
        depth = 0.0
        for index, cut in enumerate(cuts):
            deep = not cut.blocking and cut.depth > 0
            if np.isfinite(cut.depth) and (deep or not index):
                self._master.add(cut)
                depth = max(depth, cut.depth + margin * bool(cut.blocking))
            if deep:
                break
        return depth

    def _worst_case_cuts(
        self,
        aim: symbolic.Constraint,
        followers: list[Alternatives],
        point: Point,
        seen: list[Floats],
    ) -> Iterator[Cut]:
        replies = [j for one in followers for j in one.own]
        points = [{**point, **{j: float(other[j]) for j in replies}} for other in seen]
        (excess, size), k = max(
            (self._algebra.at([aim.body], at)[0], k) for k, at in enumerate(points)
        )
        if not excess > tolerances.ZERO * (size + abs(aim.body.unit)):
            return
        for one in followers:
            point = one.with_reply(point, seen[k])
        for rules in zip(*(one.tie_rules(point) for one in followers), strict=True):
            values = {j: value for rule, _ in rules for j, value in rule.items()}
            limits = [limit for _, some in rules for limit in some]
            if aim.switch != NONE:
                limits.append((-self._algebra.atom(aim.switch) + 1, None))
            yield cut_from(point, self._algebra.substituted([aim.body], values)[0], limits)

    def _exclude(self, point: Point) -> bool:
        """A whole decision that no cut removes is settled by itself."""
        algebra = self._algebra
        if not point or not all(algebra.integer[j] for j in self._linking):
            return False
        found = self._exactly(self._master.values(point))
        self._offer(found)
        if found.stopped:
            return False
        self._excluded, cut = min(self._excluded, found.bound), Cut(point)
        for j, sign in itertools.product(self._linking, (1.0, -1.0)):
            cut.add_escape((algebra.atom(j) - point[j]) * sign)
        self._master.add(cut)
        return True

    def _drop_empty_cases(self) -> bool:
        """The closure of an open case that no decision meets need not be empty."""
        context = replace(self._context, strict=True)
        dropped = False
        for cut in self._master.cuts[-2 * len(self._followers) - len(self._master.guarded) :]:
            for case in cut.blocking[:]:
                if not self._master.can_hold(case, context.aside(1.0)):
                    cut.cases.remove(case)
                    cut.blocking.remove(case)
                    dropped = True
        return dropped

    def _step_aside(self) -> None:
        """Looks for points ever nearer to the jump at which the bound is stuck."""
        if not any(case.open for cut in self._master.cuts for case in cut.cases):
            return
        for margin in _MARGINS:
            for _ in range(_MOST_WITH_MARGIN):
                if self._is_closed or not self._round(margin, careful=True)[0]:
                    break
