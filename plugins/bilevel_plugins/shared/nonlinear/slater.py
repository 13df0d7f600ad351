"""Slater's condition for all of the leader's decisions at once, and the multipliers' bounds."""

import math

import numpy as np

from bilevel_core.plugin import Context, symbolic, tolerances

Constraint = symbolic.Constraint
Expression = symbolic.Expression


def multiplier_limits(
    cost: Expression,
    rows: list[Constraint],
    curved: list[int],
    own: frozenset[int],
    context: Context | None,
) -> dict[int, float] | None:
    """By curved row, if a reply y° is found that has room in all of them whatever the decision.

    The rows must be convex. If the cost f is too,  λ_i <= (f(y°) - min f) / -g_i(y°).
    Without a `context`, only the reply nearest to 0 is tried.
    """
    if not all(symbolic.is_convex_set(row.body, row.equal, own) for row in rows):
        return None
    algebra = cost.algebra
    inner: dict[int, float] | None = {j: float(np.clip(0.0, *algebra.ranges[j])) for j in own}
    rooms = _rooms(rows, curved, inner)
    if rooms is None and context is not None:
        rooms = _rooms(rows, curved, inner := _roomiest(rows, curved, own, context))
    if rooms is None or inner is None:
        return None
    (there,) = algebra.substituted([cost], {j: algebra.constant(inner[j]) for j in own})
    spread = there.range[1] - cost.range[0] if symbolic.is_convex_in(cost, own) else math.inf
    spread = spread * (1 + tolerances.PRESOLVE_MARGIN) if there.is_defined else math.inf
    return {
        k: spread / room if symbolic.is_convex_in(rows[k].body, own) else math.inf
        for k, room in rooms.items()
    }


def _rooms(
    rows: list[Constraint], curved: list[int], reply: dict[int, float] | None
) -> dict[int, float] | None:
    if reply is None:
        return None
    algebra, rooms = rows[0].body.algebra, {}
    values = {j: algebra.constant(value) for j, value in reply.items()}
    for k, body in enumerate(algebra.substituted([row.body for row in rows], values)):
        (low, high), size = body.range, abs(rows[k].body.constant) + abs(rows[k].body.unit)
        excess = max(high, -low) if rows[k].equal else high
        most = -tolerances.PRESOLVE_MARGIN if k in curved else tolerances.ROUND_OFF
        if not (body.is_defined and excess <= most * size):
            return None
        rooms[k] = -high
    return {k: rooms[k] for k in curved}


def _roomiest(
    rows: list[Constraint], curved: list[int], own: frozenset[int], context: Context
) -> dict[int, float] | None:
    """At the decision nearest to 0."""
    algebra, variables = rows[0].body.algebra, sorted(own)
    seen = frozenset().union(*(row.body.support for row in rows)) - own
    decision = {j: algebra.constant(float(np.clip(0.0, *algebra.ranges[j]))) for j in seen}
    room = algebra.variable("room", 0.0, 1.0)
    bodies = algebra.substituted([row.body for row in rows], decision)
    if not all(body.is_defined for body in bodies):
        return None
    for k in curved:
        bodies[k] += algebra.atom(room) * (abs(bodies[k].constant) + abs(bodies[k].unit))
    stated = [row._replace(body=body) for row, body in zip(rows, bodies, strict=True)]
    program = symbolic.symbolic_program(
        -algebra.atom(room), stated, [*variables, room], np.zeros(1)
    )
    found = context.aside(1.0).solve(program, gap=0.2).values
    return None if found is None else dict(zip(variables, found.tolist(), strict=False))
