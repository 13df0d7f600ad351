"""One follower's optimal replies to a decision."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bilevel_core._errors import SolverError, Stopped
from bilevel_core._evaluation.choice import Choice
from bilevel_core._evaluation.reply_sets import reply_sets
from bilevel_core._evaluation.stages import with_followers
from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Program, Solution
from bilevel_core._planning.context import Context
from bilevel_core._solving.polishing import Polished, polished
from bilevel_core._solving.programs import with_discrete_fixed
from bilevel_core._symbolic.algebra import Expression
from bilevel_core._symbolic.levels import (
    Constraint,
    Level,
    Levels,
    is_convex_program,
    symbolic_program,
)
from bilevel_core._tolerances import (
    DATA_ROUND_OFF,
    LAST_PLACES,
    REPLY_GAP,
    ROUND_OFF,
    SHADOW_PRICE,
    TIE,
    VALUE_TIE,
    WIDEST_COSTS,
)

_WIDEST_GAP = 1e-3
"""Between a polished reply and the solver's bound, either way."""
_SHARE_OF_UNIT = 1 / 64
"""Of the largest coefficient: what a gap is relative to where the terms are all near 0."""


class OptimalSet:
    """`found` is an optimal reply, by variable, unless `failure` says why there is none.

    Every optimal reply meets the `constraints`. If the set is `unique`, there is no other.
    """

    variables: list[int]
    found: Floats
    failure: str | None = None
    unique = False
    cost: Expression | None = None
    """Where the constraints admit replies that are only nearly optimal, what tells them apart."""

    def constraints(self, closeness: float) -> list[Constraint]:
        raise NotImplementedError

    def nearest(self, reply: Floats) -> tuple[Floats, bool]:
        """The reply, polished, and whether that is optimal."""
        raise NotImplementedError


