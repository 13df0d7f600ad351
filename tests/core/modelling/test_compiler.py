"""What the compiler makes of Pyomo models, and what it refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import bilevel_core as bl
from bilevel_core.plugin import compile_model


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(within=pyo.NonNegativeReals)
    m.rival.cover = pyo.Constraint(expr=m.rival.y >= m.x - 1)
    m.rival.cost = pyo.Objective(expr=200_000 * m.rival.y)
    m.loss = pyo.Objective(expr=m.rival.y - 2 * m.x)
    return m


def test_the_answer_is_loaded_into_the_model(m):
    result = bl.solve(m, semantics="optimistic", method="auto", solver="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-3))
    assert (m.x.value, m.rival.y.value) == pytest.approx((2, 1))
    assert result.decision == pytest.approx({"x": 2, "rival.y": 1})


def test_a_clone_is_the_same_problem(m):
    assert bl.solve(m.clone()).objective == pytest.approx(-3)
    assert m.x.value is None


def test_fixed_variables_mutable_parameters_and_deactivated_parts(m):
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.z = pyo.Var(initialize=3)
    m.z.fix()
    m.cap = pyo.Constraint(expr=m.weight * m.z * m.z * m.x <= 13.5)
    assert bl.solve(m).objective == pytest.approx(0.5 - 3)
    m.weight = 3
    assert bl.solve(m).objective == pytest.approx(-1)
    m.cap.deactivate()
    assert bl.solve(m).objective == pytest.approx(-3)


def test_semantics_declared_on_the_follower_is_the_default():
    m = pyo.ConcreteModel()
    m.rival = bl.Follower(semantics="pessimistic")
    m.rival.y = pyo.Var(bounds=(1, 4))
    m.rival.cost = pyo.Objective(expr=0)
    m.loss = pyo.Objective(expr=m.rival.y)
    assert bl.solve(m).objective == pytest.approx(4)
    assert bl.solve(m, semantics="optimistic").objective == pytest.approx(1)


def test_names_keep_the_users_text_and_underscores_hide():
    m = pyo.ConcreteModel()
    m.v = pyo.Var(["север 1", "a'b"], [1], bounds=(1, 2))
    m._helper = pyo.Var(bounds=(0, 1))
    m.loss = pyo.Objective(expr=sum(m.v.values()) + m._helper)
    assert list(bl.solve(m).decision) == ["v[север 1,1]", "v[a'b,1]"]


def test_expressions_match_pyomos_own_values():
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(3), initialize={0: 1.5, 1: -2.0, 2: 0.25})
    m.r = bl.Random(range(2), data=stats.uniform(1, 2))
    m.named = pyo.Expression(expr=m.v[0] - m.r[0] * m.v[1] / 4)
    body = (
        (m.named + 3) ** 2 * pyo.exp(m.r[1])
        - m.v[2] / (m.r[0] + m.r[1] ** 2)
        + pyo.Expr_if(m.r[0] <= 2, abs(m.r[1] - 2), 5) * m.v[0] * (m.v[1] - 1)
        + pyo.floor(m.r[0] * m.r[1])
    )
    m.loss = bl.Expectation(body)
    problem = compile_model(m)
    for data in np.random.default_rng(0).uniform(1, 3, (10, 2)):
        m.r.store_values(dict(enumerate(data)))
        ours = problem.objective.at(np.array([1.5, -2, 0.25]), problem.factors(data[None])[0])
        assert ours[0] == pytest.approx(pyo.value(body))


def test_a_random_bound_is_a_row_of_its_scenario():
    m = pyo.ConcreteModel()
    m.supply = bl.Random(data=bl.Scenarios({"s": [1, 5]})["s"])
    m.later = bl.Recourse()
    m.later.sold = pyo.Var(bounds=(0, m.supply))
    m.gain = bl.Expectation(m.later.sold, sense=pyo.maximize)
    assert bl.solve(m).objective == pytest.approx(3)


def _follower_that_sees_a_price(m):
    m.price, m.other = bl.Dual(m.rival.cover), bl.Follower()
    m.other.z = pyo.Var(bounds=(0, 1))
    m.other.cost = pyo.Objective(expr=m.price * m.other.z)


def _random_row(m):
    m.noise = bl.Random(data=stats.norm())
    m.risky = pyo.Constraint(expr=m.x <= m.noise)


def _random_objective(m):
    m.noise = bl.Random(data=stats.norm())
    m.loss.expr += m.noise * m.x


def _foreign_variable(m):
    other = pyo.ConcreteModel()
    other.w = pyo.Var()
    m.link = pyo.Constraint(expr=m.x <= other.w)


def _no_alpha(m):
    m.loss.deactivate()
    m.risk = bl.Quantile(m.x)


REFUSED = {
    "'c' holds floor.x.; of variables, only": lambda m: m.add_component(
        "c", pyo.Constraint(expr=pyo.floor(m.x) <= 2)
    ),
    "whose base must be positive": lambda m: m.add_component(
        "c", pyo.Constraint(expr=(-2) ** m.x <= 2)
    ),
    "'c' has a coefficient that is infinite": lambda m: m.add_component(
        "c", pyo.Constraint(expr=np.inf * m.x + m.rival.y <= 2)
    ),
    "the model needs exactly one active objective": lambda m: m.loss.deactivate(),
    "follower 'rival' needs exactly one": lambda m: m.rival.cost.deactivate(),
    "cannot stand inside a Follower": lambda m: m.rival.add_component("inner", bl.Follower()),
    "'other' holds the shadow price 'price'": _follower_that_sees_a_price,
    "'risky' holds random data": _random_row,
    "declare it with Quantile": _random_objective,
    "'link' uses 'w'": _foreign_variable,
    "no data is given for the random quantity 'r'": lambda m: m.add_component("r", bl.Random()),
    "domain of 'k'": lambda m: m.add_component("k", pyo.Var(within=pyo.RangeSet(0, 10, 5))),
    "alpha is missing": _no_alpha,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_handled_is_refused_by_name(m, message):
    REFUSED[message](m)
    with pytest.raises(bl.InputError, match=message):
        bl.solve(m)


def test_a_result_prints_and_converts(m):
    m.add_component("<b>$x$", pyo.Var(bounds=(1, 1)))
    result = bl.solve(m)
    assert "optimal, proven" in str(result)
    assert "&lt;b&gt;$x$" in result._repr_html_()
    frame = result.to_frame()
    assert (frame["status"][0], frame["decision.x"][0]) == ("optimal", pytest.approx(2))
