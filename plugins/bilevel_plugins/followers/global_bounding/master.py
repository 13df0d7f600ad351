"""The single-level relaxation of a bilevel problem, and the cuts that it has so far."""

import itertools
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import NONE, Context, Problem, Solution, symbolic, tolerances
from bilevel_plugins.followers.global_bounding.cuts import Box, Case, Cut
from bilevel_plugins.followers.global_bounding.rules import Point
from bilevel_plugins.shared.nonlinear.relaxation import Relaxation

Constraint = symbolic.Constraint
Expression = symbolic.Expression

_ROOM = 0.01


class Master(Relaxation):
    """A pessimist's `guarded` expressions must be <= 0 for every optimal reply. They include the
    parts of its objective, each less a variable that takes its place. The units are those of the
    `typical` point, whose replies should be optimal: a relaxation's may be of any size.
    """

    def __init__(self, problem: Problem, levels: symbolic.Levels) -> None:
        super().__init__(problem, levels)
        self._algebra = levels.algebra
        self.cuts: list[Cut] = []
        self._binaries: dict[Case, int] = {}
        self.typical = np.zeros(0)
        self.guarded: list[Constraint] = []
        if problem.semantics == "pessimistic":
            self._guard()

    def _guard(self) -> None:
        algebra, leader = self._algebra, self._levels.leader
        owns = [frozenset(part.variables) for one in self._levels.followers for part in one.parts()]
        replies = frozenset().union(*owns)
        parts = [self.objective.part(own) for own in owns]
        if sum(len(part.terms) for part in parts) > len(self.objective.part(replies).terms):
            parts = [self.objective.part(replies)]
        for part in (part for part in parts if part.terms):
            unit = abs(part.unit)
            self.variables.append(algebra.variable("worst", *(part * (1 / unit)).range))
            excess = part - algebra.atom(self.variables[-1]) * unit
            self.guarded.append(Constraint(excess, "the objective"))
            self.objective -= excess
        self.stated += self.guarded
        self.guarded += [
            row._replace(body=row.body * sign, equal=False)
            for row in leader.constraints
            if row.body.support & replies
            for sign in (1.0, -1.0)[: 1 + row.equal]
        ]

    def add(self, cut: Cut) -> None:
        self.cuts.append(cut)
        for case in cut.cases if len(cut.cases) > 1 else ():
            self._binaries[case] = self._algebra.variable("case", 0.0, 1.0, integer=True)
            self.variables.append(self._binaries[case])

    def solve(
        self, context: Context, cutoff: float, slack: float, margin: float
    ) -> tuple[Solution, Point]:
        """Below the cutoff, within the absolute `slack` if that is finite. Also the point by
        variable. With a `margin` on the open cases it is no relaxation.
        """
        rows = self._all_rows(margin, context)
        shift, gap = 0.0, max(context.options.gap, 1e-2 if slack == np.inf else 0.0)
        if cutoff < np.inf:
            rows.append(Constraint(self.objective - cutoff, "cutoff"))
            # A solver's gap is relative, so the objective is moved away from 0.
            shift = max(abs(cutoff), abs(self.objective.unit)) - cutoff
            gap = min(slack / (cutoff + shift), 1e-2)
        found, point = self._solved(self.objective + shift, rows, context, gap)
        bound = min(cutoff, found.bound - shift)
        return replace(found, objective=found.objective - shift, bound=bound), point

    def narrow(self, context: Context) -> None:
        """Bounds the factors in the leader's terms by the conditions, or SCIP may stall."""
        algebra, leader = self._algebra, self._levels.leader
        aims = [leader.objective, *(row.body for row in leader.constraints)]
        products = Expression(algebra, {own: 1.0 for a in aims for own in a.terms if len(own) > 1})
        for j, side in itertools.product(sorted(products.support), (0, 1)):
            ends, sign = list(algebra.ranges[j]), 1.0 - 2.0 * side
            if np.isinf(ends[side]):
                found, _ = self.least(algebra.atom(j) * sign, {}, context)
                if not np.isfinite(found.bound):
                    return
                ends[side] = sign * (found.bound - _ROOM * (1 + abs(found.bound)))
                algebra.ranges[j] = ends[0], ends[1]

    def least(self, aim: Expression, box: Box, context: Context) -> tuple[Solution, Point]:
        """Roughly, over the relaxation's points in a box."""
        rows = self._all_rows(0.0, context)
        for j, (low, high) in box.items():
            atom = self._algebra.atom(j)
            rows += [Constraint(atom - high, "box"), Constraint(-atom + low, "box")]
        return self._solved(aim, rows, context, 0.5)

    def _all_rows(self, margin: float, context: Context) -> list[Constraint]:
        cuts = [row for cut in self.cuts for row in self._rows(cut, margin, context)]
        return self.stated + self.conditions + cuts

    def _solved(
        self, objective: Expression, rows: list[Constraint], context: Context, gap: float
    ) -> tuple[Solution, Point]:
        program = self.minimising(objective, rows).program()
        typical = np.zeros(len(program.lower))
        known = [j for j in self.variables if j < len(self.typical)]
        typical[: len(known)] = self.typical[known]
        found = context.solve(replace(program, typical=typical), gap)
        return found, {} if found.values is None else self.point(found.values)

    def _rows(self, cut: Cut, margin: float, context: Context) -> list[Constraint]:
        """Big-Ms are the ranges' own. Where they are too wide, the solver branches instead."""
        algebra, rows = self._algebra, []
        for case in cut.cases:
            body = case.body + margin * case.size * case.open
            switch = self._binaries[case] if len(cut.cases) > 1 else NONE
            most = tolerances.SAFE_BIG_M * case.size
            if context.why_no_solver(["indicator"]):
                most = np.inf
            if switch != NONE and body.range[1] < most:
                body, switch = body + (algebra.atom(switch) - 1) * max(body.range[1], 0.0), NONE
            rows.append(Constraint(body, "cut", switch=switch))
        if len(cut.cases) != 1:
            taken = algebra.sum(algebra.atom(self._binaries[case]) for case in cut.cases)
            rows.append(Constraint(-taken + 1, "cut"))
        return rows
