"""The dual simplex method on a dense tableau, compiled by numba.

The variables are the n columns and then the m rows' activities. Row i of the tableau gives the
variable `basic[i]` in terms of those in `resting`, and its last row the reduced costs. Every answer
is verified against the matrix, or else is DOUBTFUL.
"""

import numpy as np

from bilevel_core.plugin import Floats, Ints, tolerances

OPTIMAL, INFEASIBLE, DOUBTFUL = range(3)
_ZERO, _ROUND_OFF, _PIVOT = tolerances.ZERO, tolerances.ROUND_OFF, tolerances.SOLVER_FEASIBILITY
_NOISE = tolerances.DATA_ROUND_OFF
_LARGEST_ENTRY = 1e6
"""A row with a larger entry comes from a basis too close to singular to be trusted."""
_FAR = 1e4
"""Stands in for a missing bound, for as long as a reduced cost has the wrong sign."""


def _rest(
    tableau: Floats,
    basic: Ints,
    resting: Ints,
    cost: Floats,
    box: Floats,
    value: Floats,
    at: Floats,
) -> None:
    """Puts each resting variable at the bound that its reduced cost asks for."""
    m, n = len(basic), len(resting)
    for j in range(n):
        tableau[m, j] = cost[resting[j]]
    for i in range(m):
        if cost[basic[i]] != 0:
            for j in range(n):
                tableau[m, j] += cost[basic[i]] * tableau[i, j]
    for j in range(n):
        low, high, rate = box[0, resting[j]], box[1, resting[j]], tableau[m, j]
        if abs(rate) <= _ROUND_OFF:
            up = low == -np.inf or value[resting[j]] >= high
            at[j] = 0.0 if low == -np.inf and high == np.inf else high if up else low
        elif rate > 0:
            at[j] = low if low > -np.inf else min(high, 0.0) - _FAR
        else:
            at[j] = high if high < np.inf else max(low, 0.0) + _FAR


def _recalled(resting: Ints, box: Floats, at: Floats) -> bool:
    """Whether any variable was still far out. Unless the program is unbounded, it need not be."""
    moved = False
    for j in range(len(resting)):
        low, high = box[0, resting[j]], box[1, resting[j]]
        if low < at[j] < high and at[j] != 0:
            at[j], moved = low if low > -np.inf else high if high < np.inf else 0.0, True
    return moved


def _leaving(
    tableau: Floats, basic: Ints, resting: Ints, box: Floats, value: Floats, at: Floats
) -> int:
    """The row that is farthest out of its bounds along its edge, or -1. Fills in all values."""
    worst, row = 0.0, -1
    for j in range(len(resting)):
        value[resting[j]] = at[j]
    for i in range(len(basic)):
        level = 0.0
        for j in range(len(resting)):
            level += tableau[i, j] * at[j]
        value[basic[i]] = level
        excess = max(box[0, basic[i]] - level, level - box[1, basic[i]])
        if excess > _ZERO / 10 * (1 + abs(level)):
            length = 1.0
            for j in range(len(resting)):
                length += tableau[i, j] * tableau[i, j]
            if excess * excess > worst * length:
                worst, row = excess * excess / length, i
    return row


def _entering(tableau: Floats, row: int, way: float, resting: Ints, box: Floats, at: Floats) -> int:
    """Harris's ratio test, for a row whose value has to move this way. -1 if it cannot."""
    m, reach, largest, chosen = len(tableau) - 1, np.inf, 0.0, -1
    for second in range(2):
        for j in range(len(resting)):
            rate = way * tableau[row, j]
            low, high = box[0, resting[j]], box[1, resting[j]]
            can = at[j] < high if rate > 0 else at[j] > low
            if low < at[j] < high and at[j] != 0:
                can = rate * at[j] < 0
            if not can or abs(rate) <= _PIVOT:
                continue
            price = max(tableau[m, j] if rate > 0 else -tableau[m, j], 0.0)
            if not second:
                reach = min(reach, (price + _ROUND_OFF / 10) / abs(rate))
            elif price <= reach * abs(rate) and abs(rate) > largest:
                largest, chosen = abs(rate), j
    return chosen


def _pivot(tableau: Floats, row: int, column: int) -> None:
    inverse = 1 / tableau[row, column]
    tableau[row, column] = -1.0
    for j in range(tableau.shape[1]):
        tableau[row, j] *= -inverse
    for i in range(len(tableau)):
        factor = tableau[i, column]
        if i != row and factor != 0:
            tableau[i, column] = 0.0
            if abs(factor) > _ROUND_OFF / 1000:
                for j in range(tableau.shape[1]):
                    tableau[i, j] += factor * tableau[row, j]


