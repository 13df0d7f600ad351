"""Pricing against followers who each take a cheapest route, or a cheapest option."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Followers,
    Ints,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Rows,
    Terms,
    tolerances,
)
from bilevel_plugins.shared.networks import Network, leaders_box, networks_of

_MOST_COMPARED = 1500
"""Options of one follower, beyond which they are not compared in pairs."""
_MOST_NODES = 2000
_Table = TypeVar("_Table", Columns, Rows)


class ShortestPaths(Reformulation):
    """A follower's flow y is a cheapest route exactly if there are node potentials π with

        π_tail - π_head <= c_a + Σ_j τ_aj x_j,        Σ_a (c_a + Σ_j τ_aj x_j) y_a <= π_origin.

    A binary u says whether the route pays the price x_j, and t = x_j u is linear by

        t <= x_j,    x_j - t <= N_j (1 - u),    0 <= t <= Σ_a M_aj y_a,

    with x_j counted from its lower bound. M_aj is the price at which the arc a is sure to be
    avoided, which follows from the distances at the lowest and the highest prices, as the bounds
    on π do. A price above every M changes nothing, so the greatest serves as N_j.
    """

    name = "shortest-paths"
    summary = "prices against followers on a network, with bounds from shortest paths"
    treats = "follower"
    order = Place.FOLLOWERS + 4
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if not len(problem.followers):
            return "the problem has no follower"
        networks = networks_of(problem)
        if len(networks) < len(problem.followers):
            return "not every follower just takes a cheapest route"
        if any(network.watched for network in networks):
            return "the leader's constraints hold the flows"
        if any(network.nodes > _MOST_NODES for network in networks):
            return f"a network has more than {_MOST_NODES:,} nodes"
        return None if any(network.tolls.nnz for network in networks) else "no price is set"

    def contends(self, problem: Problem, context: Context) -> bool:
        return True

    def apply(self, problem: Problem, context: Context) -> Reduction:
        networks, box = networks_of(problem), leaders_box(problem)
        charges = [_charges(network, box) for network in networks]
        box = _capped(problem, box, charges)
        priced = np.unique(np.concatenate([its.price for its in charges]))
        if len(offending := priced[~(np.diff(box[:, priced], axis=0)[0] < np.inf)]):
            name = problem.columns.label(offending[0])
            raise NotApplicable(f"no route limits the price '{name}'; give it bounds")
        columns, objective = problem.columns, problem.objective
        lower, upper = columns.lower.copy(), columns.upper.copy()
        lower[priced], upper[priced] = box[:, priced]
        columns = columns.changed(
            lower=lower, upper=upper, owner=NONE, integer=columns.integer & ~columns.followed
        )
        first, added = len(columns), []
        for network, its in zip(networks, charges, strict=True):
            added.append(_conditions(problem, network, its, box, first))
            first += len(added[-1][0])
        start = problem.start
        if start is not None:
            start = _completed(start, networks, charges, box)
        more, rows, losses = zip(*added, strict=True)
        kept = objective.where(
            (objective.second == NONE) | ~objective.touching(problem.columns.followed)
        )
        return Reduction(
            problem.changed(
                columns=_joined([columns, *more]),
                rows=_joined([problem.rows.changed(owner=NONE), *rows]),
                objective=Terms.stack([kept, *losses]).summed_into(0, 1).merged(),
                followers=Followers.of(),
                start=start,
            )
        )


def _joined(tables: list[_Table]) -> _Table:
    half = len(tables) // 2
    return _joined(tables[:half]) + _joined(tables[half:]) if half else tables[0]


@dataclass(frozen=True, eq=False)
class _Charges:
    """A route pays each charge at most once: `rate` times its `price`, with `share` times that
    price as the leader's loss. Charge `charge[i]` is paid on `arc[i]`, if at all then at no more
    than `room[i]` above the price's lower bound.
    """

    price: Ints
    rate: Floats
    share: Floats
    charge: Ints
    arc: Ints
    room: Floats

    def paid(self, flow: Floats) -> Floats:
        return np.bincount(self.charge, flow[self.arc], len(self.price)).astype(float)


def _charges(network: Network, box: Floats) -> _Charges:
    both = (abs(network.tolls) + abs(network.shares)).tocoo()
    arc, price = both.row.astype(np.int64), both.col.astype(np.int64)
    if not len(arc):
        return _Charges(price, np.zeros(0), np.zeros(0), arc, arc, np.zeros(0))
    rate, share = network.tolls[arc, price], network.shares[arc, price]
    keys = np.stack([price, rate, share, arc * (not network.is_choice)])
    _, first, charge = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    compared = network.is_choice and len(network.arcs) <= _MOST_COMPARED
    spare = _beside_options(network, box, arc, price) if compared else _beside_detours(network)[arc]
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(rate > 0, np.maximum(spare, 0) / rate, np.inf)
    room = np.minimum(room, box[1, price] - box[0, price])
    return _Charges(price[first], rate[first], share[first], charge, arc, room)


def _beside_detours(network: Network) -> Floats:
    """By arc, how far above its lowest cost it can be on a cheapest route."""
    tail, head, origin, goal = network.tail, network.head, network.origin, network.destination
    before = network.distances(network.low, origin)[tail]
    after = network.distances(network.low, goal, towards=True)[head]
    dear = network.distances(network.high, np.arange(network.nodes))
    with np.errstate(invalid="ignore"):
        detours = [dear[origin, head] - before, dear[tail, goal] - after]
        detours += [dear[tail, head], dear[origin, goal] - before - after]
    return np.where(np.isfinite(before + after), np.min(detours, axis=0) - network.low, 0.0)


def _beside_options(network: Network, box: Floats, option: Ints, price: Ints) -> Floats:
    """How much a price can add to an option before one without that price is always cheaper."""
    prices, place = np.unique(price, return_inverse=True)
    tolls, (lower, upper) = network.tolls[:, prices].toarray(), box[:, prices]
    if np.isinf(lower).any():
        return np.full(len(option), np.inf)
    # [p, q] is the most by which q can be dearer than p.
    cost = network.base + tolls @ lower
    dearer = cost[None] - cost[:, None]
    for rates, width in zip(tolls.T, upper - lower, strict=True):
        for rate in np.unique(rates)[:-1]:
            own, higher = np.flatnonzero(rates == rate), np.flatnonzero(rates > rate)
            dearer[own[:, None], higher] += (rates[higher] - rate) * width
    spare = np.empty(len(option))
    for index, rates in enumerate(tolls.T):
        own = place == index
        spare[own] = dearer[option[own][:, None], np.flatnonzero(rates == 0)].min(1, initial=np.inf)
    return spare


def _capped(problem: Problem, box: Floats, charges: list[_Charges]) -> Floats:
    """A price that matters only when it is paid need not rise beyond where all avoid it."""
    count, followed, loss = len(problem.columns), problem.columns.followed, problem.objective
    elsewhere = Terms.stack([problem.rows.terms, loss.where(~loss.touching(followed))])
    held = [*elsewhere.first, *elsewhere.second, *problem.rows.switch, *problem.pairs.ravel()]
    free: Bools = ~np.isin(np.arange(count), held) & ~followed & np.isfinite(box[0])
    room = np.zeros(count)
    for its in charges:
        np.maximum.at(room, its.price[its.charge], its.room)
    room = np.where(problem.columns.integer, np.ceil(room), room)
    with np.errstate(invalid="ignore"):
        return np.stack([box[0], np.where(free, np.minimum(box[1], box[0] + room), box[1])])


def _conditions(
    problem: Problem, network: Network, charges: _Charges, box: Floats, first: int
) -> tuple[Columns, Rows, Terms]:
    """The columns u, t and π from `first` on, their rows, and the loss from the charges."""
    name, count, price = (
        problem.followers.names[network.follower],
        len(charges.price),
        charges.price,
    )
    pays, pay = first + np.arange(count), first + count + np.arange(count)
    potential = first + 2 * count + np.arange(network.nodes)
    lower, width = box[0, price], box[1, price] - box[0, price]
    goal, unit = network.destination, 1 / network.amount
    least, most = (network.distances(ends, goal, True) for ends in (network.low, network.high))
    labels = [f"{name}.{problem.columns.names[j]}" for j in price]
    columns = (
        Columns.of([f"pays[{label}]" for label in labels], 0, 1, integer=True)
        + Columns.of([f"paid[{label}]" for label in labels], 0, width)
        + Columns.of(
            [f"{name}.potential[{node}]" for node in range(network.nodes)],
            np.where(np.isinf(least), 0.0, least),
            most,
        )
    )
    flow, above = network.arcs[charges.arc], Terms.each(price) - Terms.constants(lower)
    room = np.minimum(charges.room, width[charges.charge])
    if (np.abs(charges.rate) * width > tolerances.SAFE_BIG_M * _typical(network)).any():
        raise NotApplicable(
            f"the prices that '{name}' may pay are large enough for a big-M to leak"
        )
    limits = [
        Terms.each(pay) - above,
        above - Terms.each(pay) + Terms.each(pays, width) - Terms.constants(width),
        Terms.each(pay) - Terms.of(count, charges.charge, unit * room, flow),
        Terms.each(potential[network.tail])
        - Terms.each(potential[network.head])
        - Terms.constants(network.base)
        - Terms.linear(network.tolls),
    ]
    charged = Terms.each(pay) + Terms.each(pays, lower)
    cost = Terms.of(1, 0, unit * network.base, network.arcs)
    cost += charged.scaled(charges.rate).summed_into(0, 1)
    balances = [
        Terms.each(pays) - Terms.of(count, charges.charge, unit, flow),
        cost - Terms.each(potential[[network.origin]]),
    ]
    rows = Rows.of(f"cheapest[{name}]", Terms.stack(limits), upper=0.0)
    rows += Rows.of(f"route[{name}]", Terms.stack(balances), 0.0, 0.0)
    return columns, rows, charged.scaled(network.amount * charges.share)


def _typical(network: Network) -> float:
    sizes = np.abs(np.append(network.base, network.tolls.data))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _completed(
    start: Floats, networks: list[Network], charges: list[_Charges], box: Floats
) -> Floats | None:
    """A known point with its u, t and π, unless a flow is split between charges."""
    parts = [start := np.clip(start, *box)]
    for network, its in zip(networks, charges, strict=True):
        pays = its.paid(start[network.arcs] / network.amount)
        if np.abs(pays - np.round(pays)).max(initial=0) > tolerances.ZERO:
            return None
        costs = np.maximum(network.base + network.tolls @ start, 0)
        potential = network.distances(costs, network.destination, towards=True)
        potential[np.isinf(potential)] = potential[np.isfinite(potential)].max()
        parts += [np.round(pays), np.round(pays) * (start - box[0])[its.price], potential]
    return np.concatenate(parts)
