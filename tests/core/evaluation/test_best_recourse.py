"""The objective is the decision's value with its best recourse, however the search ended."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import bilevel_core as bl
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Algorithm, Solution
from real_cases import FIRST_POINT
from support import SOLVERS

DEMAND = np.array([31, 12, 55, 47, 20, 63, 8, 39, 71, 26])
PRICE = np.array([5, 9, 3, 4, 8, 3, 9, 6, 4, 7])
CRITERIA = {
    "quantile": lambda losses: np.sort(losses)[6],
    "cvar": lambda losses: np.sort(losses)[7:].mean(),
    "expectation": np.mean,
}


def newsvendor(alpha=0.7):
    m = pyo.ConcreteModel()
    m.d = bl.Random(["demand", "price"], data=bl.Scenarios({"demand": DEMAND, "price": PRICE}))
    m.order = pyo.Var(bounds=(10, 100))
    m.later = bl.Recourse()
    m.later.sold = pyo.Var(bounds=(0, m.d["demand"]))
    m.later.stock = pyo.Constraint(expr=m.later.sold <= m.order)
    m.loss = bl.Quantile(2 * m.order - m.d["price"] * m.later.sold, alpha=alpha)
    return m


def losses(order):
    return 2 * order - PRICE * np.minimum(order, DEMAND)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", ["auto", "scenario-milp-textbook"])
def test_a_search_that_stops_at_its_first_point(method, solver):
    result = bl.solve(newsvendor(), method=method, solver=solver, solver_options=FIRST_POINT)
    assert result.objective == pytest.approx(CRITERIA["quantile"](losses(result.decision["order"])))


@pytest.mark.parametrize("steered", [False, True])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_poor_plans_are_replaced(monkeypatch, criterion, steered):
    class Idle(Algorithm):
        name, summary, treats, order, handles = "idle", "", "model", 1, frozenset({"random"})
        caveat = "it sells next to nothing"

        def accepts(self, problem, context):
            return None if context.options.method == "idle" else "it is not asked for"

        def solve(self, problem, context):
            return Solution(np.array([30.0, 1]), recourse=np.ones((10, 1)), stopped="time limit")

    monkeypatch.setitem(installed().steps, "idle", Idle())
    m = newsvendor()
    if steered:
        m.often = bl.Chance(level=0.5)
        m.often.some = pyo.Constraint(expr=m.later.sold >= 1)
    result = bl.solve(m, method="idle", criterion=criterion)
    assert result.objective == pytest.approx(CRITERIA[criterion](losses(30)))


@pytest.mark.parametrize("alpha", [1e-10, 1e-300])
@pytest.mark.parametrize("method", ["auto", "scenario-milp-textbook", "scenario-search"])
def test_a_tiny_level_asks_for_the_best_scenario(method, alpha):
    result = bl.solve(newsvendor(alpha), method=method)
    best = min(losses(order).min() for order in range(10, 101))
    assert (result.status, result.alpha) == ("optimal", alpha)
    assert result.objective == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    ("method", "domain"),
    [("auto", pyo.Reals), ("quasi-gradient", pyo.Reals), ("scenario-search", pyo.Integers)],
)
def test_an_unbounded_recourse_has_no_objective(method, domain, criterion):
    m = pyo.ConcreteModel()
    m.d, m.x = bl.Random(data=bl.Scenarios({"d": [1, 2]})["d"]), pyo.Var(bounds=(0, 1))
    m.later = bl.Recourse()
    m.later.r = pyo.Var(within=domain, bounds=(0, None))
    m.later.row = pyo.Constraint(expr=m.later.r >= m.d - m.x)
    m.loss = bl.Quantile(m.x - m.later.r, alpha=0.6)
    result = bl.solve(m, method=method, criterion=criterion, time_limit=0.5)
    assert (result.status, result.objective) == ("unbounded", None)
    assert bl.evaluate(m, {"x": 0.5}, criterion=criterion).status == "unbounded"


def test_levels_within_the_tolerance_of_0_or_1_keep_their_meaning():
    def evaluated(data, criterion, **declared):
        m = pyo.ConcreteModel()
        m.d, m.x = bl.Random(data=data), pyo.Var(bounds=(0, 1))
        m.loss = criterion(m.d + m.x, **{name: value or m.d for name, value in declared.items()})
        return bl.solve(m).objective

    rare = bl.Scenarios({"d": [-150, 10, 50]}, [5e-10, 1 - 1e-9, 5e-10])["d"]
    assert evaluated(rare, bl.Quantile, alpha=1e-10) == pytest.approx(-150)
    assert evaluated(rare, bl.CVaR, alpha=1 - 1e-10) == pytest.approx(50)
    lowest = evaluated(stats.norm(), bl.Quantile, alpha=1e-10, nondecreasing_in=None)
    assert lowest == pytest.approx(stats.norm.ppf(1e-10))