class NonlinearSet(OptimalSet):
    """A follower that is solved globally and then polished. Replies are compared once polished.

    One that the rules show convex needs no global search, since a point that meets its KKT
    conditions is optimal. One that is only declared so gets a `challenge`, and is `trusted` if that
    finds nothing better in time. `gap` is how near optimal `found` is proven, relative to `size`.
    """

    def __init__(
        self, level: Level, hint: Floats, context: Context, challenge: Context | None = None
    ) -> None:
        self.variables, self._name, self._context = level.variables, level.name, context
        own = frozenset(level.variables)
        self._cost = self.cost = cost = level.objective.part(own)
        self._terms = [Expression(cost.algebra, dict([term])) for term in cost.terms.items()]
        # The check of all the rows deals with those that no reply changes.
        self._rows = [one for one in level.constraints if one.body.support]
        self.found = np.full(len(hint), np.nan)
        self.gap, self.trusted = 0.0, False
        self._polished: dict[bytes, Polished | None] = {}
        if any(one.row == NONE and not one.body.support for one in level.constraints):
            self.failure = f"a function of the follower '{level.name}' is undefined"
            return
        self._program = symbolic_program(cost, self._rows, self.variables, hint)
        known = not np.isnan(hint).any()
        start = self._polish(hint if known else _inside(self._program, len(hint)))
        if start is not None and self._runs_off(start.point):
            start, hint = None, np.full(len(hint), np.nan)
        if start is None or not start.stationary or self._program.integer.any():
            self._solve_globally(start.point if start else hint, start is not None, context)
        elif is_convex_program(cost, self._rows, own):
            self.found, self.unique = start.point, start.isolated
        else:
            self._solve_globally(start.point, True, challenge or context)
            self.unique = self.trusted and start.isolated

    @property
    def value(self) -> float:
        return float(self._by_term(self.found).sum())

    @property
    def size(self) -> float:
        return float(np.abs(self._by_term(self.found)).sum()) + abs(self._cost.unit)

    def constraints(self, closeness: float) -> list[Constraint]:
        cap = self._cost - (self.value + closeness * self.size)
        return [*self._rows, Constraint(cap, "optimality")]

    def nearest(self, reply: Floats) -> tuple[Floats, bool]:
        if (better := self._polish(reply)) is None:
            return reply, False
        new, old = self._by_term(better.point), self._by_term(self.found)
        # Only the terms that differ count, so that a large cost which both pay hides nothing.
        noise = VALUE_TIE * np.abs(new - old).sum() + ROUND_OFF * np.abs(old).sum()
        noise += LAST_PLACES * abs(self._cost.unit)
        if (excess := (new - old).sum()) < -noise:
            self.found = better.point
        return better.point, bool(excess <= noise)

    def _by_term(self, reply: Floats) -> Floats:
        point = dict(zip(self.variables, reply, strict=True))
        return np.array([value for value, _ in self._cost.algebra.at(self._terms, point)])

    def _polish(self, reply: Floats) -> Polished | None:
        if (key := reply.tobytes()) not in self._polished:
            point = np.pad(reply, (0, len(self._program.lower) - len(reply)))
            found = polished(
                with_discrete_fixed(self._program, point), point, self._context.remaining
            )
            found = found and found._replace(point=found.point[: len(reply)])
            self._polished[key] = found
            self._polished[(found.point if found else reply).tobytes()] = found
        return self._polished[key]

    def _solve_globally(self, start: Floats, feasible: bool, context: Context) -> None:
        program = replace(self._program, typical=np.resize(start, len(self._program.lower)))
        if feasible:
            self.found = start
            # The gap is then relative to the size of the terms, even where they cancel.
            size = self.size - (1 - _SHARE_OF_UNIT) * abs(self._cost.unit)
            program = replace(program, offset=size - self.value)
            if self.value - self._cost.range[0] <= REPLY_GAP / 10 * size:
                return
        late = context is not self._context and not context.remaining
        gap = 0.0 if program.integer[: len(start)].all() else REPLY_GAP / 10
        solution = Solution(stopped="time limit") if late else context.solve(program, gap)
        if context is not self._context and solution.stopped not in (None, "interrupted"):
            self.trusted = solution.objective >= self.value + program.offset - REPLY_GAP * self.size
            if not self.trusted:
                self._solve_globally(start, True, self._context)
            return
        if solution.unbounded or (solution.infeasible and not feasible):
            kind = "unbounded" if solution.unbounded else "infeasible"
            self.failure = f"the problem of the follower '{self._name}' is {kind}"
            return
        if solution.values is None or solution.stopped:
            why = solution.stopped or "numerical trouble"
            raise Stopped(f"solving the follower '{self._name}'", why)
        reply = solution.values[: len(start)]
        reply = better.point if (better := self._polish(reply)) else reply
        if not (feasible and self.value <= self._by_term(reply).sum()):
            self.found = reply
        self._step_through_whole_numbers()
        self.gap = (self.value + program.offset - solution.bound) / self.size
        if self._runs_off(self.found) or not abs(self.gap) <= _WIDEST_GAP:
            raise SolverError(f"the follower '{self._name}' has no reply that is proven optimal")

    def _runs_off(self, reply: Floats) -> bool:
        ends = np.where(
            reply > 0, self._program.upper[: len(reply)], self._program.lower[: len(reply)]
        )
        return bool((np.isinf(ends) & (np.abs(reply) > WIDEST_COSTS)).any())

    def _step_through_whole_numbers(self) -> None:
        """Around a flat optimum, many whole numbers are within a solver's tolerance of it."""
        lower, upper = self._program.lower, self._program.upper
        for j in np.flatnonzero(self._program.integer & (upper - lower > 1)):
            for sign in (1.0, -1.0):
                step = 1.0
                while step >= 1 and self._context.remaining:
                    before, other = self.found, self.found.copy()
                    other[j] += sign * step
                    if lower[j] <= other[j] <= upper[j] and not self._runs_off(before):
                        self.nearest(other)
                    step = step // 2 if self.found is before else 2 * step

    def has_prices(self, level: Level, prices: dict[int, float]) -> bool:
        """Whether these rates of its cost by row are multipliers: with the rows moved into the
        objective at those prices, its optimum is the same.
        """
        moved, free = [self._cost], [one for one in self._rows if one.row not in prices]
        for row, price in prices.items():
            sides = [one for one in level.constraints if one.row == row]
            paid = [one for one in sides if one.equal or -price * one.sign > 0]
            moved += [one.body * (-price * one.sign) for one in paid]
            if not paid and abs(price) > TIE * abs(self._cost.unit):
                return False
        lagrangian = self._cost.algebra.sum(moved)
        relaxed = Level(level.name, level.variables, lagrangian, free)
        least = NonlinearSet(relaxed, self.found, self._context)
        gain = self.value - least.value - lagrangian.constant
        if least.failure or not gain <= SHADOW_PRICE / 100 * self.size:
            return False
        # The gain is of second order in a price's error, and the slope towards it of first.
        point, step = dict(zip(self.variables, self.found, strict=True)), least.found - self.found
        slopes = [[part.derivative(j) for j in self.variables] for part in moved]
        values, sizes = np.array([lagrangian.algebra.at(some, point) for some in slopes]).T.sum(2)
        slope, size = np.nan_to_num([values * step, sizes * np.abs(step)], posinf=0, neginf=0).sum(
            1
        )
        return bool(-slope <= SHADOW_PRICE * size + DATA_ROUND_OFF * self.size)


