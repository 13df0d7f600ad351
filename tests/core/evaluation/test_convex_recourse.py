"""Curved second stages that are solved without a solver, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
import nonlinear_scenarios as cases
from bilevel_core._evaluation.convex.recourse import convex_recourse
from bilevel_core.plugin import compile_model


def derived(model, x):
    problem = compile_model(model)
    values = np.where(problem.columns.names == "x", x, np.nan)
    return convex_recourse(problem, values, problem.scenarios.values)


@pytest.mark.parametrize(
    ("make", "low", "high", "x"),
    [
        (cases.retailer, 100, 260, 165),
        (cases.fund, 0.02, 0.1, 5e4),
        (cases.plant, 400, 1200, 775),
        (cases.buyer, 40, 110, 19),
        (cases.shipper, 150, 400, 62),
        (cases.borrower, 5, 30, 25),
    ],
)
def test_losses(make, low, high, x):
    case = make(np.random.default_rng(1).uniform(low, high, 200))
    with np.errstate(invalid="ignore"):
        expected = case.losses(np.array([[x]], float))[0]
    assert derived(case.judged("expectation"), x)[1] == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_shares_of_a_budget():
    m, weight = cases.blank([0.5, 1, 3], 1, 1000)
    f = m.later.f = bl.Follower()
    f.y = pyo.Var([0, 1], bounds=(0, None))
    f.budget = pyo.Constraint(expr=f.y[0] + m.xi * f.y[1] == m.x)
    f.gain = pyo.Objective(expr=m.xi * pyo.log(f.y[0]) + pyo.log(f.y[1]), sense=pyo.maximize)
    m.aim = bl.Expectation(m.xi * m.x * f.y[0])
    assert derived(m, 600)[1] == pytest.approx(weight * 600 * 600 * weight / (1 + weight))


def test_ties_are_left_to_a_solver():
    # At this price the first buyer is indifferent between no lot and one.
    losses = derived(cases.buyer([20.0, 30]).judged("expectation"), 20)[1]
    assert losses == pytest.approx([np.nan, -16], nan_ok=True)

    m, _ = cases.blank([1.0, 2], 0, 5)
    f = m.later.f = bl.Follower()
    f.y = pyo.Var([0, 1], bounds=(0, 9))
    f.cost = pyo.Objective(expr=pyo.exp(f.y[0] + m.xi * f.y[1]) - m.x * (f.y[0] + f.y[1]))
    m.aim = bl.Expectation(f.y[0])
    assert derived(m, 4)[1] == pytest.approx([np.nan, np.log(4)], nan_ok=True)


def test_convexity_must_hold_for_all_the_data():
    assert derived(cases.retailer([-50.0, 100]).judged("expectation"), 80) is None
    assert derived(cases.well([0.5, 1]).judged("expectation"), 1) is None
