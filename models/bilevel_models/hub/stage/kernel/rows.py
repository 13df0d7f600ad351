"""Rows of the relaxation that do not depend on the carrier's profits.

Each function writes a row that the node's point violates, if there is one, and says whether it did.
"""

import math

from bilevel_core.plugin import tolerances

from .records import ONE_WAY, ROUND, Floats, Node, Railway
from .simplex import ROW_TOLERANCE, clear


def bound_row(node: Node, row: Floats) -> bool:
    worst, variable, sign = ROW_TOLERANCE, -1, 0.0
    for v in range(len(node.point)):
        if node.low[v] - node.point[v] > worst:
            worst, variable, sign = node.low[v] - node.point[v], v, 1.0
        if node.point[v] - node.high[v] > worst:
            worst, variable, sign = node.point[v] - node.high[v], v, -1.0
    if variable < 0:
        return False
    clear(row)
    row[variable] = sign
    row[len(row) - 1] = node.low[variable] if sign > 0 else -node.high[variable]
    return True


def nearest_balance(demand: Floats, i: int) -> float:
    """The largest y_out − y_in ≤ 0 that whole trains can leave. The next is one more."""
    difference: float = demand[2 * i] - demand[2 * i + 1]
    return difference - math.ceil(difference)


def round_trips(demand: Floats, point: Floats, i: int) -> float:
    """The concave hull of min(y_out, y_in) over whole trains."""
    out, back, balance = point[2 * i], point[2 * i + 1], nearest_balance(demand, i)
    hull: float = min(min(out, back), back + balance * (1 + balance - out + back))
    return hull


def round_trip_row(node: Node, demand: Floats, row: Floats) -> bool:
    """w stays under its hull, and equals the smaller rest once a branch has said which that is."""
    n = len(node.side)
    worst, direction = ROW_TOLERANCE, -1
    best = (0.0, 0.0, 0.0, 0.0)
    for i in range(n):
        balance = nearest_balance(demand, i)
        for face in range(3 if node.side[i] < 0 else 5):
            terms = _round_trip_face(face, node.side[i], balance)
            shortfall = terms[3] - terms[2] * node.point[2 * n + i]
            shortfall -= terms[0] * node.point[2 * i] + terms[1] * node.point[2 * i + 1]
            if shortfall > worst:
                worst, direction, best = shortfall, i, terms
    if direction < 0:
        return False
    clear(row)
    row[2 * direction] = best[0]
    row[2 * direction + 1] = best[1]
    row[2 * n + direction] = best[2]
    row[len(row) - 1] = best[3]
    return True


def _round_trip_face(face: int, side: int, balance: float) -> tuple[float, float, float, float]:
    """The coefficients of y_out, y_in and w, and the right-hand side."""
    if face == 0:
        return 1.0, 0.0, -1.0, 0.0
    if face == 1:
        return 0.0, 1.0, -1.0, 0.0
    if face == 2:
        return -balance, 1 + balance, -1.0, -balance * (1 + balance)
    if face == 3:
        return (-1.0, 1.0, 0.0, -balance) if side == 0 else (1.0, -1.0, 0.0, balance + 1)
    return (-1.0, 0.0, 1.0, 0.0) if side == 0 else (0.0, -1.0, 1.0, 0.0)


def saving_bound(railway: Railway, demand: Floats, rest: Floats, row: Floats) -> float:
    """What own locomotives save net of upkeep, with the best fleet in range; `row` is its tangent.

    By duality it is the least over θ ≥ 0 of max_fleet (θ − c)·fleet + Σ trips · (saving − θ)⁺,
    which is concave in the trains.
    """
    price = _locomotive_price(railway, demand, rest)
    total = (price - railway.upkeep) * (railway.most if price > railway.upkeep else railway.fewest)
    clear(row)
    row[len(row) - 2] = -1.0
    row[len(row) - 1] = -total
    for i in range(len(railway.saving)):
        single = max(railway.saving[i, ONE_WAY] - price, 0.0)
        paired = max(railway.saving[i, ROUND] - price, 0.0) - single
        fewer = 2 * i + int(demand[2 * i + 1] - rest[2 * i + 1] < demand[2 * i] - rest[2 * i])
        for way in range(2 * i, 2 * i + 2):
            rate = paired if way == fewer else single
            total += rate * (demand[way] - rest[way])
            row[way] = -rate
            row[len(row) - 1] -= rate * demand[way]
    return total


def saving_row(railway: Railway, node: Node, demand: Floats, row: Floats) -> bool:
    saving = saving_bound(railway, demand, node.point, row)
    return bool(
        node.point[len(row) - 2] - saving > ROW_TOLERANCE + tolerances.DATA_ROUND_OFF * abs(saving)
    )


def _locomotive_price(railway: Railway, demand: Floats, rest: Floats) -> float:
    used = 0.0
    for k in range(len(railway.order)):
        i, kind = railway.order[k] // 2, railway.order[k] % 2
        saving: float = railway.saving[i, kind]
        if saving <= railway.upkeep and used >= railway.fewest:
            return railway.upkeep
        out, back = demand[2 * i] - rest[2 * i], demand[2 * i + 1] - rest[2 * i + 1]
        used += min(out, back) if kind == ROUND else abs(out - back)
        if used >= (railway.most if saving > railway.upkeep else railway.fewest):
            return saving
    return railway.upkeep if used >= railway.fewest else 0.0
