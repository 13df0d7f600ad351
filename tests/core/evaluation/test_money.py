"""Sums of money, where a unit or a cent is less than a solver's tolerance. Answers are by hand."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from kkt_cases import assert_not_wrong, assert_proven

INTEGER_METHODS = ["value-function", "branch-and-cut", "decision-search"]


def with_follower():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Binary)
    m.f = bl.Follower()
    return m, m.f


def budget(price):
    """Both items cost one more than there is."""
    m, f = with_follower()
    f.y = pyo.Var([0, 1], within=pyo.Binary)
    spent = (price + 1) * f.y[0] + (price - 1) * f.y[1] + 1.5 * price * m.x
    f.budget = pyo.Constraint(expr=spent <= 2 * price - 1)
    f.gain = pyo.Objective(expr=f.y[0] + f.y[1], sense=pyo.maximize)
    m.loss = pyo.Objective(expr=m.x - f.y[0] - f.y[1])
    return m


def one_cent(price):
    m, f = with_follower()
    f.y, f.z = (pyo.Var(within=pyo.Integers, bounds=(0, 2)) for _ in "yz")
    f.room = pyo.Constraint(expr=f.y + f.z + m.x <= 2)
    f.gain = pyo.Objective(expr=(price + 0.01) * f.y + price * f.z, sense=pyo.maximize)
    m.loss = pyo.Objective(expr=m.x + 5 * f.y)
    return m


def unrelated_bill(bill):
    m, f = with_follower()
    f.w, f.z = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.Binary)
    f.cover = pyo.Constraint(expr=3 * f.w >= bill + m.x)
    f.cost = pyo.Objective(expr=100 * f.w + 0.5 * f.z)
    m.loss = pyo.Objective(expr=m.x - 100 * f.z)
    return m


@pytest.mark.parametrize("size", [1e5, 2e6, 1e7, 1e9])
@pytest.mark.parametrize(("build", "best"), [(budget, -1), (one_cent, 6), (unrelated_bill, 0)])
def test_a_small_difference_between_large_sums_counts(build, best, size):
    assert_proven(bl.solve(build(size)), best)
    for method in INTEGER_METHODS:
        assert_not_wrong(bl.solve(build(size), method=method, second_opinion="off"), best)


def test_a_leaders_row_over_whole_numbers_has_no_tolerance():
    m = pyo.ConcreteModel()
    m.x, m.spare = pyo.Var([0, 1], within=pyo.Binary), pyo.Var(bounds=(0, 1))
    m.budget = pyo.Constraint(expr=2e12 * (m.x[0] + m.x[1] + m.spare) <= 4e12 - 1)
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    assert bl.evaluate(m, {"x[0]": 1, "x[1]": 1, "spare": 0}).status == "infeasible"
    assert bl.solve(m).objective == 1


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize(("semantics", "best"), [("optimistic", -1), ("pessimistic", 0)])
def test_decimals_that_add_up_are_a_tie(domain, semantics, best):
    m, f = with_follower()
    f.y = pyo.Var(range(3), within=domain, bounds=(0, 1))
    f.either = pyo.Constraint(range(2), rule=lambda f, i: f.y[i] + f.y[2] >= 1)
    f.cost = pyo.Objective(expr=0.1 * f.y[0] + 0.2 * f.y[1] + 0.3 * f.y[2])
    m.loss = pyo.Objective(expr=m.x - f.y[0])
    assert_proven(bl.solve(m, semantics=semantics), best)


@pytest.mark.parametrize("seed", range(4))
def test_a_knapsack_in_cents_with_too_many_scenarios_for_rational_arithmetic(seed):
    """Each budget is one cent short of some basket."""
    random = np.random.default_rng(seed)
    cents, worth = random.integers(10**8, 10**9, 6), random.permutation(6) + 10**7
    baskets = np.array(list(itertools.product([0, 1], repeat=6)))
    budgets = baskets[random.integers(1, 64, 40)] @ cents - 1
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Binary)
    m.budget = bl.Random(data=bl.Scenarios({"budget": budgets / 100})["budget"])
    m.later = bl.Recourse()
    f = m.later.f = bl.Follower()
    f.y = pyo.Var(range(6), within=pyo.Binary)
    f.room = pyo.Constraint(expr=sum(cents[i] / 100 * f.y[i] for i in range(6)) <= m.budget)
    f.gain = pyo.Objective(expr=sum(worth[i] / 100 * f.y[i] for i in range(6)), sense=pyo.maximize)
    m.loss = bl.Expectation(m.x + sum((i + 1) * f.y[i] for i in range(6)))
    losses = []
    for limit in budgets:
        fitting = baskets[baskets @ cents <= limit]
        losses.append((fitting[fitting @ worth == (fitting @ worth).max()] @ np.arange(1, 7)).min())
    assert bl.evaluate(m, {"x": 0}).objective == pytest.approx(np.mean(losses))


def test_a_pessimists_only_reply_is_no_tie():
    m, f = with_follower()
    f.y, f.z = (pyo.Var(within=pyo.Integers, bounds=(0, 2)) for _ in "yz")
    f.room, f.mix = pyo.Constraint(expr=f.y + f.z <= 2), pyo.Constraint(expr=f.y <= f.z)
    f.gain = pyo.Objective(expr=1_000_001 * f.y + 1_000_000 * f.z, sense=pyo.maximize)
    m.loss = pyo.Objective(expr=m.x - 5 * f.y)
    assert_proven(bl.solve(m, semantics="pessimistic"), -5)
    for method in INTEGER_METHODS:
        assert_not_wrong(bl.solve(m, semantics="pessimistic", method=method, time_limit=2), -5)


def test_a_pessimist_with_costs_just_off_whole_numbers():
    """Enumeration of the 25 decisions and 60 replies gives -8."""
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 4))
    f = m.f = bl.Follower()
    y = f.y = pyo.Var(range(3), within=pyo.Integers, bounds=lambda _, i: (0, (3, 2, 4)[i]))
    f.one = pyo.Constraint(expr=x[0] + 4 * x[1] - 3 * y[0] + y[1] - 4 * y[2] <= 3)
    f.two = pyo.Constraint(expr=-3 * x[0] + 2 * x[1] + 4 * y[0] + 2 * y[1] + 2 * y[2] <= 15)
    f.cost = pyo.Objective(expr=-3.999998 * y[0] - 1.999999 * y[1] - 1.99999 * y[2])
    m.loss = pyo.Objective(expr=3 * x[0] - 4 * x[1] + y[0] - 2 * y[1] + 4 * y[2])
    result = bl.solve(m, semantics="pessimistic", second_opinion="off")
    assert_proven(result, -8)
    assert result.method == "decision-search"


@pytest.mark.parametrize("second_opinion", ["auto", "off"])
def test_a_large_constant_does_not_move_the_bound(second_opinion):
    """The knapsack's best is 309, and the follower adds 1."""
    weight = [23, 31, 29, 44, 53, 38, 63, 85, 89, 82]
    worth = [92, 57, 49, 68, 60, 43, 67, 84, 87, 72]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), within=pyo.Binary)
    m.room = pyo.Constraint(expr=sum(w * m.x[i] for i, w in enumerate(weight)) <= 165)
    f = m.f = bl.Follower()
    f.y = pyo.Var(bounds=(0, 1))
    f.cover, f.cost = pyo.Constraint(expr=f.y >= m.x[0]), pyo.Objective(expr=f.y)
    gain = 1e10 + sum(w * m.x[i] for i, w in enumerate(worth)) + f.y
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    result = bl.solve(m, second_opinion=second_opinion)
    assert result.bound >= 1e10 + 310 - 1e-3
    assert result.gap == pytest.approx((result.bound - result.objective) / result.objective)
    assert bl.solve(m, second_opinion=second_opinion, gap=0.0).objective == 1e10 + 310