def _least(
    matrix: Floats, cost: Floats, weight: float, box: Floats, value: Floats, rates: Floats
) -> float:
    """The least of  weight·cost·x  that the rows' multipliers in `rates` prove, less round-off.

    It fills in the columns' rates. One that is mere round-off counts as 0.
    """
    m, n = matrix.shape
    largest = 0.0
    for j in range(n):
        rates[j] = weight * cost[j]
        largest = max(largest, abs(rates[j]))
    for i in range(m):
        largest = max(largest, abs(rates[n + i]))
        if rates[n + i] != 0:
            for j in range(n):
                rates[j] -= rates[n + i] * matrix[i, j]
    total = 0.0
    for k in range(n + m):
        end = box[0, k] if rates[k] > 0 else box[1, k]
        if abs(rates[k]) <= (_NOISE if abs(end) < np.inf else 10 * _NOISE) * largest:
            total += weight * rates[k] * value[k]
        elif abs(end) < np.inf:
            total += rates[k] * end - (1 - weight) * _ROUND_OFF * abs(rates[k] * end)
        else:
            return -np.inf
    return total


def _holds(matrix: Floats, box: Floats, value: Floats) -> bool:
    m, n = matrix.shape
    for j in range(n):
        value[j] = min(max(value[j], box[0, j]), box[1, j])
    for i in range(m):
        level = 0.0
        for j in range(n):
            level += matrix[i, j] * value[j]
        if not max(box[0, n + i] - level, level - box[1, n + i]) <= _ZERO * (1 + abs(level)):
            return False
    return True


def solve(
    matrix: Floats,
    cost: Floats,
    box: Floats,
    tableau: Floats,
    basic: Ints,
    resting: Ints,
    value: Floats,
    at: Floats,
    rates: Floats,
) -> tuple[int, float, float]:
    """The status, the objective and its bound. Fills in the point and the multipliers."""
    m, n = matrix.shape
    for k in range(n + m):
        rates[k] = 0.0
        if box[0, k] > box[1, k]:
            return DOUBTFUL, 0.0, 0.0
    _rest(tableau, basic, resting, cost, box, value, at)
    for _ in range(50 + 2 * (n + m)):
        row = _leaving(tableau, basic, resting, box, value, at)
        if row < 0 and _recalled(resting, box, at):
            continue
        if row < 0:
            objective = 0.0
            for j in range(n):
                rates[resting[j]] = tableau[m, j]
            bound, holds = _least(matrix, cost, 1.0, box, value, rates), _holds(matrix, box, value)
            for j in range(n):
                objective += cost[j] * value[j]
            fits = holds and abs(objective - bound) <= _ZERO * (1 + abs(objective))
            return OPTIMAL if fits else DOUBTFUL, objective, min(bound, objective)
        leaves = basic[row]
        way = 1.0 if value[leaves] < box[0, leaves] else -1.0
        column = _entering(tableau, row, way, resting, box, at)
        if column < 0:
            for j in range(n):
                rates[resting[j]] = -way * tableau[row, j]
            rates[leaves] = way
            refuted = _least(matrix, cost, 0.0, box, value, rates) > _PIVOT
            return INFEASIBLE if refuted else DOUBTFUL, np.inf, np.inf
        _pivot(tableau, row, column)
        basic[row], resting[column] = resting[column], leaves
        at[column] = box[0, leaves] if way > 0 else box[1, leaves]
    return DOUBTFUL, 0.0, 0.0


def move_costs(
    tableau: Floats, basic: Ints, resting: Ints, box: Floats, at: Floats, costs: Floats
) -> None:
    """From an optimum, the least that lowering each column by a unit costs, and raising it."""
    m, n = len(basic), len(resting)
    for j in range(n):
        column = resting[j]
        if column < n:
            costs[0, column], costs[1, column] = max(-tableau[m, j], 0.0), max(tableau[m, j], 0.0)
    for i in range(m):
        if basic[i] >= n:
            continue
        down = up = 1e30
        for j in range(n):
            size, rate = abs(tableau[i, j]), tableau[m, j]
            if size > _LARGEST_ENTRY:
                down = up = 0.0
            if size <= _ROUND_OFF:
                continue
            rising = max(rate, 0.0) / size if at[j] < box[1, resting[j]] else np.inf
            falling = max(-rate, 0.0) / size if at[j] > box[0, resting[j]] else np.inf
            up = min(up, rising if tableau[i, j] > 0 else falling)
            down = min(down, falling if tableau[i, j] > 0 else rising)
        costs[0, basic[i]], costs[1, basic[i]] = down, up
