"""No single solver's fault becomes a wrong claim, or ends a run."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
import campaign
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Context, Session, Solution, compile_model
from bilevel_plugins.solvers.highs import Highs
from kkt_cases import assert_not_wrong, assert_proven
from support import SOLVERS


@pytest.fixture
def faulty(monkeypatch):
    """Registers the solver `faulty`: HiGHS, with a function applied to each of its answers."""

    def register(fault):
        class Faulty(Highs):
            name, open_source = "faulty", False

            def solve(self, program, settings):
                return fault(super().solve(program, settings))

            def session(self, program, settings):
                return Session(self, program, settings)

        monkeypatch.setitem(installed().solvers, "faulty", Faulty())

    return register


def chain(length, top=2.0):
    """Each follower's y is max(0, x - 1), so each adds -3 at x = 2."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(length), bounds=(0, 2)), bl.Follower()
    m.f.y = pyo.Var(range(length), bounds=(0, top))
    m.f.cover = pyo.Constraint(range(length), rule=lambda f, i: f.y[i] >= m.x[i] - 1)
    m.f.cost = pyo.Objective(expr=sum(m.f.y.values()))
    m.loss = pyo.Objective(expr=sum(m.f.y[i] - 2 * m.x[i] for i in range(length)))
    return m


@pytest.mark.parametrize("length", [1, 400])
def test_a_false_proof_of_infeasibility_is_overturned(faulty, length):
    faulty(lambda _: Solution(bound=np.inf))
    assert bl.solve(chain(length), solver="faulty", second_opinion="off").status == "infeasible"
    result = bl.solve(chain(length), solver="faulty")
    assert result.objective == pytest.approx(-3 * length)
    assert any("on faulty was wrong" in note for note in result.notes)


def test_a_named_method_is_not_credited_with_anothers_proof(faulty):
    faulty(lambda _: Solution(bound=np.inf))
    result = bl.solve(chain(1), solver="faulty", method="kkt-bigm")
    assert (result.status, result.objective, result.bound) == ("feasible", -3, None)


@pytest.mark.parametrize(
    ("length", "top", "option", "asked"),
    [
        (1, 2, "auto", True),
        (1, 2, "off", False),
        (20, 2, "auto", False),
        (20, 2, "always", True),
        (20, 1e9, "auto", True),
    ],
)
def test_when_a_second_opinion_is_asked_for(length, top, option, asked):
    result = bl.solve(chain(length, top), second_opinion=option)
    assert_proven(result, -3 * length)
    assert (result.second_opinion or "").startswith("confirmed by") == asked


@pytest.mark.parametrize("method", ["kkt-branch", "kkt-bigm"])
@pytest.mark.parametrize("length", [1, 300])
def test_a_solvers_failure_costs_a_retry(faulty, method, length):
    def fail(_):
        raise bl.SolverError("it ended with the status 'Unknown'")

    faulty(fail)
    assert_proven(bl.solve(chain(length), solver="faulty", method=method), -3 * length)


def test_a_trees_bound_is_safe_against_multipliers_of_the_wrong_sign():
    """HiGHS stops at y = 0, since the reduced cost is within its tolerance."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1e9))
    m.row = pyo.Constraint(expr=m.x + m.y >= 1)
    m.more = pyo.Constraint(expr=m.y - 2 * m.x >= 0)
    m.loss = pyo.Objective(expr=m.x - 5e-8 * m.y)

    program = replace(compile_model(m).program(), upper=np.array([1, np.inf]))
    session = Context(Options(), installed()).session(program)
    session.set_cost(np.array([1.0, 1.0]))
    session.solve()
    session.set_cost(program.cost)
    assert session.solve().bound <= -50


def test_a_big_m_on_bounds_of_a_million():
    """The losses are 2999996, 1999998 and 3 with the probabilities 0.1, 0.1 and 0.8."""
    columns = {"c": [-1, -1, 2], "n": [2, -2, -5], "a": [3, 2, -3], "b": [-4, -2, 3]}
    m = pyo.ConcreteModel()
    m.d = bl.Random(list("cnab"), data=bl.Scenarios(columns, [0.1, 0.1, 0.8]))
    m.x, m.later = pyo.Var(within=pyo.Binary), bl.Recourse()
    m.later.unused = pyo.Var(bounds=(0, 1))
    f = m.later.f = bl.Follower()
    f.y = pyo.Var(bounds=(0, 1e6))
    f.cost = pyo.Objective(expr=m.d["c"] * f.y)
    m.later.coupling = pyo.Constraint(expr=f.y >= m.d["n"])
    m.loss = bl.Quantile(m.d["a"] * f.y + m.d["b"], alpha=0.9)
    result = bl.solve(m, semantics="pessimistic")
    assert_proven(result, 1999998)
    assert "kkt-bigm" not in result.method


def test_scips_wrong_optimum_with_indicators():
    """At x = 31e6 / 12 the follower replies y = 1e6 / 3, and the loss is 9e6."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5e6))
    f = m.f = bl.Follower()
    f.y, f.z = pyo.Var(bounds=(0, 6e6)), pyo.Var(bounds=(0, 4e6))
    f.balance = pyo.Constraint(expr=-4 * m.x + f.y + f.z == -10e6)
    f.band = pyo.Constraint(expr=(11e6, 4 * m.x + 2 * f.y + f.z, 16e6))
    f.mix = pyo.Constraint(expr=-f.y + 2 * f.z <= 0)
    f.gain = pyo.Objective(expr=-1e6 * f.y - 0.001 * f.z, sense=pyo.maximize)
    m.loss = pyo.Objective(expr=4 * m.x - 4 * f.y + 5000 * f.z)
    result = bl.solve(m, method="kkt-indicator", solver="scip")
    assert_not_wrong(result, 9e6)
    assert result.objective == pytest.approx(9e6)


