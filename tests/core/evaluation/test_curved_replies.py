"""The check of a nonlinear follower: global, polished, and with its tolerance stated."""

import math

import pyomo.environ as pyo
import pytest

import bilevel_core as bl


def model(cost, loss, bounds=(-2, 2), **follower):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-20, 20))
    m.f = bl.Follower(**follower)
    m.f.y = pyo.Var(bounds=bounds)
    m.f.cost = pyo.Objective(expr=cost(m.x, m.f.y))
    m.loss = pyo.Objective(expr=loss(m.x, m.f.y))
    return m


def wells(x, y):
    return y**4 / 4 - y**2 / 2 - x * y


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
def test_a_flat_optimum_gives_the_leader_nothing(semantics):
    """Within 1e-6 of the optimal cost, the reply could be 0.03 off."""
    m = model(lambda x, y: (y - x) ** 4, lambda x, y: 100 * y)
    result = bl.evaluate(m, {"x": 0.7}, semantics=semantics)
    assert result.objective == pytest.approx(70, abs=1e-4)


@pytest.mark.parametrize(
    ("x", "semantics", "reply"),
    [
        (0, "optimistic", -1),
        (0, "pessimistic", 1),
        (1e-5, "optimistic", 1),
        (-1e-5, "pessimistic", -1),
    ],
)
def test_valleys_tie_only_when_they_are_level(x, semantics, reply):
    result = bl.evaluate(model(wells, lambda x, y: y), {"x": x}, semantics=semantics)
    assert result.objective == pytest.approx(reply, abs=1e-4)


def test_a_false_declaration_of_convexity_is_not_believed():
    """The leader would like the left valley, which is not the follower's for any x above 0."""
    m = model(wells, lambda x, y: y + 1, convex=True)
    m.x.setlb(0.1)
    for method in ("auto", "kkt-sos1"):
        result = bl.solve(m, method=method)
        assert result.objective > 2
        assert result.status == ("optimal" if method == "auto" else "feasible")
        assert result.assumptions == []


def test_a_logarithm_at_its_pole_is_no_optimum():
    m = model(lambda x, y: -pyo.log(x - y) - y / 5, lambda x, y: -y, bounds=(0, 100))
    assert bl.evaluate(m, {"x": 1.2384}).objective == pytest.approx(0, abs=1e-9)
    assert bl.evaluate(m, {"x": 12}).objective == pytest.approx(-7)
    assert bl.evaluate(m, {"x": -1}).status == "infeasible"


def test_the_tolerance_is_stated_for_a_curved_follower_only():
    curved = bl.solve(model(lambda x, y: pyo.exp(y) - x * y, lambda x, y: (x - 3) ** 2 + y))
    x = (3 + math.sqrt(7)) / 2
    assert curved.objective == pytest.approx((x - 3) ** 2 + math.log(x), rel=2e-6)
    assert curved.to_dict()["follower_tolerance"] == 1e-6
    assert "follower tolerance" in str(curved)
    plain = bl.solve(model(lambda x, y: (y - x) ** 2, lambda x, y: (x - 3) ** 2 + y))
    assert plain.follower_tolerance is None
    assert "follower tolerance" not in str(plain)


def test_a_fractional_power_of_a_square_has_no_edge():
    m = model(lambda x, y: (y**2) ** 1.5 - x * y, lambda x, y: y, bounds=(-5, 5))
    m.f.y.value = -5
    m.x.setlb(3)
    m.x.setub(5)
    m.loss.set_value(m.f.y - m.x)
    assert bl.solve(m).objective == pytest.approx(math.sqrt(5 / 3) - 5)


@pytest.mark.parametrize(
    ("cost", "status"),
    [
        (lambda x, y: 100 / y + (x - 1) * y, "infeasible"),
        (lambda x, y: 100 * pyo.exp(-x * y), "infeasible"),
        (lambda x, y: y**2 - x * y**3 / 100, "unknown"),
    ],
)
def test_a_reply_that_runs_off_is_none(cost, status):
    result = bl.evaluate(model(cost, lambda x, y: x, bounds=(1, None)), {"x": 1}, time_limit=1)
    assert result.objective is None
    assert result.status in (status, "infeasible")


def test_a_saturating_utility_has_no_ties():
    m = model(lambda x, y: x * pyo.exp(-y), lambda x, y: y, bounds=(0, 1000))
    assert bl.evaluate(m, {"x": 1}).objective == 1000


@pytest.mark.parametrize("x", [1, 2, 3])
def test_a_whole_reply_at_a_flat_optimum_is_exact(x):
    m = model(lambda x, y: 1e8 / y + x * y, lambda x, y: -y, bounds=(1, 1e6))
    m.f.y.domain = pyo.Integers
    best = min(range(5000, 11_000), key=lambda y: 1e8 / y + x * y)
    assert bl.evaluate(m, {"x": x}).objective == -best


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_quadratic_reply_beside_a_fixed_charge_is_exact(unit):
    m = model(lambda x, y: y**2 / unit / 2 + (x - 10) * y, lambda x, y: (1 - x) * y, (0, None))
    m.x.setlb(0)
    m.f.joins = pyo.Var(within=pyo.Binary)
    m.f.link = pyo.Constraint(expr=m.f.y <= 100 * unit * m.f.joins)
    m.f.cost.set_value(m.f.cost.expr + 18 * unit * m.f.joins)
    assert bl.evaluate(m, {"x": 3}).objective == pytest.approx(-14 * unit, rel=1e-9)
    result = bl.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-18 * unit, rel=1e-6))
