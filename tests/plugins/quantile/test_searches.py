"""guaranteeing and quasi-gradient, against published values and closed forms."""

import tomllib

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import bilevel_core as bl
from support import HUB


@pytest.mark.parametrize(
    ("alpha", "printed", "relaxed"),
    [(0.8, -41.891e6, -42.927e6), (0.9, -41.336e6, -42.385e6), (0.95, -40.904e6, -41.936e6)],
)
def test_table_2(alpha, printed, relaxed):
    result = bl.solve(HUB / "table2.toml", method="guaranteeing", alpha=alpha)
    assert (result.status, result.basis, result.method) == ("feasible", "guarantee", "guaranteeing")
    assert result.objective == pytest.approx(printed, rel=1e-3)
    assert relaxed - 50_000 < result.bound < relaxed + 5_000
    assert result.validation["high"] < result.objective
    assert any("confidence 0.999" in note for note in result.notes)


def test_ten_directions():
    study = tomllib.loads((HUB / "table2.toml").read_text())
    pair, laws, directions = study["parameters"]["directions"], {}, []
    for index in range(10):
        like = pair[index % 2]
        directions.append(like | {"name": f"d{index}", "hire_cost": 5000 + 4000 * index})
        for way in ("out", "in"):
            laws[f"d{index}_{way}"] = study["uncertainty"][f"{like['name']}_{way}"]
    overrides = {
        "uncertainty": laws,
        "parameters.directions": directions,
        "parameters.max_fleet": 2000,
    }
    result = bl.solve(HUB / "table2.toml", method="guaranteeing", overrides=overrides)
    assert result.bound < result.validation["objective"] < result.objective
    assert result.validation["objective"] == pytest.approx(result.bound, rel=0.01)


def test_the_hub_declines_where_the_rounding_bound_fails():
    with pytest.raises(bl.NotApplicable, match="has a competitor"):
        bl.solve(HUB / "competition.toml", method="guaranteeing")
    with pytest.raises(bl.NotApplicable, match="every train to pay"):
        bl.solve(
            HUB / "table2.toml", method="guaranteeing", overrides={"parameters.train_load": 3600}
        )


MEAN = np.array([0.03, 0.08, 0.05])
COVARIANCE = np.array([[0.004, 0.001, 0], [0.001, 0.03, -0.004], [0, -0.004, 0.01]])


def portfolio() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.r = bl.Random(range(3), data=stats.multivariate_normal(MEAN, COVARIANCE))
    m.x = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = bl.Quantile(sum(m.r[i] * m.x[i] for i in m.x), alpha=0.95, sense=pyo.maximize)
    return m


def value_at_risk(shares) -> float:
    return stats.norm.ppf(0.95) * np.sqrt(shares @ COVARIANCE @ shares) - MEAN @ shares


LEAST_RISK = optimize.minimize(
    value_at_risk,
    np.ones(3) / 3,
    constraints=optimize.LinearConstraint(np.ones(3), 1, 1),
    tol=1e-12,
).fun


def test_a_normal_loss_is_solved_exactly():
    result = bl.solve(portfolio(), method="guaranteeing")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-LEAST_RISK, rel=1e-5))


def capacity(law, may_hire: bool) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.demand = bl.Random(data=law)
    m.x = pyo.Var(within=pyo.NonNegativeReals)
    m.later = bl.Recourse()
    m.later.hired = pyo.Var(bounds=(0, None if may_hire else 0))
    m.later.served = pyo.Constraint(expr=m.x + m.later.hired >= m.demand)
    m.cost = bl.Quantile(m.x + 3 * m.later.hired, alpha=0.9)
    return m


@pytest.mark.parametrize("method", ["guaranteeing", "quasi-gradient"])
def test_a_search_reports_values_that_decisions_have(method):
    """Of the demands 1 to 20, the 18th must be met."""
    model = capacity(bl.Scenarios({"demand": np.arange(1.0, 21)})["demand"], may_hire=True)
    result = bl.solve(model, method=method)
    before_the_end = result.progress_frame().objective.iloc[:-1].dropna()
    assert len(before_the_end)
    assert (before_the_end >= 18 - 1e-6).all()


@pytest.mark.parametrize("law", [stats.norm(100, 10), stats.gamma(100), stats.binom(200, 0.5)])
def test_a_guarantee_is_safe_and_close(law):
    result = bl.solve(capacity(law, may_hire=True), method="guaranteeing", validation_samples=500)
    assert law.ppf(0.9) - 1e-6 <= result.objective < 1.02 * law.ppf(0.9)
    normal = law.dist.name == "norm"
    assert result.bound == (pytest.approx(law.ppf(0.9)) if normal else None)


def test_a_guarantee_leaves_a_feasible_recourse_often_enough():
    m = pyo.ConcreteModel()
    m.demand = bl.Random(range(2), data=stats.norm(100, 10))
    m.x = pyo.Var(range(2))
    m.later = bl.Recourse()
    m.later.served = pyo.Constraint(range(2), rule=lambda _, i: m.x[i] >= m.demand[i])
    m.cost = bl.Quantile(m.x[0] + m.x[1], alpha=0.9)
    result = bl.solve(m, method="guaranteeing")
    best = 2 * stats.norm.ppf(np.sqrt(0.9), 100, 10)
    assert result.bound < best < result.objective < 1.01 * best


def test_guaranteeing_refuses_integer_recourse():
    m = capacity(stats.norm(100, 10), may_hire=True)
    m.later.hired.domain = pyo.NonNegativeIntegers
    with pytest.raises(bl.NotApplicable, match=r"'later\.hired' is integer"):
        bl.solve(m, method="guaranteeing")


def test_quasi_gradient_keeps_to_a_constrained_first_stage():
    result = bl.solve(portfolio(), method="quasi-gradient", samples=5000)
    shares = np.array(list(result.decision.values()))
    assert (result.status, result.bound, result.verified) == ("feasible", None, True)
    assert "heuristic" in result.reason
    assert value_at_risk(shares) == pytest.approx(LEAST_RISK, rel=0.03)


def test_quasi_gradient_finds_its_way_to_a_feasible_recourse():
    m = capacity(bl.Scenarios({"d": [4, 9.5, 7, 30]}, [0.3, 0.3, 0.3, 0.1])["d"], may_hire=False)
    m.x.domain = pyo.NonNegativeIntegers
    assert bl.solve(m, method="quasi-gradient").decision == {"x": 10}


@pytest.mark.parametrize(("study", "best"), [("small-4", -40680), ("competition-50", -36374250)])
def test_quasi_gradient_on_the_hub_with_a_competitor(study, best):
    result = bl.solve(HUB / f"{study}.toml", method="quasi-gradient")
    assert (result.status, result.objective) == ("feasible", pytest.approx(best, rel=0.01))
