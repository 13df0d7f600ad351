"""A monotone loss that jumps at its quantile. The true values are worked out by hand."""

import pyomo.environ as pyo
import pytest
from scipy import stats

import bilevel_core as bl


def with_follower(law, sign=1):
    m = pyo.ConcreteModel()
    m.X, m.u, m.later = bl.Random(data=law), pyo.Var(within=pyo.Binary), bl.Recourse()
    m.later.rival = bl.Follower()
    return m, m.later.rival, m.X if sign > 0 else 100 - m.X


def crates(law, alpha=0.5, slope=0.0, sign=1):
    """The follower orders ⌈X / 10⌉ crates, and the leader gains 1 from each."""
    m, rival, need = with_follower(law, sign)
    rival.y = pyo.Var(within=pyo.Integers, bounds=(0, 20))
    rival.enough = pyo.Constraint(expr=10 * rival.y >= need)
    rival.cost = pyo.Objective(expr=rival.y)
    declared = {"nonincreasing_in" if sign > 0 else "nondecreasing_in": m.X}
    m.loss = bl.Quantile(m.u - rival.y - slope * need, alpha=alpha, **declared)
    return m


def indifferent_at_fifty(must_buy=False):
    m, rival, worth = with_follower(stats.uniform(0, 100))
    rival.y = pyo.Var(bounds=(0, 1))
    rival.cost = pyo.Objective(expr=(50 - worth) * rival.y)
    if must_buy:
        m.later.sold = pyo.Constraint(expr=rival.y >= 1)
    m.loss = bl.Quantile(m.u - rival.y, alpha=0.5, nonincreasing_in=m.X)
    return m


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("slope", [0, 1, 5000])
def test_an_integer_followers_jump_is_not_called_optimal(slope, sign):
    result = bl.solve(crates(stats.uniform(0, 100), slope=slope, sign=sign))
    assert (result.status, "jump" in result.reason) == ("feasible", True)
    assert result.bound == pytest.approx(-6 - 50 * slope, rel=1e-4)
    assert result.objective == pytest.approx(-5 - 50 * slope)


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize(
    ("law", "alpha", "need", "ordered"),
    [(stats.uniform(0, 100), 0.49, 51, 6), (stats.randint(1, 101), 0.505, 50, 5)],
    ids=["beside the jump", "at an atom"],
)
def test_elsewhere_the_proof_stands(law, alpha, need, ordered, slope):
    result = bl.solve(crates(law, alpha, slope))
    assert (result.status, result.basis) == ("optimal", "exact")
    assert result.objective == pytest.approx(-ordered - slope * need)


def test_a_tie_is_a_jump_for_a_pessimist_only():
    hopeful = bl.solve(indifferent_at_fifty())
    assert (hopeful.status, hopeful.objective) == ("optimal", -1)
    wary = bl.solve(indifferent_at_fifty(), semantics="pessimistic")
    assert (wary.status, wary.objective, wary.bound) == ("feasible", 0, pytest.approx(-1))


def test_what_fails_only_at_the_tie_is_not_called_infeasible():
    result = bl.solve(indifferent_at_fifty(must_buy=True), semantics="pessimistic")
    assert (result.status, result.bound) == ("unknown", pytest.approx(-1))
