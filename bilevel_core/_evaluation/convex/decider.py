"""One level's best choice in many scenarios: integers are enumerated, and the rest is convex."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from bilevel_core._evaluation.convex.interior import Interior
from bilevel_core._form.arrays import Bools, Floats
from bilevel_core._symbolic.convexity import is_convex_in
from bilevel_core._symbolic.levels import Constraint, Level, is_convex_program
from bilevel_core._tolerances import CLEARLY_VIOLATED, LAST_PLACES, TIE

_LARGEST = 200
"""Variables and constraints of one program. The linear algebra is dense."""
_MOST_ASSIGNMENTS, _MOST_PROGRAMS = 4096, 32
"""Whole points in a scenario: by themselves, and with a program each."""
_BATCH = 50_000


@dataclass(frozen=True, eq=False)
class Decider:
    """`assignments` has each point of the `integers`. The `rows` hold `continuous` variables."""

    level: Level
    integers: list[int]
    assignments: Floats
    continuous: list[int]
    rows: list[Constraint]

    @staticmethod
    def of(level: Level, unknown: frozenset[int], declared_convex: bool) -> "Decider | None":
        """None if it is too large, not shown to be convex, or sees others' `unknown` variables."""
        algebra, own = level.objective.algebra, unknown.intersection(level.variables)
        cost, integers = level.objective.part(own), sorted(j for j in own if algebra.integer[j])
        if cost.support.union(*(one.body.support for one in level.constraints)) & (unknown - own):
            return None
        continuous = own.difference(integers)
        rows = [one for one in level.constraints if one.body.support & continuous]
        ends = [(np.ceil(algebra.ranges[j][0]), np.floor(algebra.ranges[j][1])) for j in integers]
        count = math.prod(high - low + 1 for low, high in ends)
        most = _MOST_PROGRAMS if continuous else _MOST_ASSIGNMENTS
        if not 0 < count <= most or len(rows) + 3 * len(continuous) > _LARGEST:
            return None
        if not declared_convex and not is_convex_program(cost, rows, continuous):
            return None
        assignments = np.array(list(itertools.product(*(np.arange(a, b + 1) for a, b in ends))))
        level = Level(level.name, level.variables, cost, level.constraints)
        return Decider(level, integers, assignments, sorted(continuous), rows)

    @property
    def variables(self) -> list[int]:
        return self.integers + self.continuous

    def best(self, points: Floats, unique: bool) -> tuple[Floats, Bools]:
        """For each row of data, the `variables` or NaN, and whether there is surely no choice."""
        parts = np.array_split(
            points, min(len(points), 1 + len(points) * len(self.assignments) // _BATCH)
        )
        with np.errstate(all="ignore"):
            found, infeasible = zip(*(self._best(part, unique) for part in parts), strict=True)
        return np.concatenate(found), np.concatenate(infeasible)

    def _best(self, points: Floats, unique: bool) -> tuple[Floats, Bools]:
        shape = len(points), len(self.assignments)
        points = np.repeat(points, shape[1], axis=0)
        points[:, self.integers] = np.tile(self.assignments, (shape[0], 1))
        broken, doubted = self._integer_rows(points)
        isolated = np.ones(len(points), bool)
        if self.continuous and len(live := np.flatnonzero(~broken)):
            program = Interior(
                self.level.objective.part(frozenset(self.continuous)), self.rows, self.continuous
            )
            points[live[:, None], self.continuous], isolated[live] = program.optima(points[live])
            if len(failed := live[np.isnan(points[live, self.continuous[0]])]):
                broken[failed], doubted[failed] = self._is_infeasible(points[failed]), True
        objective = self.level.objective
        cost, size = objective.algebra.at_each([objective], points)[..., 0]
        cost = np.where(np.isfinite(cost), cost, np.inf)
        cost = np.where(broken, np.inf, np.where(doubted, np.nan, cost)).reshape(shape)
        least, best = cost.min(axis=1), cost.argmin(axis=1) + shape[1] * np.arange(shape[0])
        sure = np.isfinite(least)
        if unique:
            near = cost <= least[:, None] + 10 * TIE * (size.reshape(shape) + size[best, None])
            sure &= isolated[best] & ((near & np.isfinite(cost)).sum(axis=1) == 1)
        return np.where(sure[:, None], points[best][:, self.variables], np.nan), least == np.inf

    def _integer_rows(self, points: Floats) -> tuple[Bools, Bools]:
        """Where the other rows clearly fail, and where they do not clearly hold."""
        rows = [
            one for one in self.level.constraints if one.body.support.isdisjoint(self.continuous)
        ]
        value, size = self.level.objective.algebra.at_each([one.body for one in rows], points)
        value = np.where([one.equal for one in rows], np.abs(value), value)
        broken = value > CLEARLY_VIOLATED * (size + [abs(one.body.unit) for one in rows])
        holds = value <= LAST_PLACES * size
        return np.asarray(broken.any(axis=1)), np.asarray(~holds.all(axis=1))

    def _is_infeasible(self, points: Floats) -> Bools:
        """By how far the convex rows must be loosened, in units of their variables."""
        algebra, held = self.level.objective.algebra, frozenset(self.continuous)
        sides = [one.body * sign for one in self.rows for sign in (1.0, -1.0)[: 1 + one.equal]]
        amount = algebra.variable("loosened", 0.0, np.inf)
        rows = [
            Constraint(side * (1 / abs(side.part(held).unit)) - algebra.atom(amount), "loosened")
            for side in sides
            if is_convex_in(side, held)
        ]
        program = Interior(algebra.atom(amount), rows, [*self.continuous, amount])
        found = program.optima(np.pad(points, ((0, 0), (0, amount + 1 - points.shape[1]))))[0]
        return np.asarray(found[:, -1] > CLEARLY_VIOLATED * (1 + np.abs(found).max(axis=1)))
