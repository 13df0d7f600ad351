"""A first decision, then finer and finer tables, each searched for about as long as it took."""

import itertools
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Bools, Context, Solution, tolerances
from bilevel_plugins.followers.branch_and_cut.knapsacks.entries import Entries
from bilevel_plugins.followers.branch_and_cut.knapsacks.grid import Grid, Spending
from bilevel_plugins.followers.branch_and_cut.knapsacks.knapsack import Knapsack
from bilevel_plugins.followers.branch_and_cut.knapsacks.packing import best_packing
from bilevel_plugins.followers.branch_and_cut.knapsacks.relaxation import Relaxation, surplus
from bilevel_plugins.followers.branch_and_cut.knapsacks.table import Table, Unfinished
from bilevel_plugins.followers.branch_and_cut.knapsacks.tree import Tree
from bilevel_plugins.shared.search.stopping import Ending, Stopped

_TABLE_CELLS = 2**26
"""256 MB, of which only the part in use is ever touched."""
_RESOLUTIONS = (128, 512, 2048, 8192)
"""The steps in the greatest weight, and in the greatest profit."""
_DEPTHS = (2, 4, 8, 64)
"""The tail's room in greatest weights. The last stands for all of the capacity."""
_ITEMS_BEYOND_REACH = 64
"""Times the depth, up to 4: those that the follower may fill up with."""
_MERGED_COLUMNS = 32
"""How far below the target a table of all the capacity reaches, for states that count as one."""
_CELLS_PER_ROW = 5
_CELLS_PER_WORK = 2
_WORK_PER_ITEM = 1000
_MOST_WORK_AHEAD = 1e7
"""On a target below the one that would end the search."""
_GUESSES = 3
_STATES_PER_GUESS = 300_000
_STEPS_PER_SURPLUS = 2**16

_Fineness = tuple[int, int]
"""A resolution and a depth."""


def search(knapsack: Knapsack, context: Context) -> Solution:
    state = _Search(knapsack, context)
    with Ending() as ending:
        state.run()
        if state.bound <= state.target:
            raise Stopped("memory limit") if context.remaining else TimeoutError
    moves = np.append(knapsack.move[state.removed], knapsack.free)
    found = knapsack.game.solution(moves, state.objective(state.best))
    bound = state.objective(state.bound)
    return replace(found, bound=bound, stopped=ending.reason, nodes=state.tree.nodes)


