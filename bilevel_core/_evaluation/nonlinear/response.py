"""The followers' replies to a decision under the semantics, with nonlinear terms at any level."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_core._errors import Stopped
from bilevel_core._evaluation.feasibility import rows_hold, tidied
from bilevel_core._evaluation.nonlinear.optimal_sets import (
    NonlinearSet,
    OptimalSet,
    quadratic_sets,
    straightened,
)
from bilevel_core._form.arrays import NONE, Floats
from bilevel_core._form.curvature import polished_followers
from bilevel_core._form.magnitudes import typical_units
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._form.units import in_units
from bilevel_core._planning.context import Context
from bilevel_core._solving.polishing import polished
from bilevel_core._solving.programs import with_discrete_fixed
from bilevel_core._symbolic.algebra import Expression
from bilevel_core._symbolic.levels import Constraint, Levels, joined, symbolic_program
from bilevel_core._tolerances import REPLY_GAP, SAME_LOSS, VALUE_TIE, ZERO

_CLOSENESS = (10 * VALUE_TIE, VALUE_TIE / 100)
"""How nearly optimal the replies are that a search admits, until it finds one that is optimal."""
_SECONDS_TO_CHALLENGE = 1.0
"""For all the followers that are only declared convex."""
_DECLARED = "the followers that are declared convex are so"
_RESCALED = weakref.WeakKeyDictionary[Problem, tuple[Floats, Problem] | None]()


def _rescaled(problem: Problem) -> tuple[Floats, Problem] | None:
    """Better units, if there are any, and the problem in them. Many decisions share one fit."""
    if problem not in _RESCALED:
        units = typical_units(problem, largest=1.0)
        _RESCALED[problem] = None if units is None else (units, in_units(problem, units))
    return _RESCALED[problem]


@dataclass(eq=False)
class _Group:
    """Followers and free columns of the leader that must be chosen together."""

    variables: list[int] = field(default_factory=list)
    aims: list[Expression] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)


class Response:
    """The leader's columns that are NaN are free, and no follower may see them. The followers'
    values are a proposal, which is kept if it is optimal.

    After `settle`, `point` has the replies, and `failures` says by column why there is none.
    `seen` are further points with optimal replies: any first, then the worst that were looked for.
    `gap` is the widest that a global solve of a follower has left.
    """

    def __init__(self, problem: Problem, values: Floats, context: Context) -> None:
        self._units, problem = _rescaled(problem) or (np.ones(len(values)), problem)
        values = values / self._units
        self._problem, self._context, followed = problem, context, problem.columns.followed
        known = problem.filled(np.where(followed, np.nan, values))
        self._levels = levels = Levels(problem, known=known, cancelling=VALUE_TIE)
        free = np.isnan(known) & ~followed & ~problem.computed
        self._free = frozenset[int](np.flatnonzero(free).tolist())
        self._point, self.failures = values.copy(), dict[int, str]()
        self.unfinished: list[int] = []
        self.endless: list[int] = []
        self.gap, self._challenge = 0.0, context.aside(_SECONDS_TO_CHALLENGE)
        curved, self._set_of = polished_followers(problem), dict[int, OptimalSet]()
        sets: list[OptimalSet] = [
            part for k in np.flatnonzero(curved) for part in self._curved(int(k), known)
        ]
        if not curved.all():
            sets += quadratic_sets(problem, ~curved, levels, known, context)
        self._seen = [values.copy()]
        for one in sets:
            self._set_of.update(dict.fromkeys(one.variables, one))
            given, optimal = values[one.variables], False
            if one.failure:
                self.failures[one.variables[0]] = one.failure
            elif not (np.isnan(given).any() or one.unique):
                given, optimal = one.nearest(given)
            self._point[one.variables] = given if optimal else one.found
            self._seen[0][one.variables] = one.found

    def _curved(self, index: int, known: Floats) -> Iterator[NonlinearSet]:
        """One for each independent part of the follower, unless it has shadow prices."""
        problem, level = self._problem, self._levels.followers[index]
        challenge = self._challenge if problem.followers.names[index] in problem.convex else None
        rows = np.flatnonzero((problem.rows.owner == index) & (problem.rows.dual != NONE))
        prices = known[problem.rows.dual[rows]] * problem.followers.sign[index]
        stated = dict(zip(rows.tolist(), prices.tolist(), strict=True))
        for part in [level] if stated else map(straightened, level.parts()):
            found = NonlinearSet(part, self._point[part.variables], self._context, challenge)
            self.gap, assumed = max(self.gap, found.gap), self._context._record.assumptions
            if found.trusted and _DECLARED not in assumed:
                assumed.append(_DECLARED)
            if stated and not found.failure and not found.has_prices(level, stated):
                found.failure = f"the shadow prices of '{level.name}' are not optimal"
            yield found

    def settle(self, seconds: float) -> None:
        """An optimist's valid reply is challenged for `seconds`. Raises SolverError."""
        leader = self._levels.leader
        hurried = self._context.aside(seconds)
        if self._problem.semantics == "pessimistic":
            self._settle_on_worst()
        else:
            for group in self._groups(leader.objective, leader.constraints):
                self._settle_on_best(group, hurried)
        self._point = self._problem.filled(self._point)

    @property
    def point(self) -> Floats:
        return self._point * self._units

    @property
    def seen(self) -> list[Floats]:
        return [point * self._units for point in self._seen]

    def _groups(self, objective: Expression, constraints: list[Constraint]) -> list[_Group]:
        """Less those with a follower that has no reply."""
        algebra = objective.algebra
        terms = [Expression(algebra, dict([term])) for term in objective.terms.items()]
        held = [one.body.support | {one.switch} - {NONE} for one in constraints]
        owned = (one.variables for one in dict.fromkeys(self._set_of.values()))
        links = (*owned, *held, *(term.support for term in terms))
        groups = [_Group(some) for some in joined([*self._free, *self._set_of], links)]
        group_of = {j: group for group in groups for j in group.variables}
        for term in (term for term in terms if term.support):
            group_of[min(term.support)].aims.append(term)
        for constraint, variables in zip(constraints, held, strict=True):
            if variables:
                group_of[min(variables)].constraints.append(constraint)
        return [one for one in groups if self.failures.keys().isdisjoint(one.variables)]

    def _sets_in(self, variables: list[int] | frozenset[int]) -> list[OptimalSet]:
        return list(dict.fromkeys(self._set_of[j] for j in sorted(variables) if j in self._set_of))

    def _settle_on_best(self, group: _Group, hurried: Context) -> None:
        aim, sets = self._levels.algebra.sum(group.aims), self._sets_in(group.variables)
        free, first = sorted(self._free.intersection(group.variables)), min(group.variables)
        best, value = self._completed(aim, group.constraints, free, self._point, self._context)
        if value == np.inf and not np.array_equal(self._point, self._seen[0], equal_nan=True):
            best, value = self._completed(
                aim, group.constraints, free, self._seen[0], self._context
            )
        matters = aim.support or value == np.inf
        if value > -np.inf and matters and not all(one.unique for one in sets):
            context = self._context if value == np.inf else hurried
            best, value = self._best_among_ties(aim, group, best, value, context)
        self._point[group.variables] = best[group.variables]
        if value == -np.inf:
            self.endless.append(first)
            self.failures[first] = "the leader's objective is unbounded over the optimal replies"
        elif value == np.inf:
            names = [f"'{one.name}'" for one in self._broken(group.constraints, best)][:3]
            self.failures[first] = (
                f"no optimal reply satisfies the leader's constraints ({', '.join(names)})"
                if names
                else "the leader's objective is undefined at the optimal replies"
            )

    def _best_among_ties(
        self, aim: Expression, group: _Group, best: Floats, value: float, context: Context
    ) -> tuple[Floats, float]:
        """Searches the optimal replies for one that beats the point `best`, of this `value`."""
        sets, free = self._sets_in(group.variables), sorted(self._free & set(group.variables))
        found = Solution(stopped="time limit")
        if context.remaining:
            found = self._search(aim, group.constraints, sets, free, context)
        if found.values is not None and not found.unbounded and not found.stopped:
            other, reached = self._completed(aim, group.constraints, free, found.values, context)
            gains = reached < value - SAME_LOSS * min(abs(value), 1e300)
            return (other, reached) if gains or not self._optimal(best, sets) else (best, value)
        if found.stopped:
            if value == np.inf and not found.unbounded:
                raise Stopped("the search for the best optimal reply", found.stopped)
            self.unfinished.append(min(group.variables))
        return best, -np.inf if found.unbounded else value

    def _optimal(self, point: Floats, sets: list[OptimalSet]) -> bool:
        """A search may have found a follower a better reply than the one that it had."""
        return all(one.nearest(point[one.variables])[1] for one in sets if one.cost is not None)

    def _completed(
        self,
        aim: Expression,
        constraints: list[Constraint],
        free: list[int],
        point: Floats,
        context: Context,
    ) -> tuple[Floats, float]:
        """With the best values of the free columns for these replies, and the aim there."""
        point, algebra = point.copy(), aim.algebra
        if free:
            bodies = [aim, *(one.body for one in constraints)]
            held = frozenset().union(*(body.support for body in bodies)) - self._free
            cost, *bodies = algebra.substituted(
                bodies, {j: algebra.constant(point[j]) for j in held}
            )
            if not all(body.is_defined for body in (cost, *bodies)):
                return point, np.inf
            rows = [one._replace(body=body) for one, body in zip(constraints, bodies, strict=True)]
            rows = [one for one in rows if one.body.support or one.switch != NONE]
            found = context.solve(symbolic_program(cost, rows, free, point[free]), gap=ZERO)
            if found.unbounded or found.infeasible:
                return point, -np.inf if found.unbounded else np.inf
            if found.values is None:
                raise Stopped("completing the decision", found.stopped)
            if found.stopped:
                self.unfinished.append(free[0])
            point[free] = found.values[: len(free)]
        ((value, _),) = algebra.at([aim], point)
        feasible = np.isfinite(value) and not self._broken(constraints, point)
        return point, value if feasible else np.inf

    def _broken(self, constraints: list[Constraint], point: Floats) -> list[Constraint]:
        problem, stated = self._problem, [one for one in constraints if one.row != NONE]
        domains = [one for one in constraints if one.row == NONE]
        values = self._levels.algebra.at([one.body for one in domains], point)
        broken = [
            one for one, (v, size) in zip(domains, values, strict=True) if not v <= ZERO * size
        ]
        if stated:
            rows = problem.rows.take(np.array([one.row for one in stated]))
            holds = rows_hold(
                rows, problem.filled(point), None, problem.columns.integer, problem.functions
            )
            broken += [one for one, fine in zip(stated, holds, strict=True) if not fine]
        return broken

    def _search(
        self,
        aim: Expression,
        constraints: list[Constraint],
        sets: list[OptimalSet],
        free: list[int],
        context: Context,
    ) -> Solution:
        """The least aim over the optimal replies. If the one found is only all but optimal, it
        comes back as stopped.
        """
        algebra, point = aim.algebra, self._point.copy()
        fixed = {j: algebra.constant(point[j]) for one in sets if one.unique for j in one.variables}
        aim, *bodies = algebra.substituted([aim, *(one.body for one in constraints)], fixed)
        constraints = [
            one._replace(body=body) for one, body in zip(constraints, bodies, strict=True)
        ]
        sets = [one for one in sets if not one.unique]
        variables = [j for one in sets for j in one.variables] + free
        ((value, size),) = algebra.at([aim], np.nan_to_num(point))
        shifted = aim + np.nan_to_num(size + abs(aim.unit) - value, posinf=0, neginf=0)
        for closeness in _CLOSENESS:
            rows = constraints + [row for one in sets for row in one.constraints(closeness)]
            program = symbolic_program(shifted, rows, variables, point[variables])
            found = context.solve(program, gap=REPLY_GAP if program.needs - {"integer"} else 0.0)
            if found.values is None or found.unbounded or found.stopped:
                return replace(found, values=None)
            point[variables] = found.values[: len(variables)]
            self._along_the_ties(point, constraints, sets)
            point, optimal = tidied(self._problem.columns, point), True
            for one in sets:
                point[one.variables], tied = one.nearest(point[one.variables])
                optimal &= tied
            if optimal:
                return Solution(point)
        return Solution(point, stopped="a near tie could not be told from a tie")

    def _along_the_ties(
        self, point: Floats, constraints: list[Constraint], sets: list[OptimalSet]
    ) -> None:
        """Polishes under the leader's rows first, so that those which a tie can meet are kept."""
        curved = [(one, one.cost) for one in sets if one.cost is not None]
        if not (constraints and curved):
            return
        rows = constraints + [row for one, _ in curved for row in one.constraints(0.0)[:-1]]
        own = [j for one, _ in curved for j in one.variables]
        others = {j for row in rows for j in (*row.body.support, row.switch)} - {*own, NONE}
        cost = self._levels.algebra.sum(cost * (1 / abs(cost.unit)) for _, cost in curved)
        variables = own + sorted(others)
        program = symbolic_program(cost, rows, variables, point[variables])
        start = np.resize(point[variables], len(program.lower))
        held = (np.arange(len(start)) >= len(own)) & (np.arange(len(start)) < len(variables))
        lower, upper = np.where(held, start, [program.lower, program.upper])
        piece = with_discrete_fixed(replace(program, lower=lower, upper=upper), start)
        if (found := polished(piece, start, self._context.remaining)) is not None:
            point[own] = found.point[: len(own)]

    def _settle_on_worst(self) -> None:
        """The free columns must be apart from the replies, so that they change no worst one."""
        leader, replies = self._levels.leader, frozenset(self._set_of)
        guarded = []
        for constraint in leader.constraints:
            for sign in (1.0, -1.0)[: 1 + constraint.equal]:
                side = constraint._replace(body=constraint.body * sign, equal=False)
                harm = side.body.part(replies)
                if (worst := self._worst(harm)) is None:
                    continue
                if side.body.support & self._free or side.switch != NONE:
                    ((most, _),) = harm.algebra.at([harm], worst)
                    guarded.append(side._replace(body=side.body - harm + most))
                elif harm.support and self._broken([side], worst):
                    self.failures[min(harm.support)] = f"an optimal reply violates '{side.name}'"
        for group in self._groups(leader.objective.part(replies), []):
            if (worst := self._worst(self._levels.algebra.sum(group.aims))) is not None:
                self._point[group.variables] = worst[group.variables]
        if self._free and not self.failures:
            free = sorted(self._free)
            self._point, value = self._completed(
                leader.objective, guarded, free, self._point, self._context
            )
            if not np.isfinite(value):
                if value < 0:
                    self.endless.append(free[0])
                self.failures[free[0]] = "the leader's other variables have no best values"

    def _worst(self, harm: Expression) -> Floats | None:
        """A reply that is all but optimal counts, which errs on the safe side."""
        sets = self._sets_in(harm.support)
        if any(not self.failures.keys().isdisjoint(one.variables) for one in sets):
            return None
        worst = self._point.copy()
        if not all(one.unique for one in sets):
            found = self._search(-harm, [], sets, [], self._context)
            if found.unbounded:
                self.failures[min(harm.support)] = "the worst optimal reply is unbounded"
                return None
            if found.values is None and found.stopped:
                raise Stopped("the search for the worst optimal reply", found.stopped)
            if found.values is not None:
                given, other = (harm.algebra.at([harm], one)[0][0] for one in (worst, found.values))
                worst = worst if given >= other and self._optimal(worst, sets) else found.values
        if sets:
            self._seen.append(worst)
        return worst
