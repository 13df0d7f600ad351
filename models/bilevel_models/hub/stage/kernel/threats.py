"""Cuts from the condition V_∅ ≥ V_S.

V_∅ = min_λ F(λ; y) and V_S = min_μ F_S(μ; y), and each F is linear in (y, w). So the condition
says that for some μ, F(λ; y) ≥ F_S(μ; y) for every λ. A node confines μ to a span of levels. With
b its top, g_j(μ; y) − g_j(b; y) grows with y, which gives the linear cuts

    F(λ; y) − Σ_{j∉S} g_j(b; y)  ≥  min_{μ in span} F_S(μ; y_low) − Σ_{j∉S} g_j(b; y_low).

They are exact once the span is one level. Levels above the best undercutting trip in S can be
left out on both sides: at such a price of capacity the carrier does not undercut.
"""

import math

from bilevel_core.plugin import tolerances

from .carrier import is_at_cap
from .records import (
    ONE_WAY,
    ROUND,
    SIZE,
    WORTH,
    Floats,
    Integers,
    Ladder,
    Market,
    Node,
    Scenario,
    Threats,
)
from .simplex import ROW_TOLERANCE, clear


def add_threat(threats: Threats, ladder: Ladder, chosen: Integers) -> bool:
    """Keep the set `chosen` for cuts, unless it is known or there is no room."""
    t = threats.known[0]
    if t == len(threats.size):
        return False
    for other in range(t):
        differences = 0
        for i in range(len(chosen)):
            differences += abs(threats.inside[other, i] - chosen[i])
        if differences == 0:
            return False
    threats.known[0] = t + 1
    threats.size[t] = threats.top[t] = 0
    for level in range(len(ladder.levels)):
        threats.kink[t, level] = level == 0
    for i in range(len(chosen)):
        threats.inside[t, i] = chosen[i]
        rank = ladder.cheap_rank if chosen[i] else ladder.rest_rank
        threats.kink[t, rank[i, ROUND]] = threats.kink[t, rank[i, ONE_WAY]] = 1
        if chosen[i]:
            threats.members[t, threats.size[t]] = i
            threats.size[t] += 1
            threats.top[t] = max(threats.top[t], rank[i, ROUND])
    return True


def tabulate(weights: Floats, point: Floats, table: Floats, measure: int) -> None:
    """The worth or size of the trips above each level, for the volumes (y, w) in `point`."""
    n, levels = weights.shape[1], weights.shape[3]
    for level in range(levels):
        table[measure, n, level] = 0.0
    for i in range(n):
        both = point[2 * n + i]
        single = point[2 * i] + point[2 * i + 1] - 2 * both
        for level in range(levels):
            amount = both * weights[measure, i, ROUND, level]
            amount += single * weights[measure, i, ONE_WAY, level]
            table[measure, i, level] = amount
            table[measure, n, level] += amount


def _outside(threats: Threats, t: int, measure: int, level: int) -> float:
    total: float = threats.rest[measure, threats.inside.shape[1], level]
    for k in range(threats.size[t]):
        total -= threats.rest[measure, threats.members[t, k], level]
    return total


def _undercutting(threats: Threats, t: int, measure: int, level: int) -> float:
    total = _outside(threats, t, measure, level)
    for k in range(threats.size[t]):
        total += threats.cheap[measure, threats.members[t, k], level]
    return total


def capacity_price(threats: Threats, node: Node, capacity: float, t: int) -> int:
    """The first level in the span at which the tabulated trips fit into the trucks."""
    level: int = node.span[t, 0]
    while level < node.span[t, 1] and _undercutting(threats, t, SIZE, level) > capacity:
        level += 1
    return level


