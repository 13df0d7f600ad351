"""What the random problems do not reach: tolerances, missing bounds, followers and size."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import linprog

import bilevel_core as bl
from oracles import scenarios
from scenario_cases import tolls, value
from support import HUB

both_forms = pytest.mark.parametrize("method", ["scenario-milp", "scenario-milp-textbook"])


def with_table(probabilities=None, **columns) -> pyo.ConcreteModel:
    m, table = pyo.ConcreteModel(), bl.Scenarios(columns, probabilities)
    for name in columns:
        m.add_component(name, bl.Random(data=table[name]))
    return m


@both_forms
@pytest.mark.parametrize("solver", ["highs", "scip"])
@pytest.mark.parametrize(("short", "expected"), [(0, 3), (1e-8, 6), (1e-7, 6), (3e-6, 6)])
def test_only_probabilities_that_sum_to_the_level_reach_it(method, solver, short, expected):
    weights = [0.3 + 1 / 70, 0.3 - 1 / 70, 0.2 - short, 0.1, 0.1 + short]
    m = with_table(weights, a=[1, 2, 1, 5, 1], b=[1, 1, 1, 1, 9])
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.met = bl.Chance(level=0.8)
    m.met.a, m.met.b = pyo.Constraint(expr=m.x >= m.a), pyo.Constraint(expr=m.y >= m.b)
    m.cost = pyo.Objective(expr=m.x + m.y)
    result = bl.solve(m, method=method, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected))


@pytest.mark.parametrize(("joint", "expected"), [(True, 7), (False, 6)])
def test_individual_chance_constraints_give_up_different_scenarios(joint, expected):
    m = with_table(a=[1, 2, 3, 4], b=[4, 3, 2, 1])
    m.x, m.y = pyo.Var(), pyo.Var()
    m.met = bl.Chance(level=0.75, joint=joint)
    m.met.a, m.met.b = pyo.Constraint(expr=m.x >= m.a), pyo.Constraint(expr=m.y >= m.b)
    m.cost = pyo.Objective(expr=m.x + m.y)
    assert bl.solve(m, solver="highs").objective == pytest.approx(expected)


@both_forms
def test_bounds_that_only_a_linear_program_finds(method):
    m = with_table(a=[1, -1, 2, 0.5], b=[1, 1, -3, 0.5])
    m.x, m.y = pyo.Var(), pyo.Var()
    signs = list(itertools.product([-1, 1], repeat=2))
    m.diamond = pyo.Constraint(signs, rule=lambda _, s, t: s * m.x + t * m.y <= 1)
    m.gain = bl.Quantile(m.a * m.x + m.b * m.y, alpha=0.75, sense=pyo.maximize)
    result = bl.solve(m, method=method, solver="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.5))


@both_forms
def test_bounds_that_only_the_chance_constraint_gives(method):
    m = with_table(a=[1, 2, 4, 0])
    m.x = pyo.Var(within=pyo.NonNegativeReals)
    m.fits = bl.Chance(level=0.75)
    m.fits.row = pyo.Constraint(expr=m.a * m.x <= 8)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert bl.solve(m, method=method, solver="highs").objective == pytest.approx(4)


def test_an_unbounded_variable_is_named_or_left_to_indicators():
    m = with_table(a=[1, -1, -2], b=[0, 2, 9])
    m.x = pyo.Var()
    m.later = bl.Recourse()
    m.later.miss = pyo.Var(within=pyo.NonNegativeReals)
    m.later.row = pyo.Constraint(expr=m.later.miss >= m.a * m.x + m.b)
    m.later.other = pyo.Constraint(expr=m.later.miss >= 3 - m.a * m.x - m.b)
    m.loss = bl.Quantile(m.later.miss, alpha=0.6)
    with pytest.raises(bl.NotApplicable, match="give 'x' finite bounds"):
        bl.solve(m, method="scenario-milp", solver="highs")
    result = bl.solve(m)
    # The first two scenarios miss 1.5 + |x - 1.5| and 1.5 + |x - 0.5|.
    assert (result.status, result.solver) == ("optimal", "scip")
    assert result.objective == pytest.approx(2)


@both_forms
def test_an_unbounded_quantile(method):
    m = with_table(a=[1, 2, -1])
    m.x = pyo.Var(within=pyo.NonNegativeReals)
    m.gain = bl.Quantile(m.a * m.x, alpha=0.6, sense=pyo.maximize)
    assert bl.solve(m, method=method).status == "unbounded"


@both_forms
@pytest.mark.parametrize("criterion", ["quantile", "expectation", "cvar"])
def test_a_follower_in_each_scenario(method, criterion):
    """It buys the least that covers its need, and has no reply if that is more than 4."""
    need, price = np.array([3, 5, 6, 8.0]), np.array([1, 4, 0.5, 2])
    m = with_table(need=need, price=price)
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 6))
    m.later = bl.Recourse()
    buyer = m.later.buyer = bl.Follower()
    buyer.y = pyo.Var(bounds=(0, 4))
    buyer.covers = pyo.Constraint(expr=buyer.y + m.x >= m.need)
    buyer.cost = pyo.Objective(expr=m.price * buyer.y)
    m.loss = bl.Quantile(0.3 * m.x - m.price * buyer.y, alpha=0.5)

    def value(x):
        y = np.maximum(need - x, 0)
        losses = np.sort(np.where(y > 4, np.inf, 0.3 * x - price * y))
        return {"quantile": losses[1], "expectation": losses.mean(), "cvar": losses[2:].mean()}

    result = bl.solve(m, method=f"{method}+kkt-bigm", criterion=criterion)
    assert result.objective == pytest.approx(min(value(x)[criterion] for x in range(7)))
    assert result.status == "optimal"


def test_a_shadow_price_in_a_scenario_that_is_given_up():
    m = with_table(need=[1.5, 2.5, 9])
    m.x = pyo.Var(bounds=(0, 3))
    m.later = bl.Recourse()
    market = m.later.market = bl.Follower()
    market.cheap, market.dear = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 3))
    market.clears = pyo.Constraint(expr=market.cheap + market.dear + m.x == m.need)
    market.cost = pyo.Objective(expr=market.cheap + 5 * market.dear)
    m.later.price = bl.Dual(market.clears, bounds=(0, 5))
    m.loss = bl.Quantile(m.x + m.later.price, alpha=0.6)
    result = bl.solve(m)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1.5 + 1))


@pytest.mark.parametrize(
    ("study", "method", "expected"),
    [
        ("one-way-200", "scenario-milp+closed-form", -7158982),
        ("small-1", "scenario-milp+kkt-bigm", -20200),
    ],
)
def test_the_hub(study, method, expected):
    result = bl.solve(HUB / f"{study}.toml", method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected))


@pytest.mark.parametrize("seed", range(6))
def test_narrowing_keeps_the_optimum(seed):
    """Enough scenarios for the box to be subdivided, and few enough to give up to enumerate."""
    rng = np.random.default_rng(seed)
    count, width, as_chance = 24, 3, seed % 2
    values = rng.lognormal(0, 0.4, (count, width)) * 10.0 ** (seed - 2)
    m = pyo.ConcreteModel()
    m.a = bl.Random(range(width), data=bl.Scenarios(dict(enumerate(values.T))))
    m.x = pyo.Var(range(width), bounds=(0, 1))
    total, limit = sum(m.a[j] * m.x[j] for j in m.x), values.mean()
    if as_chance:
        m.fits = bl.Chance(level=22 / 24)
        m.fits.row = pyo.Constraint(expr=total <= limit)
        m.loss = pyo.Objective(expr=-sum(m.x.values()))
    else:
        m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
        m.loss = bl.Quantile(total, alpha=22 / 24)

    def best(rows):
        if as_chance:
            return linprog(-np.ones(width), rows / limit, np.ones(len(rows)), bounds=(0, 1))
        matrix = np.column_stack([rows / limit, -np.ones(len(rows))])
        return linprog([0, 0, 0, limit], matrix, np.zeros(len(rows)), [[1, 1, 1, 0]], [1])

    def least(rows, spare):
        """Only giving up a binding scenario can help."""
        found = best(rows)
        binding = np.flatnonzero(found.slack < 1e-9) if spare else []
        return min([found.fun, *(least(np.delete(rows, k, 0), spare - 1) for k in binding)])

    result = bl.solve(m, solver="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(least(values, 2)))
    assert result.size["integers"] < count


def newsvendor(demand) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.demand = bl.Random(range(2), data=demand)
    m.order = pyo.Var(within=pyo.NonNegativeReals)
    m.later = bl.Recourse()
    m.later.sold = pyo.Var(range(2), bounds=lambda _, i: (0, m.demand[i]))
    m.later.stock = pyo.Constraint(expr=sum(m.later.sold.values()) <= m.order)
    m.loss = bl.Quantile(m.order - 3 * sum(m.later.sold.values()), alpha=0.75)
    return m


@both_forms
def test_a_cost_paid_up_front_needs_no_bound(method):
    demand = bl.Scenarios({0: [1, 5, 2, 7], 1: [4, 1, 6, 0]})
    result = bl.solve(newsvendor(demand), method=method, solver="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2 * 6))


def test_a_model_that_is_too_large_says_how_large():
    with pytest.raises(bl.NotApplicable, match=r"900,000 scenarios .* [\d,]+ nonzeros"):
        bl.solve(newsvendor(stats.uniform(0, 9)), method="scenario-milp", samples=900_000)


def test_a_decision_that_misses_a_chance_constraint_is_infeasible():
    m = with_table(a=[1, 2, 3, 4])
    m.x = pyo.Var(bounds=(0, 9))
    m.cap = pyo.Constraint(expr=2 * m.x <= 10)
    m.met = bl.Chance(level=0.75)
    m.met.row = pyo.Constraint(expr=m.x >= m.a)
    m.cost = pyo.Objective(expr=m.x)
    statuses = [bl.evaluate(m, {"x": x}).status for x in (2.9, 3, 6)]
    assert statuses == ["infeasible", "feasible", "infeasible"]


def test_a_follower_that_always_replies_keeps_price_times_quantity_linear():
    """HiGHS takes no products, so they must have cancelled in every scenario."""
    model, gains, candidates = tolls(5)
    result = bl.solve(model, method="scenario-milp", solver="highs")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(max(value(gains(x), "quantile") for x in candidates))


@pytest.mark.parametrize("extra", ["none", "coupling", "recourse", "price", "chance"])
@pytest.mark.parametrize("seed", range(4))
def test_followers_that_may_have_no_reply_agree_with_enumeration(seed, extra):
    case = scenarios.random_case(seed, "lp", extra)
    case.semantics, case.criterion, case.followers = "optimistic", "quantile", case.followers[:1]
    best = scenarios.best_on_grid(case)
    result = bl.solve(scenarios.model_of(case), method="scenario-milp")
    assert result.status == ("optimal" if best < np.inf else "infeasible")
    assert best == np.inf or result.objective == pytest.approx(best, abs=1e-5)
