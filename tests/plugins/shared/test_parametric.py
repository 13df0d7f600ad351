"""The second stage without a solver, against listed vertices and against SciPy."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import bilevel_core as bl
from bilevel_core._form.criterion import Criterion
from bilevel_core.plugin import compile_model
from bilevel_plugins.shared.parametric.evaluation import derived_recourse
from bilevel_plugins.shared.parametric.forms import Span
from bilevel_plugins.shared.parametric.frames import frame_of
from bilevel_plugins.shared.parametric.tables import Tabulator
from oracles import scenarios as oracle
from scenario_cases import roads, start

PLAIN = [extra for extra in oracle.EXTRAS if "chance" not in extra and extra != "early"]


def compiled(model, semantics="optimistic"):
    return replace(compile_model(model), semantics=semantics, criterion=Criterion())


def losses_at(problem, x):
    values = np.full(len(problem.columns), np.nan)
    values[~problem.columns.recourse] = x
    return derived_recourse(problem, values, problem.scenarios.values)[1]


def assert_planes_lie_below(problem, true_losses, top, numbers, steps=12):
    """On a box and on a part of it, at points that often lie on ties."""
    count = (~problem.columns.recourse).sum()
    ends = np.sort(numbers.integers(0, steps + 1, (4, count)), axis=0) * top / steps
    frame = frame_of(problem, ends[0], ends[3] + 1e-3, problem.scenarios.values, 1e-11)
    bound = Tabulator(problem, frame).table(frame).bound
    inner = Span.between(ends[1], ends[2])
    views = [(bound, frame.span, ends), (bound.narrowed(inner), inner, ends[1:3])]
    for (summand, span, values), averaged in itertools.product(views, (False, True)):
        planes = summand.planes(span._replace(averaged=averaged))
        for _ in range(4):
            x = values[numbers.integers(0, len(values), count), np.arange(count)]
            below = planes.middle + (x - span.centre) @ planes.slopes
            for scenario, gates, rises in planes.steps:
                shut = gates.level + (x - span.centre) @ gates.slopes < 0
                np.add.at(below, scenario[shut], rises[shut])
            true = true_losses(x)
            assert (below <= true + 1e-7 * (1 + np.abs(true))).all()


@pytest.mark.parametrize("extra", PLAIN)
@pytest.mark.parametrize("kind", oracle.KINDS)
@pytest.mark.slow
def test_losses_and_planes_agree_with_listed_vertices(kind, extra):
    resolved = []
    for seed in range(6):
        case, numbers = oracle.random_case(seed, kind, extra, False), np.random.default_rng(seed)
        problem = compiled(oracle.model_of(case), case.semantics)

        def true_losses(x, case=case):
            return np.array([oracle.scenario_loss(case, x, xi) for xi in case.data])

        x = numbers.integers(0, 7, 2) / 2
        losses = losses_at(problem, x)
        resolved += list(known := ~np.isnan(losses))
        assert losses[known] == pytest.approx(true_losses(x)[known])
        assert_planes_lie_below(problem, true_losses, oracle.TOP, numbers)
    assert np.mean(resolved) >= 0.7


@pytest.mark.parametrize("whole", [False, True])
def test_routes_with_many_ties_and_degenerate_bases(whole):
    model, gains, candidates = roads(40, whole)
    problem, numbers = compiled(model), np.random.default_rng(0)
    for x in numbers.permutation(candidates)[:8]:
        assert losses_at(problem, x) == pytest.approx(-gains(x))
    for _ in range(4):
        assert_planes_lie_below(problem, lambda x: -gains(x), 1 if whole else 6, numbers)


def larger_follower(seed, semantics):
    """Eight columns, two equations of which one repeats the other, and four rows of any scale."""
    numbers = np.random.default_rng(seed)
    matrix, pushed = numbers.integers(-3, 4, (5, 8)), numbers.integers(-1, 2, (5, 2))
    limits = matrix @ numbers.integers(0, 5, 8) + np.append(0, numbers.integers(0, 6, 4))
    cost, priced = numbers.integers(-3, 4, 8), numbers.integers(-1, 2, (8, 2)) * (seed % 2)
    loss, data = numbers.integers(-5, 6, 8), numbers.integers(-2, 3, (12, 2)) * 1.0
    scales, money = 10.0 ** numbers.integers(-3, 5, 5), 10.0 ** numbers.integers(-3, 7)
    m, drawn, f = start(data)
    m.x, f.y, f.rows = (
        pyo.Var([0, 1], bounds=(0, 3)),
        pyo.Var(range(8), bounds=(0, 4)),
        pyo.ConstraintList(),
    )

    def dot(weights, variables):
        return sum(float(w) * variables[j] for j, w in enumerate(weights))

    for i in (0, 0, 1, 2, 3, 4):
        side = float(scales[i]) * (
            dot(matrix[i], f.y) - dot(pushed[i], m.x) - int(limits[i]) - drawn[0]
        )
        f.rows.add(side <= 0 if i else side == 0)
    own = sum(
        (int(cost[j]) + dot(priced[j], m.x) + drawn[1] * int(j < 2)) * f.y[j] for j in range(8)
    )
    f.cost = pyo.Objective(expr=money * own)
    m.loss = bl.Expectation(dot(loss, f.y) + 0 * m.x[0])

    def true_loss(x, xi):
        most, own = limits + pushed @ x + xi[0], cost + priced @ x + xi[1] * (np.arange(8) < 2)
        equal = {"A_eq": matrix[:1], "b_eq": most[:1], "bounds": (0, 4)}
        reply, sign = (
            linprog(own, matrix[1:], most[1:], **equal),
            1 - 2 * (semantics == "pessimistic"),
        )
        if reply.status:
            return np.inf
        rows = np.vstack([matrix[1:], own]), np.append(most[1:], reply.fun + 1e-12)
        return sign * linprog(sign * loss, *rows, **equal).fun

    return compiled(m, semantics), lambda x: np.array([true_loss(x, xi) for xi in data])


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("seed", range(3))
def test_a_larger_follower_agrees_with_scipy(seed, semantics):
    (problem, true_losses), numbers = larger_follower(seed, semantics), np.random.default_rng(seed)
    x = numbers.integers(0, 7, 2) / 2
    assert losses_at(problem, x) == pytest.approx(true_losses(x), abs=1e-6)
    assert_planes_lie_below(problem, true_losses, 3, numbers)
