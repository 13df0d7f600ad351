"""What a newcomer is told: refusals, notes and progress, all within this process."""

import logging
import sys

import pyomo.environ as pyo
import pytest
from scipy import stats
from typer.testing import CliRunner

import bilevel_core as bl
from bilevel_core._cli.main import build_app
from bilevel_core._files.toml_files import toml_value
from bilevel_core._running.advice import what_would_help
from bilevel_core._running.loading import load
from bilevel_core._running.verdict import Verdict
from support import HUB

TIE = HUB / "tie.toml"


def stock(data, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.need = bl.Random(data=data, bounds=bounds)
    m.x = pyo.Var(bounds=(0, 50))
    m.enough = bl.Chance(level=0.8)
    m.enough.row = pyo.Constraint(expr=m.x >= m.need)
    m.cost = pyo.Objective(expr=m.x)
    return m


def rebates(**rebate):
    """Above a rebate of 4 the plant burns all that it can, and below it only what it needs."""
    m = pyo.ConcreteModel()
    m.peak = bl.Random(data=bl.Scenarios({"peak": [1, 2, 3]})["peak"])
    m.rebate = pyo.Var(**rebate)
    m.battery = pyo.Var(bounds=(0, 9))
    m.budget = pyo.Constraint(expr=m.battery <= 5)
    m.day = bl.Recourse()
    plant = m.day.plant = bl.Follower()
    plant.diesel = pyo.Var(bounds=(0, 3))
    plant.need = pyo.Constraint(expr=plant.diesel >= m.peak + 1 - m.battery)
    plant.cost = pyo.Objective(expr=(4 - m.rebate) * plant.diesel)
    m.day.loose = pyo.Constraint(expr=plant.diesel <= 7)
    m.day.smog = pyo.Constraint(expr=plant.diesel <= 2)
    m.loss = bl.Quantile(m.battery + m.rebate * plant.diesel, alpha=0.6)
    return m


@pytest.mark.parametrize("name", ["probability", "Probability"])
def test_a_probability_column_weighs_the_scenarios(name):
    columns = {name: [0.9, 0.05, 0.05], "need": [10, 20, 30]}
    assert bl.solve(stock(bl.Scenarios(columns)["need"])).objective == pytest.approx(10)
    with pytest.raises(bl.InputError, match="given twice"):
        bl.Scenarios(columns, [0.2, 0.3, 0.5])
    with pytest.raises(bl.InputError, match="looks like the scenarios' probabilities"):
        bl.Scenarios({"need": [1, 2], "probabilities": [0.9, 0.1]})


@pytest.mark.parametrize(
    ("law", "bounds", "share"),
    [
        (stats.norm(10, 10), (0, None), "15.9%"),
        (stats.uniform(0, 100), (0.06, 99.94), "0.12%"),
        (stats.norm(40, 10), (0, None), None),
    ],
)
def test_clipping_is_noted(law, bounds, share):
    notes = bl.evaluate(stock(law, bounds), {"x": 50}, samples=5, validation_samples=10).notes
    expected = [f"{share} of the distribution of 'need'"] if share else []
    assert [note.partition(" lies outside")[0] for note in notes] == expected


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("False", False),
        ("TRUE", True),
        ('"False"', "False"),
        ("[True, 'True']", [True, "True"]),
        ("True North", "True North"),
    ],
)
def test_booleans_are_read_in_any_case(text, value):
    assert toml_value(text) == value


def test_a_refusal_leads_with_its_cause_and_is_explained(caplog):
    lead = "'rebate' is a follower's price"
    with caplog.at_level(logging.DEBUG, "bilevel.explain"), pytest.raises(bl.NotApplicable) as no:
        bl.solve(rebates(within=pyo.NonNegativeIntegers), method="kkt-sos1")
    assert str(no.value).startswith(lead)
    assert "--explain" in str(no.value)
    assert "monotone" not in str(no.value)
    assert "monotone: no" in caplog.text


def test_auto_takes_a_method_that_it_had_passed_over_when_no_other_is_left():
    # With no rebate, a battery of 1 keeps the diesel within 2 on the two lowest peaks.
    result = bl.solve(rebates(within=pyo.NonNegativeIntegers))
    assert (result.method, result.objective) == ("scenario-search", pytest.approx(1))


@pytest.mark.parametrize(
    ("rebate", "battery", "cause"),
    [
        (0, 6, "'budget' is violated"),
        (5, 5, "with peak = 1, 'day.smog' cannot hold for any optimal reply"),
        (0, 0, "with peak = 2, 'day.smog' cannot hold for any optimal reply"),
    ],
)
def test_an_infeasible_decision_names_its_row(rebate, battery, cause):
    result = bl.evaluate(rebates(bounds=(0, 6)), {"rebate": rebate, "battery": battery})
    assert result.status == "infeasible"
    assert result.reason.endswith(cause)


