"""The pessimistic semantics against enumeration."""

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from oracles.pessimistic import TOP, Follower, optimum
from support import LINEAR, expected_rows

TIES = [row for row in expected_rows(LINEAR) if row["problem"].startswith("ties")]
INTEGER = {"continuous": [False, False], "integer": [True, True], "mixed": [True, False]}


def assert_answer(result, best):
    if best == np.inf:
        assert result.status == "infeasible", result.reason
    else:
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-5))


@pytest.mark.parametrize("row", TIES, ids=lambda row: f"{row['problem']}-{row['semantics']}")
def test_published_ties(row):
    best = float(row["objective"].replace("infeasible", "inf"))
    linear = ["kkt-bigm", "kkt-pao", "kkt-sos1", "kkt-branch"]
    for method in linear if "lp" in row["problem"] else ["value-function", "branch-and-cut"]:
        assert_answer(
            bl.solve(LINEAR / row["problem"], semantics=row["semantics"], method=method), best
        )


def random_problem(seed, kind, count):
    """Costs of mostly 0 and ±1 leave the followers many ties."""
    draw = np.random.default_rng(seed).integers
    followers = [
        Follower(
            draw(-1, 2, 2),
            draw(-2, 3, (2, 2)),
            draw(-2, 3, (2, 2)),
            draw(-1, 7, 2),
            np.array(INTEGER[kind]),
        )
        for _ in range(count)
    ]
    width = 2 + 2 * count
    return followers, draw(-5, 6, width), draw(-2, 3, (2, width)), draw(-2, 8, 2)


def as_model(followers, loss, coupling, limits, shifts=None, probabilities=None, alpha=None):
    def dot(coefficients, variables):
        return pyo.quicksum(int(c) * v for c, v in zip(coefficients, variables, strict=True))

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), within=pyo.Integers, bounds=(0, TOP))
    m.stage = pyo.Block() if shifts is None else bl.Recourse()
    shift = 0
    if shifts is not None:
        shift = m.shift = bl.Random(data=bl.Scenarios({"s": shifts}, probabilities)["s"])
    m.stage.rival = bl.Follower(range(len(followers)))
    x, everything = list(m.x.values()), list(m.x.values())
    for block, follower in zip(m.stage.rival.values(), followers, strict=True):
        block.y = pyo.Var(range(2), bounds=(0, TOP))
        y = list(block.y.values())
        for variable in np.array(y, dtype=object)[follower.integer]:
            variable.domain = pyo.Integers
        block.rows = pyo.ConstraintList()
        for on_x, on_y, limit in zip(follower.on_x, follower.on_y, follower.limit, strict=True):
            block.rows.add(dot(on_x, x) + dot(on_y, y) <= int(limit) + shift)
        block.cost = pyo.Objective(expr=dot(follower.cost, y))
        everything += y
    m.stage.coupling = pyo.ConstraintList()
    for row, limit in zip(coupling, limits, strict=True):
        m.stage.coupling.add(dot(row, everything) <= int(limit))
    total = dot(loss, everything)
    m.loss = pyo.Objective(expr=total) if shifts is None else bl.Quantile(total, alpha=alpha)
    return m


@pytest.mark.parametrize("kind", INTEGER)
def test_random_problems(kind):
    answers = []
    for seed in range(24):
        problem = random_problem(seed, kind, 1 + seed % 2)
        answers.append(optimum(*problem))
        assert_answer(bl.solve(as_model(*problem), semantics="pessimistic"), answers[-1])
    assert 0 < np.isinf(answers).sum() < len(answers)


@pytest.mark.parametrize("criterion", ["expectation", "cvar"])
@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("kind", ["continuous", "integer"])
def test_under_the_other_criteria(kind, semantics, criterion):
    problem, law = random_problem(101, kind, 1), ((-1, 0, 2), (0.2, 0.5, 0.3), 0.7)
    options = {"semantics": semantics, "criterion": criterion}
    best = optimum(*problem, *law, **options)
    assert np.isfinite(best)
    assert_answer(bl.solve(as_model(*problem, *law), **options), best)


@pytest.mark.parametrize("kind", INTEGER)
@pytest.mark.parametrize("seed", range(100, 106))
def test_under_a_quantile(seed, kind):
    problem, law = random_problem(seed, kind, 1), ((-3, 0, 2), (0.2, 0.5, 0.3), 0.7)
    assert_answer(
        bl.solve(as_model(*problem, *law), semantics="pessimistic"), optimum(*problem, *law)
    )


def shop(domain):
    """The customer buys below a price of 5, and at 5 may or may not."""
    m = pyo.ConcreteModel()
    m.price = pyo.Var(within=domain, bounds=(0, 10))
    m.customer = bl.Follower()
    m.customer.buys = pyo.Var(bounds=(0, 1))
    m.customer.surplus = pyo.Objective(expr=(5 - m.price) * m.customer.buys, sense=pyo.maximize)
    m.revenue = pyo.Objective(expr=m.price * m.customer.buys, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_a_supremum_that_is_not_attained_is_approached_and_named(solver):
    result = bl.solve(shop(pyo.Reals), semantics="pessimistic", solver=solver)
    assert (result.status, result.verified) == ("feasible", True)
    assert 4.999 < result.objective < 5 <= result.bound + 1e-9 < 5.001
    assert "not be attained" in result.reason


def test_on_whole_prices_it_is_attained():
    assert_answer(bl.solve(shop(pyo.Integers), semantics="pessimistic"), 4)
    assert_answer(bl.solve(shop(pyo.Integers)), 5)


def test_what_has_no_pessimistic_method_is_declined():
    m = shop(pyo.Integers)
    m.customer.wallet = pyo.Constraint(expr=m.customer.buys <= 0.5)
    m.rent = bl.Dual(m.customer.wallet)
    with pytest.raises(bl.NotApplicable, match="shadow price"):
        bl.solve(m, semantics="pessimistic")


@pytest.mark.parametrize("method", ["strong-duality", "kkt-bigm"])
@pytest.mark.parametrize(("seed", "best"), [(557, -9), (735, -6), (1227, -17), (13687, 2)])
def test_models_whose_derived_bounds_can_mislead_a_presolve(seed, best, method):
    problem, law = random_problem(seed, "continuous", 1), ((-3, 0, 2), (0.2, 0.5, 0.3), 1)
    assert optimum(*problem, *law) == best
    model = as_model(*problem, *law)
    assert_answer(bl.solve(model, semantics="pessimistic", method=method, solver="highs"), best)


@pytest.mark.parametrize(("seed", "best"), [(300524, -2), (500967, 2), (501921, -10)])
def test_models_on_which_scips_presolve_loses_the_optimum(seed, best):
    problem = random_problem(seed, "continuous", 1)
    assert optimum(*problem) == best
    result = bl.solve(as_model(*problem), semantics="pessimistic", method="kkt-sos1", solver="scip")
    assert_answer(result, best)