def narrow_spans(threats: Threats, ladder: Ladder, node: Node, scenario: Scenario) -> None:
    """Confine each μ to what the node's box allows, and set the cuts' right-hand sides."""
    tabulate(ladder.rest, node.high, threats.rest, SIZE)
    for t in range(threats.known[0]):
        node.span[t, 1] = min(node.span[t, 1], threats.top[t])
        while not threats.kink[t, node.span[t, 0]]:
            node.span[t, 0] += 1
        while not threats.kink[t, node.span[t, 1]]:
            node.span[t, 1] -= 1
        node.span[t, 1] = capacity_price(threats, node, scenario.capacity, t)
    for measure in range(2):
        tabulate(ladder.rest, node.low, threats.rest, measure)
    for t in range(threats.known[0]):
        level = node.span[t, 0] = capacity_price(threats, node, scenario.capacity, t)
        profit = ladder.levels[level] * scenario.capacity + _undercutting(threats, t, WORTH, level)
        threats.need[t] = profit - _outside(threats, t, WORTH, node.span[t, 1]) - scenario.slack


def _rest_price(threats: Threats, capacity: float) -> int:
    level, n = 0, threats.inside.shape[1]
    while threats.rest[SIZE, n, level] > capacity:
        level += 1
    return level


def _set_trips(row: Floats, i: int, both: float, single: float) -> None:
    """Write both · w + single · (y_out + y_in − 2w)."""
    row[2 * i] = row[2 * i + 1] = single
    row[2 * ((len(row) - 2) // 3) + i] = both - 2 * single


def threat_row(
    threats: Threats, ladder: Ladder, node: Node, scenario: Scenario, row: Floats
) -> bool:
    """The deepest cut, or else a row that keeps some μ in its span."""
    n, last = len(node.side), len(row) - 1
    for measure in range(2):
        tabulate(ladder.rest, node.point, threats.rest, measure)
    rest_price = _rest_price(threats, scenario.capacity)
    deepest, found, scale = ROW_TOLERANCE, -1, 1.0
    for t in range(threats.known[0]):
        price, top = min(rest_price, threats.top[t]), node.span[t, 1]
        content = ladder.levels[price] * scenario.capacity + threats.rest[WORTH, n, price]
        shortfall = threats.need[t] - content + _outside(threats, t, WORTH, top)
        if shortfall > 0:
            norm = max(abs(ladder.levels[top] - ladder.levels[price]), 1e-6 * shortfall)
            for k in range(threats.size[t]):
                norm = max(norm, ladder.rest[WORTH, threats.members[t, k], ROUND, price])
            if shortfall > deepest * norm:
                deepest, found, scale = shortfall / norm, t, 1 / norm
    if found >= 0:
        price, top = min(rest_price, threats.top[found]), node.span[found, 1]
        for i in range(n):
            both, single = (
                ladder.rest[WORTH, i, ROUND, price],
                ladder.rest[WORTH, i, ONE_WAY, price],
            )
            if not threats.inside[found, i]:
                both -= ladder.rest[WORTH, i, ROUND, top]
                single -= ladder.rest[WORTH, i, ONE_WAY, top]
            _set_trips(row, i, scale * both, scale * single)
        row[last - 1] = 0.0
        row[last] = scale * (threats.need[found] - ladder.levels[price] * scenario.capacity)
        return True
    return _span_row(threats, ladder, node, scenario.capacity, row)


def _span_row(threats: Threats, ladder: Ladder, node: Node, capacity: float, row: Floats) -> bool:
    """The trips above the span fit into the trucks, and those in or above it fill them."""
    for t in range(threats.known[0]):
        for end in range(2):
            level, sign = node.span[t, end] - 1 + end, 1.0 - 2 * end
            if level < 0 or level == threats.top[t]:
                continue
            size = _undercutting(threats, t, SIZE, level)
            if sign * (capacity - size) > 2 * ROW_TOLERANCE:
                clear(row)
                for i in range(len(node.side)):
                    if not threats.inside[t, i]:
                        both = ladder.rest[SIZE, i, ROUND, level]
                        _set_trips(row, i, sign * both, sign * ladder.rest[SIZE, i, ONE_WAY, level])
                row[len(row) - 1] = sign * (capacity - size + _outside(threats, t, SIZE, level))
                return True
    return False


def match_row(
    threats: Threats, ladder: Ladder, node: Node, scenario: Scenario, row: Floats
) -> bool:
    """The case λ = μ: on S itself, the rest must earn at price μ what undercutting would.

    Each level gives a_μ · (round trips, one-way trips) ≥ 1, and one of them holds. So the largest
    coefficients over the span make a cut. It is what gives a wide span its strength.
    """
    n = len(node.side)
    for t in range(threats.known[0]):
        if threats.size[t] > 1 or node.span[t, 1] == threats.top[t]:
            continue
        i, both, single = threats.members[t, 0], 0.0, 0.0
        if threats.cheap[WORTH, i, node.span[t, 1]] <= 1e4 * scenario.slack:
            continue
        for level in range(node.span[t, 0], node.span[t, 1] + 1):
            if threats.kink[t, level]:
                need = threats.cheap[WORTH, i, level] - scenario.slack
                both = max(both, ladder.rest[WORTH, i, ROUND, level] / need)
                single = max(single, ladder.rest[WORTH, i, ONE_WAY, level] / need)
        earned = (both - 2 * single) * node.point[2 * n + i]
        earned += single * (node.point[2 * i] + node.point[2 * i + 1])
        if 1 - earned > tolerances.LP_MARGIN * both:
            clear(row)
            _set_trips(row, i, 1.0, single / both)
            row[len(row) - 1] = 1 / both
            return True
    return False


def worst_threat(
    threats: Threats, ladder: Ladder, node: Node, scenario: Scenario, point: Floats
) -> int:
    """The set with the largest V_S − V_∅ at `point`, or -1 if none gains."""
    for measure in range(2):
        tabulate(ladder.rest, point, threats.rest, measure)
    price = _rest_price(threats, scenario.capacity)
    content = ladder.levels[price] * scenario.capacity + threats.rest[WORTH, len(node.side), price]
    worst, found = content + 100 * scenario.slack, -1
    for t in range(threats.known[0]):
        level = capacity_price(threats, node, scenario.capacity, t)
        profit = ladder.levels[level] * scenario.capacity + _undercutting(threats, t, WORTH, level)
        if price <= threats.top[t] and profit > worst:
            worst, found = profit, t
    return found


def tie_row(
    market: Market, node: Node, scenario: Scenario, settled: bool, row: Floats
) -> tuple[int, float]:
    """Pessimistically, a carrier who undercuts at the cap must not be offered a tie.

    On such a direction each trip that it does not lose on is either left to it whole, or crowded
    out: the rest and the strictly better trips elsewhere fill the trucks. Returns a way that does
    neither and the rest that would leave the trip whole, or -1. With `settled`, only ways whose
    box excludes that rest are looked at, and `row` is then a valid cut.
    """
    n, demand = len(node.side), scenario.demand
    for way in range(2 * n):
        i = way // 2
        for kind in range(2):
            value = market.cheap_value[i, kind]
            whole = min(demand[2 * i], demand[2 * i + 1]) if kind == ROUND else demand[way]
            if (
                not is_at_cap(market, i)
                or value < -market.price_tolerance
                or node.point[way] > whole - 10 * ROW_TOLERANCE
                or (node.high[way] < whole - 10 * ROW_TOLERANCE) != settled
            ):
                continue
            clear(row)
            row[way] = 1.0
            filled, better = node.point[way], value + market.price_tolerance
            for j in range(n):
                if j != i and market.rest_value[j, ROUND] > better:
                    single = 1.0 if market.rest_value[j, ONE_WAY] > better else 0.0
                    _set_trips(row, j, 1.0, single)
                    filled += single * (node.point[2 * j] + node.point[2 * j + 1])
                    filled += (1 - 2 * single) * node.point[2 * n + j]
            row[len(row) - 1] = scenario.capacity - ROW_TOLERANCE
            if filled < scenario.capacity - 10 * ROW_TOLERANCE:
                return way, whole
    return -1, math.nan