def test_an_infeasible_decision_names_its_follower_or_chance():
    m = rebates(bounds=(0, 6))
    m.day.smog.deactivate()
    reason = bl.evaluate(m, {"rebate": 0, "battery": 0}, alpha=0.9).reason
    assert reason.endswith("with peak = 3, the problem of the follower 'day.plant' is infeasible")
    reason = bl.evaluate(stock(bl.Scenarios({"need": [1, 2]})["need"]), {"x": 1}).reason
    assert reason.endswith("'enough' holds with probability 0.5 only")


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("pass", r"own.py: build\(\) must return .* `return m`"),
        ("raise SystemExit(0)", r"own.py, line 4: the code calls exit\(0\)"),
        ("import aide; aide.f()", r"own.py, line 4: KeyError: 1 \(raised in aide.py, line 1\)"),
        ("m.c = pyo.Constraint([7], rule=lambda m, i: m.y)", "AttributeError.* of c at index 7"),
    ],
)
def test_a_failing_model_file_gets_one_message(tmp_path, caplog, body, message):
    (tmp_path / "aide.py").write_text("def f(): return {}[1]")
    (tmp_path / "own.py").write_text(
        f"import pyomo.environ as pyo\ndef build():\n    m = pyo.ConcreteModel()\n    {body}\n"
    )
    (tmp_path / "own.toml").write_text('model = "own.py:build"')
    with pytest.raises(bl.InputError, match=message):
        bl.solve(tmp_path / "own.toml")
    sys.modules.pop("aide", None)
    assert not caplog.records


@pytest.mark.parametrize("line", ['uncertainty = "a.toml"', "seed = 3", 'method = "auto"'])
@pytest.mark.parametrize("before", ["[uncertainty]", "[[parameters.directions]]", None])
def test_a_top_level_key_inside_a_table_gets_a_hint(tmp_path, line, before):
    text = (HUB / "table1.toml").read_text()
    text = text.replace(before, f"{line}\n{before}") if before else f"{text}\n{line}"
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(bl.InputError, match="move it above the first table"):
        bl.solve(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bl.solve("grid.py"), "a study file .* is needed.*'grid.py:build'"),
        (lambda: bl.solve(TIE, overrides={"upkeep": 3}), "did you mean 'parameters.upkeep'"),
        (lambda: bl.solve(TIE, hire_cost=3), "'parameters.directions.north.hire_cost'"),
        (lambda: bl.evaluate(TIE, [3, 4]), "must map variable names to values"),
        (lambda: bl.solve(stock(1), uncertainty={}), r"bl.Random\(data=...\)"),
    ],
)
def test_a_wrong_call_says_what_is_needed(call, message):
    with pytest.raises(bl.InputError, match=message):
        call()


def test_a_repeated_flag_is_refused_and_the_version_is_shown():
    app, runner = build_app(), CliRunner()
    error = runner.invoke(app, ["solve", "a.toml", "--method", "a", "--method=b"]).exception
    assert isinstance(error, bl.InputError)
    assert "bilevel compare" in str(error)
    assert runner.invoke(app, ["--version"]).stdout.startswith("bilevel 0.")


def test_a_comparison_without_any_solver_is_refused_once():
    with pytest.raises(bl.NotApplicable) as refusal:
        bl.compare(TIE, solver="pyomo:no-such-solver", alpha=[0.5, 0.6])
    assert str(refusal.value).count("cannot find the solver") == 1


def test_a_problem_is_written_as_mps_and_replaces_nothing(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(within=pyo.NonNegativeReals)
    m.rival.cover = pyo.Constraint(expr=m.rival.y >= m.x - 1)
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.loss = pyo.Objective(expr=m.rival.y - 2 * m.x)
    bl.write_mps(m, tmp_path / "p.mps")
    assert "@VARSBEGIN\nrival.y 1\n" in (tmp_path / "p.aux").read_text()
    with pytest.raises(bl.InputError, match=r"p\.aux exists"):
        bl.write_mps(m, tmp_path / "p.mps.gz")


def test_one_of_a_kind_is_in_the_singular():
    size = {"variables": 2, "integers": 1, "constraints": 1}
    result = bl.Result(status="optimal", method="a", solver="b", semantics="optimistic", size=size)
    assert "2 variables, 1 integer, 1 constraint\n" in str(result)


@pytest.mark.parametrize("samples", [10, 500])
def test_only_a_large_sample_is_worth_shrinking(samples):
    loaded = load(stock(stats.norm(20, 5)), {"samples": samples})
    advice = what_would_help(loaded.problem, Verdict("unknown", "time limit"), loaded.options)
    assert ("draw fewer" in advice) == (samples == 500)
