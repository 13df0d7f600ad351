"""Piecewise, SOS, complementarity, disjunctions, logic and abs, against enumeration."""

import itertools
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec, network
from pyomo.core.base.matrix_constraint import MatrixConstraint
from scipy import stats

import bilevel_core as bl

TOP = 3


def sos(level):
    def write(block, a, b, c):
        block.v = pyo.Var(range(3), bounds=(-30, 30), within=pyo.Integers)
        block.link = pyo.Constraint(range(3), rule=lambda k, i: k.v[i] == (a, b, c)[i])
        block.set = pyo.SOSConstraint(var=block.v, sos=level, weights={0: 1, 1: 3, 2: 2})

    return write


def either(block, a, b, c):
    block.either = gdp.Disjunction(expr=[[a <= 0, b == 1], [c >= 2]])


def nested(block, a, b, c):
    block.one, block.other = gdp.Disjunct(), gdp.Disjunct()
    block.one.inner = gdp.Disjunction(expr=[[a <= -1], [a >= 2]])
    block.one.row = pyo.Constraint(expr=b <= 1)
    block.other.row = pyo.Constraint(expr=pyo.inequality(b, c, a + 1))
    block.any = gdp.Disjunction(expr=[block.one, block.other], xor=False)


def logic(block, a, b, c):
    block.sign = gdp.Disjunct(range(3), (True, False))
    for i, value in enumerate((a, b, c)):
        block.sign[i, True].row = pyo.Constraint(expr=value >= 1)
        block.sign[i, False].row = pyo.Constraint(expr=value <= 0)
    block.one = gdp.Disjunction(range(3), rule=lambda k, i: [k.sign[i, True], k.sign[i, False]])
    p, q, r = (block.sign[i, True].indicator_var for i in range(3))
    block.flag = pyo.BooleanVar()
    block.named = pyo.LogicalConstraint(expr=block.flag.equivalent_to(p.xor(q)))
    block.rule = pyo.LogicalConstraint(expr=pyo.lor(block.flag, ~r) & pyo.atmost(2, p, q, r))


def complementary(block, a, b, c):
    block.pair = mpec.Complementarity(expr=mpec.complements(a >= -1, b <= c))


def mixed(block, a, b, c):
    block.pair = mpec.Complementarity(expr=mpec.complements(pyo.inequality(-1, a, 2), b))


def piecewise(form):
    def write(block, a, b, c):
        block.input, block.output = pyo.Var(bounds=(-30, 30)), pyo.Var()
        block.link = pyo.Constraint(expr=block.input == a)
        curve = {"pw_pts": [-30, 0, 1, 30], "f_rule": [30, 0, 2, -27], "pw_repn": form}
        block.curve = pyo.Piecewise(block.output, block.input, pw_constr_type="EQ", **curve)
        block.row = pyo.Constraint(expr=block.output >= b)

    return write


def row(relation):
    return lambda block, *values: block.add_component("row", pyo.Constraint(expr=relation(*values)))


def curve(a):
    return np.interp(a, [-30, 0, 1, 30], [30, 0, 2, -27])


RELATIONS = {
    "small abs": lambda a, b, c: abs(a) <= 2 + b,
    "two abs": lambda a, b, c: abs(a) + 2 * abs(b - c) <= 5,
    "large abs": lambda a, b, c: abs(a) >= 1 + b,
    "nested abs": lambda a, b, c: abs(abs(a) - 2) <= c,
}
COMPONENTS = {
    "sos1": (sos(1), lambda a, b, c: (a != 0) + (b != 0) + (c != 0) <= 1),
    "sos2": (sos(2), lambda a, b, c: a == 0 or b == 0),
    "disjunction": (either, lambda a, b, c: (a <= 0 and b == 1) or c >= 2),
    "nested": (nested, lambda a, b, c: ((a <= -1 or a >= 2) and b <= 1) or b <= c <= a + 1),
    "logic": (logic, lambda a, b, c: ((a >= 1) != (b >= 1) or c < 1) and min(a, b, c) < 1),
    "complementarity": (complementary, lambda a, b, c: min(a + 1, c - b) == 0),
    "mixed": (mixed, lambda a, b, c: a == np.clip(a - b, -1, 2)),
    "piecewise": (piecewise("SOS2"), lambda a, b, c: curve(a) >= b),
    "range": (row(lambda a, b, c: pyo.inequality(a, b, c + 2)), lambda a, b, c: a <= b <= c + 2),
    **{name: (row(relation), relation) for name, relation in RELATIONS.items()},
}  # fmt: skip


