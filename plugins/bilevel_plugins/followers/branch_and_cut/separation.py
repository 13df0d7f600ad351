"""What a search tree asks about its nodes, whichever solver grows it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bilevel_core.plugin import Floats, tolerances
from bilevel_plugins.followers.branch_and_cut.cuts import (
    Cone,
    Cut,
    Node,
    cover_cut,
    intersection_cut,
)
from bilevel_plugins.followers.branch_and_cut.directions import Directions
from bilevel_plugins.followers.branch_and_cut.pool import Pool
from bilevel_plugins.shared.integer.candidates import Candidates
from bilevel_plugins.shared.integer.disjunctions import Disjunction, Responder, elsewhere
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.integer.steps import Steps, steps_of

_LEAST_DEPTH = 1e-4
_COMPLETE_EVERY = 8
_SHORT_SEARCH = 200
_LATE_START = 40
_OPPOSED = -0.7
"""The cosine between two objectives below which one's gain is nearly the other's loss."""

ConeOf = Callable[[], Cone | None]


class Backoff:
    """Says less and less often that something is due, for as long as it keeps failing."""

    _FREE_TRIES, _LONGEST_PAUSE = 10, 25

    def __init__(self, idle: int = 0) -> None:
        self._idle = idle

    def due(self) -> bool:
        self._idle += 1
        return self._idle % min(1 + self._idle // self._FREE_TRIES, self._LONGEST_PAUSE) == 0

    def succeeded(self) -> None:
        self._idle = 0


class Knowledge:
    """What has been learned about one follower."""

    def __init__(self, hierarchy: Hierarchy, index: int) -> None:
        self.follower = follower = hierarchy.followers[index]
        self._responder, self._pool = Responder(hierarchy, index), Pool(len(follower.linking))
        self._known: dict[bytes, Disjunction] = {}
        stake = hierarchy.stakes(follower.own)
        lengths = np.linalg.norm(stake) * np.linalg.norm(follower.cost)
        self.opposed = bool(stake @ follower.cost < _OPPOSED * lengths)
        self._hierarchy, self._index = hierarchy, index
        self._stepping = Backoff()
        # Steps pay where the relaxation wants a bad reply, or once the search proves long.
        self._calls_before_stepping = 0 if self.opposed else _SHORT_SEARCH

    @cached_property
    def steps(self) -> Steps | None:
        return steps_of(self._hierarchy, self._index, self._responder.links)

    @cached_property
    def directions(self) -> Directions | None:
        return Directions(self.steps) if self.steps else None

    def learn(self, point: Floats) -> Disjunction | None:
        """From the optimal reply at the point, if there is one."""
        decision = point[self.follower.linking]
        reply = self.follower.reply(decision).values
        if reply is None:
            return None
        if (key := reply.tobytes()) not in self._known:
            self._known[key] = self._responder.disjunction(decision, reply)
            self._pool.add(self._known[key])
        return self._known[key]

    def violated(self, node: Node, paid: float, cone: ConeOf) -> list[Disjunction]:
        follower, linking = self.follower, self.follower.linking
        decision = node.point[linking]
        found = self._pool.violated(decision, paid, node.lower[linking], node.upper[linking])
        if not found and self._responder.links.packs and np.isfinite(follower.lower).all():
            found = [self._responder.disjunction(decision, follower.lower)]
        self._calls_before_stepping -= 1
        if self._calls_before_stepping >= 0 or self.directions is None:
            return found
        if self._stepping.due() and cone() and (step := self.directions.violated(node)):
            self._stepping.succeeded()
            found += step
        return found


class Separator:
    """`cone` gives the LP basis at a node, or None where intersection cuts are not wanted."""

    def __init__(self, hierarchy: Hierarchy, covers: bool) -> None:
        """`covers` asks for cover cuts, which need binary linking columns and no basis."""
        self.hierarchy, self.candidates, self._covers = hierarchy, Candidates(hierarchy), covers
        self.incumbent = self.candidates.incumbent
        self.knowledge = [Knowledge(hierarchy, k) for k in range(len(hierarchy.followers))]
        self.opposed = any(knowledge.opposed for knowledge in self.knowledge)
        self._visited: set[bytes] = set()
        self._rounding = Backoff(idle=_LATE_START)

    def from_known_replies(self, node: Node, cone: ConeOf) -> list[Cut]:
        """Cuts that need no follower to be solved. The point may be fractional."""
        costs = self.hierarchy.costs
        paid = costs @ node.point[: costs.shape[1]] + self.hierarchy.cost_offsets
        found = [
            disjunction
            for knowledge, its in zip(self.knowledge, paid, strict=True)
            for disjunction in knowledge.violated(node, its, cone)
        ]
        return self._cuts(found, node, cone)

    def from_best_replies(self, node: Node, cone: ConeOf) -> list[Cut]:
        """Cuts from solving the followers at the point. None unless its decision is whole."""
        hierarchy, snapped = self.hierarchy, self.hierarchy.snapped(node.point)
        point = node.point[: len(snapped)]
        whole = np.abs(snapped - point) <= tolerances.CLEARLY_VIOLATED
        if not whole[hierarchy.linking].all():
            return []
        point = np.where(whole | hierarchy.relaxation.computed, snapped, point)
        self.visit(point)
        found = [
            self.knowledge[index].learn(point)
            or elsewhere(
                hierarchy, hierarchy.variables_of(hierarchy.followers[index].linking), point
            )
            for index in self.candidates.unsatisfied(point)
        ]
        return self._cuts(found, node, cone)

    def accepts(self, point: Floats) -> bool:
        """Whether the incumbent, after a look at this integer point, is at least as good."""
        incumbent, whole = self.incumbent, self.hierarchy.snapped(point)
        if self.candidates.unsatisfied(whole):
            return False
        objective = self.hierarchy.program.objective_at(
            self.hierarchy.relaxation.filled(point[: len(whole)])
        )
        level = objective + tolerances.ZERO * (abs(objective) + self.hierarchy.unit)
        if incumbent.objective > level:
            self.candidates.complete(whole)
        return incumbent.objective <= level

    def visit(self, point: Floats) -> None:
        """Learns the replies to a decision, and tries it as an incumbent."""
        if (key := point[self.hierarchy.linking].tobytes()) in self._visited:
            return
        due = len(self._visited) % _COMPLETE_EVERY == 0
        self._visited.add(key)
        for knowledge in self.knowledge:
            knowledge.learn(point)
        if self.candidates.substitute(point) is None and due:
            self.candidates.complete(point)

    def round_off(self, node: Node) -> None:
        """Until there is an incumbent, the followers reply to the nearest whole decision."""
        hierarchy = self.hierarchy
        if self.incumbent.values is None and hierarchy.is_linear and self._rounding.due():
            point, program = hierarchy.snapped(node.point), hierarchy.program
            self.visit(np.clip(point, program.lower, program.upper))

    def _cuts(self, found: list[Disjunction], node: Node, cone: ConeOf) -> list[Cut]:
        cuts = (self._cut(disjunction, node, cone) for disjunction in found)
        return [cut for cut in cuts if cut and cut.depth(node.point) >= _LEAST_DEPTH]

    def _cut(self, disjunction: Disjunction, node: Node, cone: ConeOf) -> Cut | None:
        hierarchy = self.hierarchy
        if not (reachable := node.reachable(disjunction)).any():
            return Cut(*disjunction.excess(hierarchy), local=len(disjunction.thresholds) > 0)
        if self._covers:
            return cover_cut(hierarchy, disjunction, node)
        basis = cone()
        return intersection_cut(hierarchy, disjunction, reachable, node, basis) if basis else None
