"""Branch and cut over the rest that the trains leave, scenario after scenario.

The search dives from a node until the dive is closed, then takes up the best waiting node.
"""

import math

from bilevel_core.plugin import tolerances

from .branching import NOTHING, any_branch, fractional_branch, restrict, structural_branch
from .carrier import is_undercut, tie_width, usable_capacity
from .records import (
    ROUND,
    Answers,
    Floats,
    Goal,
    Ladder,
    Market,
    Node,
    Railway,
    Scenario,
    Subsets,
    Threats,
    Tree,
)
from .rows import bound_row, round_trip_row, saving_bound, saving_row
from .simplex import dot, least, pivot, proves_empty, restart
from .threats import add_threat, match_row, narrow_spans, tabulate, threat_row, tie_row

# The entries of `Tree.cursor`.
SCENARIO, DEPTH, NODES = 0, 1, 2
# Losses this close, relatively, are equal.
PRECISION = tolerances.ZERO
# With this many nodes waiting the search goes depth first, which needs no more memory.
_BEST_FIRST_LIMIT = 1000


def advance(
    market: Market,
    ladder: Ladder,
    railway: Railway,
    demands: Floats,
    goal: Goal,
    allowance: int,
    node: Node,
    threats: Threats,
    subsets: Subsets,
    tree: Tree,
    answers: Answers,
) -> int:
    """Go on from `tree.cursor` until the scenarios end, the allowance of nodes or the stack does.

    Returns the number of nodes solved.
    """
    spent, cursor = 0, tree.cursor
    while cursor[SCENARIO] < len(demands):
        s = cursor[SCENARIO]
        scenario = _describe(market, railway, demands[s])
        demand = scenario.demand
        if spent >= allowance:
            break
        if cursor[NODES] == 0:
            _plant(ladder, railway, scenario, node, threats, subsets, tree)
            # No trains at all is always a plan.
            answers.lower[s], answers.upper[s] = math.inf, railway.upkeep * railway.fewest
        while True:
            depth = cursor[DEPTH]
            if spent >= allowance or depth == len(tree.saved_bound):
                return spent
            spent += 1
            cursor[NODES] += 1
            target = _target(goal, answers.upper[s])
            bound = _relax(market, ladder, railway, scenario, node, threats, tree, target)
            branch = (NOTHING, 0, 0, 0)
            if bound < target:
                undercut = _round(market, railway, scenario, node, subsets, tree, answers, s)
                if bound < _target(goal, answers.upper[s]):
                    branch = structural_branch(
                        market, ladder, threats, node, scenario, tree.row, tree.trial
                    )
                    if branch[0] == NOTHING:
                        branch = fractional_branch(node, demand)
                    if branch[0] == NOTHING:
                        if undercut and add_threat(threats, ladder, subsets.chosen):
                            continue
                        branch = any_branch(node, demand, subsets.chosen)
                    if branch[0] == NOTHING:
                        bound = math.inf  # a single plan, which rounding has tried

            stop = answers.upper[s] <= goal.enough or cursor[NODES] >= goal.budget
            if branch[0] != NOTHING and not stop:
                _save(tree, depth, bound, branch)
                restrict(node, demand, branch[0], branch[1], branch[2], branch[3])
                cursor[DEPTH] = depth + 1
                continue
            target = -math.inf if stop else _target(goal, answers.upper[s])
            if _lowest_waiting(tree, depth) >= target:
                bound, depth = min(bound, _lowest_waiting(tree, depth)), 0
            while depth > 0 and tree.saved_bound[depth - 1] >= target:
                depth -= 1
                bound = min(bound, tree.saved_bound[depth])
            answers.lower[s] = min(answers.lower[s], bound)
            if depth == 0:
                break
            cursor[DEPTH] = depth - 1
            _resume(tree, depth, node, demand)

        if answers.lower[s] >= answers.upper[s] - 2 * PRECISION * (1 + abs(answers.upper[s])):
            answers.lower[s] = answers.upper[s]
        cursor[SCENARIO], cursor[DEPTH], cursor[NODES] = s + 1, 0, 0
    return spent


def _target(goal: Goal, best: float) -> float:
    """The bound at which a node is of no further interest."""
    return min(goal.cutoff, best - max(goal.tolerance, PRECISION * (1 + abs(best))))


def _describe(market: Market, railway: Railway, demand: Floats) -> Scenario:
    capacity, best_value = usable_capacity(market, demand), 0.0
    for i in range(len(market.rest_value)):
        best_value = max(best_value, market.rest_value[i, ROUND])
    slack = 2 * tie_width(market, demand, best_value * capacity)
    return Scenario(demand, capacity, slack, -dot(railway.cost, demand))