class Case:
    """Three forms in x, y and ξ feed one component. Everything is whole, from 0 to TOP."""

    def __init__(self, seed, name, owner, draws=(0,)):
        numbers = np.random.default_rng(seed)
        self.forms = numbers.integers(-1, 2, (3, 6))
        self.forms[:, 2] = numbers.choice([-1, 1], 3)
        self.forms[:, 4] *= len(draws) > 1
        self.cost, self.loss = numbers.integers(-2, 3, 2), numbers.integers(-5, 6, 4)
        self.write, self.holds = COMPONENTS[name]
        self.owner, self.draws = owner, draws

    def values(self, x, y, xi):
        return [
            sum(int(w) * v for w, v in zip(form, (*x, *y, xi, 1), strict=True))
            for form in self.forms
        ]

    def model(self):
        m = stage = pyo.ConcreteModel()
        m.x, xi = pyo.Var([0, 1], within=pyo.Integers, bounds=(0, TOP)), 0
        if len(self.draws) > 1:
            xi = m.xi = bl.Random(data=bl.Scenarios({"xi": self.draws})["xi"])
            stage = m.day = bl.Recourse()
        rival = stage.rival = bl.Follower()
        rival.y = pyo.Var([0, 1], within=pyo.Integers, bounds=(0, TOP))
        x, y = list(m.x.values()), list(rival.y.values())
        rival.room = pyo.Constraint(expr=y[0] + y[1] <= 2 + x[0])
        rival.cost = pyo.Objective(expr=sum(int(c) * v for c, v in zip(self.cost, y, strict=True)))
        self.write(rival if self.owner == "follower" else stage, *self.values(x, y, xi))
        loss = sum(int(c) * v for c, v in zip(self.loss, x + y, strict=True))
        m.loss = bl.Expectation(loss) if len(self.draws) > 1 else pyo.Objective(expr=loss)
        return m

    def loss_at(self, x, xi, pessimistic):
        grid = [y for y in itertools.product(range(TOP + 1), repeat=2) if sum(y) <= 2 + x[0]]
        fine = {y: self.holds(*self.values(x, y, xi)) for y in grid}
        grid = [y for y in grid if fine[y] or self.owner == "leader"]
        least = min((self.cost @ y for y in grid), default=0)
        losses = [
            self.loss @ (*x, *y) if fine[y] else np.inf for y in grid if self.cost @ y == least
        ]
        return (max if pessimistic else min)(losses, default=np.inf)

    def optimum(self, pessimistic=False):
        decisions = itertools.product(range(TOP + 1), repeat=2)
        return min(
            np.mean([self.loss_at(x, xi, pessimistic) for xi in self.draws]) for x in decisions
        )


def agrees(result, best):
    if best == np.inf:
        return result.status == "infeasible"
    return result.status == "optimal" and result.objective == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("owner", ["leader", "follower"])
@pytest.mark.parametrize("name", COMPONENTS)
def test_a_component_agrees_with_enumeration(name, owner):
    first = 3 * list(COMPONENTS).index(name)
    for seed, draws in enumerate([(0,), (0,), (0, 2)], start=first):
        case = Case(seed, name, owner, draws)
        assert agrees(bl.solve(case.model()), case.optimum()), seed


@pytest.mark.parametrize("name", COMPONENTS)
def test_a_pessimist_faces_a_followers_component_as_it_stands(name):
    case = Case(100 + list(COMPONENTS).index(name), name, "follower")
    assert agrees(bl.solve(case.model(), semantics="pessimistic"), case.optimum(True))


