"""Whether the carrier leaves a train plan alone.

By duality its best profit when it undercuts on S is V_S = min_λ F(λ) + Σ_{i∈S} h_i(λ). Here
F(λ) = λ·z̄ + Σ_i g_i(λ), g_i(λ) is what the rest on direction i earns when capacity costs λ, and
h_i(λ) is what undercutting there adds. Each minimum is at 0 or at the value of some trip.
"""

import math

from bilevel_core.plugin import tolerances

from .records import ONE_WAY, ROUND, Floats, Integers, Market, Subsets

# Rounding error in a profit, relative to the turnover that it is computed from.
ROUNDING = tolerances.LAST_PLACES
VOLUME_TOLERANCE = tolerances.ZERO


def usable_capacity(market: Market, demand: Floats) -> float:
    """The capacity, cut down to where it is still never reached: a huge one would cost digits."""
    total = 1.0
    for way in range(len(demand)):
        total += demand[way]
    return min(market.capacity, total)


def tie_width(market: Market, demand: Floats, profit: float) -> float:
    turnover = 0.0
    for way in range(len(demand)):
        turnover += market.top_price * demand[way]
    return market.tolerance * profit + ROUNDING * turnover


def is_undercut(market: Market, demand: Floats, rest: Floats, work: Subsets) -> bool:
    """Whether the carrier takes freight from the trains; if so `work.chosen` marks where.

    A depth-first search adds directions to S. No completion of S by directions from j on earns
    more than min_λ F + Σ_S h_i + Σ_{i≥j} max(h_i, 0), which usually ends the search at its root.
    """
    n = len(work.chosen)
    capacity = usable_capacity(market, demand)
    _tabulate_gains(market, demand, rest, capacity, work)
    content = math.inf
    for level in range(len(work.prices)):
        content = min(content, work.partial[0, level])
    tie = tie_width(market, demand, content)
    tempting = content - tie if market.pessimistic else content + tie

    depth, j = 0, 0
    while True:
        ceiling, going_rate = math.inf, 0.0
        for level in range(len(work.prices)):
            bound = work.partial[depth, level] + work.hope[j, level]
            ceiling = min(ceiling, bound)
            if bound <= content + tie:
                going_rate = max(going_rate, work.prices[level])
        if j == n or ceiling < tempting or (ceiling == tempting and not market.pessimistic):
            if depth == 0:
                return False
            depth -= 1
            j = work.path[depth]
            work.chosen[j] = 0
            # Undercutting at the cap costs nothing, so sets without this direction do no better.
            j = n if is_at_cap(market, j) else j + 1
            continue
        if _has_trains(demand, rest, j) and (
            market.cheap_value[j, ROUND] >= going_rate - market.price_tolerance
        ):
            profit = math.inf
            for level in range(len(work.prices)):
                work.partial[depth + 1, level] = work.partial[depth, level] + work.gain[j, level]
                profit = min(profit, work.partial[depth + 1, level])
            work.path[depth] = j
            work.chosen[j] = 1
            depth += 1
            if profit > content + tie:
                return True
            tied = market.pessimistic and profit >= tempting
            if tied and _may_intrude(market, demand, rest, capacity, work.chosen):
                return True
        j += 1


def is_at_cap(market: Market, i: int) -> bool:
    return bool(market.cheap_value[i, ROUND] >= market.rest_value[i, ROUND])


def highest_prices(
    market: Market,
    demand: Floats,
    rest: Floats,
    raised: int,
    room: float,
    halvings: int,
    work: Subsets,
    rises: Floats,
) -> None:
    """For each plan, the most, up to `room`, by which one undercutting price can safely rise.

    Later plans start from the answers of earlier ones when `rises` has a single entry.
    """
    value = market.cheap_value
    both, single = value[raised, ROUND], value[raised, ONE_WAY]
    shared = len(rises) == 1
    for s in range(len(demand)):
        safe = 0.0
        unsafe = rises[0] if shared and s > 0 else room
        rise = unsafe
        for _ in range(halvings + 1):
            value[raised, ROUND] = min(both + 2 * rise, market.rest_value[raised, ROUND])
            value[raised, ONE_WAY] = min(single + rise, market.rest_value[raised, ONE_WAY])
            if is_undercut(market, demand[s], rest[s], work):
                unsafe = rise
            else:
                safe = rise
            if safe >= unsafe:
                break
            rise = (safe + unsafe) / 2
        rises[0 if shared else s] = safe
    value[raised, ROUND], value[raised, ONE_WAY] = both, single


def _has_trains(demand: Floats, rest: Floats, i: int) -> bool:
    return bool(demand[2 * i] + demand[2 * i + 1] - rest[2 * i] - rest[2 * i + 1] > 0.5)


def _earning(value: Floats, volume: Floats, i: int, price: float) -> float:
    out, back = volume[2 * i], volume[2 * i + 1]
    round_trips: float = min(out, back) * max(value[i, ROUND] - price, 0.0)
    one_way: float = abs(out - back) * max(value[i, ONE_WAY] - price, 0.0)
    return round_trips + one_way


def _tabulate_gains(
    market: Market, demand: Floats, rest: Floats, capacity: float, work: Subsets
) -> None:
    n = len(work.chosen)
    for i in range(n):
        work.chosen[i] = 0
        for kind in range(2):
            work.prices[4 * i + kind] = max(market.rest_value[i, kind], 0.0)
            work.prices[4 * i + 2 + kind] = max(market.cheap_value[i, kind], 0.0)
    for level in range(len(work.prices)):
        work.partial[0, level] = work.prices[level] * capacity
    for i in range(n - 1, -1, -1):
        for level in range(len(work.prices)):
            content = _earning(market.rest_value, rest, i, work.prices[level])
            gain = _earning(market.cheap_value, demand, i, work.prices[level]) - content
            work.partial[0, level] += content
            work.gain[i, level] = gain
            work.hope[i, level] = work.hope[i + 1, level] + max(gain, 0.0)


def _may_intrude(
    market: Market, demand: Floats, rest: Floats, capacity: float, chosen: Integers
) -> bool:
    """Whether a best reply that undercuts on `chosen` carries more than the rest somewhere.

    A direction gets the most when it wins every tie, so only strictly better trips go before it.
    """
    for i in range(len(chosen)):
        for kind in range(2):
            value = market.cheap_value[i, kind]
            if not chosen[i] or value < -market.price_tolerance:
                continue
            room = capacity
            for j in range(len(chosen)):
                values = market.cheap_value if chosen[j] else market.rest_value
                volume = demand if chosen[j] else rest
                if j != i and values[j, ONE_WAY] > value + market.price_tolerance:
                    room -= max(volume[2 * j], volume[2 * j + 1])
                elif j != i and values[j, ROUND] > value + market.price_tolerance:
                    room -= min(volume[2 * j], volume[2 * j + 1])
            if kind == ROUND:
                room = min(room, min(demand[2 * i], demand[2 * i + 1]))
            for way in range(2 * i, 2 * i + 2):
                if min(room, demand[way]) > rest[way] + VOLUME_TOLERANCE:
                    return True
    return False