def _plant(
    ladder: Ladder,
    railway: Railway,
    scenario: Scenario,
    node: Node,
    threats: Threats,
    subsets: Subsets,
    tree: Tree,
) -> None:
    """Make the root the current node."""
    n, demand = len(node.side), scenario.demand
    for way in range(2 * n):
        node.low[way], node.high[way] = demand[way] - math.floor(demand[way]), demand[way]
    for i in range(n):
        node.side[i] = -1
        node.low[2 * n + i] = min(node.low[2 * i], node.low[2 * i + 1])
        node.high[2 * n + i] = min(node.high[2 * i], node.high[2 * i + 1])
    node.low[3 * n] = -railway.upkeep * railway.fewest
    node.high[3 * n] = saving_bound(railway, demand, node.low, tree.row)
    for t in range(len(node.span)):
        node.span[t, 0], node.span[t, 1] = 0, len(ladder.levels) - 1
    for measure in range(2):
        tabulate(ladder.cheap, node.high, threats.cheap, measure)
    if tree.cursor[SCENARIO] == 0:
        threats.known[0] = 0
        # Each direction alone, and then all together: that V_S does not depend on the trains.
        for alone in range(n + 1):
            for i in range(n):
                subsets.chosen[i] = i == alone or alone == n
            add_threat(threats, ladder, subsets.chosen)
    threats.known[0] = n + (n > 1)
    restart(node, railway.cost)


def _relax(
    market: Market,
    ladder: Ladder,
    railway: Railway,
    scenario: Scenario,
    node: Node,
    threats: Threats,
    tree: Tree,
    target: float,
) -> float:
    """Add violated rows until there are none or the target is passed. Returns a proven bound."""
    demand, row, cost = scenario.demand, tree.row, railway.cost
    narrow_spans(threats, ladder, node, scenario)
    # The limit breaks cycles. A node that reaches it is split, with the bound that it has.
    for _ in range(40 * len(cost)):
        if scenario.offset + dot(cost, node.point) >= target + PRECISION:
            break
        if not (
            bound_row(node, row)
            or round_trip_row(node, demand, row)
            or match_row(threats, ladder, node, scenario, row)
            or threat_row(threats, ladder, node, scenario, row)
            or (market.pessimistic and tie_row(market, node, scenario, True, row)[0] >= 0)
            or saving_row(railway, node, demand, row)
        ):
            break
        if not pivot(node, row, tree.step):
            if proves_empty(node, row, tree.step):
                return math.inf
            restart(node, cost)
    for v in range(len(cost)):
        row[v] = cost[v]
    bound = least(node, node.duals, row)
    if dot(cost, node.point) - bound > tolerances.LP_MARGIN * (1 + abs(bound)):
        restart(node, cost)  # rounding has spoilt the inverse
    return scenario.offset + bound


def _round(
    market: Market,
    railway: Railway,
    scenario: Scenario,
    node: Node,
    subsets: Subsets,
    tree: Tree,
    answers: Answers,
    s: int,
) -> bool:
    """Round the trains down and keep the plan if it is the best yet. True if it is undercut."""
    demand, rest = scenario.demand, tree.trial
    loss = 0.0
    for way in range(len(demand)):
        inside = min(max(node.point[way], node.low[way]), node.high[way])
        trains = math.floor(demand[way] - inside + tolerances.SOLVER_INTEGRALITY)
        rest[way] = demand[way] - trains
        loss -= railway.cost[way] * trains
    loss -= saving_bound(railway, demand, rest, tree.row)
    if loss >= answers.upper[s]:
        return False
    if is_undercut(market, demand, rest, subsets):
        return True
    answers.upper[s] = loss
    for way in range(len(demand)):
        answers.trains[s, way] = math.floor(demand[way] - rest[way] + 0.5)
    return False


def _save(tree: Tree, depth: int, bound: float, branch: tuple[int, int, int, int]) -> None:
    for k in range(len(tree.reals)):
        tree.saved_reals[depth, k] = tree.reals[k]
    for k in range(len(tree.integers)):
        tree.saved_integers[depth, k] = tree.integers[k]
    for k in range(4):
        tree.saved_branch[depth, k] = branch[k]
    tree.saved_bound[depth] = bound


def _lowest_waiting(tree: Tree, waiting: int) -> float:
    lowest = math.inf
    for k in range(waiting):
        lowest = min(lowest, tree.saved_bound[k])
    return lowest


def _resume(tree: Tree, waiting: int, node: Node, demand: Floats) -> None:
    """Take the waiting node with the lowest bound, or the latest once very many wait."""
    best = last = waiting - 1
    for k in range(last if waiting < _BEST_FIRST_LIMIT else 0):
        if tree.saved_bound[k] < tree.saved_bound[best]:
            best = k
    for k in range(len(tree.reals)):
        tree.reals[k] = tree.saved_reals[best, k]
        tree.saved_reals[best, k] = tree.saved_reals[last, k]
    for k in range(len(tree.integers)):
        tree.integers[k] = tree.saved_integers[best, k]
        tree.saved_integers[best, k] = tree.saved_integers[last, k]
    branch = tree.saved_branch[best]
    restrict(node, demand, branch[0], branch[1], branch[2], 1 - branch[3])
    for k in range(4):
        branch[k] = tree.saved_branch[last, k]
    tree.saved_bound[best] = tree.saved_bound[last]
