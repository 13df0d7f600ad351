"""MILPs that are solved beside the tree, with all of a solver's own cuts and heuristics."""

import time
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Floats, Program, Solution, tolerances
from bilevel_plugins.followers.branch_and_cut.separation import Separator
from bilevel_plugins.shared.integer.master import Master
from bilevel_plugins.shared.search.stopping import uninterrupted

_MOST_ESCAPES = 40
"""A reply that so many rows can rule out says too little to be worth its binaries."""
_LOOSEST_GAP = 0.01


class Rounds:
    """The master holds the relaxation, every step of one column, and what the rounds have learned.

    A round solves it, whole or with some columns fixed, and lets the followers reply. That may
    give a point, and it shows which steps the master's point had left open.
    """

    def __init__(self, separator: Separator) -> None:
        self._separator, self.hierarchy = separator, separator.hierarchy
        self.incumbent, self._master = separator.incumbent, Master(self.hierarchy, 0.0)
        self._program: Program | None = None
        self._seen: set[bytes] = set()
        self._master.close_single_steps(knowledge.steps for knowledge in separator.knowledge)

    @property
    def program(self) -> Program:
        if self._program is None:
            self._program = self._master.problem.program()
        return self._program

    def solved(self, program: Program, until: float, gap: float = 0.0) -> Solution:
        """Some time is left for the replies to what it finds."""
        context = self.hierarchy.clock.hurried(self.hierarchy.context)
        seconds = min(until - time.monotonic(), 0.9 * context.remaining)
        return uninterrupted(context.aside(seconds).solve(program, gap))

    def play(self, until: float, gap: float, fixed: Floats | None = None) -> tuple[Solution, bool]:
        """One round, with the columns at `fixed` where that is not NaN. Returns the master's
        solution, and whether the master has changed.
        """
        program, best = self.program, self.incumbent.values
        if fixed is not None:
            fixed = np.pad(fixed, (0, len(program.cost) - len(fixed)), constant_values=np.nan)
            lower, upper = np.where(np.isnan(fixed), [program.lower, program.upper], fixed)
            program = replace(program, lower=lower, upper=upper)
        start = None if best is None else self._master.lifted(best)
        found = self.solved(replace(program, start=start), until, gap)
        if found.values is None or self.incumbent.closes(found.objective):
            return found, False
        return found, self._learn(self.hierarchy.snapped(found.values))

    def _learn(self, point: Floats) -> bool:
        if point.tobytes() in self._seen:
            return False
        self._seen.add(point.tobytes())
        separator, learned = self._separator, False
        separator.visit(point)
        if separator.accepts(point):
            return False
        for index in separator.candidates.unsatisfied(point):
            knowledge = separator.knowledge[index]
            follower = knowledge.follower
            reply, rule = follower.reply(point[follower.linking]).values, knowledge.learn(point)
            if reply is None or rule is None:
                continue
            found = []
            if knowledge.steps and knowledge.directions:
                found = knowledge.directions.open_at(point)
                found = found or knowledge.steps.pieces(point, reply)
            if not found or len(rule.thresholds) <= _MOST_ESCAPES:
                found.append(rule)
            learned |= sum(map(self._master.impose, found)) > 0
        self._program = None
        return learned


class Bounding:
    """Rounds on the whole master, whose bound holds for the problem."""

    def __init__(self, rounds: Rounds, seconds: float) -> None:
        self._rounds, self._seconds, self._gap = rounds, seconds, _LOOSEST_GAP
        self.bound = -np.inf
        self.is_stuck = False

    def work(self) -> None:
        """A master that the followers will refute need not be solved closely."""
        rounds, incumbent = self._rounds, self._rounds.incumbent
        least = rounds.hierarchy.context.options.gap / 2
        if np.isfinite(open_ := incumbent.objective - self.bound):
            self._gap = min(self._gap, open_ / (abs(incumbent.objective) + open_) / 8)
        found, learned = rounds.play(time.monotonic() + self._seconds, max(least, self._gap))
        sound = found.stopped in (None, "time limit") and not found.unbounded
        # A bound well above a known point is the solver's fault.
        best = incumbent.objective
        if sound and found.bound <= best + tolerances.REFUTED * (abs(best) + rounds.hierarchy.unit):
            self.bound = max(self.bound, found.bound)
        if found.stopped == "time limit":
            self._seconds *= 2
        elif not learned:
            self.is_stuck, self._gap = self._gap <= least, 0.0
