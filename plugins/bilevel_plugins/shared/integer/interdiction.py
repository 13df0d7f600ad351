"""The rows by which one binary of the leader forces one of the follower's columns to zero."""

import numpy as np

from bilevel_core.plugin import Floats, Ints, tolerances
from bilevel_plugins.shared.integer.follower import Follower
from bilevel_plugins.shared.integer.hierarchy import Hierarchy


class Interdiction:
    """Column `blocked[i]` of the follower may reach `most[i]` where its linking column
    `blocker[i]` is `open_at[i]`, and is zero otherwise. `shared` are the other rows.
    """

    def __init__(self, follower: Follower, hierarchy: Hierarchy) -> None:
        self._follower = follower
        on_own, on_leader = follower.on_own, follower.on_leader
        pair = (np.count_nonzero(on_own, axis=1) == 1) & (np.count_nonzero(on_leader, axis=1) == 1)
        rows = np.flatnonzero(pair & (not follower.bilinear_rows))
        y, x = np.nonzero(on_own[rows])[1], np.nonzero(on_leader[rows])[1]
        weight, push = on_own[rows, y], on_leader[rows, x]
        blocks = (weight > 0) & (
            np.abs(follower.limit[rows] - np.maximum(push, 0)) <= tolerances.SHORT_ROUND_OFF
        )
        blocks &= hierarchy.binary[follower.linking[x]] & (follower.lower[y] == 0)
        most = np.minimum(np.abs(push / weight), follower.upper[y])
        most = np.where(follower.integer[y], np.floor(most + tolerances.ZERO), most)
        blocks &= ~follower.in_product[y] & (most > 0)
        chosen = np.flatnonzero(blocks)[np.unique(y[blocks], return_index=True)[1]]
        self.blocked: Ints = y[chosen]
        self.blocker: Ints = x[chosen]
        self.open_at: Floats = (push[chosen] < 0).astype(float)
        self.most: Floats = most[chosen]
        self.shared: Ints = np.setdiff1d(np.arange(len(follower.limit)), rows[chosen])
        self._use = on_own[self.shared]
        self.packs = bool(len(chosen)) and not (
            (self._use[:, self.blocked] < 0).any() or on_leader[self.shared].any()
        )
        """Whether a reply stays feasible at every decision once it gives up what is blocked."""

    def openness(self, decision: Floats) -> Floats:
        """1 for each blocked column that is free, 0 if it is forbidden, or in between."""
        return 1 - np.abs(decision[self.blocker] - self.open_at)

    def filled(self, decision: Floats, reply: Floats) -> Floats:
        """The reply with more packed greedily, forbidden columns last: they make its cut hold
        more at other decisions, and cost nothing at this one. For a follower that `packs`.
        """
        follower, use = self._follower, self._use[:, self.blocked]
        room = follower.limit[self.shared] - self._use @ reply + tolerances.RESIDUAL
        gain = -follower.cost[self.blocked]
        bulk = (use / np.maximum(room, 1e-9)[:, None]).sum(axis=0) + 1e-12
        order = np.argsort(-gain * (self.openness(decision) + 1e-3) / bulk)
        need = use * (self.most - reply[self.blocked])
        waiting = order[((gain > 0) & (reply[self.blocked] < self.most))[order]]
        reply = reply.copy()
        while len(waiting := waiting[(need[:, waiting] <= room[:, None]).all(axis=0)]):
            item, waiting = waiting[0], waiting[1:]
            reply[self.blocked[item]] = self.most[item]
            room = room - need[:, item]
        return reply
