"""Branch and bound, best bound first: the skeleton of every tree that is steered from Python."""

import heapq
import itertools
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bilevel_core.plugin import Context, Solution
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import check_time

_Node = TypeVar("_Node")
_MOST_WAITING = 200_000
"""Beyond this many open nodes the search goes depth first, so that memory stays bounded."""


class _Entry(NamedTuple, Generic[_Node]):
    bound: float
    age: int
    node: _Node


class BestFirst(Generic[_Node]):
    """The open nodes, and what is proven so far. A method supplies the nodes and their children:

        tree = BestFirst(incumbent)
        tree.add(-inf, root)
        with Ending() as ending:
            tree.run(context, branch)
        return tree.solution(ending.reason)

    `branch(bound, node)` offers points to the incumbent, and either adds the node's children or
    closes it. A node stays in the bound until then, so the bound holds wherever the search stops.
    `floor` is a bound on the whole problem that is known otherwise.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.floor, self.nodes = incumbent, -np.inf, 0
        self._waiting: list[_Entry[_Node]] = []
        self._diving: list[tuple[float, _Entry[_Node]]] = []
        """A stack. With each entry goes the least bound up to it."""
        self._in_hand: list[_Entry[_Node]] = []
        self._ages, self._closed = itertools.count(0, -1), np.inf

    def __len__(self) -> int:
        return len(self._waiting) + len(self._diving)

    @property
    def open(self) -> list[_Node]:
        return [entry.node for entry in self._entries if entry.bound < self.incumbent.cutoff]

    @property
    def _entries(self) -> list[_Entry[_Node]]:
        return self._waiting + [entry for _, entry in self._diving]

    @property
    def _least_diving(self) -> float:
        return self._diving[-1][0] if self._diving else np.inf

    @property
    def least_open(self) -> float:
        """The least bound of the nodes that have not been taken."""
        return min(_least(self._waiting[:1]), self._least_diving)

    @property
    def bound(self) -> float:
        least = min(self.least_open, _least(self._in_hand), self._closed)
        return min(self.incumbent.objective, max(self.floor, least))

    @property
    def finished(self) -> bool:
        return self.incumbent.closes(max(self.least_open, self.floor))

    def add(self, bound: float, node: _Node, dive: bool = False) -> None:
        """With `dive` it is taken next. So is the latest among equals, to get through a plateau."""
        entry = _Entry(bound, next(self._ages), node)
        if dive or len(self._waiting) >= _MOST_WAITING:
            self._diving.append((min(bound, self._least_diving), entry))
        else:
            heapq.heappush(self._waiting, entry)

    def close(self, bound: float) -> None:
        """Records the bound of a node that has no children."""
        self._closed = min(self._closed, bound)

    def prunes(self, bound: float) -> bool:
        """Closes a node if the incumbent leaves it no hope. True if so."""
        if hopeless := self.incumbent.closes(bound):
            self.close(bound)
        return hopeless

    def prune_all(self, bound: float) -> None:
        """Closes the open nodes, if this bound on those that had a hope leaves them none."""
        if self.prunes(bound):
            for entry in self._entries:
                self.prunes(entry.bound)
            self._waiting, self._diving = [], []

    def tighten(self, bound: float) -> None:
        """Raises the bound of the nodes in hand, in case the search stops while they are."""
        self._in_hand = [entry._replace(bound=max(entry.bound, bound)) for entry in self._in_hand]

    def run(self, context: Context, branch: Callable[[float, _Node], object]) -> None:
        """Goes on from where an earlier call stopped, until no node is left."""
        self.reopen()
        while not self.finished:
            check_time(context)
            for bound, _, node in self.take(1):
                branch(bound, node)
            self.done(context)

    def take(self, most: int) -> list[_Entry[_Node]]:
        """The next nodes. Call `done` once each is closed or has its children added."""
        while len(self._in_hand) < most and not self.incumbent.closes(self.least_open):
            # It is in hand before it leaves the queue, since Ctrl-C may come between any two lines.
            self._in_hand.append(self._diving[-1][1] if self._diving else self._waiting[0])
            entry = self._diving.pop()[1] if self._diving else heapq.heappop(self._waiting)
            if self.prunes(entry.bound):
                self._in_hand.pop()
        self.nodes += len(self._in_hand)
        return self._in_hand

    def done(self, context: Context) -> None:
        self._in_hand = []
        self.report(context)

    def reopen(self) -> None:
        """Puts back the nodes that were in hand when the search stopped."""
        for entry in self._in_hand:
            self.add(entry.bound, entry.node, dive=True)
        self._in_hand = []

    def report(self, context: Context) -> None:
        context.progress(self.incumbent.objective, self.bound, self.nodes)

    def solution(self, stopped: str | None, nodes_before: int = 0) -> Solution:
        return self.incumbent.solution(self.bound, stopped, self.nodes - nodes_before)


def _least(entries: Iterable[_Entry[_Node]]) -> float:
    return min([entry.bound for entry in entries], default=np.inf)
