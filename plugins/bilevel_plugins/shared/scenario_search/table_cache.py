"""The tables of a search, each of which serves a box and the boxes below it."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Problem, tolerances
from bilevel_plugins.shared.parametric.forms import Span
from bilevel_plugins.shared.parametric.frames import frame_of
from bilevel_plugins.shared.parametric.tables import Table, Tabulator
from bilevel_plugins.shared.scenario_search.first_stage import Box
from bilevel_plugins.shared.scenarios.discrete import scenarios_of

Chain = tuple[Box, ...]
"""Ever smaller boxes. The table of each is made from the one before, if that is complete."""

_TOLERANCE = tolerances.ROUND_OFF
"""Relative to the largest values on a box, which may be far from those at a decision."""
_MOST_NUMBERS = 40_000_000
_HALVINGS_TO_NARROW, _HALVINGS_TO_RELIST = 3.0, 4.0


class TableCache:
    """Tables for several problems with the same first stage. One that was dropped is made again."""

    def __init__(self, problems: list[Problem]) -> None:
        self._problems, self._data = problems, scenarios_of(problems[0]).values
        self._integer = problems[0].columns.integer[~problems[0].columns.recourse]
        self._tabulators: dict[bytes, list[Tabulator]] = {}
        self._tables: OrderedDict[bytes, tuple[list[Table], int]] = OrderedDict()
        self._numbers = 0
        self.watch: Callable[[], None] = lambda: None

    def span(self, chain: Chain, box: Box) -> Span:
        free = chain[0].lower < chain[0].upper
        return Span.between(box.lower[free], box.upper[free])

    def extended(self, chain: Chain, box: Box) -> Chain:
        """With the box at its end, if that has shrunk enough to be worth tables of its own."""
        if not chain:
            return (box,)
        last, whole = chain[-1], self._integer
        free = last.lower < last.upper
        shares = (2 * box.radius + whole)[free] / (2 * last.radius + whole)[free]
        halvings = -np.log2(shares.clip(min=1e-30))
        if all(table.complete for table in self.tables(chain)):
            worth = halvings.sum() >= _HALVINGS_TO_NARROW
        else:
            # Fixing one of many binaries seldom shortens a list enough.
            binary = (whole & (last.radius == 0.5))[free]
            settled = whole[free].any() and not box.radius[whole].any()
            worth = settled or halvings[~binary].sum() >= _HALVINGS_TO_RELIST
        return (*chain, box) if worth and box.radius.any() else chain

    def tables(self, chain: Chain) -> list[Table]:
        key = b"".join(box.key for box in chain)
        if key not in self._tables:
            made = self._made(chain)
            size = sum(table.bound.size for table in made) + 1000
            self._tables[key], self._numbers = (made, size), self._numbers + size
            while self._numbers > _MOST_NUMBERS and len(self._tables) > len(chain):
                self._numbers -= self._tables.popitem(last=False)[1][1]
        self._tables.move_to_end(key)
        return self._tables[key][0]

    def _made(self, chain: Chain) -> list[Table]:
        root, box = chain[0], chain[-1]
        if root.key not in self._tabulators:
            self._tabulators[root.key] = [
                Tabulator(problem, frame_of(problem, *root, self._data, _TOLERANCE))
                for problem in self._problems
            ]
        before = self.tables(chain[:-1]) if len(chain) > 1 else [None] * len(self._problems)
        made = []
        for tabulator, table in zip(self._tabulators[root.key], before, strict=True):
            if table is not None and table.complete:
                made.append(replace(table, bound=table.bound.narrowed(self.span(chain, box))))
            else:
                made.append(tabulator.table(replace(tabulator.root.within(*box), watch=self.watch)))
        return made
