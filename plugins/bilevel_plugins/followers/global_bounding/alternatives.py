"""The cuts that follow from what else a follower could have replied."""

from collections.abc import Iterator

import numpy as np

from bilevel_core.plugin import Columns, Context, Floats, symbolic, tolerances
from bilevel_plugins.followers.global_bounding.cuts import Cut
from bilevel_plugins.followers.global_bounding.rules import Point, rule_keeping
from bilevel_plugins.shared.nonlinear.statement import bounds_of

Constraint = symbolic.Constraint
Expression = symbolic.Expression
Rule = tuple[dict[int, Expression], list[tuple[Expression, int | None]]]
"""The alternative by variable, and what must be <= 0 for it to count, each with its source."""

_SHARE_GIVEN_UP = 0.2
"""Of a reply's advantage, to move it off the rows that it makes tight."""
_PLAIN_ROUNDS = 3
"""The most involved rules make a master hard, so they wait for the others to prove slow."""
_TIGHT = tolerances.SOLVER_FEASIBILITY


class Alternatives:
    """A follower's problem over a copy y' of its variables y."""

    def __init__(self, level: symbolic.Level, columns: Columns) -> None:
        self.algebra = algebra = level.objective.algebra
        self.own, self._rounds = frozenset(level.variables), 0
        self.cost = level.objective.part(self.own)
        self._copy = {
            j: algebra.variable(algebra.names[j], *algebra.ranges[j], algebra.integer[j])
            for j in level.variables
        }
        self._to_copies = {j: algebra.atom(copy) for j, copy in self._copy.items()}
        self._stated = [one for one in level.constraints if one.body.support & self.own]
        self._first_bound = len(self._stated)
        self._stated += bounds_of(level, columns)
        bodies = [self.cost, *(one.body for one in self._stated)]
        self._cost, *self._bodies = algebra.substituted(bodies, self._to_copies)

    def with_reply(self, point: Point, reply: Floats) -> dict[int, float]:
        """A point at a pole of the cost moves a little towards the reply."""
        both = {**point, **{copy: float(reply[j]) for j, copy in self._copy.items()}}
        if not np.isfinite(self.algebra.at([self.cost], point)[0][0]):
            both |= {j: point[j] + tolerances.ACTIVE * (reply[j] - point[j]) for j in self.own}
        return both

    def advantage(self, point: Point) -> float:
        """How much less the copy costs, relative to the terms of the costs."""
        (given, size), (other, _) = self.algebra.at([self.cost, self._cost], point)
        return (given - other) / (size + abs(self.cost.unit))

    def value_cuts(self, point: Point, context: Context) -> Iterator[Cut]:
        """f(x, y) <= f(x, r(x)),  or  r(x)  is infeasible. Later ones are for where earlier ones
        fail to cut the point off.
        """
        self._rounds += 1
        yield (cut := self._value_cut(point, follows=True))
        opened = {case.source for case in cut.blocking}
        yield self._value_cut(point, follows=False)
        for _ in range(3):
            if (inner := self._off_the_rows(point, opened, context)) is None:
                return
            yield (cut := self._value_cut(inner, follows=True))
            if opened >= (more := {case.source for case in cut.blocking}):
                return
            opened |= more

    def _value_cut(self, point: Point, follows: bool) -> Cut:
        rule, limits = self._rule(point, [], shifted=False, follows=follows)
        return cut_from(point, -self.algebra.substituted([self.cost], rule)[0], limits, self.cost)

    def tie_rules(self, point: Point) -> Iterator[Rule]:
        """Alternatives that cost no more than y. No number shows two costs to be exactly equal, so
        the rule holds or mirrors the parts of the cost, which then cancel symbolically.
        """
        held = list(self._held_parts(point))
        for parts, shifted in (([], False), (held, False), (held, True)):
            yield self._rule(point, [*parts, self._cost - self.cost], shifted, tied=True)

    def _held_parts(self, point: Point) -> Iterator[Expression]:
        algebra = self.algebra
        atoms = [j for j in algebra.atoms_in([self.cost]) if j in algebra.definitions]
        parts: list[Expression] = []
        for whole in (*(algebra.definitions[atom][1] for atom in atoms), self.cost):
            slopes = [whole.derivative(j) for j in sorted(whole.support & self.own)]
            parts += [whole] if symbolic.is_affine_in(whole, self.own) else slopes
        parts += map(algebra.atom, sorted(self.cost.support & self.own))
        parts = [one for one in parts if one.support & self.own and one is not self.cost]
        parts = [one for one in parts if symbolic.is_affine_in(one, self.own)]
        for part, other in zip(parts, algebra.substituted(parts, self._to_copies), strict=True):
            (given, size), (value, _) = algebra.at([part, other], point)
            for sign in (1.0, -1.0):
                if abs(value - sign * given) <= tolerances.ACTIVE * (size + abs(part.unit)):
                    yield other - part * sign
                    break

    def _rule(
        self,
        point: Point,
        held: list[Expression],
        shifted: bool,
        follows: bool = True,
        tied: bool = False,
    ) -> Rule:
        algebra, count = self.algebra, self._first_bound
        values = algebra.at(self._bodies, point)
        tight = [
            k
            for k, (body, (value, size)) in enumerate(zip(self._bodies, values, strict=True))
            if value >= -_TIGHT * (size + abs(body.unit))
        ]
        inside = set(self._copy.values()).difference(
            *(self._bodies[k].support for k in tight if k >= count)
        )
        order = [k for k in range(count) if self._stated[k].equal]
        order += [k for k in tight if k < count and follows and not self._stated[k].equal]
        rows = [(part, True) for part in held[:-1]]
        rows += [(self._bodies[k], self._stated[k].equal) for k in order]
        rows += [(part, False) for part in held[-1:]]
        fixed = {
            copy: algebra.atom(j) + (point[copy] - point[j])
            if shifted
            else algebra.constant(point[copy])
            for j, copy in self._copy.items()
        }
        whole = {copy: value for copy, value in fixed.items() if algebra.integer[copy]}
        rest = {copy: value for copy, value in fixed.items() if copy not in whole}
        rule, solved = rule_keeping(
            rows, whole, rest, inside, point, 2 + (self._rounds > _PLAIN_ROUNDS)
        )
        kept = {k for place, k in enumerate(order, len(held[:-1])) if place in solved}
        limits: list[tuple[Expression, int | None]] = []
        for k, body in enumerate(algebra.substituted(self._bodies, rule)):
            # A copy that moves with y meets the rows that y meets.
            if k not in kept and not (tied and not (body - self._stated[k].body).terms):
                limits += [(body, k), (-body, k)][: 1 + self._stated[k].equal]
        if tied and len(rows) - 1 not in solved:
            limits.append((algebra.substituted(held[-1:], rule)[0], None))
        return {j: rule[copy] for j, copy in self._copy.items()}, limits

    def _off_the_rows(
        self, point: Point, opened: set[int | None], context: Context
    ) -> Point | None:
        """A slightly worse reply with room in these rows, as Mitsos, Lemonidis and Barton take."""
        algebra, copies = self.algebra, list(self._copy.values())
        seen = frozenset().union(self._cost.support, *(body.support for body in self._bodies))
        decision = {j: algebra.constant(point[j]) for j in seen.difference(copies)}
        (given, _), (best, _) = algebra.at([self.cost, self._cost], point)
        room = algebra.variable("room", 0.0, 1.0)
        rows = [Constraint(self._cost - (best + _SHARE_GIVEN_UP * (given - best)), "cost")]
        for k, (body, one) in enumerate(zip(self._bodies, self._stated, strict=True)):
            if k in opened and not one.equal:
                body += algebra.atom(room) * max(algebra.at([body], point)[0][1], abs(body.unit))
            rows.append(one._replace(body=body))
        bodies = algebra.substituted([one.body for one in rows], decision)
        rows = [one._replace(body=body) for one, body in zip(rows, bodies, strict=True)]
        typical = np.array([point[copy] for copy in copies] + [0.0])
        program = symbolic.symbolic_program(
            -algebra.atom(room), [one for one in rows if one.body.support], [*copies, room], typical
        )
        found = context.solve(program, gap=0.3).values
        if found is None or found[len(copies)] <= _TIGHT:
            return None
        return {**point, **dict(zip(copies, found.tolist(), strict=False))}


def cut_from(
    point: Point,
    claim: Expression,
    limits: list[tuple[Expression, int | None]],
    defined: Expression | float = 0.0,
) -> Cut:
    """claim + defined <= 0,  or one of the limits is exceeded. The functions in `defined` have a
    value at every feasible point.
    """
    cut, algebra = Cut(point), claim.algebra
    claim, *excesses = algebra.substituted([claim, *(body for body, _ in limits)], {}, cut.guard)
    for excess, (_, source) in zip(excesses, limits, strict=True):
        cut.add_escape(excess, source)
    cut.add(claim + defined)
    return cut
