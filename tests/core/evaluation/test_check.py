"""The core believes no plugin: wrong answers are caught, and a chain's claims are its own."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Algorithm, Preserves, Solution
from support import HUB, LINEAR

LIAR = {"method": "liar", "second_opinion": "off"}


@pytest.fixture
def claiming(monkeypatch):
    """Registers the method `liar`, which answers every problem with the given solution."""

    def register(solution, preserves=Preserves.EXACT):
        class Liar(Algorithm):
            name, summary, treats, order = "liar", "", "model", 1
            handles = frozenset({"random", "pessimistic", "nonlinear"})

            def accepts(self, problem, context):
                return None

            def solve(self, problem, context):
                return solution(problem) if callable(solution) else solution

        Liar.preserves = preserves
        monkeypatch.setitem(installed().steps, "liar", Liar())

    return register


def pair(domain=pyo.Reals, weights=(1, 1)):
    """The follower takes y = (0, x). The leader wishes both were large."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(range(2), within=domain, bounds=(0, 5))
    m.rival.floor = pyo.Constraint(expr=m.rival.y[1] >= m.x)
    m.rival.cost = pyo.Objective(expr=weights[0] * m.rival.y[0] + weights[1] * m.rival.y[1])
    m.loss = pyo.Objective(expr=-m.rival.y[0] - m.rival.y[1])
    return m


@pytest.mark.parametrize("weights", [(1, 1), (1e-9, 1e-9), (1e9, 1e9), (1e-4, 1e5)])
def test_a_reply_that_the_follower_would_not_choose_is_replaced(claiming, weights):
    claiming(Solution(np.array([3.0, 5, 3]), -8, -8))
    result = bl.solve(pair(weights=weights), **LIAR)
    assert (result.status, result.objective, result.bound) == ("feasible", -3, -8)
    assert result.decision["rival.y[0]"] == 0


def test_an_integer_followers_reply_is_checked_too(claiming):
    claiming(Solution(np.array([1.5, 0, 5]), -5, -5))
    assert bl.solve(pair(pyo.Integers), **LIAR).objective == -2


@pytest.mark.parametrize(
    ("x", "cause"), [(4, "'x' is outside"), (2.5, "'cap' is violated"), (1, r"satisfies .*'want'")]
)
def test_an_infeasible_point_is_not_returned(claiming, x, cause):
    m = pair()
    m.cap = pyo.Constraint(expr=1e-9 * m.x <= 2e-9)
    m.want = pyo.Constraint(expr=m.rival.y[1] >= 1.5)
    claiming(Solution(np.array([x, 0, 5.0]), -5, -5))
    result = bl.solve(m, **LIAR)
    assert (result.status, result.verified, result.decision) == ("unknown", False, {})
    assert re.search(cause, result.reason)
    assert m.x.value is None


def test_a_bound_that_the_check_refutes_is_dropped(claiming):
    claiming(Solution(np.array([3.0, 0, 3]), -1, -1))
    result = bl.solve(pair(), **LIAR)
    assert (result.status, result.objective, result.bound) == ("feasible", -3, None)


@pytest.mark.parametrize(
    ("solution", "preserves", "status"),
    [
        (Solution(np.array([3.0, 0, 3]), -3, -3), Preserves.EXACT, "optimal"),
        (Solution(np.array([3.0, 0, 3]), -3, -3), Preserves.RESTRICTION, "feasible"),
        (Solution(bound=np.inf), Preserves.RESTRICTION, "unknown"),
        (Solution(bound=np.inf), Preserves.RELAXATION, "infeasible"),
        (Solution(unbounded=True), Preserves.RELAXATION, "unknown"),
    ],
)
def test_the_status_follows_from_what_the_chain_preserves(claiming, solution, preserves, status):
    claiming(solution, preserves)
    assert bl.solve(pair(), **LIAR).status == status


def test_an_optimistic_answer_does_not_pass_as_pessimistic(claiming):
    best = bl.solve(LINEAR / "ties-lp-1.mps")
    claiming(Solution(np.array(list(best.decision.values()), float), -106, -106))
    result = bl.solve(LINEAR / "ties-lp-1.mps", **LIAR, semantics="pessimistic")
    assert result.status == "feasible"
    assert result.objective >= -62


def test_a_wrong_shadow_price_is_caught(claiming):
    def model():
        m = pair(weights=(1, 7))
        m.price = bl.Dual(m.rival.floor)
        return m

    right = bl.evaluate(model(), {"x": 2}).decision["price"]
    assert abs(right) == pytest.approx(7)
    for price, verified in ((right, True), (right / 2, False), (-right, False), (2 * right, False)):
        claiming(Solution(np.array([2.0, 0, 2, price]), -2, -3))
        assert bl.solve(model(), **LIAR).verified == verified


def test_one_train_too_many_makes_the_carrier_undercut(claiming):
    def plan(trains):
        def solution(problem):
            named = {"fleet": 76, "tariff[north]": 79.85, "_steps[north]": 7985}
            named["period.trains[north,out]"] = trains
            return Solution(np.array([named.get(name, 0.0) for name in problem.columns.names]))

        return solution

    for trains, semantics, verified in (
        (76, "optimistic", True),
        (77, "optimistic", False),
        (75, "pessimistic", True),
        (76, "pessimistic", False),
    ):
        claiming(plan(trains))
        assert bl.solve(HUB / "tie.toml", **LIAR, semantics=semantics).verified == verified


def test_a_false_declaration_of_monotonicity_is_caught():
    m = pyo.ConcreteModel()
    m.demand = bl.Random(data=bl.Scenarios({"d": [1, 2, 3, 4]})["d"])
    m.later = bl.Recourse()
    m.later.bought = pyo.Var(bounds=(0, 9))
    m.later.met = pyo.Constraint(expr=m.later.bought >= m.demand)
    m.cost = bl.Quantile(m.later.bought, alpha=0.75, nonincreasing_in=m.demand)
    result = bl.solve(m, method="monotone")
    assert result.status == "unknown"
    assert "not monotone as declared" in result.reason


def test_a_false_closed_form_cannot_give_a_point_that_the_follower_refuses():
    m = pair()
    m.rival.reply = bl.Reply()
    m.rival.reply.wishful = pyo.Constraint(expr=m.rival.y[0] == 5)
    result = bl.solve(m, method="closed-form")
    assert result.status == "feasible"
    assert result.decision["rival.y[0]"] == 0


@pytest.mark.parametrize(("count", "power"), [(3000, 1), (25, 4)], ids=["linear", "nonlinear"])
def test_a_failure_names_its_scenario_in_whichever_batch(claiming, count, power):
    """Only the last but one scenario needs more than the follower can supply."""
    m = pyo.ConcreteModel()
    m.need = bl.Random(data=bl.Scenarios({"need": [1] * (count - 2) + [9, 1]})["need"])
    m.x = pyo.Var(bounds=(0, 1))
    m.day = bl.Recourse()
    rival = m.day.rival = bl.Follower()
    rival.y = pyo.Var(bounds=(0, 5))
    rival.cover = pyo.Constraint(expr=rival.y >= m.need + m.x)
    rival.cost = pyo.Objective(expr=rival.y**power)
    m.loss = bl.Expectation(rival.y)

    def answer(problem):
        plans = np.full((count, problem.columns.recourse.sum()), np.nan)
        return Solution(np.zeros(len(problem.columns)), 1.0, recourse=plans, best_plans=True)

    claiming(answer)
    assert bl.solve(m, **LIAR).reason.endswith(f"'day.rival' is infeasible in scenario {count - 1}")