def straightened(level: Level) -> Level:
    """A cost that rises or falls all along its one variable becomes that variable or its negative.

    In floating point, a saturating one would tie with itself long before its bound.
    """
    algebra, (variable, *others) = level.objective.algebra, level.variables
    if others or not (slope := level.objective.derivative(variable)).support:
        return level
    atoms = [j for j in algebra.atoms_in([slope, level.objective]) if j in algebra.definitions]
    inner = [slope, *(algebra.definitions[j][1] for j in atoms)]
    poles = (algebra.ranges[j] for one in inner for own in one.terms for j, e in own if e < 0)
    kinked = any(algebra.definitions[j][0] == "abs" for j in atoms)
    low, high = slope.range
    if low < 0 < high or kinked or any(least <= 0 <= most for least, most in poles):
        return level
    return replace(level, objective=algebra.atom(variable) * (1.0 if low >= 0 else -1.0))


def _inside(program: Program, count: int) -> Floats:
    """Near zero, but off the bounds, where many a function has no slope."""
    lower, upper = program.lower[:count], program.upper[:count]
    margin = np.minimum(1.0, (upper - lower) / 2)
    return np.asarray(np.clip(0.0, lower + margin, upper - margin))


class QuadraticSet(OptimalSet):
    """A linear or quadratic follower, whose optimal replies `reply_sets` describes exactly."""

    def __init__(self, choice: Choice, index: int, variables: list[int]) -> None:
        self._choice, self._index, self.variables = choice, index, variables
        self._own = choice.of_column == index
        self.found, self.rows = choice.found[self._own], list[Constraint]()

    def constraints(self, closeness: float) -> list[Constraint]:
        return self.rows

    def nearest(self, reply: Floats) -> tuple[Floats, bool]:
        replies = self._choice.found.copy()
        replies[self._own] = reply
        return reply, bool(self._choice.acceptable(replies)[self._index])


def quadratic_sets(
    problem: Problem, chosen: Bools, levels: Levels, point: Floats, context: Context
) -> Iterator[QuadraticSet]:
    """Of the `chosen` followers, in their order."""
    own = with_followers(problem, chosen, np.append(chosen, False)[problem.rows.owner])
    count, followed = len(own.followers), np.flatnonzero(own.columns.followed)
    # The scenarios are what a Choice tells apart.
    own = replace(
        own,
        columns=own.columns.changed(scenario=own.columns.owner),
        followers=own.followers.changed(scenario=np.arange(count)),
    )
    point = np.nan_to_num(point)
    sets = reply_sets(own, point, context)
    choice, algebra = Choice(own, point, sets, count), levels.algebra
    found = [
        QuadraticSet(choice, k, followed[sets.columns.owner == k].tolist()) for k in range(count)
    ]
    rows = (sets.rows + sets.caps).changed(dual=NONE).renumbered(followed)
    for owner, constraint in levels.constraints(rows):
        found[owner].rows += [constraint] * bool(constraint.body.support)
    pinned = sets.columns.lower == sets.columns.upper
    for place in np.flatnonzero(pinned):
        held = algebra.atom(int(followed[place])) - float(sets.columns.lower[place])
        found[sets.columns.owner[place]].rows.append(Constraint(held, "optimality", equal=True))
    for index, one in enumerate(found):
        one.failure = sets.failures.get(index)
        one.unique = bool(pinned[sets.columns.owner == index].all())
        yield one
