"""The big-M MILP over some of the pairs, with the others held as they are at a point."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Bools, Context, Floats, Ints, Program, Solution, Terms
from bilevel_plugins.followers.local_search.descent import Point
from bilevel_plugins.shared.complementarity.form import ZERO, Form
from bilevel_plugins.shared.kkt.pair_bounds import derived_box
from bilevel_plugins.shared.kkt.system import Kkt
from bilevel_plugins.shared.search.stopping import check_time, uninterrupted

_GUESS = 5.0
"""Times the largest value of its kind at the point."""
_GAP = 1e-4
_FIRST_SIZE, _SECONDS, _SECONDS_FOR_ALL = 40.0, 0.6, 3.0


class Neighbourhoods:
    """They grow while their MILPs end in time, and are `exhausted` once the whole one has."""

    def __init__(self, kkt: Kkt, form: Form, linking: Ints, numbers: np.random.Generator) -> None:
        self._kkt, self._form, self._linking, self._numbers = kkt, form, linking, numbers
        self._size, self._rounded, self.exhausted = _FIRST_SIZE, np.inf, False

    def everywhere(self, point: Floats, context: Context) -> Floats | None:
        """The point need not be feasible: it only suggests the big-Ms."""
        form = self._form
        free, whole = np.ones(form.column.shape[1], bool), np.ones(len(form.integer), bool)
        milp = replace(_milp(form, self._reach, point, free, whole), start=None)
        return self._solved(milp, _SECONDS_FOR_ALL, context).values

    def near(self, best: Point, context: Context) -> Floats | None:
        """Frees the pairs that are nearest to switching, and to one of the leader's columns."""
        form, numbers, away = self._form, self._numbers, self._form.away(best.values)
        usual = [np.median(side[side > ZERO]) if (side > ZERO).any() else 1.0 for side in away]
        score = (away / np.array(usual)[:, None]).max(axis=0) + 0.05
        score *= numbers.lognormal(0, 0.7, len(score)) * self._remoteness()[form.column].min(axis=0)
        # A new point's integers are first chosen again by themselves, which is quick.
        rounding = len(form.integer) > 0 and best.objective < self._rounded
        free = np.argsort(np.argsort(score)) < (0 if rounding else self._size)
        whole = numbers.random(len(form.integer)) * len(form.integer) < 2 * self._size
        found = self._solved(_milp(form, self._reach, best.values, free, whole), _SECONDS, context)
        if rounding:
            self._rounded = min(best.objective, found.objective) - ZERO
        else:
            self._size *= 0.7 if found.stopped else 1.25
            self.exhausted = bool(not found.stopped and free.all() and whole.all())
        return found.values

    @functools.cached_property
    def _reach(self) -> Floats:
        """How far each member of each pair is known to go."""
        form, box, ends = self._form, derived_box(self._kkt)[0], self._form.box.copy()
        ends[:, : len(box)] = box.lower, box.upper
        return np.asarray(np.abs(ends[:, form.column] - form.at).max(axis=0))

    def _remoteness(self) -> Floats:
        from scipy.sparse.csgraph import dijkstra

        matrix = self._form.program.matrix
        if not len(self._linking) or self._numbers.random() < 0.3:
            return np.ones(matrix.shape[1])
        # A long row ties its columns only loosely.
        edges, lengths = matrix.copy(), np.diff(matrix.indptr)
        edges.data = np.repeat(np.log2(1.0 + lengths), lengths)
        graph: Any = sparse.block_array([[None, edges.T], [edges, None]], format="csr")
        distance = dijkstra(graph, indices=self._numbers.choice(self._linking))[: matrix.shape[1]]
        return np.asarray(np.exp2(np.minimum(distance / 4, 100)))

    def _solved(self, milp: Program, seconds: float, context: Context) -> Solution:
        check_time(context)
        found = uninterrupted(context.aside(seconds).solve(milp, _GAP))
        width = len(self._form.dual)
        return found if found.values is None else replace(found, values=found.values[:width])


def _milp(form: Form, reach: Floats, point: Floats, free: Bools, whole: Bools) -> Program:
    """The `free` pairs and the `whole` integers may change."""
    away, box, program = form.away(point), form.box.copy(), form.program
    held, pairs = np.flatnonzero(~free), np.flatnonzero(free)
    form.hold(box, (away[0, held] >= away[1, held]).astype(np.intp), held)
    box[:, form.integer[~whole]] = np.round(point[form.integer[~whole]])
    guess = _GUESS * np.maximum(away.max(axis=1, keepdims=True, initial=0), 1)
    most = np.maximum(np.minimum(reach, guess), away)[:, pairs]
    column, at, width = form.column[:, pairs], form.at[:, pairs], len(point) + len(pairs)
    binary, sides, limits = len(point) + np.arange(len(pairs)), [], []
    # Member 0 moves only where the binary is 0, and member 1 only where it is 1.
    for member, way in ((0, 1), (0, -1), (1, 1), (1, -1)):
        moves = way * (box[(1 + way) // 2, column[member]] - at[member]) > ZERO
        room = Terms.each(binary, (1 - 2 * member) * most[member])
        sides.append((Terms.each(column[member], way) + room).take(moves))
        limits.append((way * at[member] + (1 - member) * most[member])[moves])
    wide = Terms.linear(program.matrix).matrix(width)
    added, upper = Terms.stack(sides).matrix(width), np.concatenate(limits)
    return Program(
        np.pad(program.cost, (0, len(pairs))),
        sparse.csr_array(sparse.vstack([wide, added])),
        np.append(program.row_lower, np.full(len(upper), -np.inf)),
        np.append(program.row_upper, upper),
        np.append(box[0], np.zeros(len(pairs))),
        np.append(box[1], np.ones(len(pairs))),
        np.isin(np.arange(width), np.append(form.integer, binary)),
        program.offset,
        start=np.append(point, away[0, pairs] < away[1, pairs]),
    )
