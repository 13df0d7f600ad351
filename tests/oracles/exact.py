"""Small bounded problems solved in fractions, by listing whole points and vertices.

Nothing here has a tolerance, and nothing is shared with the package.
"""

import itertools
from dataclasses import dataclass, field
from math import inf

from gmpy2 import mpq

LEADER, LATER, FOLLOWER = "leader", "later", "follower"


@dataclass
class Variable:
    """A `later` one is the leader's too. It reaches no follower, and waits for the scenario."""

    owner: str
    lower: mpq
    upper: mpq
    integer: bool


@dataclass
class Row:
    """`weights @ z <= limit + shift * d`, or `==`, where d is the scenario's number."""

    owner: str
    weights: list
    limit: mpq
    shift: mpq = 0
    equal: bool = False


@dataclass
class Case:
    """The follower minimises (cost + d swing + z[0] price) @ z, and the leader the criterion of
    (loss + z[0] revenue) @ z + constant + d offset. The leader's variables come first.
    """

    variables: list
    rows: list
    cost: list
    swing: list
    price: list
    loss: list
    revenue: list
    constant: mpq = 0
    offset: mpq = 0
    semantics: str = "optimistic"
    scenarios: list = field(default_factory=lambda: [(mpq(0), mpq(1))])
    criterion: str = "expectation"
    alpha: mpq = 1

    def owned(self, *owners):
        return [j for j, variable in enumerate(self.variables) if variable.owner in owners]


def dot(weights, point):
    return sum(a * b for a, b in zip(weights, point, strict=True) if a)


def _solved(system):
    """The solution of a square system whose rows end in their right-hand sides, if it has one."""
    rows = [list(row) for row in system]
    for column in range(len(rows)):
        pivot = next((i for i in range(column, len(rows)) if rows[i][column]), None)
        if pivot is None:
            return None
        rows[column], rows[pivot] = rows[pivot], rows[column]
        top = rows[column]
        for i, row in enumerate(rows):
            if i != column and row[column]:
                factor = row[column] / top[column]
                rows[i] = [a - factor * b for a, b in zip(row, top, strict=True)]
    return [row[-1] / row[i] for i, row in enumerate(rows)]


def _holds(row, point, d):
    excess = dot(row.weights, point) - row.limit - row.shift * d
    return excess == 0 if row.equal else excess <= 0


