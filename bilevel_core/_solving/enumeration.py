"""Many small integer programs at once, by listing the points that are nearly as good as the bound.

For any multipliers π of the rows, with reduced costs r = c - A'π, a feasible point costs

    the Lagrangian bound  +  Σ |r_j| (distance of y_j from its best end)  +  Σ |π_i| slack_i.

No term is negative. So a partial point can be dropped once its terms pass a limit, and if the
best point that is left stays within that limit, it is optimal and all its equals are listed too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilevel_core._form.arrays import Bools, Floats, Ints
from bilevel_core._form.program import Program
from bilevel_core._tolerances import DATA_ROUND_OFF, FEASIBILITY, ZERO

_FEWEST_BLOCKS = 8
_MOST_ENTRIES = 4_000_000
_MOST_POINTS_PER_BLOCK = 3000
_ROUNDS, _GROWTH = 12, 2.5


class Enumerated(NamedTuple):
    """By column: an optimum, or NaN if none was proven, and whether all optima agree on it."""

    values: Floats
    agreed: Bools


@dataclass(frozen=True, eq=False)
class _Dense:
    """Arrays by block, padded to one shape. Rows are  least <= matrix·y <= most."""

    matrix: Floats
    least: Floats
    most: Floats
    lower: Floats
    upper: Floats
    cost: Floats
    prices: Floats

    def take(self, blocks: Ints) -> "_Dense":
        return _Dense(*(array[blocks] for array in vars(self).values()))


def enumerated(program: Program, of_column: Ints, of_row: Ints, duals: Floats) -> Enumerated:
    """`duals` are those of the linear relaxation. They only speed the search."""
    found = Enumerated(np.full(len(of_column), np.nan), np.zeros(len(of_column), bool))
    labels, block = np.unique(of_column, return_inverse=True)
    if len(labels) < _FEWEST_BLOCKS or not program.integer.all() or program.needs != {"integer"}:
        return found
    place = _ranks(block)
    dense = _as_dense(program, block, place, np.searchsorted(labels, of_row), duals)
    if dense is None:
        return found
    values, agreed = np.full(dense.cost.shape, np.nan), np.zeros(dense.cost.shape, bool)
    pending = np.arange(len(labels))
    largest = np.abs(dense.cost).max(axis=1)
    limit = largest / 16
    for _ in range(_ROUNDS):
        # Costs may cancel to nothing, and then every point is an equal.
        some, near = dense.take(pending), FEASIBILITY * largest[pending].clip(min=1)
        owner, points, excess, crowded = _within(some, limit[pending] + 2 * near)
        best = np.full(len(pending), np.inf)
        np.minimum.at(best, owner, excess)
        done = (best <= limit[pending] + near) & ~crowded
        equal = np.flatnonzero(done[owner] & (excess <= (best + near)[owner]))
        equal = equal[np.lexsort((excess[equal], owner[equal]))]
        starts = np.flatnonzero(np.diff(owner[equal], prepend=-1))
        if len(equal):
            low, high = (end.reduceat(points[equal], starts) for end in (np.minimum, np.maximum))
            values[pending[done]], agreed[pending[done]] = points[equal[starts]], low == high
        limit[pending] = np.minimum(best, _GROWTH * limit[pending])
        if not len(pending := pending[~done & ~crowded]):
            break
    return Enumerated(values[block, place], agreed[block, place])


def _ranks(group: Ints) -> Ints:
    """Each entry's place within its group."""
    order, ranks = np.argsort(group, kind="stable"), np.empty(len(group), np.int64)
    ranks[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return ranks


def _as_dense(
    program: Program, block: Ints, place: Ints, of_row: Ints, duals: Floats
) -> _Dense | None:
    """A row with one entry becomes a bound. None if a column has no bounds or the rest is large."""
    entries, lengths = program.matrix.tocoo(), np.diff(program.matrix.indptr)
    alone, lower, upper = lengths[entries.row] == 1, program.lower.copy(), program.upper.copy()
    ends = np.stack([program.row_lower, program.row_upper])[:, entries.row[alone]]
    ends = np.sort(ends / entries.data[alone], axis=0)
    np.maximum.at(lower, entries.col[alone], ends[0])
    np.minimum.at(upper, entries.col[alone], ends[1])
    lower, upper = np.ceil(lower - ZERO), np.floor(upper + ZERO)
    rows = np.flatnonzero(lengths > 1)
    line = np.zeros(len(lengths), np.int64)
    line[rows] = _ranks(of_row[rows])
    shape = int(block.max()) + 1, int(line.max(initial=0)) + 1, int(place.max()) + 1
    if np.prod(shape) > _MOST_ENTRIES or not np.isfinite(upper - lower).all():
        return None
    matrix = np.zeros(shape)
    row, column = entries.row[~alone], entries.col[~alone]
    matrix[of_row[row], line[row], place[column]] = entries.data[~alone]
    by_row, by_column = np.zeros((3, *shape[:2])), np.zeros((3, shape[0], shape[2]))
    by_row[:, of_row[rows], line[rows]] = np.stack([program.row_lower, program.row_upper, duals])[
        :, rows
    ]
    by_column[:, block, place] = lower, upper, program.cost
    least, most, prices = by_row
    prices[np.isinf(np.where(prices > 0, least, most))] = 0
    smallest = np.where(matrix != 0, np.abs(matrix), np.inf).min(axis=2)
    sizes = (np.abs(matrix) * np.abs(by_column[:2]).max(axis=0)[:, None]).sum(axis=2)
    slack = ZERO * np.where(np.isinf(smallest), 1.0, smallest) + DATA_ROUND_OFF * sizes
    return _Dense(
        matrix, least - slack, most + slack, by_column[0], by_column[1], by_column[2], prices
    )


def _within(dense: _Dense, limit: Floats) -> tuple[Ints, Floats, Floats, Bools]:
    """The feasible points that may be within the limit of their block's bound, with their blocks
    and their excess over it, and the blocks that have too many to list.
    """
    count = len(dense.matrix)
    reduced = dense.cost - np.einsum("bi,bij->bj", dense.prices, dense.matrix)
    start, way = np.where(reduced < 0, dense.upper, dense.lower), np.where(reduced < 0, -1.0, 1.0)
    rate = np.abs(reduced)
    steps = np.minimum(dense.upper - dense.lower, np.floor(limit[:, None] / rate.clip(min=1e-200)))
    moves = dense.matrix * (way * steps)[:, None]
    falls, rises = np.minimum(moves, 0).sum(axis=2), np.maximum(moves, 0).sum(axis=2)
    owner, points, spent = np.arange(count), start.copy(), np.zeros(count)
    activity = np.einsum("bij,bj->bi", dense.matrix, start)
    crowded = np.asarray((steps > _MOST_POINTS_PER_BLOCK).any(axis=1))
    every, order = np.arange(count), np.argsort(-np.where(steps > 0, rate + 1, 0), axis=1)
    for column in order.T[: max(1, (steps > 0).sum(axis=1).max())]:
        affordable = np.floor((limit[owner] - spent) / rate[every, column][owner].clip(min=1e-200))
        choices = 1 + np.minimum(steps[every, column][owner], affordable).clip(min=0)
        crowded |= np.bincount(owner, choices, count) > _MOST_POINTS_PER_BLOCK
        parent = np.repeat(np.arange(len(owner)), (choices * ~crowded[owner]).astype(np.int64))
        owner, step = owner[parent], _ranks(parent)
        own, move = column[owner], moves[every, :, column]
        falls, rises = falls - np.minimum(move, 0), rises - np.maximum(move, 0)
        shift = step * way[owner, own]
        activity = activity[parent] + dense.matrix[owner, :, own] * shift[:, None]
        spent = spent[parent] + step * rate[owner, own]
        low, high = activity + falls[owner], activity + rises[owner]
        kept = ((low <= dense.most[owner]) & (high >= dense.least[owner])).all(axis=1)
        kept = np.flatnonzero(kept & (spent <= limit[owner]))
        owner, activity, spent, points = (
            owner[kept],
            activity[kept],
            spent[kept],
            points[parent[kept]],
        )
        points[np.arange(len(kept)), own[kept]] += shift[kept]
    side = np.where(dense.prices > 0, dense.least, np.where(dense.prices < 0, dense.most, 0.0))
    excess = spent + (dense.prices[owner] * (activity - side[owner])).sum(axis=1)
    return owner, points, excess, crowded | (dense.lower > dense.upper).any(axis=1)
