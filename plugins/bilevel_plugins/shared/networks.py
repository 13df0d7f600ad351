"""Followers that choose a cheapest route, recognised from their rows."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Problem, Terms, propagated, tolerances
from bilevel_plugins.shared.graphs import components


@dataclass(frozen=True, eq=False)
class Network:
    """A follower sends `amount` from `origin` to `destination`. Its `arcs` are columns.

    A unit on an arc costs  `base + tolls @ x`,  from `low` to `high`, and adds
    `loss + shares @ x`  to the leader's objective. A `watched` one is in the leader's rows too.
    """

    follower: int
    arcs: Ints
    tail: Ints
    head: Ints
    origin: int
    destination: int
    amount: float
    base: Floats
    tolls: sparse.csr_array
    low: Floats
    high: Floats
    loss: Floats
    shares: sparse.csr_array
    watched: bool

    @property
    def nodes(self) -> int:
        return int(max(self.tail.max(), self.head.max(), self.origin, self.destination)) + 1

    @property
    def is_choice(self) -> bool:
        """Whether every arc is a whole route."""
        return bool((self.tail == self.origin).all() and (self.head == self.destination).all())

    def distances(self, costs: Floats, node: int | Ints, towards: bool = False) -> Floats:
        """From a node to every other, or `towards` it."""
        from scipy.sparse.csgraph import dijkstra

        order = np.lexsort((costs, self.head, self.tail))
        ends = np.stack([self.tail, self.head])[:, order]
        first = np.append(True, np.diff(ends).any(axis=0)) & np.isfinite(costs[order])
        tail, head = ends[::-1, first] if towards else ends[:, first]
        graph = sparse.csr_array((costs[order][first], (tail, head)), (self.nodes,) * 2)
        return np.asarray(dijkstra(graph, indices=np.asarray(node)))


def row_signs(matrix: sparse.csc_array) -> Floats | None:
    """A sign for each row with which no column has two entries of one sign, if there are any."""
    lengths, count = np.diff(matrix.indptr), matrix.shape[0]
    if (lengths > 2).any():
        return None
    start = matrix.indptr[:-1][lengths == 2]
    one, other = matrix.indices[start], matrix.indices[start + 1]
    # Node i stands for row i as it is, and node count + i for its negative.
    flip = count * (matrix.data[start] * matrix.data[start + 1] > 0)
    ends = np.append(one, one + count), np.append(other + flip, other + count - flip)
    part = components(2 * count, *ends)[1]
    return (
        np.sign(part[count:] - part[:count]) * 1.0 if (part[:count] != part[count:]).all() else None
    )


@functools.lru_cache(maxsize=2)
def leaders_box(problem: Problem) -> Floats:
    """The bounds that the leader's own rows imply."""
    rows, followed = problem.rows, problem.columns.followed
    box = propagated(problem.columns, rows.take(~rows.terms.holds(followed)), ~followed)
    return np.stack([box.lower, box.upper])


@functools.lru_cache(maxsize=2)
def networks_of(problem: Problem) -> list[Network]:
    """Of the followers whose rows are flow balances, and whose costs the leader may move."""
    columns, rows, followed = problem.columns, problem.rows, problem.columns.followed
    count, owner = len(columns), np.append(columns.owner, NONE)
    theirs = rows.terms.holds(followed) & (rows.owner != NONE)
    odd = (rows.lower < rows.upper) | rows.terms.holds(~followed) | (rows.switch != NONE)
    odd |= np.isfinite(rows.multiplier_bound) | (rows.dual != NONE)
    suits = ~np.isin(
        np.arange(len(problem.followers)), rows.owner[odd & (theirs | (rows.dual != NONE))]
    )
    bounded = np.isfinite(columns.multiplier_bound) | (columns.lower != 0)
    suits[columns.owner[followed & (bounded | np.isin(np.arange(count), problem.pairs))]] = False
    every = Terms.stack([rows.terms, problem.objective, problem.followers.objective]).products
    curved = (owner[every.first] != NONE) & (owner[every.second] != NONE)
    suits[owner[np.append(every.first[curved], every.second[curved])]] = False
    if not suits.any():
        return []
    slopes = [
        _by_column(terms, followed) for terms in (problem.followers.objective, problem.objective)
    ]
    low, high = slopes[0].ranges(*leaders_box(problem))
    (base, tolls), (loss, shares) = ((terms.constant, terms.matrix(count)) for terms in slopes)
    coupling = rows.terms.where(rows.owner[rows.terms.row] == NONE)
    watched = np.isin(np.arange(len(suits)), owner[np.append(coupling.first, coupling.second)])
    matrix, networks = rows.terms.matrix(count), []
    for follower in np.flatnonzero(suits).tolist():
        arcs = np.flatnonzero(columns.owner == follower)
        own = np.flatnonzero(theirs & (rows.owner == follower))
        graph = _graph(matrix[own][:, arcs], rows.upper[own]) if len(own) else None
        if graph is None or (low[arcs] < 0).any() or (columns.upper[arcs] < graph[-1]).any():
            continue
        # Routes are whole, so whole flows change nothing unless the leader wants a split one.
        if columns.integer[arcs].any() and (graph[-1] % 1 or watched[follower]):
            continue
        paid = base[arcs], sparse.csr_array(tolls[arcs]), low[arcs], high[arcs]
        felt = loss[arcs], sparse.csr_array(shares[arcs]), bool(watched[follower])
        network = Network(follower, arcs, *graph, *paid, *felt)
        if not _has_free_cycle(network):
            networks.append(network)
    return networks


def _by_column(terms: Terms, followed: Bools) -> Terms:
    derivative, by = terms.gradient(followed)
    return derivative.changed(count=len(followed), row=by).merged()


def _graph(matrix: sparse.csr_array, sides: Floats) -> tuple[Ints, Ints, int, int, float] | None:
    """An arc that is in one row only has its other end at a node whose balance was left out."""
    size = np.abs(matrix.data[matrix.indptr[:-1]])
    entries = sparse.csc_array(sparse.diags_array(1 / size) @ matrix)
    lengths = np.diff(entries.indptr)
    if np.abs(np.abs(entries.data) - 1).max() > tolerances.LAST_PLACES or not lengths.all():
        return None
    if (signs := row_signs(entries)) is None:
        return None
    ends = np.full((2, matrix.shape[1]), len(sides))
    enters = entries.data * signs[entries.indices] < 0
    ends[enters.astype(np.intp), np.repeat(np.arange(len(lengths)), lengths)] = entries.indices
    supply = sides / size * signs
    supply = np.append(supply, -supply.sum() * (lengths == 1).any())
    source, sink = np.flatnonzero(supply > 0), np.flatnonzero(supply < 0)
    if len(source) != 1 or len(sink) != 1 or supply[source[0]] != -supply[sink[0]]:
        return None
    return ends[0], ends[1], int(source[0]), int(sink[0]), float(supply[source[0]])


def _has_free_cycle(network: Network) -> bool:
    from scipy.sparse.csgraph import connected_components

    free = network.low <= tolerances.TIE * network.low.max()
    if network.is_choice or not free.any():
        return False
    edges = (np.ones(free.sum()), (network.tail[free], network.head[free]))
    graph = sparse.coo_array(edges, (network.nodes,) * 2)
    return bool(connected_components(graph, connection="strong")[0] < network.nodes)
