"""A dual simplex that takes its rows one at a time.

With N variables the basis is N rows. They define a cone that contains the feasible set, and the
apex `point` minimises the cost over it. Bounds are recomputed from the stored rows by weak
duality, so rounding in the updates can weaken a bound but cannot make it wrong.
"""

import math

from bilevel_core.plugin import tolerances

from .records import Floats, Node

ROW_TOLERANCE = tolerances.ZERO
_SMALLEST_PIVOT = tolerances.ZERO


def restart(node: Node, cost: Floats) -> None:
    """Take the cheapest corner of the box as the basis."""
    size = len(cost)
    for v in range(size):
        sign = -1.0 if cost[v] < 0 else 1.0
        for k in range(size):
            node.edges[v, k] = 0.0
            node.rows[v, k] = 0.0
        node.point[v] = node.high[v] if cost[v] < 0 else node.low[v]
        node.edges[v, v] = sign
        node.rows[v, v] = sign
        node.rows[v, size] = sign * node.point[v]
        node.duals[v] = abs(cost[v])


def clear(row: Floats) -> None:
    for v in range(len(row)):
        row[v] = 0.0


def dot(row: Floats, point: Floats) -> float:
    total = 0.0
    for v in range(len(point)):
        total += row[v] * point[v]
    return total


def pivot(node: Node, row: Floats, step: Floats) -> bool:
    """Bring a violated row into the basis. False if no edge leads towards it."""
    size = len(step)
    clear(step)
    for v in range(size):
        weight = row[v]
        if weight != 0:
            for k in range(size):
                step[k] += weight * node.edges[v, k]
    # Harris's ratio test: the largest pivot among those that nearly tie.
    reach = math.inf
    for k in range(size):
        if step[k] > _SMALLEST_PIVOT:
            reach = min(reach, (node.duals[k] + tolerances.DATA_ROUND_OFF) / step[k])
    leaving, largest = -1, _SMALLEST_PIVOT
    for k in range(size):
        if step[k] > largest and node.duals[k] <= reach * step[k]:
            leaving, largest = k, step[k]
    if leaving < 0:
        return False

    shortfall = row[size] - dot(row, node.point)
    ratio = node.duals[leaving] / largest
    for v in range(size):
        edge = node.edges[v, leaving]
        if edge != 0:
            edge /= largest
            for k in range(size):
                node.edges[v, k] -= edge * step[k]
            node.edges[v, leaving] = edge
            node.point[v] += shortfall * edge
        node.duals[v] = max(node.duals[v] - ratio * step[v], 0.0)
    node.duals[leaving] = ratio
    for v in range(size + 1):
        node.rows[leaving, v] = row[v]
    return True


def least(node: Node, weights: Floats, residual: Floats) -> float:
    """A lower bound on residual · x, from the basis rows under `weights` ≥ 0 and the box.

    Overwrites `residual`.
    """
    size = len(weights)
    bound = 0.0
    for k in range(size):
        weight = weights[k]
        if weight > 0:
            bound += weight * node.rows[k, size]
            for v in range(size):
                residual[v] -= weight * node.rows[k, v]
    for v in range(size):
        bound += min(residual[v] * node.low[v], residual[v] * node.high[v])
    return bound


def proves_empty(node: Node, row: Floats, step: Floats) -> bool:
    """After a failed pivot: whether the basis and the box really exclude `row` (Farkas)."""
    for v in range(len(step)):
        step[v] = -step[v]
        row[v] = -row[v]
    return bool(least(node, step, row) + row[len(step)] > ROW_TOLERANCE / 2)