@pytest.fixture
def m():
    """The reply is y = 5 - x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(within=pyo.NonNegativeReals)
    m.rival.cover = pyo.Constraint(expr=m.rival.y >= 5 - m.x)
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.loss = pyo.Objective(expr=m.rival.y)
    return m


def optimum(model, **options):
    result = bl.solve(model, **options)
    assert (result.status, result.verified) == ("optimal", True), result.reason
    return pytest.approx(result.objective, abs=1e-6)


@pytest.mark.parametrize("solver", ["highs", "scip", "gurobi"])
def test_a_default_piecewise_needs_no_sos_of_the_solver(m, solver):
    m.outlay = pyo.Var()
    m.curve = pyo.Piecewise(
        m.outlay, m.x, pw_pts=[0, 1, 4], f_rule=[0, 2, 2.5], pw_constr_type="EQ"
    )
    m.loss.expr += m.outlay
    assert optimum(m, solver=solver) == 3.5
    assert (m.x.value, m.curve.SOS2_y[2].value) == pytest.approx((4, 1))
    assert bl.evaluate(m, {"x": 2.5, "outlay": 2.25}).objective == pytest.approx(4.75)
    assert bl.evaluate(m, {"x": 2, "outlay": 1.25}).status == "infeasible"


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
def test_the_leader_keeps_a_reply_near_a_target(m, semantics):
    m.loss.expr = abs(m.rival.y - 2) + 0.1 * m.x
    assert optimum(m, semantics=semantics) == 0.3


def test_a_pessimist_takes_the_farther_end_of_a_tie(m):
    m.rival.cost.expr = 0 * m.rival.y
    m.rival.y.setub(6)
    m.loss.expr = abs(m.rival.y - 3) + 0.1 * m.x
    assert optimum(m, semantics="pessimistic") == 3
    for loss in (abs(m.rival.y - 3) + m.rival.y, abs(m.rival.y - 3) * m.rival.y):
        m.loss.expr = loss
        with pytest.raises(bl.NotApplicable, match=r"'abs\[1\] in loss' is of a follower's var"):
            bl.solve(m, semantics="pessimistic")


@pytest.mark.parametrize("name", ["small abs", "two abs", "range"])
def test_a_pessimists_rows_hold_for_every_reply(name):
    for seed in range(4):
        case = Case(seed, name, "leader")
        assert agrees(bl.solve(case.model(), semantics="pessimistic"), case.optimum(True)), seed


def test_the_bound_on_a_followers_abs_takes_no_share_of_a_price(m):
    m.rival.y.setub(20)
    m.rival.cap = pyo.Constraint(expr=m.rival.y <= 10)
    m.rival.cost.expr = abs(m.rival.y - 2) - 5 * m.rival.y
    m.price = bl.Dual(m.rival.cap)
    for sign in (1, -1):
        m.loss.expr = sign * m.price
        bl.solve(m)
        assert m.price.value == pytest.approx(-4)


def test_an_abs_of_random_data_counts_in_scenarios_without_a_recourse():
    m = pyo.ConcreteModel()
    m.need, m.x = (
        bl.Random(data=bl.Scenarios({"d": [10, 20, 30, 40]})["d"]),
        pyo.Var(bounds=(0, 50)),
    )
    m.day, m.near = bl.Recourse(), bl.Chance(level=1)
    m.day.served = pyo.Constraint(expr=m.x >= m.need)
    m.near.row = pyo.Constraint(expr=abs(m.x - m.need) <= 20)
    m.cost = bl.Quantile(m.x, alpha=0.5)
    assert optimum(m) == 20
    m.limit = pyo.Constraint(expr=bl.Expectation(abs(m.x - m.need)) <= 15)
    with pytest.raises(bl.InputError, match="'limit' holds an abs of random data"):
        bl.solve(m)


def test_fresh_draws_are_judged_by_the_abs_itself():
    m = pyo.ConcreteModel()
    m.d, m.x = bl.Random(data=stats.uniform(0, 10)), pyo.Var(bounds=(4, 9))
    m.safe = bl.Chance(level=0.5)
    m.safe.row = pyo.Constraint(expr=m.d + abs(m.x - 5) <= 10)
    m.limit = pyo.Constraint(expr=bl.Expectation(m.d + abs(m.x - 5)) <= 20)
    m.cost = pyo.Objective(expr=m.x)
    fresh = bl.solve(m, samples=50).validation
    assert fresh["chances"]["safe"]["probability"] == pytest.approx(0.9, abs=0.01)
    assert fresh["limits"]["limit"]["value"] == pytest.approx(6, abs=0.05)


def test_a_pessimist_is_not_told_the_segment_of_a_reply(m):
    m.rival.y.setub(6)
    m.fee = pyo.Var()
    m.curve = pyo.Piecewise(
        m.fee, m.rival.y, pw_pts=[0, 1, 6], f_rule=[0, 2, 3], pw_constr_type="EQ"
    )
    with pytest.raises(bl.NotApplicable, match="'curve' chooses between cases"):
        bl.solve(m, semantics="pessimistic")


def test_a_followers_small_abs_keeps_it_a_linear_program(m):
    m.rival.cost.expr = abs(m.rival.y - 2 * m.x)
    m.loss.expr = m.rival.y + 0.5 * m.x
    assert optimum(m, method="kkt-sos1") == 10 / 3 + 5 / 6


def test_a_choice_on_a_variable_without_bounds_guesses_no_big_m(m):
    m.w = pyo.Var(within=pyo.NonNegativeReals)
    m.either = gdp.Disjunction(expr=[[m.w <= 1, m.x <= 1], [m.w >= 3e7 + m.x]])
    m.BigM = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.BigM[None] = 100
    m.loss.expr += 1e-8 * m.w
    assert optimum(m) == 1.3
    assert [one.indicator_var.value for one in m.either.disjuncts] == [False, True]


def test_a_followers_choice_without_bounds_is_refused_with_the_variable(m):
    m.rival.either = gdp.Disjunction(expr=[[m.rival.y <= 1], [m.rival.y >= 4]])
    with pytest.raises(bl.InputError, match=r"rival\.either.*give 'rival\.y' finite bounds"):
        bl.solve(m)


def test_the_leaders_rows_give_a_follower_no_big_m(m):
    """The follower would leave the leader's range, which must not hide that from it."""
    m.rival.cost.expr = -m.rival.y
    m.rival.y.setub(50)
    m.rival.either = gdp.Disjunction(expr=[[m.rival.y <= 6], [m.rival.y >= 20]])
    m.x.domain = pyo.Integers
    m.cap = pyo.Constraint(expr=m.rival.y <= 10)
    assert bl.solve(m).status == "infeasible"


