"""Who owns what, and the notes on models that may be meant otherwise than they are read."""

import pickle

import pyomo.environ as pyo
import pytest
from pyomo import gdp
from scipy import stats

import bilevel_core as bl


def on_the_model(**follower):
    """The reply is y = 5 - x, so the optimum is -15. A leader that chose y would get -27."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 9))
    m.rival = bl.Follower(**{key: value(m) for key, value in follower.items()})
    m.rival.cover = pyo.Constraint(expr=m.y >= 5 - m.x)
    m.rival.cost = pyo.Objective(expr=m.y)
    m.loss = pyo.Objective(expr=m.x - 3 * m.y)
    return m


@pytest.fixture
def m():
    return on_the_model(variables=lambda m: [m.y])


def notes(model, **options):
    return " ".join(bl.solve(model, **options).notes)


@pytest.mark.parametrize(
    "named", [lambda m: [m.y], lambda m: m.y, lambda m: iter([m.y]), lambda m: {"y": m.y}]
)
def test_a_follower_names_a_variable_that_is_declared_elsewhere(named):
    m = on_the_model(variables=named)
    for model in (m.clone(), pickle.loads(pickle.dumps(m)), m):
        result = bl.solve(model)
        assert (result.objective, result.decision, result.notes) == (-15, {"x": 0, "y": 5}, [])
    assert bl.evaluate(m, {"x": 1}).objective == pytest.approx(-11)


def test_a_follower_without_variables_is_refused():
    with pytest.raises(bl.InputError, match=r"'rival' has no variable.*variables=\[model\.y\]"):
        bl.solve(on_the_model())
    m = on_the_model()
    m.rival.either = gdp.Disjunction(expr=[[m.y <= 5], [m.y >= 8]])
    with pytest.raises(bl.InputError, match="'rival' has no variable"):
        bl.solve(m)
    with pytest.raises(bl.InputError, match="takes no `fixed`"):
        on_the_model(fixed=lambda m: [m.x])


@pytest.mark.parametrize("form", ["dict", "rule", "shared"])
def test_indexed_followers_name_their_own(form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(["a", "b"], [1, 2], bounds=(0, 9))
    named = {
        "dict": {k: m.y[k, :] for k in "ab"},
        "rule": lambda follower, k: follower.model().y[k, :],
        "shared": [m.y],
    }
    m.firm = bl.Follower(["a", "b"], variables=named[form])
    for k, firm in m.firm.items():
        firm.need = pyo.Constraint(expr=m.y[k, 1] + m.y[k, 2] >= 2 + m.x)
        firm.cost = pyo.Objective(expr=m.y[k, 1] + 2 * m.y[k, 2])
    m.gain = pyo.Objective(expr=sum(m.y.values()), sense=pyo.maximize)
    if form == "shared":
        with pytest.raises(bl.InputError, match=r"'firm\[b\]' names .* belongs to 'firm\[a\]'"):
            bl.solve(m)
    else:
        assert [bl.solve(model).objective for model in (m, m.clone(), m)] == [6, 6, 6]


def test_a_named_variable_replies_in_each_scenario():
    m = pyo.ConcreteModel()
    m.need, m.y = bl.Random(data=bl.Scenarios({"d": [1, 3]})["d"]), pyo.Var(bounds=(0, 9))
    m.day = bl.Recourse()
    m.day.rival = bl.Follower(variables=[m.y])
    m.day.rival.cover = pyo.Constraint(expr=m.y >= m.need)
    m.day.rival.cost = pyo.Objective(expr=m.y)
    m.gain = bl.Expectation(m.y, sense=pyo.maximize)
    assert bl.solve(m).objective == pytest.approx(2)


@pytest.mark.parametrize(
    "named", [lambda m: ["y"], lambda m: [pyo.Param()], lambda m: 5, lambda m: 2 * m.y]
)
def test_what_is_no_variable_cannot_be_named(named):
    with pytest.raises(bl.InputError, match=r"'rival'.* no variable"):
        bl.solve(on_the_model(variables=named))


def test_a_variable_that_was_left_out_is_noted(m):
    m.w = pyo.Var(bounds=(0, 1))
    m.rival.cost.expr += m.w
    assert "terms in the leader's 'w' alone" in notes(m)
    m.rival.cost.expr = (1 + m.w) * m.y
    assert notes(m) == ""
    m.rival.own = pyo.Reference(m.w)
    assert "a Reference in a follower leaves 'w' the leader's" in notes(m)
    m.rival.cap = pyo.Constraint(expr=m.w <= 0.5)
    assert "'rival.cap', which therefore restricts the leader" in notes(m)


def test_a_leaders_decision_inside_the_follower_is_noted(m):
    m.rival.subsidy = pyo.Var(bounds=(0, 1))
    m.loss.expr += m.rival.subsidy
    assert "indifferent to its own 'rival.subsidy'" in notes(m)


def test_a_variable_that_names_a_reply_is_noted_for_a_pessimist(m):
    m.copy = pyo.Var()
    m.same = pyo.Constraint(expr=m.copy == m.y)
    assert notes(m) == ""
    assert "'same' must hold for every optimal reply" in notes(m, semantics="pessimistic")


def test_slips_with_random_data_are_noted(m):
    columns = {"a": [1, 2], "b": [3, 4]}
    m.a, m.b = (bl.Random(data=bl.Scenarios(columns)[name]) for name in columns)
    m.safe = bl.Chance(level=0.5)
    m.safe.spare = pyo.Var(bounds=(0, 1))
    m.safe.row = pyo.Constraint(expr=m.x + m.safe.spare >= m.a + m.b - 5)
    m.a = 7
    found = notes(m)
    assert "'a' and 'b' come from different tables" in found
    assert "does not make 'safe.spare' wait for the draw" in found
    assert "the value assigned to the random 'a' is ignored" in found


@pytest.mark.parametrize("solver", ["gurobi_direct", "nl"])
def test_a_single_level_solver_refuses_the_model_and_takes_its_parts(m, solver, tmp_path):
    def handed(block):
        if solver == "nl":
            return block.write(str(tmp_path / "m.nl"))
        return pyo.SolverFactory(solver).solve(block)

    with pytest.raises(bl.InputError, match="'rival' is a follower"):
        handed(m)
    m.rival.cost.deactivate()
    assert handed(m)
    assert solver == "nl" or pyo.value(m.loss) == pytest.approx(-27)


def test_a_follower_alone_goes_to_a_single_level_solver(tmp_path):
    m = pyo.ConcreteModel()
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(bounds=(2, 5))
    m.rival.cost, m.loss = pyo.Objective(expr=m.rival.y), pyo.Objective(expr=-m.rival.y)
    m.rival.write(str(tmp_path / "rival.nl"))
    assert (tmp_path / "rival.nl").read_text("utf-8").splitlines()[1].split()[:3] == ["1", "0", "1"]


def test_the_dual_suffix_gets_the_followers_prices(m):
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.rival.spare = pyo.Var(bounds=(0, 1))
    m.rival.cost.expr += 4 * m.rival.spare
    result = bl.solve(m)
    assert (m.dual[m.rival.cover], m.rc[m.rival.spare], result.notes) == (1, 4, [])
    m.rival.cost.set_value(-m.rival.cost.expr)
    m.rival.cost.sense = pyo.maximize
    m.cap, m.slack = pyo.Constraint(expr=m.x <= 3), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = notes(m)
    assert (m.dual[m.rival.cover], m.cap in m.dual) == (-1, False)
    assert "no other constraint has one" in found
    assert "'slack' stays as it is" in found


def test_the_suffix_of_a_plain_program_is_that_of_pyomos_own_solve():
    m = pyo.ConcreteModel()
    m.v, m.dual = pyo.Var(range(3), bounds=(0, 9)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rows = pyo.ConstraintList()
    for row in (m.v[0] + 2 * m.v[1] <= 8, m.v[2] >= m.v[0] - 1, pyo.inequality(1, m.v[2], 2.5)):
        m.rows.add(row)
    m.gain = pyo.Objective(expr=5 * m.v[0] + 3 * m.v[1] - m.v[2], sense=pyo.maximize)
    pyo.SolverFactory("gurobi_direct").solve(m)
    theirs = [m.dual[row] for row in m.rows.values()]
    m.dual.clear()
    bl.solve(m)
    assert [m.dual[row] for row in m.rows.values()] == pytest.approx(theirs)


def test_a_dual_whose_sign_pyomo_has_turned_is_noted(m):
    m.price = bl.Dual(m.rival.cover)
    result = bl.solve(m)
    assert result.decision["price"] == pytest.approx(-1)
    assert "turns the sign of that Dual" in result.notes[0]


def newsvendor(law, **options):
    m = pyo.ConcreteModel()
    m.x, m.d, m.day = pyo.Var(bounds=(0, 100)), bl.Random(data=law), bl.Recourse()
    m.day.y = pyo.Var(bounds=(0, None))
    m.day.cover = pyo.Constraint(expr=m.day.y >= m.d - m.x)
    m.cost = bl.Quantile(2 * m.x + m.day.y, alpha=0.9)
    return bl.solve(m, samples=50, validation_samples=50, **options)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="scipy 1.16 has added it")
def test_a_new_style_binomial_is_listed():
    exact = newsvendor(stats.Binomial(n=10, p=0.3))
    assert (exact.basis, exact.objective) == ("exact", stats.binom(10, 0.3).ppf(0.9))


@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("truncated", [False, True])
def test_a_copy_keeps_a_new_style_normals_parameters(copied, truncated):
    m, law = pyo.ConcreteModel(), stats.Normal(mu=25, sigma=5)
    m.d = bl.Random(data=stats.truncate(law, 10, 40) if truncated else law)
    m.x = pyo.Var(bounds=(0, 1))
    m.cost = bl.Expectation(m.x + m.d)
    assert bl.solve(copied(m)).validation["objective"] == pytest.approx(25, abs=0.1)


def test_new_style_normals_are_the_old_ones():
    laws = (stats.norm(10, 2), stats.Normal(mu=10, sigma=2), 2 * stats.Normal() + 10)
    bounds = [newsvendor(law, method="guaranteeing").bound for law in laws]
    assert bounds == pytest.approx([stats.norm(10, 2).ppf(0.9)] * 3, rel=1e-4)
