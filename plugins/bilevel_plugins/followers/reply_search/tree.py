"""The search: a greedy start, then branching on the flips that spoil a known reply."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Context, Floats, Problem, Solution, completed
from bilevel_plugins.followers.reply_search.cubes import Cube, Cubes
from bilevel_plugins.followers.reply_search.mending import Mender
from bilevel_plugins.followers.reply_search.replies import Replies
from bilevel_plugins.followers.reply_search.switchboard import switchboard_of
from bilevel_plugins.shared.flips import Flips, known_values
from bilevel_plugins.shared.search.best_first import BestFirst
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import Ending, Stopped, uninterrupted

_FEWEST_TO_MEND, _MOST_MENDED = 300, 100_000
_GREEDY_WORK = 2000

_Node = tuple[Bools, Bools]
"""The flips that are made, and those that are still open."""


class Tree:
    def __init__(self, problem: Problem, flips: Flips, context: Context) -> None:
        self._problem, self._flips, self._context = problem, flips, context
        self._board = switchboard_of(problem, flips)
        pessimistic, count = problem.semantics == "pessimistic", len(flips.base)
        self._replies = Replies(self._board, pessimistic, 2 * flips.most, context)
        self._incumbent = Incumbent.of(problem, context)
        self._tree: BestFirst[_Node] = BestFirst(self._incumbent)
        self._each, self._none = np.eye(count, dtype=bool), np.zeros(count, bool)
        self._mender = Mender(self._board, flips.most, context)
        self._cubes, self._promise = Cubes(count), np.arange(count)
        self._threshold = -np.inf
        self._doubt: str | None = None
        self._tree.add(-np.inf, (self._none, ~self._none))

    def search(self, context: Context, start: Floats | None) -> Solution:
        """Goes on from where an earlier call stopped."""
        tree, flips, before = self._tree, self._flips, self._tree.nodes
        self._context = self._replies.context = self._mender.context = context
        with Ending() as ending:
            tree.floor = self._replies.bound(self._none, ~self._none)
            if start is not None:
                self._judged(np.round(start[flips.switches]) != flips.base)
            if not before:
                self._begin()
            tree.run(context, self._branch)
        return tree.solution(ending.reason or self._doubt, before)

    def _begin(self) -> None:
        """Adds the best flip for as long as there is one."""
        flips, flipped = self._flips, self._none
        self._judged(flipped)
        for _ in range(min(flips.most - 1, _GREEDY_WORK // len(flipped))):
            open_ = flips.affordable(flips.room(flipped, ~flipped), ~flipped)
            if not open_.any() or self._tree.finished:
                break
            options = flipped | self._each[open_]
            losses = [self._judged(option, ranked=True)[0] for option in options]
            if min(losses) == np.inf and self._incumbent.values is not None:
                break
            if not flipped.any():
                self._promise = np.append(
                    np.flatnonzero(open_)[np.argsort(losses)], np.flatnonzero(~open_)
                )
            flipped = options[np.argmin(losses)]

    def _branch(self, bound: float, node: _Node) -> None:
        (flipped, open_), flips, depth = node, self._flips, 0
        room = flips.room(flipped, open_)
        if (room < 0).any():
            return
        if (open_ := flips.affordable(room, open_)).any():
            depth = flips.depth(room, open_)
        elif not flips.allows(flipped):
            return
        exits = self._cubes.exits(flipped, open_, single=depth == 1)
        if depth > 1 and not self._board.max_min and (exits is None or exits.any()):
            bound = max(bound, self._replies.bound(flipped, open_))
        if self._tree.prunes(bound):
            return
        if exits is None:
            cube = self._judged(flipped)[1]
            exits = open_ if cube is None else open_ & cube.held
        if not exits.any():
            return
        left = self._unmended(flipped, exits if depth == 1 else open_, depth)
        if left is None and depth == 1:
            left = flipped | self._each[exits]
        if left is not None:
            for decision in left:
                self._tree.add(bound, (decision, self._none))
            return
        # The most promising flip keeps all the others open, and is added last to be taken first.
        open_ = open_ & ~exits
        for flip in self._promise[exits[self._promise]][::-1].tolist():
            self._tree.add(bound, (flipped | self._each[flip], open_))
            open_ = open_ | self._each[flip]

    def _unmended(self, flipped: Bools, open_: Bools, depth: int) -> Bools | None:
        """Of the decisions with one or two more flips, those that no mended reply settles.

        None if mending does not pay.
        """
        among = np.flatnonzero(open_)
        suits = 0 < len(among) ** depth <= 2 * _MOST_MENDED and depth in (1, 2)
        if not (
            suits and self._flips.count >= _FEWEST_TO_MEND and self._mender.pays(self._threshold)
        ):
            return None
        added = among[:, None]
        if depth == 2:
            added = np.append(among, NONE)[np.column_stack(np.triu_indices(len(among) + 1, 1))]
        flips, made = self._flips, np.flatnonzero(flipped)
        usage = np.pad(flips.usage, ((0, 0), (0, 1)))[:, added].sum(axis=2)
        added = added[(flips.room(flipped, self._none) >= usage.T).all(axis=1)]
        if not len(added):
            return np.zeros((0, len(flipped)), bool)
        decisions = np.column_stack([np.broadcast_to(made, (len(added), len(made))), added])
        added = added[self._mender.left(decisions)]
        self._tree.close(self._incumbent.cutoff)
        chosen = np.tile(np.append(flipped, False), (len(added), 1))
        np.put_along_axis(chosen, added, True, axis=1)
        return chosen[:, :-1]

    def _judged(self, flipped: Bools, ranked: bool = False) -> tuple[float, Cube | None]:
        """An estimate of the decision's objective if it is to be `ranked`, and its cube.

        One that the leader's rows forbid may have none.
        """
        incumbent, replies, board = self._incumbent, self._replies, self._board
        finding = replies.at(flipped, -np.inf if ranked else self._threshold)
        cube = None if finding is None else replies.cube(flipped, finding, incumbent.cutoff)
        if cube is None and self._flips.allows(flipped):
            bound = self._checked(flipped)
            cube = None if finding is None else replies.cube(flipped, finding, incumbent.cutoff)
            cube = cube or Cube(~self._none, bound)
        if cube is not None:
            self._tree.close(cube.bound)
            self._cubes.add(flipped, cube.held)
        return np.inf if finding is None else finding.value + float(board.price @ flipped), cube

    def _checked(self, flipped: Bools) -> float:
        """A bound on the decision's objective, which is that objective unless a solve stopped."""
        values = known_values(self._problem)
        values[self._flips.switches] = self._flips.decision(flipped)
        found = uninterrupted(completed(self._problem, values, self._context))
        if self._incumbent.offer(found):
            if found.unbounded:
                raise Stopped("unbounded")
            self._threshold = self._replies.threshold(self._incumbent.cutoff)
        if found.stopped == "time limit":
            raise TimeoutError
        self._doubt = found.stopped or self._doubt
        return found.bound