def test_booleans_are_decisions_and_the_model_is_left_as_it_was(m):
    m.open = pyo.BooleanVar(["a", "b"])
    m.wide = gdp.Disjunct()
    m.narrow = gdp.Disjunct()
    m.narrow.row = pyo.Constraint(expr=m.x <= 1)
    m.either = gdp.Disjunction(expr=[m.wide, m.narrow])
    m.rule = pyo.LogicalConstraint(expr=m.wide.indicator_var.implies(m.open["a"] & ~m.open["b"]))
    before = [component.name for component in m.component_objects(active=True)]
    result = bl.solve(m)
    assert result.decision == {"x": 4, "rival.y": 1, "open[a]": 1, "open[b]": 0}
    assert [m.open[key].value for key in "ab"] == [True, False]
    assert [component.name for component in m.component_objects(active=True)] == before
    m.open["b"].fix(True)
    assert optimum(m) == 4
    m.open["b"].unfix()
    m.wide.deactivate()
    assert optimum(m) == 4


def test_a_choice_in_each_scenario_under_a_distribution_without_bounds():
    m = pyo.ConcreteModel()
    m.need, m.stock = bl.Random(data=stats.norm(10, 3)), pyo.Var(bounds=(0, 30))
    m.day = bl.Recourse()
    m.day.fine = pyo.Var(bounds=(0, 20))
    m.day.either = gdp.Disjunction(expr=[[m.stock >= m.need], [m.day.fine == 20]])
    m.cost = bl.Expectation(m.stock + m.day.fine + 0.1 * abs(m.stock - m.need))
    result = bl.solve(m, samples=25, validation_samples=100, solver="highs")
    needs = result.scenario_frame()["need"].to_numpy()
    costs = [s + np.mean(20 * (needs > s) + 0.1 * abs(s - needs)) for s in [0, *needs]]
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(costs)))


@pytest.mark.parametrize("criterion", ["expectation", "cvar", "quantile"])
def test_a_choice_in_each_scenario_on_a_variable_without_bounds(criterion):
    """An express order costs 1.5 a unit, and is of 8 or more."""
    m, needs = pyo.ConcreteModel(), np.array([3, 9, 14, 30])
    m.need = bl.Random(data=bl.Scenarios({"d": needs})["d"])
    m.stock, m.day = pyo.Var(within=pyo.Integers, bounds=(0, 30)), bl.Recourse()
    m.day.order = pyo.Var(within=pyo.NonNegativeReals)
    m.day.cover = pyo.Constraint(expr=m.stock + m.day.order >= m.need)
    m.day.either = gdp.Disjunction(expr=[[m.day.order == 0], [m.day.order >= 8]])
    m.cost = bl.Quantile(0.9 * m.stock + 1.5 * m.day.order, alpha=0.5)
    costs = [0.9 * s + 1.5 * (needs > s) * np.maximum(needs - s, 8) for s in range(31)]
    counted = {"expectation": slice(4), "cvar": slice(2, 4), "quantile": slice(1, 2)}[criterion]
    assert optimum(m, criterion=criterion) == min(cost[counted].mean() for cost in costs)


def test_a_follower_range_with_variable_sides(m):
    m.rival.cover.set_value(pyo.inequality(-m.x, m.rival.y, 2 * m.x))
    m.rival.cost.sense, m.loss.expr = pyo.maximize, m.x - m.rival.y
    assert optimum(m) == -4