def _whole_values(case, j, rows):
    """A loose upper bound is cut down by a row on that variable alone."""
    variable, most = case.variables[j], case.variables[j].upper
    for row in rows:
        if row.weights[j] > 0 and not row.shift and sum(map(bool, row.weights)) == 1:
            most = min(most, row.limit // row.weights[j])
    return [mpq(value) for value in range(int(variable.lower), int(most) + 1)]


def vertices(case, free, rows, point, d):
    """With each choice of the whole `free` variables, the vertices in the other free ones."""
    whole = [j for j in free if case.variables[j].integer]
    sliding, found = [j for j in free if j not in whole], set()
    touching = [row for row in rows if any(row.weights[j] for j in sliding)]
    for choice in itertools.product(*(_whole_values(case, j, rows) for j in whole)):
        base = [0 if j in free else value for j, value in enumerate(point)]
        for j, value in zip(whole, choice, strict=True):
            base[j] = value
        if not all(_holds(row, base, d) for row in rows if row not in touching):
            continue
        planes = [
            [*(row.weights[j] for j in sliding), row.limit + row.shift * d - dot(row.weights, base)]
            for row in touching
        ]
        for j in sliding:
            ends = case.variables[j].lower, case.variables[j].upper
            planes += [[*(mpq(k == j) for k in sliding), end] for end in ends]
        for system in itertools.combinations(planes, len(sliding)):
            if (values := _solved(system)) is None:
                continue
            for j, value in zip(sliding, values, strict=True):
                base[j] = value
            inside = (
                case.variables[j].lower <= base[j] <= case.variables[j].upper for j in sliding
            )
            if all(inside) and all(_holds(row, base, d) for row in touching):
                found.add(tuple(base))
    return found


def _paid(case, z, d):
    return dot(case.cost, z) + d * dot(case.swing, z) + z[0] * dot(case.price, z)


def _lost(case, z, d):
    return dot(case.loss, z) + z[0] * dot(case.revenue, z) + case.constant + d * case.offset


def scenario_loss(case, decision, d):
    point = [*decision, *[0] * (len(case.variables) - len(decision))]
    own = [row for row in case.rows if row.owner == FOLLOWER]
    coupling = [row for row in case.rows if row.owner != FOLLOWER]
    replies = vertices(case, case.owned(FOLLOWER), own, point, d)
    if not replies:
        return inf
    least = min(_paid(case, z, d) for z in replies)
    replies = [z for z in replies if _paid(case, z, d) == least]
    if case.semantics == "optimistic":
        points = vertices(case, case.owned(FOLLOWER, LATER), case.rows, point, d)
        return min((_lost(case, z, d) for z in points if _paid(case, z, d) == least), default=inf)
    later = case.owned(LATER)
    guarded = [
        Row(
            LATER,
            [a * (j in later) for j, a in enumerate(row.weights)],
            row.limit - dot(row.weights, z),
            row.shift,
            row.equal,
        )
        for row in coupling
        for z in replies
    ]
    plans = vertices(case, later, guarded, [0] * len(point), d)
    best = min((dot(case.loss, plan) for plan in plans), default=inf)
    return inf if best == inf else best + max(_lost(case, z, d) for z in replies)


def _combined(case, losses):
    weighted = sorted(zip(losses, (weight for _, weight in case.scenarios), strict=True))
    reached = itertools.accumulate(weight for _, weight in weighted)
    level = next(
        loss for (loss, _), mass in zip(weighted, reached, strict=True) if mass >= case.alpha
    )
    if case.criterion == "quantile":
        return level
    if inf in losses:
        return inf
    if case.criterion == "expectation":
        return sum(loss * weight for loss, weight in weighted)
    return level + sum(max(loss - level, 0) * weight for loss, weight in weighted) / (
        1 - case.alpha
    )


def _losses(case, decision):
    return [scenario_loss(case, decision, d) for d, _ in case.scenarios]


def value(case, decision):
    """The objective of the leader's decision, which is infinite if that is infeasible."""
    return _combined(case, _losses(case, [mpq(number) for number in decision]))


def _breakpoints(case):
    """The values of one continuous decision between which every scenario's loss is linear."""
    everything, origin = list(range(len(case.variables))), [0] * len(case.variables)
    own = [row for row in case.rows if row.owner == FOLLOWER]
    lower, upper = case.variables[0].lower, case.variables[0].upper
    places = {lower, upper}
    for d, _ in case.scenarios:
        places |= {z[0] for z in vertices(case, everything, case.rows, origin, d)}
        replies = vertices(case, case.owned(LEADER, FOLLOWER), own, origin, d)
        places |= {z[0] for z in replies}
        lines = {(_paid(case, (0, *z[1:]), d), dot(case.price, z)) for z in replies}
        for (level, slope), (other, its) in itertools.combinations(lines, 2):
            places |= {(other - level) / (slope - its)} if slope != its else set()
    places = sorted(place for place in places if lower <= place <= upper)
    for left, right in list(itertools.pairwise(places)) * (len(case.scenarios) > 1):
        one, two = left + (right - left) / 3, right - (right - left) / 3
        ends = zip(_losses(case, [one]), _losses(case, [two]), strict=True)
        for (a, b), (c, e) in itertools.combinations([end for end in ends if inf not in end], 2):
            if a - c != b - e:
                crossing = one + (two - one) * (a - c) / (a - c - b + e)
                places += [crossing] * (left < crossing < right)
    return places


def optimum(case):
    """A continuous leader needs a continuous follower. With two variables it must be an optimist
    without scenarios or prices, and a pessimist must have no rows of its own and set no price.
    """
    leader = case.owned(LEADER)
    if all(case.variables[j].integer for j in leader):
        decisions = itertools.product(*(_whole_values(case, j, case.rows) for j in leader))
        return min(value(case, decision) for decision in decisions)
    if len(leader) == 1:
        return min(value(case, [place]) for place in _breakpoints(case))
    everything = list(range(len(case.variables)))
    points = vertices(case, everything, case.rows, [0] * len(everything), 0)
    for z in sorted(points, key=lambda z: _lost(case, z, 0)):
        if (reached := value(case, z[: len(leader)])) <= _lost(case, z, 0):
            return reached
    return inf
