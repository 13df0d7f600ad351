"""Intervals for means and CVaRs keep their coverage, or stay open and say so."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import bilevel_core as bl
from bilevel_core._form.criterion import Criterion
from bilevel_core._statistics.intervals import criterion_interval

LAWS = {"normal": stats.norm(10, 2), "exponential": stats.expon(), "lognormal": stats.lognorm(0.8)}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    ("alpha", "count", "closed"),
    [(0, 10, False), (0, 100, True), (0.9, 100, True), (0.99, 200, False), (0.99, 1500, True)],
)
def test_coverage(law, alpha, count, closed):
    law, criterion = LAWS[law], Criterion("cvar", alpha) if alpha else Criterion()
    true = law.expect(lb=law.ppf(alpha), conditional=True)
    samples = law.rvs((600, count), random_state=1)
    _, low, high = np.array([criterion_interval(criterion, one, 0.95) for one in samples]).T
    assert ((low <= true) & (true <= high)).mean() >= 0.93
    assert np.isfinite(high).all() == closed


@pytest.mark.parametrize("rate", [0.001, 0.003, 0.01])
def test_the_mean_of_a_rare_loss(rate):
    samples = np.random.default_rng(2).random((600, 1000)) < rate
    _, low, high = np.array([criterion_interval(Criterion(), 1.0 * one, 0.95) for one in samples]).T
    assert ((low <= rate) & (rate <= high)).mean() >= 0.93


def test_a_result_says_how_many_draws_it_needs():
    m = pyo.ConcreteModel()
    m.d, m.x = bl.Random(data=stats.norm(10, 2)), pyo.Var(bounds=(1, 1))
    m.loss = bl.CVaR(m.d * m.x, alpha=0.99)
    result = bl.evaluate(m, {"x": 1}, samples=5, validation_samples=200)
    assert result.validation["low"] < 15.3304
    assert result.validation["high"] is None
    assert "validation_samples to 1,000" in result.notes[0]


def test_a_penalty_that_starts_beyond_the_last_draw():
    m = pyo.ConcreteModel()
    m.d, m.x, m.later = bl.Random(data=stats.norm()), pyo.Var(bounds=(3, 3)), bl.Recourse()
    m.later.short = pyo.Var(bounds=(0, None))
    m.later.met = pyo.Constraint(expr=m.later.short >= m.d - m.x)
    m.loss = bl.Expectation(m.d + 1000 * m.later.short)
    true, held = 1000 * (stats.norm.pdf(3) - 3 * stats.norm.sf(3)), 0
    for seed in range(20):
        options = {"samples": 2, "validation_samples": 200, "second_opinion": "off"}
        validation = bl.evaluate(m, {"x": 3}, seed=seed, **options).validation
        held += validation["low"] <= true <= validation["high"] < 10
    assert held >= 18
