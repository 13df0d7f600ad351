"""Disjunctions written as linear rows, with derived bounds only."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from bilevel_core.plugin import Columns, Floats, Ints, Problem, Rows, Terms, tolerances
from bilevel_plugins.shared.integer.disjunctions import Disjunction
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.integer.lines import each, of_each
from bilevel_plugins.shared.integer.steps import Steps

_SPARE_BINARIES = 600
_Row = tuple[Ints, Floats, float]
"""Columns, their coefficients and an upper limit."""


@dataclass(eq=False)
class _Ladder:
    """An expression that is at least `floor`, and a binary for each threshold that it may reach."""

    columns: Ints
    values: Floats
    floor: float
    step: float
    rungs: dict[float, int] = field(default_factory=dict)
    _written: tuple[int, list[_Row]] = field(default_factory=lambda: (0, []))

    @property
    def rows(self) -> list[_Row]:
        if self._written[0] != len(self.rungs):
            self._written = len(self.rungs), list(self._write())
        return self._written[1]

    def _write(self) -> Iterator[_Row]:
        """A higher rung implies the lower, so on a grid one row holds them all."""
        heights, binaries = map(np.array, zip(*sorted(self.rungs.items()), strict=True))
        for pair in pairwise(binaries):
            yield np.array(pair), np.array([-1.0, 1.0]), 0.0
        for some in [slice(None)] if self.step else np.arange(len(heights))[:, None]:
            climbs = np.diff(heights[some], prepend=self.floor)
            yield (
                np.append(self.columns, binaries[some]),
                np.append(-self.values, climbs),
                -self.floor,
            )


class Master:
    """The relaxation and the disjunctions so far.

    An escape off any grid must clear its threshold by `margin`. With a margin of 0 the master
    is a relaxation; with a positive one it may lose points within the margin.
    """

    def __init__(self, hierarchy: Hierarchy, margin: float) -> None:
        self._hierarchy, self._margin = hierarchy, margin
        self._width = len(hierarchy.lower)
        self._ladders: dict[bytes, _Ladder] = {}
        self._rows: list[_Row] = []

    @cached_property
    def problem(self) -> Problem:
        relaxation = self._hierarchy.relaxation
        rows = [*self._rows, *(row for ladder in self._ladders.values() for row in ladder.rows)]
        terms = Terms.linear(of_each([row[:2] for row in rows], self._width)).merged()
        names = [f"escape[{column}]" for column in range(len(relaxation.columns), self._width)]
        return relaxation.extended(
            Columns.of(names, 0, 1, integer=True),
            Rows.of("value function", terms, upper=np.array([row[2] for row in rows])),
        )

    def lifted(self, point: Floats) -> Floats:
        """A feasible point of the problem, with a value for each of the master's binaries."""
        lifted = np.pad(point, (0, self._width - len(point)))
        for ladder in self._ladders.values():
            reached = ladder.values @ point[ladder.columns] + (ladder.step / 2 or tolerances.ZERO)
            for height, binary in ladder.rungs.items():
                lifted[binary] = reached >= height
        return lifted

    def impose(self, disjunction: Disjunction) -> bool:
        """Adds `excess <= M * (escapes taken)`. False, adding nothing, if a bound is missing."""
        hierarchy, thresholds = self._hierarchy, self._thresholds(disjunction)
        ladders = [
            self._ladder(disjunction.columns[used], values, step)
            for (used, values), step in zip(
                each(disjunction.escapes), disjunction.steps, strict=True
            )
        ]
        climbs = thresholds - [ladder.floor for ladder in ladders]
        coefficients, limit = disjunction.excess(hierarchy)
        paying = np.flatnonzero(coefficients)
        columns, values, reach = [paying], [coefficients[paying]], 0.0
        if ladders:
            reach = max(0.0, hierarchy.maximum(paying, values[0]) - limit)
        if max(reach, climbs.max(initial=0)) > tolerances.MOST_STEPS:
            return False
        if (climbs <= disjunction.steps / 2).any():
            return True  # every point escapes
        for ladder, threshold in zip(ladders, thresholds.tolist(), strict=True):
            if threshold - ladder.floor < 1.5 * ladder.step:
                # The number of steps above the floor serves as the binary.
                columns.append(ladder.columns)
                values.append(-reach / ladder.step * ladder.values)
                limit -= reach / ladder.step * ladder.floor
                continue
            if threshold not in ladder.rungs:
                ladder.rungs[threshold], self._width = self._width, self._width + 1
            columns.append(np.array([ladder.rungs[threshold]]))
            values.append(np.array([-reach]))
        self._rows.append((np.concatenate(columns), np.concatenate(values), limit))
        vars(self).pop("problem", None)
        return True

    def close_single_steps(self, followers: Iterable[Steps | None]) -> None:
        """No change of one column by 1 improves a reply. The steps with fewest escapes come first,
        for as long as their binaries do not dwarf the problem.
        """
        hierarchy = self._hierarchy
        most = self._width + max(_SPARE_BINARIES, len(hierarchy.lower))
        singles = [single for steps in followers if steps for single in steps.singles()]
        for single in sorted(singles, key=lambda single: len(single.thresholds)):
            hierarchy.clock.watch(hierarchy.context)
            if self._width < most:
                self.impose(single)

    def branches(self, disjunction: Disjunction) -> list[Rows]:
        """The disjunction as cases, each of which takes none of the escapes before it."""
        count, thresholds = len(disjunction.thresholds), self._thresholds(disjunction)
        escapes = Terms.linear(disjunction.escapes).renumbered(disjunction.columns)
        taken = Rows.of("escape", escapes, lower=thresholds)
        refused = Rows.of("escape", escapes, upper=thresholds - disjunction.steps)
        cases = [refused.take(np.arange(i)) + taken.take(np.array([i])) for i in range(count)]
        if disjunction.follower is None:
            return cases
        coefficients, limit = disjunction.excess(self._hierarchy)
        pays = Rows.of("value function", Terms.linear(coefficients[None]), upper=limit)
        return [refused + pays, *cases]

    def _thresholds(self, disjunction: Disjunction) -> Floats:
        return disjunction.thresholds + np.where(disjunction.steps == 0, self._margin, 0.0)

    def _ladder(self, columns: Ints, values: Floats, step: float) -> _Ladder:
        if (key := columns.tobytes() + values.tobytes()) not in self._ladders:
            floor = -self._hierarchy.maximum(columns, -values)
            if step > 0:
                floor = step * np.ceil(floor / step - tolerances.SOLVER_INTEGRALITY)
            self._ladders[key] = _Ladder(columns, values, floor, step)
        return self._ladders[key]
