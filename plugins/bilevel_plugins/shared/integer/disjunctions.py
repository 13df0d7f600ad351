"""What one known reply says about every optimal reply."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Floats, Ints, tolerances
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.integer.interdiction import Interdiction
from bilevel_plugins.shared.integer.lattice import expression_steps, first_above
from bilevel_plugins.shared.integer.lines import Lines, highest, line_of, taken, without_small

_LARGEST_SYSTEM = 1e6


@dataclass(frozen=True, eq=False)
class Disjunction:
    """With x = point[columns], every feasible point either escapes,

        escapes[i] @ x >= thresholds[i]  for some i,

    or has the `follower` pay at most `slope @ x + level`. The left side of escape i is a multiple
    of `steps[i]`, unless that is 0. Without a follower, it must escape.
    """

    columns: Ints
    escapes: Lines
    thresholds: Floats
    steps: Floats
    follower: int | None = None
    slope: Floats | None = None
    level: float = -np.inf

    @cached_property
    def lines(self) -> Ints:
        """The escape that each entry belongs to."""
        return line_of(self.escapes)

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
    room = np.concatenate([hierarchy.upper[columns] - value, value - hierarchy.lower[columns]])
    steps = np.tile(step, 2)
    possible = (room > steps / 2) & (steps > 0)
    thresholds = np.concatenate([value + step, step - value])
    escapes = taken(both_ways(len(columns)), np.flatnonzero(possible))
    return Disjunction(columns, escapes, thresholds[possible], steps[possible])


def both_ways(count: int) -> Lines:
    """The expressions x, then -x."""
    signs, columns = np.repeat([1.0, -1.0], count), np.tile(np.arange(count), 2)
    return Lines((signs, columns, np.arange(2 * count + 1)), (2 * count, count))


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
        self.links = Interdiction(follower, hierarchy)

    def disjunction(self, decision: Floats, reply: Floats) -> Disjunction:
        """The reply need not be optimal, or even feasible, at the decision."""
        links = self.links
        if links.packs:
            return self._of_rule(*self._yielding(links.filled(decision, reply), None))
        rule = self._following(decision, reply) if self._sliding.any() else None
        base = reply if rule is None else reply - rule @ decision
        held = self._of_rule(base, rule)
        if not reply[links.blocked].any():
            return held
        yielding = self._of_rule(*self._yielding(base, rule))
        return yielding if len(yielding.thresholds) < len(held.thresholds) else held

    @cached_property
    def _steps(self) -> Floats:
        return expression_steps(self._follower.on_leader, self._spacing)

    def _yielding(self, base: Floats, rule: Lines | None) -> tuple[Floats, Lines]:
        """The rule that gives up each column where the leader forbids it."""
        links, base = self.links, base.copy()
        slopes = base[links.blocked] * (2 * links.open_at - 1)
        given_up = Lines((slopes, (links.blocked, links.blocker)), (len(base), len(self._lower)))
        base[links.blocked] *= 1 - links.open_at
        return base, without_small(given_up if rule is None else rule + given_up)

    def _following(self, decision: Floats, reply: Floats) -> Lines | None:
        """The D by which continuous columns keep the tight rows tight as x slides."""
        follower = self._follower
        slopes, near = follower.slopes(reply)[0], tolerances.SOLVER_FEASIBILITY
        inside = (reply > follower.lower + near) & (reply < follower.upper - near)
        inside[self.links.blocked] = False
        free = np.flatnonzero(inside & ~follower.integer & ~follower.in_product)
        tight = np.flatnonzero(slopes @ decision + follower.on_own @ reply >= follower.limit - near)
        sliding = np.flatnonzero(self._sliding)
        if not len(free) or not 0 < len(tight) * (len(free) + len(sliding)) <= _LARGEST_SYSTEM:
            return None
        system, pull = taken(follower.on_own, tight)[:, free], taken(slopes, tight)[:, sliding]
        moves = -np.linalg.lstsq(system.toarray(), pull.toarray(), rcond=None)[0]
        y, x = np.nonzero(np.abs(moves) > tolerances.ROUND_OFF)
        return Lines((moves[y, x], (free[y], sliding[x])), (len(reply), len(decision)))

    def _of_rule(self, base: Floats, rule: Lines | None) -> Disjunction:
        """For y(x) = base + rule @ x, whose bounds are rows that may break too."""
        follower = self._follower
        escapes, slope = follower.slopes(base)
        room, level = follower.limit - follower.on_own @ base, float(follower.cost @ base)
        holds = follower.round_off(self._typical, base)
        if rule is not None and rule.nnz:
            slope = slope + follower.cost @ rule
            escapes = sparse.vstack([escapes + follower.on_own @ rule, rule, -rule], "csr")
            escapes = without_small(escapes, tolerances.ROUND_OFF)
            moving = np.diff(rule.indptr) > 0
            ends = np.where(moving, [follower.upper - base, base - follower.lower], np.inf)
            room = np.concatenate([room, *ends])
            holds = np.pad(holds, (0, len(room) - len(holds)), constant_values=tolerances.ZERO)
        unchanged = escapes is follower.on_leader
        breakable = np.flatnonzero(highest(escapes, self._lower, self._upper) > room + holds)
        escapes, room, holds = taken(escapes, breakable), room[breakable], holds[breakable]
        steps = self._steps[breakable] if unchanged else expression_steps(escapes, self._spacing)
        thresholds = first_above(room, steps, holds)
        needed = np.where(steps > 0, thresholds - steps / 2, room + holds)
        kept = np.flatnonzero(self._hierarchy.may_exceed(follower.linking, escapes, needed))
        return Disjunction(
            follower.linking,
            escapes if len(kept) == len(needed) else taken(escapes, kept),
            thresholds[kept],
            steps[kept],
            self._index,
            slope,
            level,
        )
