"""Bounds that some optimal multipliers satisfy, even where the set of all is unbounded."""

import itertools
import math

import numpy as np
from scipy import sparse

from bilevel_core.plugin import NONE, Bools, Columns, Floats, Ints, tolerances
from bilevel_plugins.shared.kkt.system import Kkt

_MOST_ENTRIES = 500_000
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
    count, part = _parts(matrix)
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


def _parts(matrix: sparse.csr_array) -> tuple[int, Ints]:
    """The connected parts of a matrix, as a label for each row and then each column."""
    from scipy.sparse.csgraph import connected_components

    entries, size = matrix.tocoo(), sum(matrix.shape)
    edges = (np.ones(entries.nnz), (entries.row, matrix.shape[0] + entries.col))
    count, part = connected_components(sparse.coo_array(edges, (size, size)), directed=False)
    return count, part.astype(np.int64)


def _groups(owner: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(owner, kind="stable")
    return np.split(order, np.searchsorted(owner[order], np.arange(count)))[1:]


def _of_follower(
    matrix: sparse.csr_array, equality: Bools, repeats: Bools, slope: Floats
) -> Floats:
    """`slope` has the least and the greatest value of each entry of ∇f."""
    sides, columns = matrix.shape
    small = columns <= sides <= 200 and math.comb(sides, columns) * columns**2 <= _MOST_ENTRIES
    bounds = _by_enumeration(matrix.toarray(), equality, slope) if small else None
    if bounds is None:
        bounds = _of_packing(matrix, equality, slope)
    if bounds is None:
        bounds = _of_network(matrix, repeats, slope)
    return np.full(sides, np.inf) if bounds is None else bounds


def _by_enumeration(matrix: Floats, equality: Bools, slope: Floats) -> Floats | None:
    """The largest multiplier over all bases that can be dual feasible."""
    sides, columns = matrix.shape
    scale = np.abs(matrix).max(axis=0)
    if not scale.all():
        return None
    bases = np.array(list(itertools.combinations(range(sides), columns)))
    blocks = (matrix / scale)[bases].transpose(0, 2, 1)
    spectrum = np.linalg.svd(blocks, compute_uv=False)
    conditioning = spectrum[:, -1] / np.maximum(spectrum[:, 0], 1e-300)
    regular = conditioning > tolerances.SOLVER_FEASIBILITY
    if not regular.any() or (conditioning[~regular] > tolerances.LAST_PLACES).any():
        return None  # floating point cannot tell whether some of these are bases
    inverse, bases = np.linalg.inv(blocks[regular]), bases[regular]
    centre, radius = -slope.mean(axis=0) / scale, (slope[1] - slope[0]) / 2 / scale
    middle, reach = inverse @ centre, np.abs(inverse) @ radius
    noise = (
        tolerances.DRIFT * (np.abs(inverse).max(axis=(1, 2)) * np.abs(slope / scale).max())[:, None]
    )
    possible = ((middle + reach >= -noise) | equality[bases]).all(axis=1)
    largest = np.where(equality[bases], np.abs(middle), middle) + reach
    bounds = np.zeros(sides)
    np.maximum.at(
        bounds,
        bases[possible],
        np.where(largest > noise * tolerances.LP_MARGIN, largest, 0)[possible],
    )
    return bounds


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
    if not (_is_incidence(sparse.csc_array(rows)) or _is_incidence(sparse.csc_array(rows.T))):
        return None
    bounds: Floats = np.abs(slope).max(axis=0).sum() / size
    return bounds


def _is_incidence(matrix: sparse.csc_array) -> bool:
    """Whether rows can be negated so that no column has two entries of the same sign."""
    from scipy.sparse.csgraph import connected_components

    lengths, count = np.diff(matrix.indptr), matrix.shape[0]
    if (lengths > 2).any():
        return False
    start = matrix.indptr[:-1][lengths == 2]
    one, other = matrix.indices[start], matrix.indices[start + 1]
    # Node i stands for row i as it is, and node count + i for its negative.
    flip = count * (matrix.data[start] * matrix.data[start + 1] > 0)
    ends = np.append(one, one + count), np.append(other + flip, other + count - flip)
    graph = sparse.coo_array((np.ones(2 * len(start)), ends), (2 * count, 2 * count))
    part = connected_components(graph, directed=False)[1]
    return bool((part[:count] != part[count:]).all())
