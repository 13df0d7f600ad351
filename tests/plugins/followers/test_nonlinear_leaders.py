"""The methods for linear followers under a nonlinear leader, against enumeration and grids."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from nonlinear_leaders import Capacity, Game, Interdiction, Tolls

KKT = ["kkt-bigm", "kkt-indicator", "strong-duality"]
SEMANTICS = ["optimistic", "pessimistic"]


def assert_proves(result, best):
    if best == np.inf:
        assert result.status == "infeasible"
    else:
        assert result.status == "optimal", result.reason
        assert result.objective == pytest.approx(best, rel=2e-6, abs=1e-5)


@pytest.mark.parametrize("semantics", SEMANTICS)
@pytest.mark.parametrize(
    ("method", "whole", "of_replies", "seen", "seed"),
    [
        ("kkt-bigm", False, True, 2, 1),
        ("kkt-indicator", False, False, 1, 2),
        ("strong-duality", False, True, 2, 3),
        ("branch-and-cut", True, True, 0, 4),
        ("branch-and-cut", True, False, 2, 5),
        ("value-function", True, False, 1, 6),
        ("value-function", True, True, 2, 7),
        ("decision-search", True, False, 2, 8),
    ],
)
def test_random_games(method, whole, of_replies, seen, seed, semantics):
    game = Game(seed, whole, of_replies, seen)
    result = bl.solve(game.model(), method=method, semantics=semantics, second_opinion="off")
    assert_proves(result, game.best(semantics))


@pytest.mark.parametrize("seed", [7, 112])
def test_games_on_which_scip_can_lose_the_optimum(seed):
    """In its presolve of a product with a logarithm, and in enforcing a root at 0."""
    game = Game(seed, True, False, 2)
    assert_proves(bl.solve(game.model(), second_opinion="off"), game.best("optimistic"))


@pytest.mark.parametrize("aim", ["exp", "log"])
def test_tolls(aim):
    case = Tolls(1, 2, 5, aim)
    hopeful = bl.solve(case.model())
    assert_proves(hopeful, case.best())
    assert hopeful.method == "kkt-bigm"
    wary = bl.solve(case.model(), semantics="pessimistic")
    assert wary.status == "feasible"
    assert "not be attained" in wary.reason
    assert case.best() * (1 - 1e-4) < wary.objective < case.best() <= wary.bound * (1 + 1e-8)


@pytest.mark.parametrize("semantics", SEMANTICS)
@pytest.mark.parametrize(("power", "yields"), [(0.7, 1.0), (1.0, 0.95)])
def test_capacity(power, yields, semantics):
    case = Capacity(2, 2, 4, power, yields)
    result = bl.solve(case.model(), semantics=semantics)
    assert_proves(result, case.best())
    assert result.method.startswith("kkt-")


@pytest.mark.parametrize("semantics", SEMANTICS)
@pytest.mark.parametrize("aim", ["square", "exp", "log"])
def test_interdiction(aim, semantics):
    case = Interdiction(2, 9, aim)
    result = bl.solve(case.model(), semantics=semantics, second_opinion="off")
    assert_proves(result, case.best())
    assert result.method == "branch-and-cut"


@pytest.mark.parametrize("case", [Tolls(2, 2, 5, "log"), Capacity(1, 2, 4)])
def test_local_search_reaches_the_optimum_of_a_small_model(case):
    result = bl.solve(case.model(), method="local-search")
    assert result.bound is None
    assert result.objective == pytest.approx(case.best(), rel=1e-5)


def markets(count):
    """In each, the reply is y = k - x, and exp(x - k/2) + y is least at x = k/2: 1 + k/2."""
    m, each = pyo.ConcreteModel(), range(1, count + 1)
    m.half = pyo.Var(bounds=(0.5, 0.5))
    m.x = pyo.Var(each, bounds=(0, 4))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(each, bounds=(0, 9))
    m.rival.cover = pyo.Constraint(each, rule=lambda f, k: f.y[k] >= k - m.x[k])
    m.rival.cost = pyo.Objective(expr=sum(m.rival.y.values()))
    m.loss = pyo.Objective(expr=sum(pyo.exp(m.x[k] - k * m.half) + m.rival.y[k] for k in each))
    return m


def test_parts_take_their_functions_along():
    assert_proves(bl.solve(markets(3), method="separate"), 3 + 6 / 2)


def test_a_function_joins_the_parts_that_it_holds():
    m = markets(2)
    m.joint = pyo.Constraint(expr=pyo.exp(m.x[1] + m.x[2]) <= 2)
    with pytest.raises(bl.NotApplicable, match="one piece"):
        bl.solve(m, method="separate")


@pytest.mark.parametrize("curved", [False, True])
def test_a_declared_reply_may_be_nonlinear(curved):
    """The reply is y = 3 - x or y = √x, and y² + y or x - y has its least value inside."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    f = m.rival = bl.Follower()
    f.y = pyo.Var(bounds=(0, 9))
    f.room = pyo.Constraint(expr=f.y**2 <= m.x if curved else f.y <= 3 - m.x)
    f.gain = pyo.Objective(expr=f.y if curved else pyo.exp(f.y), sense=pyo.maximize)
    f.reply = bl.Reply()
    f.reply.rule = pyo.Constraint(expr=f.y == (pyo.sqrt(m.x) if curved else 3 - m.x))
    m.loss = pyo.Objective(expr=m.x - f.y if curved else 2 * m.x + 3 * f.y)
    result = bl.solve(m, method="closed-form", solver="scip" if curved else "highs")
    assert_proves(result, -0.25 if curved else 6)


def test_a_decision_is_evaluated_with_a_function_of_its_shadow_price():
    """At x = 9 the cheap source gives 3 of the 5 units, so the dear one sets the price, 7."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 36))
    f = m.market = bl.Follower()
    f.cheap, f.dear = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 9))
    f.limit = pyo.Constraint(expr=f.cheap <= pyo.sqrt(m.x))
    f.meet = pyo.Constraint(expr=f.cheap + f.dear == 5)
    f.cost = pyo.Objective(expr=2 * f.cheap + 7 * f.dear)
    m.price = bl.Dual(f.meet)
    m.loss = pyo.Objective(expr=20 * pyo.log(1 + m.price) + 0.5 * m.x)
    assert bl.evaluate(m, {"x": 9}).objective == pytest.approx(20 * math.log(8) + 4.5)
    assert_proves(bl.solve(m, method="kkt-indicator"), 20 * math.log(3) + 12.5)


@pytest.mark.parametrize("method", [*KKT, "value-function", "branch-and-cut", "local-search"])
@pytest.mark.parametrize("where", ["row", "objective"])
def test_a_curved_follower_is_refused_for_its_real_cause(method, where):
    m = markets(1)
    m.harmless = pyo.Constraint(expr=m.x[1] ** 2 <= 9)
    if where == "row":
        m.rival.strain = pyo.Constraint(expr=pyo.exp(m.rival.y[1]) <= 50)
    else:
        m.rival.cost.set_value(m.rival.y[1] ** 4)
    cause = "'rival.strain' is nonlinear" if where == "row" else "objective of 'rival' is neither"
    with pytest.raises(bl.NotApplicable, match=cause):
        bl.solve(m, method=method)
