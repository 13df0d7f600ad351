"""Nonlinear expressions, compiled and held against Pyomo's own evaluation."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core.plugin import compile_model
from expressions import Expressions, value_of


@pytest.mark.parametrize("seed", range(8))
def test_a_random_expression_keeps_its_value(seed):
    compared, random = 0, np.random.default_rng(seed)
    for _ in range(40):
        m = pyo.ConcreteModel()
        m.x, m.rival = pyo.Var(range(2), bounds=(-2, 2)), bl.Follower()
        m.rival.y = pyo.Var(bounds=(-2, 2))
        variables = [*m.x.values(), m.rival.y]
        made = Expressions(m, variables, random)
        # Inside a function, an abs is one too. Elsewhere its column gets its value from a solver.
        loss, cost, body = (pyo.sin(made.new(4) + variables[k]) for k in range(3))
        m.loss = pyo.Objective(expr=loss, sense=pyo.maximize)
        m.rival.cost, m.rival.row = pyo.Objective(expr=cost), pyo.Constraint(expr=body <= 7)
        problem = compile_model(m)
        for _ in range(4):
            point = np.zeros(len(problem.columns))
            for variable in variables:
                variable.value = random.uniform(-2, 2)
                point[problem.columns.names == variable.name] = variable.value
            point, rows = problem.filled(point), problem.rows
            found = (
                -problem.objective.at(point)[0],
                problem.followers.objective.at(point)[0],
                rows.terms.at(point)[0] + 7 - rows.upper[0],
            )
            for expression, value in zip((loss, cost, body), found, strict=True):
                if abs(value_of(expression.args[0])) < 1e4:
                    compared += 1
                    assert value == pytest.approx(pyo.value(expression), abs=1e-7), str(expression)
    assert compared > 200


@pytest.mark.parametrize(
    ("name", "function"),
    [
        *((name, getattr(pyo, name)) for name in ("tan", "floor", "ceil", "atan", "tanh", "asin")),
        ("tan", lambda x: pyo.tan(math.prod([x] * 80))),
        ("Expr_if", lambda x: pyo.Expr_if(x >= 1, x, 0)),
        ("base must be positive", lambda x: (-2) ** x),
    ],
)
def test_an_unsupported_function_is_named_with_its_component(name, function):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.inner = pyo.Expression(expr=function(m.x))
    m.limit = pyo.Constraint(["north"], rule=lambda m, _: pyo.exp(1 + m.inner) <= 3)
    m.loss = pyo.Objective(expr=m.x)
    with pytest.raises(bl.InputError, match=rf"'limit\[north\]' holds .*{name}"):
        bl.solve(m)


def sealed():
    m = pyo.ConcreteModel()
    m.rate, m.x = pyo.Param(initialize=1.0, mutable=True), pyo.Var(bounds=(0, 2))
    m.inner, m.rival = pyo.Expression(expr=m.rate * m.x), bl.Follower()
    m.rival.y = pyo.Var(bounds=(0, 9))
    m.rival.cover = pyo.Constraint(expr=m.rival.y >= pyo.exp(m.inner))
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.rival.reply = bl.Reply()
    m.rival.reply.least = pyo.Constraint(expr=m.rival.y == pyo.exp(m.x))
    m.loss = pyo.Objective(expr=m.rival.y - math.e * m.x)
    return bl.seal(m)


@pytest.mark.parametrize(
    ("edit", "counts"),
    [
        (lambda m: m.rate.set_value(0.5), True),
        (lambda m: m.inner.set_value(m.x / 2), True),
        (lambda m: m.add_component("more", pyo.Constraint(expr=m.x**3 <= 4)), True),
        (lambda m: m.add_component("more", pyo.Constraint(expr=m.x**2 <= 3)), False),
    ],
    ids=["parameter", "expression", "cubic row", "quadratic row"],
)
def test_an_edit_of_a_function_breaks_the_seal(edit, counts):
    m = sealed()
    edit(m)
    assert (compile_model(m).replies is None) == counts
