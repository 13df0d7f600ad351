"""The single-level relaxation of a bilevel problem, and the cuts that it has so far."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import NONE, Context, Floats, Problem, Solution, symbolic, tolerances
from bilevel_plugins.followers.global_bounding.cuts import Case, Cut
from bilevel_plugins.shared.nonlinear.conditions import Conditions

Constraint, Expression = symbolic.Constraint, symbolic.Expression


class Master:
    """A pessimist's `guarded` expressions must be <= 0 for every optimal reply. They include the
    parts of its objective, each less a variable that takes its place.
    """

    def __init__(self, problem: Problem, levels: symbolic.Levels) -> None:
        self._problem, self._levels, self._algebra = problem, levels, levels.algebra
        everyone = [levels.leader, *levels.followers]
        self._variables = sorted(j for level in everyone for j in level.variables)
        self._stated = [row for level in everyone for row in level.constraints]
        self._objective, self._conditions = levels.leader.objective, list[Constraint]()
        self._pairs = [(first, second) for first, second in problem.pairs.tolist()]
        self.cuts: list[Cut] = []
        self._binaries: dict[Case, int] = {}
        self._typical: dict[int, float] = {}
        self.guarded: list[Constraint] = []
        self.has_conditions = False
        if problem.semantics == "pessimistic":
            self._guard()

    def _guard(self) -> None:
        algebra, leader = self._algebra, self._levels.leader
        owns = [frozenset(level.variables) for level in self._levels.followers]
        replies = frozenset().union(*owns)
        parts = [self._objective.part(own) for own in owns]
        if sum(len(part.terms) for part in parts) > len(self._objective.part(replies).terms):
            parts = [self._objective.part(replies)]
        for part in (part for part in parts if part.terms):
            unit = abs(part.unit)
            self._variables.append(algebra.variable("worst", *(part * (1 / unit)).range))
            excess = part - algebra.atom(self._variables[-1]) * unit
            self.guarded.append(Constraint(excess, "the objective"))
            self._objective -= excess
        self._stated += self.guarded
        self.guarded += [
            row._replace(body=row.body * sign, equal=False)
            for row in leader.constraints
            if row.body.support & replies
            for sign in (1.0, -1.0)[: 1 + row.equal]
        ]

    def add_conditions(self, near: Floats | None) -> None:
        self.has_conditions = True
        for index in range(len(self._levels.followers)):
            conditions = Conditions(self._problem, self._levels, index, near)
            self._variables += conditions.variables
            self._conditions += conditions.constraints
            self._pairs += conditions.pairs

    def add(self, cut: Cut) -> None:
        self.cuts.append(cut)
        for case in cut.cases if len(cut.cases) > 1 else ():
            self._binaries[case] = self._algebra.variable("case", 0.0, 1.0, integer=True)
            self._variables.append(self._binaries[case])

    def solve(
        self, context: Context, cutoff: float, slack: float, margin: float
    ) -> tuple[Solution, dict[int, float]]:
        """Below the cutoff, within the absolute `slack` if that is finite. Also the point by
        variable. With a `margin` on the open cases it is no relaxation.
        """
        rows = self._stated + self._conditions
        rows += [row for cut in self.cuts for row in self._rows(cut, margin, context)]
        shift, gap = 0.0, max(context.options.gap, 1e-2 if slack == np.inf else 0.0)
        if cutoff < np.inf:
            rows.append(Constraint(self._objective - cutoff, "cutoff"))
            # A solver's gap is relative, so the objective is moved away from 0.
            shift = max(abs(cutoff), abs(self._objective.unit)) - cutoff
            gap = min(slack / (cutoff + shift), 1e-2)
        found, point = self._solved(self._objective + shift, rows, self._variables, context, gap)
        for j, value in point.items():
            self._typical[j] = max(abs(value), self._typical.get(j, 0.0) / 8)
        bound = min(cutoff, found.bound - shift)
        return replace(found, objective=found.objective - shift, bound=bound), point

    def can_hold(self, case: Case, context: Context) -> bool:
        """False if it is proven that no point of the stated rows meets an open case."""
        found, _ = self._solved(case.body * (1 / case.size), self._stated, self._variables, context, 0.5)
        return found.bound < -10 * tolerances.STRICT

    def _solved(
        self,
        objective: Expression,
        rows: list[Constraint],
        variables: list[int],
        context: Context,
        gap: float,
    ) -> tuple[Solution, dict[int, float]]:
        typical = np.array([self._typical.get(j, 0.0) for j in variables])
        program = symbolic.symbolic_program(objective, rows, variables, typical)
        place = {j: column for column, j in enumerate(variables)}
        pairs = [(place[j], place[k]) for j, k in self._pairs if j in place and k in place]
        found = context.solve(replace(program, pairs=np.array(pairs, np.int64).reshape(-1, 2)), gap)
        values = [] if found.values is None else found.values.tolist()
        return found, dict(zip(variables, values, strict=False))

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
