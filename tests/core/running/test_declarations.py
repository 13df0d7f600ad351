"""What a proof assumes is listed, and a declaration that the data refute is set aside."""

import tomllib

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import bilevel_core as bl
from bilevel_core.plugin import compile_model
from kkt_cases import assert_proven
from support import HUB, hub_model


def steep(multiplier_bound):
    """The reply is y = 40 max(0, x - 1) at a multiplier of 40, so the optimum is 83."""
    m = pyo.ConcreteModel()
    m.x, m.rival = pyo.Var(bounds=(0, 3)), bl.Follower()
    m.rival.y = pyo.Var(within=pyo.NonNegativeReals)
    m.rival.cover = pyo.Constraint(expr=0.025 * m.rival.y >= m.x - 1)
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.rival.multiplier_bound = pyo.Suffix()
    m.rival.multiplier_bound[m.rival.cover] = multiplier_bound
    m.gain = pyo.Objective(expr=m.x + m.rival.y, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("method", ["auto", "kkt-branch", "kkt-sos1", "kkt-indicator"])
def test_a_method_that_needs_no_bounds_ignores_declared_ones(method):
    result = bl.solve(steep(10), method=method, second_opinion="off")
    assert_proven(result, 83)
    assert result.assumptions == []
    assert bl.evaluate(steep(10), {"x": 3}, method="kkt-bigm").objective == pytest.approx(83)


def test_a_declared_bound_is_listed_or_refuted():
    trusting = bl.solve(steep(10), method="kkt-bigm", second_opinion="off")
    assert trusting.assumptions == ["the declared multiplier bounds hold"]
    assert "assumes" in str(trusting)
    result = bl.solve(steep(10), method="kkt-bigm")
    assert (result.status, result.objective) == ("feasible", pytest.approx(83))
    assert any("multiplier" in note for note in result.notes)


def peaked(data):
    """The loss at x = 0 is 0, 10 and 1 for d = 1, 2 and 3."""
    m = pyo.ConcreteModel()
    m.d, m.x, m.later = bl.Random(data=data), pyo.Var(bounds=(0, 1)), bl.Recourse()
    m.later.loss, m.later.side = pyo.Var(), pyo.Var(within=pyo.Binary)
    m.later.up = pyo.Constraint(expr=m.later.loss >= 10 * (m.d - 1) - 100 * m.later.side)
    m.later.down = pyo.Constraint(expr=m.later.loss >= 28 - 9 * m.d - 100 * (1 - m.later.side))
    m.loss = bl.Quantile(m.x + m.later.loss, alpha=0.6, nondecreasing_in=m.d)
    return m


@pytest.mark.parametrize("second_opinion", ["auto", "off"])
def test_a_less_favourable_scenario_refutes_monotonicity(second_opinion):
    m = peaked(bl.Scenarios({"d": [1, 2, 3]})["d"])
    result = bl.solve(m, second_opinion=second_opinion)
    assert_proven(result, 1)
    assert (result.assumptions, "not monotone as declared" in result.notes[-1]) == ([], True)
    assert bl.solve(m, method="monotone", second_opinion=second_opinion).objective is None


def test_a_distribution_refutes_monotonicity():
    result = bl.solve(peaked(stats.uniform(1, 2)), samples=20, validation_samples=50)
    assert result.basis == "sample"
    assert any("not monotone as declared" in note for note in result.notes)


def test_a_false_reply_is_set_aside():
    m = steep(np.inf)
    m.rival.reply = bl.Reply()
    m.rival.reply.wishful = pyo.Constraint(expr=m.rival.y == 100 - 50 * m.x)
    result = bl.solve(m, second_opinion="off")
    assert_proven(result, 83)
    assert bl.solve(m, method="closed-form", second_opinion="off").bound is None


def test_a_false_evaluator_does_not_validate():
    m = pyo.ConcreteModel()
    m.d, m.x, m.later = bl.Random(data=stats.uniform()), pyo.Var(bounds=(0, 1)), bl.Recourse()
    m.later.y = pyo.Var(bounds=(m.d, 2))
    m.loss = bl.Expectation(m.x + m.later.y, evaluator=lambda _, data, __: 7 * data["d"])
    result = bl.solve(m, samples=20)
    assert result.validation["objective"] == pytest.approx(0.5, abs=0.02)


def hub(**changes):
    parameters = tomllib.loads((HUB / "competition-50.toml").read_text())["parameters"]
    demands = [[[5e5, 6e5], [4e5, 3.5e5]], [[4.8e5, 5.7e5], [4.2e5, 3.3e5]]]
    return hub_model(parameters | changes, demands, [0.5, 0.5])


def test_a_models_own_method_is_listed():
    assert bl.solve(hub(), alpha=0.9).assumptions == ["the model's own evaluator is right"]
    assert len(bl.solve(HUB / "table1.toml").assumptions) == 2


def test_the_hub_without_room_for_the_carrier_is_the_hub_without_a_carrier():
    best, m = bl.solve(hub(road_capacity=0), alpha=0.9).objective, hub()
    m.period.room_for_carrier.deactivate()
    result = bl.solve(m, alpha=0.9, time_limit=3)
    assert result.bound is None or result.bound <= best * (1 - 1e-6)
    assert "room_for_carrier" in result.notes[0]
    with pytest.raises(bl.NotApplicable, match="as it was built"):
        bl.solve(m, alpha=0.9, method="hub-search")


def first(block, kind):
    return next(block.component_data_objects(kind, active=True))


EDITS = {
    "a dearer fleet": lambda m: m.loss.set_value(m.loss.expr + m.fleet),
    "the other sense": lambda m: m.loss.set_sense(pyo.maximize),
    "a changed row": lambda m: first(m.period, pyo.Constraint).set_value(m.fleet >= 0),
    "a fixed plan": lambda m: first(m.period, pyo.Var).fix(0),
    "a bound on a reply": lambda m: first(m.period.carrier, pyo.Var).setub(1e-3),
    "a wider first stage": lambda m: m.fleet.setub(1e6),
    "a fractional fleet": lambda m: setattr(m.fleet, "domain", pyo.NonNegativeReals),
    "an abs": lambda m: m.add_component("far", pyo.Constraint(expr=abs(m.fleet - 9) >= 2)),
    "a new variable": lambda m: m.add_component("extra", pyo.Var(bounds=(0, 1))),
    "a new recourse row": lambda m: m.period.add_component(
        "cap", pyo.Constraint(expr=m.fleet <= 9)
    ),
}
RESTRICTIONS = {
    "none": lambda m: None,
    "a fixed fleet": lambda m: m.fleet.fix(9),
    "a smaller fleet": lambda m: m.fleet.setub(9),
    "a new first-stage row": lambda m: m.add_component("cap", pyo.Constraint(expr=m.fleet <= 9)),
}


@pytest.mark.parametrize("cloned", [False, True])
@pytest.mark.parametrize("name", EDITS | RESTRICTIONS)
def test_only_a_restricted_first_stage_keeps_the_shortcuts(name, cloned):
    m = hub().clone() if cloned else hub()
    (EDITS | RESTRICTIONS)[name](m)
    assert (compile_model(m).evaluator is not None) == (name in RESTRICTIONS)


def test_a_large_constant_does_not_hide_a_false_declaration():
    m = peaked(bl.Scenarios({"d": [1, 2, 3]})["d"])
    m.loss.expr += 1e9
    assert bl.solve(m, gap=0.0, second_opinion="off").objective == 1e9 + 1


def test_a_sealed_model_inside_another_loses_its_shortcuts():
    m = pyo.ConcreteModel()
    m.inner = hub()
    assert compile_model(m).evaluator is None
