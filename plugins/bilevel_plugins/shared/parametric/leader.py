"""The leader's own small program in each scenario, whose data are affine in the decision."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, tolerances
from bilevel_plugins.shared.parametric.convex import scaled
from bilevel_plugins.shared.parametric.forms import (
    Span,
    Unsupported,
    as_constants,
    concatenated,
    each,
    for_all,
)
from bilevel_plugins.shared.parametric.pivoting import INFEASIBLE, OPTIMAL, Programs

_FAR = 1e12
_WHOLE = tolerances.ZERO
_MOST_NODES_ON_A_BOX, _MOST_NODES_AT_A_POINT = 30, 400


class Optima(NamedTuple):
    """Planes below each program's optimum on a box, which meet it at a point.

    The middle is infinite where it is infeasible throughout, and minus infinite where nothing is
    known. `score` is by parameter: how much its range may keep the plane from the optimum.
    """

    middle: Floats
    slopes: Floats
    values: Floats
    score: Floats


class _Relaxed(NamedTuple):
    status: Ints
    objective: Floats
    values: Floats
    conditions: Floats
    room: Floats
    active: Bools
    blocked: Ints


@dataclass(frozen=True, eq=False)
class LeaderPrograms:
    """min cost·u + u'·hessian·u / 2  subject to  matrix·u + rest <= 0  and the bounds.

    `rest` and `cost` are affine, and `sizes` are those of the terms of `rest`.
    """

    matrix: Floats
    rest: Floats
    sizes: Floats
    cost: Floats
    hessian: Floats | None
    lower: Floats
    upper: Floats
    integer: Bools

    def take(self, some: Ints) -> "LeaderPrograms":
        return replace(
            self,
            matrix=each(self.matrix, some),
            rest=self.rest[some],
            sizes=self.sizes[some],
            cost=each(self.cost, some),
            hessian=None if self.hessian is None else each(self.hessian, some),
        )

    def optima(self, span: Span, tolerance: float) -> Optima:
        """The optimum is convex in `rest`, so its tangent at the centre lies below it.

        Where the centre is infeasible or fractional, the rows are loosened to the whole box.
        """
        count = len(self.rest)
        try:
            return _Solver(self, span, tolerance).optima()
        except Unsupported:
            flat = np.zeros((len(span.centre), count))
            values = np.full((count, len(self.lower)), np.nan)
            return Optima(np.full(count, -np.inf), flat, values, flat)


class _Solver:
    def __init__(self, given: LeaderPrograms, span: Span, tolerance: float) -> None:
        self._span, self._integer = span, np.flatnonzero(given.integer)
        count, width = len(given.rest), len(given.lower)
        lower = np.where(given.integer, np.ceil(given.lower.clip(min=-_FAR) - _WHOLE), given.lower)
        upper = np.where(given.integer, np.floor(given.upper.clip(max=_FAR) + _WHOLE), given.upper)
        ends = np.append(-lower, upper)
        self._rows, finite = given.rest.shape[1], np.isfinite(ends)
        self._bound_at = (self._rows + np.cumsum(finite) - 1).reshape(2, width)[:, self._integer]
        matrix, limits, divisors = scaled(given.matrix, given.rest)
        bounds = as_constants(ends[None, finite], limits.shape[2])
        self._limits = concatenated([limits, bounds], 1)
        self._sizes = concatenated([given.sizes / divisors[..., 0], np.abs(bounds[..., -1])], 1)

        # c(x)·u >= c(x)·u0 + c̲·(u - u0), where u0 is the lower bound, and likewise from above.
        reach = span.reach(given.cost)
        if (reach.any(axis=0) & np.isinf(lower) & np.isinf(upper)).any():
            raise Unsupported
        base = np.where(np.isinf(lower), np.where(np.isinf(upper), 0.0, upper), lower)
        middle = span.middle(given.cost)
        cost = middle - np.where(np.isinf(lower), -reach, reach)
        self._constant, self._base = (middle - cost) @ base, base
        self._cost_slopes = given.cost[..., :-1]
        sizes = span.size(given.cost)
        if given.hessian is not None:
            sizes = np.maximum(sizes, np.abs(given.hessian).max(axis=2))
        self._unit = float(sizes.max(initial=0)) or 1.0
        self._cost = for_all(cost / self._unit, count)
        hessian = None if given.hessian is None else given.hessian / self._unit
        sides = concatenated([matrix, np.vstack([-np.eye(width), np.eye(width)])[None, finite]], 1)
        self._programs = Programs(sides, hessian, tolerance, tolerances.SHORT_ROUND_OFF)

    def _relaxed(self, items: Ints, limits: Floats) -> _Relaxed:
        """`limits` are affine, and are taken at the centre."""
        programs, span = self._programs, self._span
        cost, sizes = self._cost[items], self._sizes[items]
        solved = programs.solve(items, span.middle(limits), cost, sizes)
        inverse = programs.inverse(items, solved.active)
        affine_cost = as_constants(cost, limits.shape[2])
        point, conditions = programs.values(inverse, items, solved.active, limits, affine_cost)
        values = span.middle(point)
        objective = (cost * values).sum(axis=1)
        if programs.hessian is not None:
            curved = values[:, None] @ each(programs.hessian, items) @ values[:, :, None]
            objective += curved[:, 0, 0] / 2
        room = programs.tolerances(inverse, items, solved.active, sizes, np.abs(cost))
        return _Relaxed(
            solved.status, objective, values, conditions, room, solved.active, solved.blocked
        )

    def optima(self) -> Optima:
        span, every = self._span, np.arange(len(self._limits))
        found = self._relaxed(every, self._limits)
        optimal = found.status == OPTIMAL
        multipliers = span.middle(found.conditions) * (found.active & optimal[:, None])
        slopes = -self._unit * (multipliers[:, None] @ self._limits[..., :-1])[:, 0]
        middle, values = np.where(optimal, found.objective, -np.inf), found.values
        may_fail = span.middle(found.conditions) - span.reach(found.conditions) < -found.room
        moves = (np.abs(found.conditions[..., :-1]) * may_fail[..., None]).max(axis=1, initial=0)
        score = self._unit * moves

        infeasible = np.flatnonzero(found.status == INFEASIBLE)
        proof = found.conditions[infeasible, found.blocked[infeasible]]
        room = found.room[infeasible, found.blocked[infeasible]]
        middle[infeasible[span.middle(proof) + span.reach(proof) < -room]] = np.inf
        fractional = optimal & (self._fractions(values) > _WHOLE).any(axis=1)
        again = np.flatnonzero(fractional | ((found.status == INFEASIBLE) & (middle < np.inf)))
        if len(again):
            middle[again], values[again] = self._searched(again)
            slopes[again] = 0
            # Never quite none, since a search may stop short of the optimum.
            score[again] += self._unit * (np.abs(self._limits[again, :, :-1]).max(axis=1) + 1e-30)
        values[:, self._integer] = np.round(values[:, self._integer])
        slopes += self._base @ self._cost_slopes
        moved = np.abs(np.nan_to_num(values) - self._base)
        score += (moved[:, None] @ np.abs(self._cost_slopes))[:, 0]
        middle = self._unit * middle + self._constant
        return Optima(middle, slopes.T, values, (score * span.radius).T)

    def _fractions(self, values: Floats) -> Floats:
        whole = values[:, self._integer]
        return np.asarray(np.abs(whole - np.round(whole)))

    def _searched(self, items: Ints) -> tuple[Floats, Floats]:
        """Branch and bound, depth first in each program, with all at their next node together."""
        span, count = self._span, len(items)
        limits = span.middle(self._limits[items]) + span.reach(self._limits[items])
        best, unproven = np.full(count, np.inf), np.full(count, np.inf)
        values = np.full((count, self._cost.shape[1]), np.nan)
        owner, bound = np.arange(count), np.full(count, -np.inf)
        for _ in range(_MOST_NODES_AT_A_POINT if span.is_point else _MOST_NODES_ON_A_BOX):
            if not len(owner):
                break
            latest = len(owner) - 1 - np.unique(owner[::-1], return_index=True)[1]
            its, node = owner[latest], limits[latest]
            found = self._relaxed(items[its], as_constants(node, len(span.centre) + 1))
            failed = (found.status != OPTIMAL) & (found.status != INFEASIBLE)
            unproven[its[failed]] = -np.inf
            promising = (found.status == OPTIMAL) & (found.objective < best[its])
            fractions = self._fractions(found.values)
            whole = promising & (fractions <= _WHOLE).all(axis=1)
            best[its[whole]], values[its[whole]] = found.objective[whole], found.values[whole]
            split = np.flatnonzero(promising & ~whole)
            children = self._children(node[split], found.values[split], fractions[split])
            owner = np.append(np.delete(owner, latest), np.tile(its[split], 2))
            bound = np.append(np.delete(bound, latest), np.tile(found.objective[split], 2))
            limits = np.vstack([np.delete(limits, latest, axis=0), *children])
            kept = bound < best[owner]
            owner, bound, limits = owner[kept], bound[kept], limits[kept]
        np.minimum.at(unproven, owner, -np.inf if span.is_point else bound)
        return np.minimum(best, unproven), values

    def _children(self, limits: Floats, values: Floats, fractions: Floats) -> list[Floats]:
        """The farther children, and then the nearer ones."""
        if not len(limits):
            return []
        every, which = np.arange(len(limits)), fractions.argmax(axis=1)
        value = values[every, self._integer[which]]
        up, down = limits.copy(), limits.copy()
        up[every, self._bound_at[0, which]] = -np.ceil(value)
        down[every, self._bound_at[1, which]] = np.floor(value)
        rounds_up = (np.round(value) > value)[:, None]
        return [np.where(rounds_up, down, up), np.where(rounds_up, up, down)]
