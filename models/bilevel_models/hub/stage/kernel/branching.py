"""How a node is split.

A branch is (kind, index, value, upper). Its lower child has at least `value` trains on a way, or
the smaller rest on the way out, or a price of capacity at most level `value`; its upper child has
the opposite. `upper` says which child comes first.
"""

import math

from bilevel_core.plugin import tolerances

from .records import Floats, Integers, Ladder, Market, Node, Scenario, Threats
from .rows import round_trips
from .threats import capacity_price, tie_row, worst_threat

NOTHING, TRAINS, SIDE, SPAN = -1, 0, 1, 2
_WHOLE = tolerances.DRIFT

Branch = tuple[int, int, int, int]


def restrict(node: Node, demand: Floats, kind: int, index: int, value: int, upper: int) -> None:
    if kind == SIDE:
        node.side[index] = upper
    elif kind == SPAN:
        node.span[index, 1 - upper] = value + upper
    else:
        if upper:
            node.low[index] = demand[index] - (value - 1)
        else:
            node.high[index] = demand[index] - value
        i, n = index // 2, len(node.side)
        node.low[2 * n + i] = min(node.low[2 * i], node.low[2 * i + 1])
        node.high[2 * n + i] = min(node.high[2 * i], node.high[2 * i + 1])


def structural_branch(
    market: Market,
    ladder: Ladder,
    threats: Threats,
    node: Node,
    scenario: Scenario,
    row: Floats,
    trial: Floats,
) -> Branch:
    """A branch on a disjunction that the relaxed point breaks, even as fractional trains."""
    n, demand = len(node.side), scenario.demand
    t = worst_threat(threats, ladder, node, scenario, node.point)
    if t >= 0 and node.span[t, 0] < node.span[t, 1]:
        level = capacity_price(threats, node, scenario.capacity, t)
        top = node.span[t, 1]
        # First decide whether undercutting fills the trucks: both answers have strong cuts.
        split = top - 1
        if top < threats.top[t]:
            split = max(min(level, split), (node.span[t, 0] + top) // 2)
        return SPAN, t, split, int(level > split)
    if market.pessimistic:
        way, whole = tie_row(market, node, scenario, False, row)
        if way >= 0 and node.low[way] < whole - _WHOLE:
            return TRAINS, way, math.floor(demand[way] - whole + _WHOLE) + 1, 1

    loosest, direction = 1e-6, -1
    for i in range(n):
        trial[2 * i], trial[2 * i + 1] = node.point[2 * i], node.point[2 * i + 1]
        trial[2 * n + i] = round_trips(demand, node.point, i)
        if node.side[i] < 0 and trial[2 * n + i] - node.point[2 * n + i] > loosest:
            loosest, direction = trial[2 * n + i] - node.point[2 * n + i], i
    if direction >= 0 and (
        market.pessimistic or worst_threat(threats, ladder, node, scenario, trial) >= 0
    ):
        return SIDE, direction, 0, int(node.point[2 * direction] > node.point[2 * direction + 1])
    return NOTHING, 0, 0, 0


def fractional_branch(node: Node, demand: Floats) -> Branch:
    """The fractional way whose children's first pivots cost the most (Driebeek's penalties)."""
    best, branch = -1.0, (NOTHING, 0, 0, 0)
    for way in range(len(demand)):
        if not node.low[way] + _WHOLE < node.point[way] < node.high[way] - _WHOLE:
            continue
        trains = demand[way] - node.point[way]
        fraction = trains - math.floor(trains)
        if min(fraction, 1 - fraction) < _WHOLE:
            continue
        fewer = more = 1e3
        for k in range(len(node.duals)):
            edge = node.edges[way, k]
            if edge > tolerances.ZERO:
                fewer = min(fewer, node.duals[k] / edge)
            elif edge < -tolerances.ZERO:
                more = min(more, -node.duals[k] / edge)
        fewer, more = fraction * (fewer + 1e-3), (1 - fraction) * (more + 1e-3)
        if fewer * more > best:
            best, branch = fewer * more, (TRAINS, way, math.floor(trains) + 1, int(fewer <= more))
    return branch


def any_branch(node: Node, demand: Floats, undercut: Integers) -> Branch:
    """A step towards isolating a point that no cut removes, such as a pessimistic tie.

    A little more rest where the carrier undercuts usually breaks the tie, and it is worth most on
    the way that has less.
    """
    suspect = 0
    for i in range(len(undercut)):
        if undercut[i]:
            suspect = i
    swap = int(node.point[2 * suspect + 1] < node.point[2 * suspect])
    for turn in range(len(demand)):
        way = (2 * suspect + (turn ^ swap)) % len(demand)
        if node.high[way] - node.low[way] > 0.5:
            rest = min(max(node.point[way], node.low[way]), node.high[way] - 1)
            return TRAINS, way, math.floor(demand[way] - rest + 0.5), 1
    return NOTHING, 0, 0, 0
