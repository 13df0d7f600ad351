"""What an infeasible result names as the cause."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import bilevel_core as bl


@pytest.fixture
def m():
    """The reply is y = 5 - x."""
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(0, 4)), pyo.Var(range(30), bounds=(0, 1))
    m.idle = pyo.Constraint(range(29), rule=lambda m, i: m.z[i] + m.z[i + 1] <= 1 + m.x)
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(within=pyo.NonNegativeReals)
    m.rival.cover = pyo.Constraint(expr=m.rival.y + m.x >= 5)
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.loss = pyo.Objective(expr=m.x + m.rival.y)
    return m


def cause(model, **options):
    result = bl.solve(model, **options)
    assert result.status == "infeasible"
    start, _, text = result.reason.partition(": ")
    assert start == "no decision is feasible"
    return text


def test_the_leaders_own_rows(m):
    m.much = pyo.Constraint(expr=m.z[3] + m.z[20] >= 1.5)
    m.little = pyo.Constraint(expr=m.z[3] <= 0.25)
    assert cause(m) == "'much' and 'little', with the upper bound of 'z[20]' cannot hold together"


def test_a_follower_without_a_feasible_reply(m):
    m.rival.cap = pyo.Constraint(expr=m.rival.y <= 0.5)
    assert cause(m) == (
        "the follower 'rival' has no feasible reply: 'rival.cover' and 'rival.cap', with the "
        "upper bound of 'x' cannot hold together"
    )


def test_a_follower_whose_objective_is_unbounded(m):
    m.other = bl.Follower()
    m.other.w = pyo.Var(bounds=(0, None))
    m.other.gain = pyo.Objective(expr=(1 + m.x) * m.other.w, sense=pyo.maximize)
    assert cause(m) == "the follower 'other' has no optimal reply, since its objective is unbounded"


def test_a_coupling_row_that_only_optimal_replies_break(m):
    m.wish = pyo.Constraint(expr=m.rival.y >= 6)
    assert cause(m) == "'wish' cannot hold for any optimal reply of 'rival'"


def test_a_row_that_a_pessimist_cannot_count_on(m):
    m.rival.cost.expr = 0 * m.rival.y
    m.rival.y.setub(9)
    m.wish = pyo.Constraint(expr=m.rival.y <= 8)
    assert "'wish' cannot hold for every optimal reply of 'rival'" in cause(
        m, semantics="pessimistic"
    )


def test_a_conflict_that_needs_whole_numbers(m):
    m.n = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.odd = pyo.Constraint(expr=2 * m.n == 7)
    assert cause(m) == "'odd' cannot hold, in whole numbers"


def test_the_scenario_is_named(m):
    m.demand = bl.Random(data=bl.Scenarios({"d": [1, 2, 7, 3]})["d"])
    m.day = bl.Recourse()
    m.day.served = pyo.Constraint(expr=m.x >= m.demand)
    assert cause(m) == (
        "'day.served', with the upper bound of 'x' cannot hold together, in scenario 3 (demand = 7)"
    )


@pytest.mark.parametrize("limit", ["chance", "cvar"])
def test_a_level_or_a_limit_that_cannot_be_reached(m, limit):
    m.demand = bl.Random(data=bl.Scenarios({"d": [1, 6, 7, 3]})["d"])
    if limit == "chance":
        m.safe = bl.Chance(level=0.75)
        m.safe.served = pyo.Constraint(expr=m.x >= m.demand)
    else:
        m.served = pyo.Constraint(expr=bl.CVaR(m.demand - m.x, alpha=0.5) <= 2)
    assert re.match(r"'(safe\.)?served', with the upper bound of 'x' cannot hold", cause(m))


@pytest.mark.parametrize("seed", range(8))
def test_the_rows_that_are_named_conflict_and_each_is_needed(seed):
    numbers = np.random.default_rng(seed)
    matrix, limits = numbers.integers(-5, 6, (60, 4)), numbers.integers(-9, 6, 60)
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(4))
    m.row = pyo.Constraint(
        range(60),
        rule=lambda m, i: sum(int(a) * m.v[j] for j, a in enumerate(matrix[i])) <= limits[i],
    )
    m.loss = pyo.Objective(expr=m.v[0])
    named = [int(row) for row in re.findall(r"row\[(\d+)\]", cause(m))]

    def feasible(rows):
        return linprog(np.zeros(4), matrix[rows], limits[rows], bounds=(None, None)).status == 0

    assert not feasible(named)
    assert all(feasible([row for row in named if row != spared]) for spared in named)