def test_a_quadratic_follower_on_which_highs_fails():
    """Dempe's example of 1992, whose optimum a grid search puts at 0."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    f = m.f = bl.Follower()
    f.y1, f.y2 = pyo.Var(bounds=(None, 0)), pyo.Var()
    f.cost = pyo.Objective(expr=f.y2**2 / 2 + (f.y1 - 1) ** 2 / 2)
    f.row = pyo.Constraint(expr=m.x[1] * f.y2 + m.x[2] + f.y1 <= 0)
    m.disc = pyo.Constraint(expr=m.x[1] ** 2 + (m.x[2] + 1) ** 2 <= 1)
    m.loss = pyo.Objective(expr=f.y2)
    assert bl.solve(m, time_limit=10).objective == pytest.approx(0, abs=1e-2)


def test_a_linear_follower_on_which_highs_fails():
    """Its costs span ten orders of magnitude."""
    rows = [
        [-2.54, 7.93, 4.02, 3.59, 2.85, 4.43, 6.17, 0.5, 0.56, 4.42, 0.5, 0.5, 18.13],
        [5.38, 7.98, 1.52, -2.03, 0, -1.67, -3.61, 0, 1.57, 0, -1.91, 0.68, 27.08],
        [2.25, 0, 8.1, -0.6, 0, -2.06, 5.62, 0, -0.83, -1.01, 0, 0, 30.3],
        [0, 0, 3.08, 5.75, -0.17, 8.49, 3.07, 4.83, 0, -2.02, -2.11, 2.01, 54.97],
        [3.76, 7.11, -0.46, -1.66, 0, 0, -1.03, -1.16, 8.41, 5.42, -3.55, 0, 58.63],
        [5.23, 6.16, -0.56, 0, -2.95, 0, -2.12, -1.67, 0, 0, 1.99, 0, 35.51],
    ]
    cost = [0, 0, -0.00147, 1.33, -7.71, -2.26, 0.7, 0.29, 0.00021, 2.77, -8.66, -7730000]
    loss = [-0.2, 73e4, 701e4, 3120, 8.16, -5.22, -481e4, -78e4, -0.00632, -828e4, -0.00267, 4.52]
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(2), bounds=(0, 5)), bl.Follower()
    m.f.y = pyo.Var(range(10), bounds=(0, 5))

    def dot(weights):
        return sum(a * z for a, z in zip(weights, [*m.x.values(), *m.f.y.values()], strict=False))

    m.f.rows = pyo.Constraint(range(6), rule=lambda _, i: dot(rows[i]) <= rows[i][-1])
    m.f.cost, m.loss = pyo.Objective(expr=dot(cost)), pyo.Objective(expr=dot(loss))
    for method in ("auto", "kkt-branch"):
        result = bl.evaluate(m, {"x[0]": 1.98, "x[1]": 0}, method=method)
        assert result.objective == pytest.approx(58.38432404063205)


CHATTY = [3462, 3477, 3743, 3818, 4010]
ONCE_WRONG = [1098, 3174, 3637, 3777, 5186, 5345, 6093, 102173, 201314, 307068, 508527]
ONCE_CRASHED = [30383, 500545, 505499]


@pytest.mark.parametrize("seed", [*range(60), *CHATTY, *ONCE_WRONG, *ONCE_CRASHED])
@pytest.mark.slow
def test_a_slice_of_the_campaign(seed):
    runs = [run for _, run in campaign.runs_of([seed], SOLVERS[:2])]
    assert [run for run in runs if run.outcome in campaign.FAULTS] == []
    assert any(run.outcome not in ("declined", *campaign.FAULTS) for run in runs) or seed % 25 == 1
