"""Nonlinear followers against closed forms, published values and a grid of decisions."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, special

import bilevel_core as bl
from oracles.polynomials import Polynomials


def blank(**follower):
    m = pyo.ConcreteModel()
    m.f = bl.Follower(**follower)
    return m, m.f


def assert_optimal(result, objective, rel=2e-6):
    assert result.status == "optimal", result.reason
    assert result.objective == pytest.approx(objective, rel=rel, abs=2e-6)


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
@pytest.mark.parametrize(
    ("seed", "unit", "money"),
    [(seed, 1, 1) for seed in (0, 1, 5, 6, 7, 8, 9, 10, 13, 63, 69)]
    + [(seed, 1e-3, 1e-2) for seed in (132, 133, 134, 146)]
    + [(178, 0.04, 1e3), (101, 3e4, 1e6), (102, 3e4, 1e6)],
)
@pytest.mark.slow
def test_random_polynomials_agree_with_a_grid(seed, unit, money, semantics):
    case = Polynomials.drawn(seed)
    model = case.model(unit, money, bounded=seed % 2)
    result = bl.solve(model, semantics=semantics, gap=1e-4, second_opinion="off", time_limit=60)
    best = case.on_a_grid(semantics, 101)
    assert result.status == "optimal"
    assert result.bound / money <= best + 1e-6
    assert result.objective / money <= best + 1e-4 * (1 + abs(best))
    true = [case.value(result.decision["x"] / unit, semantics, tie) for tie in (1e-13, 1e-9)]
    assert any(result.objective / money == pytest.approx(one, abs=1e-4) for one in true)


@pytest.mark.parametrize("method", ["auto", "kkt-sos1"])
@pytest.mark.parametrize("most", [None, 1e9])
def test_prices_against_a_logarithmic_utility(method, most):
    taste, cost, scale = np.random.default_rng(1).uniform([2e4, 20, 100], [9e4, 40, 300], (6, 3)).T
    m, f = blank()
    m.p = pyo.Var(range(6), bounds=(10, 400))
    f.q = pyo.Var(range(6), bounds=(0, most))
    utility = sum(taste[i] * pyo.log(1 + q / scale[i]) - m.p[i] * q for i, q in f.q.items())
    f.surplus = pyo.Objective(expr=utility, sense=pyo.maximize)
    m.profit = pyo.Objective(
        expr=sum((m.p[i] - cost[i]) * q for i, q in f.q.items()), sense=pyo.maximize
    )
    price = np.sqrt(taste * cost / scale)
    assert_optimal(
        bl.solve(m, method=method, time_limit=60), (price - cost) @ (taste / price - scale)
    )


@pytest.mark.parametrize("most", [None, 1e5])
def test_a_root_has_no_slope_at_zero(most):
    m, f = blank()
    m.p, f.q = pyo.Var(bounds=(1, 400)), pyo.Var(bounds=(0, most))
    f.surplus = pyo.Objective(expr=6000 * pyo.sqrt(f.q) - m.p * f.q, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=(m.p - 30) * f.q, sense=pyo.maximize)
    assert_optimal(bl.solve(m), 30 * 50**2)


def test_logit_demand_has_lamberts_revenue():
    worth, cost = np.array([45, 52, 58]), np.array([21, 28, 24])
    m, f = blank()
    m.p, f.share = pyo.Var(range(3), bounds=(0, 150)), pyo.Var(range(4), bounds=(1e-9, 1))
    f.whole = pyo.Constraint(expr=sum(f.share.values()) == 1)
    paid = sum((p - worth[i]) * f.share[i] for i, p in m.p.items())
    f.cost = pyo.Objective(expr=paid + 8 * sum(s * pyo.log(s) for s in f.share.values()))
    margin = sum((p - cost[i]) * f.share[i] for i, p in m.p.items())
    m.profit = pyo.Objective(expr=1e5 * margin, sense=pyo.maximize)
    best = 8e5 * special.lambertw(np.exp((worth - cost) / 8 - 1).sum()).real
    assert_optimal(bl.solve(m, gap=1e-5), best, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "kkt-sos1"])
@pytest.mark.parametrize("rooted", [False, True])
def test_a_fee_against_a_risk_limit_in_millions(method, rooted):
    m, f = blank()
    m.fee, f.w = pyo.Var(bounds=(0, 0.08)), pyo.Var(range(2), bounds=(0, None))
    variance = f.w[0] ** 2 + f.w[1] ** 2
    f.risk = pyo.Constraint(expr=pyo.sqrt(variance) <= 2e6 if rooted else variance <= 4e12)
    f.gain = pyo.Objective(expr=(0.09 - m.fee) * f.w[0] + 0.05 * f.w[1], sense=pyo.maximize)
    m.income = pyo.Objective(expr=m.fee * f.w[0], sense=pyo.maximize)
    fee = np.linspace(0, 0.08, 80_001)
    best = (2e6 * fee * (0.09 - fee) / np.hypot(0.09 - fee, 0.05)).max()
    assert_optimal(bl.solve(m, method=method, gap=1e-5), best, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "kkt-sos1"])
def test_an_optimum_that_has_no_kkt_multipliers(method):
    """At x = 0 the only reply is y = 0, where the row has no gradient and the cost has one."""
    m, f = blank()
    m.x, f.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(-3, 3))
    f.disc = pyo.Constraint(expr=f.y**2 <= m.x)
    f.cost = pyo.Objective(expr=f.y)
    m.loss = pyo.Objective(expr=1 + m.x - f.y)
    assert_optimal(bl.solve(m, method=method, gap=1e-3), 1, rel=1e-3)


def test_the_edge_of_a_domain_is_no_reply():
    m, f = blank()
    m.x, f.s = pyo.Var(bounds=(30, 100)), pyo.Var(bounds=(0, 100))
    f.gain = pyo.Objective(expr=pyo.log(m.x - 28.7616 - f.s) + f.s / 5, sense=pyo.maximize)
    m.loss = pyo.Objective(expr=0.05 * m.x**2 - 4 * f.s)
    assert_optimal(bl.solve(m), 45)

    m, f = blank()
    m.x, f.s = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 20))
    f.gain = pyo.Objective(expr=pyo.sqrt(m.x - 1 - f.s) + f.s / 2, sense=pyo.maximize)
    m.loss = pyo.Objective(expr=0.1 * m.x**2 - 2 * f.s)
    assert_optimal(bl.solve(m), -6)


def test_the_shadow_price_of_a_curved_cost_is_exact():
    m, f = blank()
    m.x, f.g = pyo.Var(bounds=(0, 30)), pyo.Var(bounds=(0, 100))
    f.meet = pyo.Constraint(expr=f.g + m.x == 60)
    f.cost = pyo.Objective(expr=f.g**1.5)
    m.price = bl.Dual(f.meet)
    m.loss = pyo.Objective(expr=(8 - m.price) * m.x)
    best = optimize.minimize_scalar(lambda x: (8 - 1.5 * math.sqrt(60 - x)) * x, bounds=(0, 30))
    result = bl.solve(m)
    assert_optimal(result, best.fun)
    assert m.price.value == pytest.approx(1.5 * math.sqrt(f.g.value), rel=1e-6)
    with pytest.raises(bl.NotApplicable, match=r"worst shadow price of 'f.meet'"):
        bl.solve(m, semantics="pessimistic")


def fixed_charges():
    worth, charge, most = (
        np.random.default_rng(5).uniform([50, 2e3, 500], [90, 2e4, 1500], (6, 3)).T
    )
    m = pyo.ConcreteModel()
    m.p, m.f = pyo.Var(bounds=(0, 100)), bl.Follower(range(6))
    for i, f in m.f.items():
        f.joins, f.q = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, None))
        f.link = pyo.Constraint(expr=f.q <= most[i] * f.joins)
        f.cost = pyo.Objective(expr=(m.p - worth[i]) * f.q + charge[i] * f.joins)
    m.profit = pyo.Objective(expr=(m.p - 20) * sum(f.q for f in m.f.values()), sense=pyo.maximize)
    top = worth - charge / most
    return m, max((p - 20) * most[top >= p].sum() for p in top)


def test_a_continuous_price_against_integer_followers():
    m, best = fixed_charges()
    result = bl.solve(m)
    assert_optimal(result, best)
    assert result.notes == []


def test_a_pessimist_is_told_that_the_optimum_is_not_attained():
    m, best = fixed_charges()
    result = bl.solve(m, semantics="pessimistic", gap=1e-4)
    assert_optimal(result, best, rel=1e-4)
    assert result.objective < best <= result.bound * (1 + 1e-8)
    assert "may not be attained" in result.notes[0]


def test_independent_parts_of_a_follower_need_no_cut_for_each_combination():
    aims = [0.5, -0.3, 0.2, -0.6]
    m, f = blank()
    m.x, f.y = pyo.Var(range(4), bounds=(-1, 1)), pyo.Var(range(4), bounds=(-2, 2))
    f.cost = pyo.Objective(expr=sum(y**4 / 4 - y**2 / 2 - m.x[i] * y for i, y in f.y.items()))
    m.loss = pyo.Objective(expr=sum(m.x[i] ** 2 + (y - aims[i]) ** 2 for i, y in f.y.items()))
    assert_optimal(bl.solve(m, gap=1e-3), sum((1 - abs(aim)) ** 2 for aim in aims), rel=1e-3)


def test_an_unbounded_variable_that_blocks_a_proof_is_named():
    m, f = blank()
    m.x, f.y = pyo.Var(bounds=(1, 2)), pyo.Var()
    f.cost = pyo.Objective(expr=f.y * pyo.sin(m.x * f.y))
    m.limit = pyo.Constraint(expr=(-5, f.y, 5))
    m.loss = pyo.Objective(expr=m.x + f.y)
    result = bl.solve(m, time_limit=1)
    assert result.status == "unknown"
    assert result.reason.startswith("an unbounded variable in a nonlinear term")
    assert "bound 'f.y'" in result.reason


def test_a_refusal_leads_with_its_cause():
    m, f = blank()
    m.x, f.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(-5, 5))
    f.cost = pyo.Objective(expr=f.y**2 + pyo.sin(3 * f.y) - m.x * f.y)
    m.loss = pyo.Objective(expr=m.x**2 + f.y**2)
    with pytest.raises(bl.NotApplicable, match=r"^global-bounding needs a global") as refusal:
        bl.solve(m, solver="highs")
    assert "kkt-pao" not in str(refusal.value)
    with pytest.raises(bl.NotApplicable, match="no rule shows that the objective of 'f' is convex"):
        bl.solve(m, method="kkt-sos1")
