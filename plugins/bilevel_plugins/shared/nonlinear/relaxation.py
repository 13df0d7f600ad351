"""A bilevel problem as a single level: all its rows, and necessary conditions on the replies."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Floats, Preserves, Problem, Reduction, Solution, in_units, symbolic
from bilevel_plugins.shared.nonlinear.conditions import Conditions
from bilevel_plugins.shared.nonlinear.payments import without_payments

_UNQUALIFIED = (
    "no constraint qualification is proven, so Fritz John's conditions stand for the KKT "
    "conditions, and they also admit replies that are not optimal"
)


class Relaxation:
    """`variables` start with the problem's columns that are chosen. `pairs` are complementary."""

    def __init__(self, problem: Problem, levels: symbolic.Levels) -> None:
        self._problem, self._levels = problem, levels
        everyone = [levels.leader, *levels.followers]
        self.variables = sorted(j for level in everyone for j in level.variables)
        self.stated = [row for level in everyone for row in level.constraints]
        self.objective = levels.leader.objective
        self.pairs = [(first, second) for first, second in problem.pairs.tolist()]
        self.conditions: list[symbolic.Constraint] = []
        self.has_conditions, self.qualified = False, True

    def add_conditions(self, near: Floats | None = None) -> None:
        self.has_conditions, identities = True, []
        for index in range(len(self._levels.followers)):
            conditions = Conditions(self._problem, self._levels, index, near)
            identities += conditions.identities
            self.variables += conditions.variables
            self.conditions += conditions.constraints
            self.pairs += conditions.pairs
            self.qualified &= conditions.qualified
        self._add_without_payments(identities)

    def _add_without_payments(self, identities: list[symbolic.Expression]) -> None:
        """Beside the stated forms, since either may have the tighter relaxation."""
        algebra, chosen = self._levels.algebra, frozenset(self._levels.leader.variables)
        self.conditions += [
            symbolic.Constraint(identity, "strong duality", equal=True)
            for identity in identities
            if identity.support and identity.is_polynomial(1)
        ]
        for row in self.stated:
            if (body := without_payments(row.body, identities, chosen)) is not row.body:
                self.conditions.append(row._replace(body=body))
        aims = [self.objective, without_payments(self.objective, identities, chosen)]
        if aims[1] is not aims[0]:
            self.variables.append(algebra.variable("loss", *self.objective.range))
            self.objective = algebra.atom(self.variables[-1])
            self.conditions += [symbolic.Constraint(aim - self.objective, "loss") for aim in aims]

    def minimising(
        self, objective: symbolic.Expression, rows: list[symbolic.Constraint]
    ) -> Problem:
        """Its first columns are the variables."""
        place = {j: column for column, j in enumerate(self.variables)}
        pairs = [(place[j], place[k]) for j, k in self.pairs if j in place and k in place]
        single = symbolic.single_level(objective, rows, self.variables)
        return replace(single, pairs=np.array(pairs, np.int64).reshape(-1, 2))

    def point(self, values: Floats) -> dict[int, float]:
        """By variable, from the values of that problem."""
        return dict(zip(self.variables, values.tolist(), strict=False))

    def values(self, point: Mapping[int, float]) -> Floats:
        """Of the bilevel problem's columns: NaN where neither the point nor the bounds say."""
        columns = self._problem.columns
        values = np.array([point.get(j, np.nan) for j in range(len(columns))])
        return np.where(columns.lower == columns.upper, columns.lower, values)

    def reduction(self) -> Reduction:
        """For convex followers, whose KKT conditions are also sufficient."""

        def invert(solution: Solution) -> Solution:
            assert solution.values is not None
            values = self.values(self.point(solution.values[: len(units)] * units))
            return replace(solution, values=self._problem.filled(values))

        self.add_conditions()
        single = self.minimising(self.objective, self.stated + self.conditions)
        units = np.ones(len(single.columns))
        if single.functions is None:
            # Only a program with functions gets its units as it is solved.
            single = in_units(single, units := symbolic.units_of(single.program())[0])
        if self.qualified:
            return Reduction(single, invert)
        return Reduction(single, invert, Preserves.RELAXATION, _UNQUALIFIED)
