"""Derivatives, ranges and the rules of convexity, against Pyomo's values at random points."""

import numpy as np
import pyomo.environ as pyo
import pytest

from bilevel_core.plugin import compile_model, symbolic

exp, log, sqrt = pyo.exp, pyo.log, pyo.sqrt
CONVEX = [
    lambda a, b, c: a**2 - a * b + b**2 + c**4,
    lambda a, b, c: sqrt((a - b) ** 2 + (c - 1) ** 2),
    lambda a, b, c: log(exp(a + c) + 2 * exp(b)),
    lambda a, b, c: -(a**0.3) * b**0.6,
    lambda a, b, c: a * log(a) - log(1 + b) + exp(abs(c)),
    lambda a, b, c: a**2 / b + 1 / (a + b),
    lambda a, b, c: exp((a - c) ** 2) + a**3,
]
NOT_CONVEX = [
    lambda a, b, c: a * b,
    lambda a, b, c: 1e6 * a**2 + 2e3 * a * b + 0.5 * b**2,
    lambda a, b, c: c**3,
    lambda a, b, c: -(a**0.7) * b**0.6,
    lambda a, b, c: sqrt(a + b**2),
    lambda a, b, c: log(1 + c**2),
    lambda a, b, c: (c**2 - 1) ** 2,
    lambda a, b, c: a**2 + pyo.sin(3 * a) * pyo.cos(b),
    lambda a, b, c: exp(-abs(c)) + c**2,
]
LOW, HIGH = np.array([0.2, 0.2, -2]), np.array([3, 3, 2])


def compiled(function):
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(3), bounds=lambda _, j: (LOW[j], HIGH[j]))
    m.all = pyo.Constraint(expr=sum(m.v.values()) <= 100)
    m.aim = pyo.Objective(expr=function(*m.v.values()))
    problem = compile_model(m)
    places = [problem.columns.names.tolist().index(f"v[{j}]") for j in range(3)]
    return symbolic.Levels(problem).leader.objective, places


@pytest.mark.parametrize("function", CONVEX + NOT_CONVEX)
def test_values_slopes_and_ranges(function):
    expression, places = compiled(function)
    slopes = [expression.derivative(j) for j in places]
    for point in np.random.default_rng(0).uniform(LOW, HIGH, (10, 3)):
        at = dict(zip(places, point, strict=True))
        value, *found = (v for v, _ in expression.algebra.at([expression, *slopes], at))
        assert value == pytest.approx(function(*point))
        assert expression.range[0] <= value <= expression.range[1]
        steps = [function(*point + step) - function(*point - step) for step in 1e-5 * np.eye(3)]
        assert found == pytest.approx(np.array(steps) / 2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("function", CONVEX + NOT_CONVEX)
def test_convexity(function):
    expression, places = compiled(function)
    assert symbolic.is_convex_in(expression, frozenset(places)) == (function in CONVEX)
