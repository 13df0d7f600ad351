"""Slater's condition for all of the leader's decisions at once, and the multipliers' bounds."""

import math

import numpy as np

from bilevel_core.plugin import symbolic, tolerances

Constraint = symbolic.Constraint
Expression = symbolic.Expression


def multiplier_limits(
    cost: Expression, rows: list[Constraint], curved: list[int], own: frozenset[int]
) -> dict[int, float] | None:
    """By curved row, if the reply y° nearest to 0 has room in all of them whatever the decision.

    The rows must be convex. If the cost f is too,  λ_i <= (f(y°) - min f) / -g_i(y°).
    """
    if not all(symbolic.is_convex_set(row.body, row.equal, own) for row in rows):
        return None
    algebra = cost.algebra
    inner = {j: algebra.constant(float(np.clip(0.0, *algebra.ranges[j]))) for j in own}
    if (rooms := _rooms(rows, curved, inner)) is None:
        return None
    (there,) = algebra.substituted([cost], inner)
    spread = there.range[1] - cost.range[0] if symbolic.is_convex_in(cost, own) else math.inf
    spread = spread * (1 + tolerances.PRESOLVE_MARGIN) if there.is_defined else math.inf
    return {
        k: spread / room if symbolic.is_convex_in(rows[k].body, own) else math.inf
        for k, room in rooms.items()
    }


def _rooms(
    rows: list[Constraint], curved: list[int], reply: dict[int, Expression]
) -> dict[int, float] | None:
    algebra, rooms = rows[0].body.algebra, {}
    for k, body in enumerate(algebra.substituted([row.body for row in rows], reply)):
        (low, high), size = body.range, abs(rows[k].body.constant) + abs(rows[k].body.unit)
        excess = max(high, -low) if rows[k].equal else high
        most = -tolerances.PRESOLVE_MARGIN if k in curved else tolerances.ROUND_OFF
        if not (body.is_defined and excess <= most * size):
            return None
        rooms[k] = -high
    return {k: rooms[k] for k in curved}
