"""What one known reply says about every optimal reply."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import Floats, Ints, tolerances
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.integer.interdiction import Interdiction
from bilevel_plugins.shared.integer.lattice import expression_step, first_above


@dataclass(frozen=True, eq=False)
class Disjunction:
    """With x = point[columns], every feasible point either escapes,

        escapes[i] @ x >= thresholds[i]  for some i,

    or has the `follower` pay at most `slope @ x + level`. The left side of escape i is a multiple
    of `steps[i]`, unless that is 0. Without a follower, it must escape.
    """

    columns: Ints
    escapes: Floats
    thresholds: Floats
    steps: Floats
    follower: int | None = None
    slope: Floats | None = None
    level: float = -np.inf

    def excess(self, hierarchy: Hierarchy) -> tuple[Floats, float]:
        """The follower's side of the disjunction as `coefficients @ point <= limit`."""
        if self.follower is None or self.slope is None:
            return np.zeros(len(hierarchy.lower)), -1.0
        costs = hierarchy.costs
        entries = slice(costs.indptr[self.follower], costs.indptr[self.follower + 1])
        coefficients = np.zeros(len(hierarchy.lower))
        coefficients[costs.indices[entries]] = costs.data[entries]
        coefficients[self.columns] -= self.slope
        return coefficients, self.level - float(hierarchy.cost_offsets[self.follower])


def elsewhere(hierarchy: Hierarchy, columns: Ints, point: Floats) -> Disjunction:
    """Some of these columns, which lie on grids, differs from its value at the point."""
    value, step = point[columns], hierarchy.spacing[columns]
    unit = np.eye(len(columns))
    room = np.concatenate([hierarchy.upper[columns] - value, value - hierarchy.lower[columns]])
    steps = np.tile(step, 2)
    possible = (room > steps / 2) & (steps > 0)
    thresholds = np.concatenate([value + step, step - value])
    escapes = np.vstack([unit, -unit])
    return Disjunction(columns, escapes[possible], thresholds[possible], steps[possible])


class Responder:
    """Turns a follower's reply y* at x* into a rule y(x) = y* + D (x - x*), and that into a
    disjunction: at any x the rule breaks a row, or the follower pays no more than for y(x).

    Any D that keeps y(x) integer is valid. A good one leaves few rows that can break.
    """

    def __init__(self, hierarchy: Hierarchy, index: int) -> None:
        self._hierarchy, self._index = hierarchy, index
        self._follower = follower = hierarchy.followers[index]
        linking = follower.linking
        self._lower, self._upper = hierarchy.lower[linking], hierarchy.upper[linking]
        self._typical = np.nan_to_num(np.maximum(-self._lower, self._upper), posinf=1.0).clip(
            max=1e3
        )
        self._spacing = hierarchy.spacing[linking]
        self._sliding = (self._spacing == 0) & hierarchy.varies[linking]
        self._steps: dict[bytes, float] = {}
        self.links = Interdiction(follower, hierarchy)

    def disjunction(self, decision: Floats, reply: Floats) -> Disjunction:
        """The reply need not be optimal, or even feasible, at the decision."""
        links, rule = self.links, np.zeros((len(reply), len(decision)))
        if links.packs:
            return self._of_rule(*self._yielding(links.filled(decision, reply), rule))
        if self._sliding.any():
            rule = self._following(decision, reply)
        base = reply - rule @ decision
        held = self._of_rule(base, rule)
        if not reply[links.blocked].any():
            return held
        yielding = self._of_rule(*self._yielding(base, rule))
        return yielding if len(yielding.thresholds) < len(held.thresholds) else held

    def _step(self, escape: Floats) -> float:
        key = escape.tobytes()
        if key not in self._steps:
            self._steps[key] = expression_step(escape, self._spacing)
        return self._steps[key]

    def _yielding(self, base: Floats, rule: Floats) -> tuple[Floats, Floats]:
        """The rule that gives up each column where the leader forbids it."""
        links, base, rule = self.links, base.copy(), rule.copy()
        rule[links.blocked, links.blocker] = base[links.blocked] * (2 * links.open_at - 1)
        base[links.blocked] *= 1 - links.open_at
        return base, rule

    def _following(self, decision: Floats, reply: Floats) -> Floats:
        """The D by which continuous columns keep the tight rows tight as x slides."""
        follower = self._follower
        slopes, near = follower.slopes(reply)[0], tolerances.SOLVER_FEASIBILITY
        inside = (reply > follower.lower + near) & (reply < follower.upper - near)
        free = inside & ~follower.integer & ~follower.in_product
        free[self.links.blocked] = False
        tight = slopes @ decision + follower.on_own @ reply >= follower.limit - near
        rule = np.zeros((len(reply), len(decision)))
        if free.any() and tight.any():
            system, pull = follower.on_own[np.ix_(tight, free)], slopes[tight] * self._sliding
            rule[free] = -np.linalg.lstsq(system, pull, rcond=None)[0]
        return np.where(np.abs(rule) > tolerances.ROUND_OFF, rule, 0.0)

    def _of_rule(self, base: Floats, rule: Floats) -> Disjunction:
        """For y(x) = base + rule @ x, whose bounds are rows that may break too."""
        follower, moving = self._follower, rule.any(axis=1)
        escapes, slope = follower.slopes(base)
        room, level = follower.limit - follower.on_own @ base, float(follower.cost @ base)
        holds = follower.round_off(self._typical, base)
        if moving.any():
            rule = rule[moving]
            escapes = np.vstack([escapes + follower.on_own[:, moving] @ rule, rule, -rule])
            escapes[np.abs(escapes) < tolerances.ROUND_OFF] = 0
            above, below = follower.upper - base, base - follower.lower
            room = np.concatenate([room, above[moving], below[moving]])
            holds = np.pad(holds, (0, len(room) - len(holds)), constant_values=tolerances.ZERO)
            slope = slope + follower.cost[moving] @ rule
        corner = np.where(escapes > 0, self._upper, np.where(escapes < 0, self._lower, 0.0))
        breakable = np.flatnonzero((escapes * corner).sum(axis=1) > room + holds)
        escapes, room, holds = escapes[breakable], room[breakable], holds[breakable]
        steps = np.array([self._step(row) for row in escapes])
        thresholds = first_above(room, steps, holds)
        needed = np.where(steps > 0, thresholds - steps / 2, room + holds)
        kept = self._hierarchy.may_exceed(follower.linking, escapes, needed)
        return Disjunction(
            follower.linking,
            escapes[kept],
            thresholds[kept],
            steps[kept],
            self._index,
            slope,
            level,
        )