@pytest.mark.parametrize("named", [True, False])
def test_a_long_chain_of_expressions(m, named):
    days, rate = range(3000), pyo.Param(initialize=0.999, mutable=True)
    m.rate, m.stock, stock = rate, pyo.Expression(days), m.x
    for day in days:
        stock = rate * stock + 0.001 * m.x
        if named:
            m.stock[day] = stock
            stock = m.stock[day]
    m.room = pyo.Constraint(expr=stock <= 3)
    m.either = gdp.Disjunction(expr=[[m.x <= 1], [m.x >= 2]])
    assert optimum(m) == 2


def test_a_chain_whose_links_are_each_used_twice(m):
    m.debt = pyo.Expression(range(200))
    for day in m.debt:
        m.debt[day] = m.debt[day - 1] + 0.01 * m.debt[day - 1] if day else m.x
    m.room = pyo.Constraint(expr=m.debt[199] <= 3 * 1.01**199)
    assert optimum(m) == 2


@pytest.mark.parametrize("kind", [Decimal, Fraction, np.float32])
def test_other_kinds_of_number(m, kind):
    m.most = pyo.Param(initialize=kind("1.5"), mutable=True, within=pyo.Any)
    m.cap = pyo.Constraint(expr=m.x <= m.most)
    assert optimum(m) == 3.5


def test_a_matrix_constraint(m):
    m.cap = MatrixConstraint([1.0], [0], [0, 1], [None], [1.5], [m.x])
    assert optimum(m) == 3.5


def test_ports_and_discretised_time(m):
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.level, m.inflow = pyo.Var(m.t, bounds=(0, 3)), pyo.Var()
    m.rise = dae.DerivativeVar(m.level)
    m.fills = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.inflow)
    m.level[0].fix(0)
    m.tap, m.tank = network.Port(initialize={"v": m.x}), network.Port(initialize={"v": m.inflow})
    m.pipe = network.Arc(source=m.tap, destination=m.tank)
    with pytest.raises(bl.InputError, match=r"'rise.*discretise"):
        bl.solve(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    with pytest.raises(bl.InputError, match=r"'pipe'.*expand_arcs"):
        bl.solve(m)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    assert optimum(m) == 3.5


def _with(m, **components):
    for name, component in components.items():
        m.add_component(name, component)
    return m


def _in_chance(m):
    m.noise, m.safe = bl.Random(data=stats.norm()), bl.Chance(level=0.9)
    m.safe.either = gdp.Disjunction(expr=[[m.x <= m.noise], [m.x >= 3]])


def _in_disjunct(m):
    m.case = gdp.Disjunct()
    m.case.other = bl.Follower()


def _by_suffix(m):
    m.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.x] = 1


def _cap(m, body):
    m.c = pyo.Constraint(expr=m.x + body <= 1)


REFUSED = {
    "'c' uses 'e', which has no expression": lambda m: _cap(m, _with(m, e=pyo.Expression()).e),
    "'c' uses 'p', whose value is 'high'": lambda m: _cap(
        m, _with(m, p=pyo.Param(initialize="high", mutable=True, within=pyo.Any)).p
    ),
    "'c' uses 'p', which has no value": lambda m: _cap(m, _with(m, p=pyo.Param(mutable=True)).p),
    "'f' is a ExternalFunction": lambda m: _with(m, f=pyo.ExternalFunction(lambda a: a)),
    "'c' cannot be made linear": lambda m: _with(m, c=mpec.Complementarity()),
    "'rule' cannot be made linear": lambda m: _with(
        m, b=pyo.BooleanVar()
    ).add_component("rule", pyo.LogicalConstraint(expr=m.b.implies(m.x <= 1))),
    "'c' cannot be made linear: .* exactly two finite bounds": lambda m: _with(
        m, c=mpec.Complementarity(expr=mpec.complements(m.x >= 0, m.rival.y))
    ),
    "'safe.either_disjuncts.0.' cannot stand in a Chance block": _in_chance,
    "'case.other' cannot stand inside a Disjunct": _in_disjunct,
    "'d' cannot be made linear: it has no Disjunct": lambda m: _with(m, d=gdp.Disjunction(expr=[])),
    "the suffix 'sosno' would be ignored": _by_suffix,
}  # fmt: skip


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(m, message):
    REFUSED[message](m)
    with pytest.raises(bl.InputError, match=message):
        bl.solve(m)