class _Search:
    """The tables and the tree ask only whether some decision holds the follower to a target.

    They leave out the decisions after which all that is left fits. The best of those removes the
    most profit, which is an ordinary knapsack.
    """

    def __init__(self, knapsack: Knapsack, context: Context) -> None:
        self._knapsack, self._context = knapsack, context
        self.removed, self.best = np.zeros(len(knapsack.profits), bool), int(knapsack.profits.sum())
        self.tree, self._relaxation = Tree(knapsack), Relaxation(knapsack)
        self._least = int(np.ceil(self._relaxation.least.min(initial=self.best).clip(0)))
        self._aside = 0
        """Bounds the decisions that were left to an ordinary knapsack."""
        self._pool = np.empty(_TABLE_CELLS, np.int32)

    @property
    def bound(self) -> int:
        return min(self._least, self._aside, self.best)

    @property
    def target(self) -> int:
        """The most profit that would be an improvement by more than the gap."""
        size = min(self.best, abs(self.objective(self.best)) / self._knapsack.unit)
        return self.best - 1 - int(tolerances.INSIDE_GAP * self._context.options.gap * size)

    def objective(self, profit: int) -> float:
        return self._knapsack.game.offset + self._knapsack.unit * profit

    def run(self) -> None:
        self._guess()
        if not self._go_on():
            return
        built: list[_Fineness] = []
        failed: list[_Fineness] = []
        ladder, table, work = self._ladder(), None, _WORK_PER_ITEM * len(self.removed)
        while ladder and self._go_on():
            resolution, depth = fineness = ladder.pop(0)
            if any(_covers(other, fineness) for other in built):
                continue
            if not any(_covers(fineness, other) for other in failed):
                if table := self._table(resolution, depth):
                    built.append(fineness)
                    work = max(work, table.size // _CELLS_PER_WORK)
                    self._narrow(table, work)
                    continue
                failed.append(fineness)
            if resolution > (2 * _RESOLUTIONS[0] if built else 1):
                ladder.insert(0, (resolution // 2, depth))
        if built:
            # The finest table gets the rest of the time. Depth counts for little beyond 8.
            finest = max(reversed(built), key=lambda one: one[0] * min(one[1], 8))
            table = table if finest == built[-1] else None
            while self._go_on() and (table := table or self._table(*finest)):
                self._narrow(table, np.inf)
                table = None

    def _go_on(self) -> bool:
        best, bound = self.objective(self.best), self.objective(self.bound)
        self._context.progress(best, bound, self.tree.nodes)
        return self._least <= self.target and self._context.remaining > 0

    def _guess(self) -> None:
        """The best decisions against a follower that values capacity at 0, or at a likely rate."""
        knapsack, relaxation = self._knapsack, self._relaxation
        means = knapsack.prices, knapsack.budget, self._context
        richest = best_packing(knapsack.profits, *means)
        self._aside = self.best - richest.most
        self._offer(richest.chosen)
        for rate in relaxation.rates[np.argsort(relaxation.values)[:_GUESSES]]:
            if self._go_on() and (gains := surplus(knapsack, rate)).any():
                whole = np.ceil(gains * (_STEPS_PER_SURPLUS / gains.max())).astype(np.int64)
                self._offer(best_packing(whole, *means, _STATES_PER_GUESS).chosen)

    def _offer(self, removed: Bools) -> None:
        knapsack, left = self._knapsack, ~removed
        reply = best_packing(
            knapsack.profits[left], knapsack.weights[left], knapsack.capacity, self._context
        )
        self._aside = min(self._aside, reply.gain)
        if reply.most < self.best:
            self.removed, self.best = removed, reply.most

    def _ladder(self) -> list[_Fineness]:
        """Cheap tables first. If one ratio fills most of the knapsack, as in subset sum, the
        follower has nothing to go by but the fit, and needs its choice from the first item on.
        """
        knapsack = self._knapsack
        greatest = int(max(knapsack.weights.max(), knapsack.profits.max()))
        deepest = -(-knapsack.capacity // int(knapsack.weights.max()))
        depths = {depth if depth < deepest else _DEPTHS[-1] for depth in _DEPTHS}
        likely = self._relaxation.rates[self._relaxation.values.argmin()]
        richer, tied = (
            knapsack.weights[~self.removed & some].sum()
            for some in (knapsack.ratios > likely, knapsack.ratios == likely)
        )
        rows = self._relaxation.reach(self.target) * deepest * min(_RESOLUTIONS[0], greatest)
        if 2 * richer < knapsack.capacity < 2 * tied and _CELLS_PER_ROW * rows < _TABLE_CELLS // 2:
            depths = {_DEPTHS[-1]}
        ladder = sorted(
            itertools.product(_RESOLUTIONS, depths), key=lambda one: (np.prod(one), one)
        )
        return [(min(resolution, greatest), depth) for resolution, depth in ladder]

    def _table(self, resolution: int, depth: int) -> Table | None:
        knapsack, target, least = self._knapsack, self.target, self._least
        widest, richest = int(knapsack.weights.max()), int(knapsack.profits.max())
        steps = -(-widest // resolution), -(-richest // resolution)
        count = self._relaxation.reach(target) + _ITEMS_BEYOND_REACH * min(depth, 4)
        count, tail = min(count, len(self.removed)), depth * widest
        if depth == _DEPTHS[-1]:
            tail = knapsack.capacity
            columns = _TABLE_CELLS // (count * (tail // steps[0] + 1)) - _CELLS_PER_ROW
            least = min(least, target - _MERGED_COLUMNS * steps[1])
            least = max(least, target - max(columns, 0) * steps[1], 0)
        grid = Grid(knapsack, steps, tail, self.removed)
        table = Table(knapsack, grid, count, least, self._pool)
        try:
            table.fill_tail(self._go_on)
        except Unfinished:
            return None
        if table.starts_in_band:
            entries = Entries(knapsack, self._relaxation, table, target)
            table.planes = entries.planes
            self._rule_out(entries.ruled_out)
            if self._go_on():
                spending = Spending(knapsack, self._relaxation, grid, target)
                table.fill_band(spending, entries.last, self._go_on)
        self._rule_out(table.ruled_out)
        return table

    def _rule_out(self, target: float) -> None:
        self._least = max(self._least, int(min(target, self.target)) + 1)

    def _narrow(self, table: Table, work: float) -> None:
        """Tries the middle of the gap and its upper end by turns, until `work` decides neither."""
        halves = True
        while self._go_on() and self.target >= table.least:
            middle = max((self._least + self.target) // 2, table.least)
            if halves and middle < self.target:
                self._decide(table, middle, min(work, _MOST_WORK_AHEAD))
                halves = self.best <= middle
            elif not (halves := self._decide(table, self.target, work)):
                return

    def _decide(self, table: Table, target: int, work: float) -> bool:
        """Whether a decision that meets the target was found, or shown not to exist."""
        for removed in self.tree.decisions(table, target, work):
            if removed is not None:
                self._offer(removed)
            if self.best <= target:
                return True
            if not (self.tree.is_exhausted or self._go_on()):
                return False
        if self.tree.is_exhausted:
            self._rule_out(target)
        return self.tree.is_exhausted


def _covers(one: _Fineness, other: _Fineness) -> bool:
    return one[0] >= other[0] and one[1] >= other[1]