@pytest.mark.parametrize(
    ("domain", "value"), [(pyo.Reals, 3), (pyo.Binary, 2), (pyo.Integers, 0.5)]
)
def test_a_variable_fixed_outside_its_bounds_or_domain_is_refused(domain, value):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=domain, bounds=(0, 2))
    m.loss = pyo.Objective(expr=m.x)
    m.x.fix(value, skip_validation=True)
    with pytest.raises(bl.InputError, match=f"'x' is fixed at {value}"):
        bl.solve(m)
    m.x.fix(-1e-9, skip_validation=True)
    assert bl.solve(m).objective == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("price", "step", "penalty"), [(1e9, 0.1, 2e9), (20, 0.01, 1e9)])
@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
def test_a_linear_follower_too_large_for_rational_arithmetic(semantics, price, step, penalty):
    """In each market the first of two sellers is the cheaper by a step, whoever is listed first."""
    m, f = with_follower()
    markets = range(150)
    f.y, f.short = pyo.Var(markets, range(2), bounds=(0, 5)), pyo.Var(markets, bounds=(0, 5))
    f.met = pyo.Constraint(markets, rule=lambda f, k: f.y[k, 0] + f.y[k, 1] + f.short[k] >= 3 + m.x)
    f.linked = pyo.Constraint(expr=sum(f.y.values()) <= 1000)
    paid = sum((price + step * ((k + j) % 2)) * f.y[k, j] for k, j in f.y)
    f.cost = pyo.Objective(expr=paid + penalty * sum(f.short.values()))
    sign = -1 if semantics == "optimistic" else 1
    m.loss = pyo.Objective(expr=1 + sign * sum(f.y[k, j] for k, j in f.y if (k + j) % 2))
    assert bl.evaluate(m, {"x": 0}, semantics=semantics).objective == pytest.approx(1)


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
def test_a_large_square_buys_no_slack(semantics):
    m, f = with_follower()
    f.y = pyo.Var(within=pyo.Integers, bounds=(0, 2e7))
    f.cost = pyo.Objective(expr=(f.y - 1e7 - m.x) ** 2)
    m.loss = pyo.Objective(expr=m.x + f.y - 1e7)
    assert_proven(bl.solve(m, semantics=semantics), 0)
    m = unrelated_bill(3e6)
    m.f.cost.expr += 0.01 * m.f.w**2
    assert_proven(bl.solve(m, semantics=semantics), 0)


