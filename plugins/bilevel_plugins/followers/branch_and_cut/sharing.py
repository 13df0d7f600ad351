"""A leader and a follower who share a few rows, valued state by state."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bilevel_core.plugin import NONE, Columns, Floats, Ints, Rows, Terms, tolerances
from bilevel_plugins.followers.branch_and_cut.diagram import Diagram, Side
from bilevel_plugins.followers.branch_and_cut.separation import Separator
from bilevel_plugins.shared.bounds import implied_box
from bilevel_plugins.shared.integer.follower import Follower
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.integer.lattice import common_step, expression_steps, first_above
from bilevel_plugins.shared.integer.lines import Lines

_MOST_ROWS = 12
_MOST_VALUES = 20_000
"""Of all the columns of one side together."""
_ARCS = (2e5, 8e5, 3e6, 1.2e7)
"""Wider and wider diagrams are built, each in a turn of its own."""
_MOST_CELLS_IN_A_LAYER = 4e6
_DECISIONS_TRIED = 5
_LARGEST_WHOLE = 2.0**52


class Sharing:
    """The follower sees x only through what it takes of the rows, s = A x. For a terminal of the
    leader's relaxed diagram, with low <= s <= high, every optimal reply y fits beside `low` and
    costs at most the value φ(high). So the least, over the terminals, of

        (the cheapest path to it) + min { F(y) : B y <= b - low,  f(y) <= φ(high) }

    bounds the leader's objective. The replies are the terminals of the follower's diagram, which
    must be exact for that. The best paths are tried as decisions in any case.
    """

    def __init__(self, separator: Separator, leader: Side, follower: Side, limit: Ints) -> None:
        self._separator, self._hierarchy = separator, separator.hierarchy
        self._leader, self._follower, self._limit = leader, follower, limit
        self._budgets = list(_ARCS)
        self.bound = -np.inf

    @property
    def is_stuck(self) -> bool:
        return not self._budgets

    def work(self) -> None:
        arcs = self._budgets.pop(0)
        replies = self._diagram(self._follower, self._leader, arcs, relaxed=False)
        front = self._undominated(replies)
        decisions = self._diagram(self._leader, self._follower, arcs, relaxed=replies.is_exact)
        values = self._values(decisions, replies, front)
        if replies.is_exact and len(values):
            least = values.min() + self._rest
            self.bound = max(
                self.bound, least - tolerances.ROUND_OFF * abs(least) if least < np.inf else least
            )
            if decisions.is_exact:
                self._budgets.clear()
            else:
                decisions = self._diagram(self._leader, self._follower, arcs, relaxed=False)
                values = self._values(decisions, replies, front)
        hierarchy, incumbent = self._hierarchy, self._separator.incumbent
        point = np.nan_to_num(np.clip(0, hierarchy.lower, hierarchy.upper))
        for terminal in np.argsort(values)[:_DECISIONS_TRIED]:
            if values[terminal] + self._rest < incumbent.objective:
                point[hierarchy.linking] = decisions.path(terminal)
                self._separator.candidates.complete(point)

    @cached_property
    def _rest(self) -> float:
        """The least that the leader's other columns add to its objective."""
        hierarchy = self._hierarchy
        others = np.flatnonzero(hierarchy.program.cost)
        others = np.setdiff1d(others, np.union1d(hierarchy.linking, hierarchy.followers[0].own))
        return hierarchy.program.offset - hierarchy.maximum(others, -hierarchy.program.cost[others])

    def _watch(self) -> None:
        self._hierarchy.clock.watch(self._hierarchy.context)

    def _diagram(self, side: Side, other: Side, arcs: float, relaxed: bool) -> Diagram:
        counts = side.upper - side.lower + 1
        width = min(arcs / counts.sum(), _MOST_CELLS_IN_A_LAYER / counts.max() / len(self._limit))
        return Diagram(side, other, self._limit, int(width) + 1, relaxed, self._watch)

    def _undominated(self, replies: Diagram) -> list[int]:
        """Best first, the replies that take less of some row than each better one."""
        waiting, front = np.lexsort(replies.costs.T[::-1]), []
        uses = replies.low[waiting].T.copy()
        while len(waiting):
            self._watch()
            front.append(int(waiting[0]))
            kept = (uses < uses[:, :1]).any(axis=0)
            waiting, uses = waiting[kept], uses[:, kept]
        return front

    def _values(self, decisions: Diagram, replies: Diagram, front: list[int]) -> Floats:
        """Each terminal meets the replies, best first, up to one that fits all of its states."""
        stakes, waiting = np.full(len(decisions.low), np.inf), np.arange(len(decisions.low))
        most, least = ((self._limit - side).T.copy() for side in (decisions.low, decisions.high))
        for reply in front:
            self._watch()
            uses = replies.low[reply, :, None]
            met = np.flatnonzero((uses <= most).all(axis=0))
            stakes[waiting[met]] = np.minimum(stakes[waiting[met]], replies.costs[reply, 1])
            done = met[(uses <= least[:, met]).all(axis=0)]
            if len(done):
                waiting, most, least = (np.delete(one, done, -1) for one in (waiting, most, least))
        return np.asarray(decisions.costs[:, 0] + stakes)


