"""Bounds that some optimal multipliers satisfy, even where the set of all is unbounded."""

import itertools
import math

import numpy as np
from scipy import sparse

from bilevel_core.plugin import NONE, Bools, Columns, Floats, Ints, tolerances
from bilevel_plugins.shared.graphs import components
from bilevel_plugins.shared.kkt.system import Kkt
from bilevel_plugins.shared.networks import row_signs

_MOST_ROWS, _MOST_ENTRIES = 200, 1_000_000
"""Over all the bases of one follower that are inverted at once."""


def vertex_bounds(kkt: Kkt, box: Columns) -> Floats:
    """A bound on |λ_i| by side, or infinity.

    Whenever a reply is optimal, some multipliers that prove it are a vertex of
    {λ : G'λ = -∇f, λ >= 0}, whatever the right-hand sides are. Only a follower whose
    multipliers matter to nobody else may be held to a vertex.
    """
    problem, followed = kkt.original, kkt.followed
    bounds = np.full(len(kkt.multiplier), np.inf)
    own = kkt.sides.where(kkt.sides.touching(followed))
    claimed = np.isfinite(kkt.relaxation.columns.upper[kkt.multiplier])
    excluded = {
        *kkt.owner[claimed],
        *kkt.owner[own.products.row],
        *problem.rows.owner[problem.rows.dual != NONE],
    }
    matrix = own.matrix(len(followed))
    least, most = kkt.gradient.ranges(box.lower, box.upper)
    # A follower's independent parts are bounded one by one, which keeps their bases few.
    entries = matrix.tocoo()
    count, part = components(sum(matrix.shape), entries.row, len(bounds) + entries.col)
    of_side, of_column = part[: len(bounds)], part[len(bounds) :]
    # The second side of a range is the first one again.
    repeats = kkt.row != NONE
    repeats[np.unique(kkt.row, return_index=True)[1]] = False
    known: dict[tuple[bytes, ...], Floats] = {}
    for sides, columns in zip(_groups(of_side, count), _groups(of_column, count), strict=True):
        if not (len(sides) and len(columns)) or kkt.owner[sides[0]] in excluded:
            continue
        slope = np.stack([least[columns], most[columns]])
        if not np.isfinite(slope).all():
            continue
        rows, equality = matrix[sides], kkt.equality[sides]
        place = np.searchsorted(columns, rows.indices)
        block = sparse.csr_array((rows.data, place, rows.indptr), (len(sides), len(columns)))
        # Scenarios often repeat one follower with other right-hand sides.
        key = tuple(a.tobytes() for a in (block.data, block.indices, block.indptr, equality, slope))
        if key not in known:
            known[key] = _of_follower(block, equality, repeats[sides], slope)
        bounds[sides] = known[key]
    bounds *= 1 + tolerances.PRESOLVE_MARGIN
    return bounds


def _groups(owner: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.searchsorted(owner[order], np.arange(count)))[1:]


def _of_follower(
    matrix: sparse.csr_array, equality: Bools, repeats: Bools, slope: Floats
) -> Floats:
    """`slope` has the least and the greatest value of each entry of ∇f."""
    bounds = _by_enumeration(matrix, equality, slope)
    if bounds is None:
        bounds = _of_packing(matrix, equality, slope)
    if bounds is None:
        bounds = _of_network(matrix, repeats, slope)
    return np.full(matrix.shape[0], np.inf) if bounds is None else bounds