@pytest.mark.parametrize("seed", [1, 2])
def test_sums_of_profits_that_differ_by_cents(seed):
    """No two projects nearly tie, but many sets of them do."""
    random, count = np.random.default_rng(seed), 14
    sizes = random.permutation(60)[:count] + 5
    cents, harm = (
        sizes * 11 * 10**8 + random.integers(0, 100, count),
        random.integers(-50, 50, count),
    )
    m, f = with_follower()
    f.y, room = pyo.Var(range(count), within=pyo.Binary), int(0.4 * sizes.sum())
    f.budget = pyo.Constraint(expr=sum(1e7 * sizes[i] * f.y[i] for i in f.y) <= 1e7 * room)
    f.gain = pyo.Objective(expr=sum(cents[i] / 100 * f.y[i] for i in f.y), sense=pyo.maximize)
    m.loss = pyo.Objective(expr=m.x + sum(int(harm[i]) * f.y[i] for i in f.y))
    baskets = np.array(list(itertools.product([0, 1], repeat=count)))
    worth = np.where(baskets @ sizes <= room, baskets @ cents, -1)
    assert bl.evaluate(m, {"x": 0}).objective == (baskets @ harm)[worth == worth.max()].min()


def test_a_continuous_decision_in_whole_cents_is_exact():
    m = pyo.ConcreteModel()
    m.grant, m.price, m.f = (
        pyo.Var(bounds=(0, 5e9)),
        pyo.Var(bounds=(0, 1e6)),
        bl.Follower(range(2)),
    )
    m.f[0].y, m.f[1].y = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 1))
    m.f[0].budget = pyo.Constraint(expr=2e9 * m.f[0].y <= m.grant)
    m.f[0].cost = pyo.Objective(expr=-m.f[0].y)
    m.f[1].cost = pyo.Objective(expr=(m.price - 500_000) * m.f[1].y)
    m.gain = pyo.Objective(expr=m.f[0].y + 2 * m.f[1].y, sense=pyo.maximize)
    assert bl.evaluate(m, {"grant": 2e9, "price": 500_000}).objective == 3
    assert bl.evaluate(m, {"grant": 1_999_999_999.99, "price": 500_000.01}).objective == 0
