"""Filling the kernel's records, and running it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Engine, Floats, tolerances

from .kernel import packing, records, repairs, simplex, tree
from .kernel.records import Packing, Pool, Repairs, Stack

MOST_MOVES = 1000
_TABLE_CELLS, _MOST_ROWS, _CUTS_PER_LEVEL = 2**26, 128, 12
"""A stack's tableaux take at most 512 MB, of which it touches only what it uses."""


def stack_of(stakes: Floats) -> Stack:
    moves, count = len(stakes), len(stakes) + 1
    height = min(count + 4, _MOST_ROWS, _TABLE_CELLS // count**2)
    gains = np.ones((2, moves, 2))
    gains[:, :, 0] = stakes / 10 + tolerances.LP_MARGIN
    return Stack(
        table=np.zeros((count, height, count + 1)),
        basic=np.zeros((count, height), np.int64),
        resting=np.zeros((count, count + 1), np.int64),
        low=np.zeros((count, count)),
        high=np.zeros((count, count)),
        point=np.zeros((count, count)),
        counts=np.zeros((count, 7), np.int64),
        origin=np.zeros((count, 2)),
        cuts=np.zeros((_CUTS_PER_LEVEL * (count + 10), count + 1)),
        state=np.zeros(4, np.int64),
        gains=gains,
        stakes=stakes + tolerances.LP_MARGIN,
        row=np.zeros(count + 1),
        support=np.zeros(2 * count, np.int64),
    )


def packing_of(
    profits: Floats, weights: Floats, capacity: Floats, links: sparse.coo_array, fees: Floats
) -> Packing:
    """`weights` has a row per capacity, and `links` one per move. The profits are positive."""
    return Packing(
        profits,
        np.array(weights.T, order="C"),
        capacity,
        links.row.astype(np.int64),
        links.col.astype(np.int64),
        fees,
        by_bulk=np.array(np.argsort(-weights / profits, axis=1), np.int64, order="C"),
        taken=np.zeros(len(profits), np.int64),
        order=np.zeros(len(profits), np.int64),
        scores=np.zeros((3, len(profits))),
        rooms=np.zeros((5, len(capacity))),
    )


_NOTHING = np.zeros(0)
NO_PACKING = packing_of(_NOTHING, np.zeros((0, 0)), _NOTHING, sparse.coo_array((0, 0)), _NOTHING)


def repairs_of(profits: Floats, weights: sparse.csr_array, capacity: Floats) -> Repairs:
    """For binary items in order of rising |profit|. The profitable ones start at 1."""
    start, count = profits > 0, len(profits)
    changes = sparse.csc_array(weights.multiply(np.where(start, -1.0, 1.0)))
    relieving = sparse.csr_array(changes < 0).sorted_indices()
    excess = weights @ start - capacity
    broken = np.flatnonzero(excess > 0)
    return Repairs(
        costs=np.abs(profits),
        column_starts=changes.indptr.astype(np.int64),
        rows=changes.indices.astype(np.int64),
        changes=changes.data,
        row_starts=relieving.indptr.astype(np.int64),
        relievers=relieving.indices.astype(np.int64),
        excess=excess,
        before=np.zeros(changes.nnz),
        queue=np.append(broken, np.zeros(changes.nnz, np.int64)),
        trail=np.zeros((count, 3), np.int64),
        status=np.zeros(count, np.int64),
        counts=np.array([0, len(broken), 0], np.int64),
        losses=np.array([0.0, np.inf]),
        best=np.zeros(count, bool),
    )


def _rehearse(run: Callable[..., Any]) -> None:
    one, rows = np.ones(1), np.zeros((1, 2))
    pool = Pool(rows, rows, one, np.zeros((1, 1), bool))
    run(tree.explore, stack_of(one), pool, NO_PACKING, 0.0, 0)
    run(repairs.enumerate_replies, repairs_of(one, sparse.csr_array(np.ones((1, 1))), one), 0)


ENGINE = Engine(_rehearse, packing, records, repairs, simplex, tree, fastmath={"reassoc"})