def _by_enumeration(matrix: sparse.csr_array, equality: Bools, slope: Floats) -> Floats | None:
    """The largest multiplier over all bases that can be dual feasible.

    A basis is some rows and as many columns. Each other column is at a bound, whose multiplier is
    the column's reduced cost. So a box adds no bases, and a few rows leave few.
    """
    count, lengths = matrix.shape[1], np.diff(matrix.indptr)
    general, single = np.flatnonzero(lengths > 1), np.flatnonzero(lengths == 1)
    sizes = range(min(len(general), count) + 1)
    if (
        len(general) > _MOST_ROWS
        or sum(math.comb(len(general), k) * math.comb(count, k) * (k + 1) * count for k in sizes)
        > _MOST_ENTRIES
    ):
        return None
    scale = abs(matrix).max(axis=0).toarray()
    if not scale.all():
        return None
    rows, ends = matrix[general].toarray() / scale, slope / scale
    column = matrix.indices[matrix.indptr[single]].astype(np.int64)
    weight = matrix.data[matrix.indptr[single]] / scale[column]
    bounds, found = np.zeros(matrix.shape[0]), False
    for size in sizes:
        if (bases := _bases(rows, column, size)) is None:
            return None
        active, basic, inverse = bases
        # Both kinds of multiplier are linear in the basic columns' costs.
        by_row, noise = -inverse, tolerances.DRIFT * np.abs(ends).max()
        noise = noise * np.abs(inverse).max(axis=(1, 2), initial=1)[:, None]
        by_column = rows[active].transpose(0, 2, 1) @ by_row
        multipliers = _ranges(by_row, ends[:, basic])
        reduced = _ranges(by_column, ends[:, basic]) + ends[:, None]
        np.put_along_axis(reduced, np.broadcast_to(basic, (2, *basic.shape)), 0.0, axis=2)
        of_row = _greatest(multipliers, equality[general][active])
        of_bound = _greatest(-reduced[:, :, column] / weight, equality[single])
        rests = np.zeros(reduced.shape[1:], bool)
        np.logical_or.at(rests.T, column, (of_bound >= -noise).T)
        np.put_along_axis(rests, basic, True, axis=1)
        possible = rests.all(axis=1) & (of_row >= -noise).all(axis=1)
        for sides, largest in ((general[active], of_row), (single, of_bound)):
            clear = np.where(largest > noise * tolerances.LP_MARGIN, largest, 0)
            np.maximum.at(bounds, np.broadcast_to(sides, clear.shape)[possible], clear[possible])
        found |= len(active) > 0
    return bounds if found else None


def _bases(rows: Floats, bounded: Ints, size: int) -> tuple[Ints, Ints, Floats] | None:
    """The rows, the columns and the transposed inverse of each. A free column is in them all.

    None if floating point cannot tell whether some are bases.
    """
    active, basic = (
        np.array(list(itertools.combinations(range(count), size)), np.int64).reshape(
            math.comb(count, size), size
        )
        for count in rows.shape
    )
    free = ~np.isin(np.arange(rows.shape[1]), bounded)
    basic = basic[free[basic].sum(axis=1) == free.sum()]
    active, basic = np.repeat(active, len(basic), axis=0), np.tile(basic, (len(active), 1))
    blocks = rows[active[:, None, :], basic[:, :, None]]
    if not blocks.size:
        return active, basic, blocks
    spectrum = np.linalg.svd(blocks, compute_uv=False)
    conditioning = spectrum[:, -1] / np.maximum(spectrum[:, 0], 1)
    regular = conditioning > tolerances.SOLVER_FEASIBILITY
    if (conditioning[~regular] > tolerances.LAST_PLACES).any():
        return None
    return active[regular], basic[regular], np.linalg.inv(blocks[regular])


def _ranges(matrices: Floats, ends: Floats) -> Floats:
    """Of each matrix times a vector between its two ends."""
    middle = (matrices @ ends.mean(axis=0)[:, :, None])[:, :, 0]
    reach = (np.abs(matrices) @ (ends[1] - ends[0])[:, :, None])[:, :, 0] / 2
    return np.stack([middle - reach, middle + reach])


def _greatest(ranges: Floats, equality: Bools) -> Floats:
    return np.asarray(np.where(equality, np.abs(ranges).max(axis=0), ranges.max(axis=0)))


def _of_packing(matrix: sparse.csr_array, equality: Bools, slope: Floats) -> Floats | None:
    """For y >= l and rows with no negative coefficient.

    Such rows hold at y = l, so lowering λ_i to max_j -∇f_j / G_ij keeps it optimal. The
    multipliers of y >= l are left to follow from stationarity.
    """
    entries = matrix.tocoo()
    negative = entries.data < 0
    floors = np.bincount(entries.col[negative], minlength=matrix.shape[1])
    alone = np.diff(matrix.indptr)[entries.row] == 1
    if equality.any() or not alone[negative].all() or (floors != 1).any():
        return None
    bounds = np.zeros(matrix.shape[0])
    np.maximum.at(
        bounds, entries.row, np.where(negative, np.inf, -slope[0][entries.col] / entries.data)
    )
    return bounds


def _of_network(matrix: sparse.csr_array, repeats: Bools, slope: Floats) -> Floats | None:
    """For a network matrix and bounds, every basis has an inverse of 0 and ±1."""
    lengths = np.diff(matrix.indptr)
    size = abs(matrix).max(axis=1).toarray().ravel()
    if not size.all():
        return None
    unit = sparse.csr_array(sparse.diags_array(1 / size) @ matrix)
    if not np.allclose(np.abs(unit.data), 1, rtol=tolerances.SHORT_ROUND_OFF, atol=0):
        return None
    rows = unit[np.flatnonzero((lengths > 1) & ~repeats)]
    if all(row_signs(sparse.csc_array(some)) is None for some in (rows, rows.T)):
        return None
    bounds: Floats = np.abs(slope).max(axis=0).sum() / size
    return bounds
