"""The kernel's arrays, and running it a little at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bilevel_core.plugin import NONE, Bools, Engine
from bilevel_plugins.followers.branch_and_cut.knapsacks import kernel
from bilevel_plugins.followers.branch_and_cut.knapsacks.knapsack import Knapsack, twins
from bilevel_plugins.followers.branch_and_cut.knapsacks.table import Table

_MOST_STATES = 2**22
"""64 MB."""
_WORK_AT_ONCE = {False: 5000, True: 2_000_000}
"""Interpreted and compiled: some hundredths of a second."""


def _rehearse(run: Callable[..., Any]) -> None:
    whole, counts = np.zeros((2, 2), np.int64), np.zeros(3, np.int64)
    needs = np.zeros(1, np.int32), whole[:, :, None].copy(), whole, counts, np.zeros((2, 2))
    run(kernel.descend, whole, needs, 0, whole, whole, np.zeros(1, bool), counts, 0)


ENGINE = Engine(_rehearse, kernel, forceinline=True)


class Tree:
    def __init__(self, knapsack: Knapsack) -> None:
        self._knapsack = knapsack
        sizes = knapsack.weights, knapsack.profits, knapsack.prices
        items = np.column_stack([*sizes, *twins(*sizes, knapsack.budget)])
        self._items = np.vstack([items, (1, 0, 0, NONE, 0)])  # nothing is gained after the last
        self._stack = np.zeros((len(self._items) + 1, kernel.FREE + 1), np.int64)
        self._states = np.empty((_MOST_STATES, 2), np.int64)
        self._counts = np.zeros(3, np.int64)

    @property
    def nodes(self) -> int:
        return int(self._counts[kernel.NODES])

    @property
    def is_exhausted(self) -> bool:
        return not self._counts[kernel.OPEN]

    def decisions(self, table: Table, target: int, work: float) -> Iterator[Bools | None]:
        """Starts afresh. Yields the decisions that may meet the target, and None now and then."""
        knapsack, counts = self._knapsack, self._counts
        self._stack[0] = 0, False, knapsack.budget, 0, knapsack.capacity, target, NONE, 0, 0
        counts[kernel.OPEN], counts[kernel.WORK] = 1, 0
        removed = np.zeros(len(knapsack.profits), bool)
        given = self._items, table.needs, target - table.least, self._stack, self._states
        while not self.is_exhausted and counts[kernel.WORK] < work:
            until = int(min(work, counts[kernel.WORK] + _WORK_AT_ONCE[ENGINE.is_compiled()]))
            found = ENGINE.run(kernel.descend, *given, removed, counts, until)
            yield removed.copy() if found else None