def sharing_of(separator: Separator) -> Sharing | None:
    """If there is one follower, with few rows, and all that they hold is integer and on a grid."""
    hierarchy, follower = separator.hierarchy, separator.hierarchy.followers[0]
    linking, program = follower.linking, hierarchy.program
    whole = program.integer[linking].all() and follower.integer.all() and len(linking)
    if len(hierarchy.followers) > 1 or not whole or follower.in_product.any():
        return None
    if not 0 < len(follower.limit) <= _MOST_ROWS or not (unit := common_step(follower.cost)):
        return None
    rows = np.hstack([follower.on_leader.toarray(), follower.on_own.toarray()])
    budgets, room = _budgets(hierarchy, _MOST_ROWS - len(rows))
    rows = np.vstack([rows, np.pad(budgets, ((0, 0), (0, len(follower.own))))])
    room, steps = (
        np.append(follower.limit, room),
        expression_steps(Lines(rows), np.ones(rows.shape[1])),
    )
    lower, upper = _own_box(hierarchy, follower)
    lower, upper = (
        np.append(hierarchy.lower[linking], lower),
        np.append(hierarchy.upper[linking], upper),
    )
    if not steps.all() or (lower > upper).any() or not (upper - lower + 1).sum() <= _MOST_VALUES:
        return None
    holds = tolerances.DATA_ROUND_OFF * (np.abs(room) + np.abs(rows).sum(axis=1))
    limit, uses = np.round(first_above(room, steps, holds) / steps) - 1, np.round(rows.T / steps)
    pays, reach = np.round(follower.cost / unit), np.maximum(-lower, upper)
    x, y = slice(len(linking)), slice(len(linking), None)
    if max((reach @ np.abs(uses) + np.abs(limit)).max(), reach[y] @ np.abs(pays)) > _LARGEST_WHOLE:
        return None
    limit = np.minimum(limit, np.maximum(uses * lower[:, None], uses * upper[:, None]).sum(axis=0))
    first, last, takes, limits = (one.astype(np.int64) for one in (lower, upper, uses, limit))
    leader = Side(first[x], last[x], takes[x], program.cost[linking, None])
    replying = Side(
        first[y], last[y], takes[y], np.stack([pays, program.cost[follower.own]], axis=1)
    )
    return Sharing(separator, leader, replying, limits)


def _budgets(hierarchy: Hierarchy, most: int) -> tuple[Floats, Floats]:
    """Some of the leader's rows that hold linking columns alone, as `rows @ x <= room`."""
    relaxation, linking = hierarchy.relaxation, hierarchy.linking
    sides, origin = relaxation.rows.excesses()
    others = ~np.isin(np.arange(len(hierarchy.lower)), linking)
    alone = ~sides.holds(others) & sides.holds(~others) & (relaxation.rows.switch[origin] == NONE)
    sides = sides.take(np.flatnonzero(alone)[:most])
    return sides.matrix(len(others))[:, linking].toarray(), -sides.constant


def _own_box(hierarchy: Hierarchy, follower: Follower) -> tuple[Floats, Floats]:
    """The bounds that the follower's own rows imply. The leader's rows do not bind it."""
    fixed, columns = follower.dominated(), np.append(follower.linking, follower.own)
    box = Columns.of(
        ["y"] * len(columns),
        np.append(hierarchy.lower[follower.linking], np.fmax(follower.lower, fixed)),
        np.append(hierarchy.upper[follower.linking], np.fmin(follower.upper, fixed)),
        integer=True,
    )
    terms = Terms.linear(sparse.hstack([follower.on_leader, follower.on_own]))
    box = implied_box(box, Rows.of("row", terms, upper=follower.limit), None)
    return box.lower[len(follower.linking) :], box.upper[len(follower.linking) :]
