"""Turning one reply into a rule that gives a reply to nearby decisions too.

A fixed reply that makes a row tight is infeasible as soon as the leader moves the wrong way. The
rule solves such rows for some of the follower's variables, as a simplex basis does.
"""

import math
from collections.abc import Mapping

from bilevel_core.plugin import symbolic, tolerances

Expression = symbolic.Expression
Point = Mapping[int, float]

_MOST_TRIED = 8
_MOST_TERMS = 150
"""Each substitution can multiply the terms, so a rule is extended no further than this."""


def rule_keeping(
    rows: list[tuple[Expression, bool]],
    rule: dict[int, Expression],
    rest: dict[int, Expression],
    inside: set[int],
    point: Point,
    most_involved: int,
) -> tuple[dict[int, Expression], set[int]]:
    """Extends the `rule` so that these rows stay 0, and says which do.

    The variables that no row needs take their value in `rest`. Only a row marked True may move
    one that is not `inside` its bounds. A root is involved: 0 if it is a polynomial, 1 with a
    quotient, 2 with a square root, and 3 with both.
    """
    if not rest:
        return rule, set()
    algebra = next(iter(rest.values())).algebra
    pending = dict(enumerate(algebra.substituted([row for row, _ in rows], rule)))
    rule, free, kept = dict(rule), set(rest), set[int]()
    while moved := [k for k, row in pending.items() if row.support - free and row.support & free]:
        if sum(len(value.terms) for value in rule.values() if value.support) > _MOST_TERMS:
            break
        row = pending.pop(index := moved[0])
        candidates = row.support & (free if rows[index][1] else free & inside)
        uses = {j: sum(j in other.support for other in pending.values()) for j in candidates}
        solutions = [
            (j not in inside, found[0], uses[j], j, found[1])
            for j in sorted(candidates, key=lambda j: (j not in inside, uses[j], j))[:_MOST_TRIED]
            if (found := _solved_for(row, j, point)) is not None and found[0] <= most_involved
        ]
        if solutions:
            *_, variable, value = min(solutions)
            pending, rule = (_with(some, {variable: value}) for some in (pending, rule))
            rule[variable] = value
            free.remove(variable)
            kept.add(index)
    others = {j: rest[j] for j in free}
    return _with(rule, others) | others, kept


def _with(
    expressions: dict[int, Expression], values: dict[int, Expression]
) -> dict[int, Expression]:
    for value in values.values():
        new = value.algebra.substituted(list(expressions.values()), values)
        return dict(zip(expressions, new, strict=True))
    return expressions


def _solved_for(row: Expression, variable: int, point: Point) -> tuple[int, Expression] | None:
    """How involved the root through the point is, and that root, if the row is quadratic."""
    algebra, slope = row.algebra, row.derivative(variable)
    bend = slope.derivative(variable)
    (rate, _), (_, size) = algebra.at([slope, row], point)
    negligible = tolerances.SOLVER_FEASIBILITY * size / (1 + abs(point[variable]))
    if variable in bend.support or not negligible < abs(rate) < math.inf:
        return None
    if not symbolic.is_affine_in(slope, frozenset([variable])):
        return None
    constant, linear = algebra.substituted([row, slope], {variable: algebra.constant(0.0)})
    if not (constant.is_defined and linear.is_defined):
        return None
    if not bend.terms:
        return bool(slope.support), -constant * linear**-1
    root = (linear * linear - constant * bend * 2.0) ** 0.5 * math.copysign(1.0, rate)
    if not root.is_defined:
        return None
    if bend.support and algebra.at([linear], point)[0][0] * rate > 0:
        # This form has no pole where the square drops out.
        return 3, constant * (root + linear) ** -1 * -2.0
    return 2 + bool(bend.support), (root - linear) * bend**-1
