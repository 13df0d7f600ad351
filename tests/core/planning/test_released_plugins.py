"""A plugin that does not declare "nonlinear" is handed no function, by any route."""

import contextlib
import importlib.util
import math
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core import conformance
from bilevel_core._planning import contest
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Context, Place, best_recourse, compile_model
from bilevel_plugins.followers.global_bounding import GlobalBounding

BEST = 2 - 2 * math.log(2)


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Installed here and for worker processes."""
    file = shutil.copy(Path(__file__).parent / "data" / "released.py", tmp_path)
    info = tmp_path / "released-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: released\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[bilevel]\nreleased = released\n")
    spec = importlib.util.spec_from_file_location("released", file)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.LOG.touch()
    monkeypatch.setitem(sys.modules, "released", module)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    installed.cache_clear()
    yield module
    installed.cache_clear()
    assert "functions" not in module.LOG.read_text()


def model(function=pyo.exp):
    """The reply is y = x."""
    m = pyo.ConcreteModel()
    m.x, m.rival = pyo.Var(bounds=(0, 2)), bl.Follower()
    m.rival.y = pyo.Var(bounds=(0, 3))
    m.rival.cover = pyo.Constraint(expr=m.rival.y >= m.x)
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.loss = pyo.Objective(expr=function(m.x) - 2 * m.rival.y)
    return m


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "old-relaxation"}, "old-relaxation .*does not take .*nonlinear.*exp"),
        ({"method": "old-search"}, "old-search .*does not take .*nonlinear.*exp"),
        ({"solver": "old-solver"}, "old-solver does not take .*nonlinear functions"),
    ],
)
def test_a_named_one_is_refused_with_the_reason(released, options, reason):
    with pytest.raises(bl.NotApplicable, match=reason):
        bl.solve(model(), **options)
    assert bl.solve(model(lambda x: x), **options).verified
    assert " plain" in released.LOG.read_text()


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
def test_auto_and_its_second_opinions_pass_them_over(released, semantics):
    result = bl.solve(model(), semantics=semantics, second_opinion="always", gap=1e-4)
    assert (result.status, result.objective) == ("optimal", pytest.approx(BEST, rel=1e-3))


def test_a_chain_is_refused_after_the_steps_that_take_functions(released, monkeypatch):
    monkeypatch.setattr(released.Eager, "order", Place.FOLLOWERS)
    m = model()
    m.del_component(m.loss)
    m.rate = bl.Random(data=bl.Scenarios({"rate": [1, 2]})["rate"])
    m.loss = bl.Expectation(m.rate * pyo.exp(m.x) - m.rival.y)
    with pytest.raises(bl.NotApplicable, match=r"does not take .*nonlinear"):
        bl.solve(m, method="scenario-milp+old-relaxation")


def test_a_contest_passes_them_over(released, monkeypatch):
    monkeypatch.setattr(contest, "_FIRST_TURN", 0.0)
    monkeypatch.setattr(GlobalBounding, "contends", lambda *_: True)
    monkeypatch.setattr(GlobalBounding, "order", 0)
    result = bl.solve(model(), second_opinion="off")
    assert (result.status, result.objective) == ("optimal", pytest.approx(BEST, rel=1e-3))


@pytest.mark.parametrize("method", ["auto", "old-relaxation", "old-search"])
def test_a_nonlinear_reply_is_withheld_from_them(released, method):
    """The model is linear, but for the way in which its reply is written."""
    m = model(lambda x: x)
    m.rival.reply = bl.Reply()
    m.rival.reply.same = pyo.Constraint(expr=pyo.exp(m.rival.y) == pyo.exp(m.x))
    result = bl.solve(m, method=method)
    assert result.verified
    assert method == "old-relaxation" or result.objective == pytest.approx(-2)
    assert "old-" in released.LOG.read_text()


def test_a_context_finds_another_solver_or_refuses(released):
    problem = compile_model(model())
    context, named = (Context(Options(solver=one), installed()) for one in ("auto", "old-solver"))
    assert context.solve(problem.program()).objective == pytest.approx(-5)
    assert context.session(problem.program()).solve().objective == pytest.approx(-5)
    for call in (named.solve, named.session):
        with pytest.raises(bl.NotApplicable, match="old-solver does not take nonlinear functions"):
            call(problem.program())
    with pytest.raises(bl.NotApplicable, match=r"old-search .*nonlinear"):
        context.solve_problem(problem, "old-search")


@pytest.mark.parametrize("function", [pyo.exp, lambda x: x], ids=["exp", "linear"])
@pytest.mark.parametrize("evaluates", [False, True])
def test_shortcuts_to_the_recourse_see_linear_models_only(released, function, evaluates):
    m = pyo.ConcreteModel()
    m.x, m.later = pyo.Var(bounds=(0, 1)), bl.Recourse()
    m.need = bl.Random(data=bl.Scenarios({"need": [1, 2]})["need"])
    m.later.rush = pyo.Var(bounds=(0, 5))
    m.later.met = pyo.Constraint(expr=m.later.rush >= m.need)
    evaluator = released.Evaluator(lambda decision, data: function(decision["x"]) + data["need"])
    m.cost = bl.Expectation(
        function(m.x) + m.later.rush, evaluator=evaluator if evaluates else None
    )
    problem = compile_model(m)
    values = problem.filled(np.zeros(len(problem.columns)))
    with contextlib.suppress(bl.NotApplicable):
        found = best_recourse(
            problem, values, problem.scenarios.values, Context(Options(), installed())
        )
        assert found.losses == pytest.approx(function(0) + np.array([1, 2]))
    asked = f"old-{'evaluator' if evaluates else 'recourse'}" in released.LOG.read_text()
    assert asked == (function is not pyo.exp)


def test_a_comparison_lists_them_as_not_applicable(released):
    rows = bl.compare(model(), method=["old-relaxation", "old-search", "global-bounding"])
    assert [row.status for row in rows] == ["not_applicable", "not_applicable", "optimal"]
    assert all("nonlinear" in row.reason for row in rows[:2])


def test_the_conformance_suite_asks_a_refusal_of_their_solver(released):
    suite = type("Suite", (conformance.SolverSuite,), {"solver": "old-solver"})()
    suite.test_nonlinear_program("sine")
