"""What is reported during a run must be true of the user's problem, whatever the method."""

import logging
import pickle
import threading
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core._api.solving import run_solve
from bilevel_core._cli.templates.reformulation import HighPoint
from bilevel_core._parallel.race import racing
from bilevel_core._planning.registry import installed
from bilevel_core._running import progress as module
from bilevel_core._running.progress import Progress, Stage
from bilevel_core.plugin import Algorithm, Place, Preserves, Solution
from small_models import market_split, rival
from support import HUB, LINEAR, SOLVERS

_WEIGHTS, _VALUES = np.random.default_rng(1).integers(20, 60, (2, 30)).tolist()


class Heard(Progress):
    """Keeps every report as it came, before the check could strike any out."""

    def __init__(self):
        super().__init__()
        self.reports = []

    def report(self, objective, bound, nodes):
        self.reports.append((objective, bound))
        super().report(objective, bound, nodes)


def heard(source, **settings):
    progress = Heard()
    result = run_solve(source, None, settings, None, None, progress)
    values, bounds = np.array(progress.reports).reshape(-1, 2).T
    return result, values[np.isfinite(values)], bounds[np.isfinite(bounds)]


def knapsack():
    """Maximised, with a constant and large coefficients. Its optimum, by dynamic programming."""
    m, room = rival(), sum(_WEIGHTS) // 2
    m.z = pyo.Var(range(30), within=pyo.Binary)
    m.room = pyo.Constraint(expr=pyo.sum_product(_WEIGHTS, m.z, index=range(30)) <= room)
    packed = pyo.sum_product(_VALUES, m.z, index=range(30))
    m.loss.set_value(7e6 + 1000 * (packed - m.loss.expr))
    m.loss.sense = pyo.maximize
    best = np.zeros(room + 1)
    for weight, value in zip(_WEIGHTS, _VALUES, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    return m, 7e6 + 1000 * (best[-1] + 3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_reports_in_the_users_units(solver):
    model, optimum = knapsack()
    result, values, bounds = heard(model, method="kkt-bigm", solver=solver, second_opinion="off")
    assert len(values) > 1, "only the end was reported"
    assert ((-values >= 7e6 - 5e4) & (-values <= optimum + 1)).all()
    assert (-bounds >= optimum - 1).all()
    frame = pickle.loads(pickle.dumps(result)).progress_frame()
    assert frame.seconds.is_monotonic_increasing
    assert frame.objective.dropna().is_monotonic_increasing
    assert frame.bound.dropna().is_monotonic_decreasing
    assert frame.iloc[-1].tolist() == [result.seconds, result.objective, result.bound]
    assert result.objective == pytest.approx(optimum)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_that_is_stopped_has_reported_no_bound_beyond_its_last(solver):
    limits = {
        "highs": {"mip_max_nodes": 50},
        "scip": {"limits/nodes": 50},
        "gurobi": {"NodeLimit": 50},
    }
    result, _, bounds = heard(
        market_split(), method="kkt-bigm", solver=solver, solver_options={solver: limits[solver]}
    )
    assert result.status == "feasible"
    assert bounds.max() == pytest.approx(result.bound)


@pytest.mark.parametrize(
    ("file", "semantics", "optimum"),
    [
        (LINEAR / "ties-lp-1.mps", "optimistic", -106),
        (LINEAR / "ties-lp-1.mps", "pessimistic", -62),
        (LINEAR / "ties-integer-1.mps", "optimistic", -35),
        (LINEAR / "ties-integer-1.mps", "pessimistic", 0),
        (HUB / "small-2.toml", "optimistic", -21640),
    ],
)
def test_no_method_reports_what_the_known_optimum_contradicts(file, semantics, optimum):
    margin, ran = 1e-5 * (1 + abs(optimum)), 0
    for name, step in installed().steps.items():
        if step.implied or step.prepares or (file.parent == HUB and step.treats == "follower"):
            continue
        try:
            _, values, bounds = heard(
                file, method=name, semantics=semantics, second_opinion="off", time_limit=1.0
            )
        except bl.NotApplicable:
            continue
        ran += 1
        assert (values >= optimum - margin).all(), name
        assert (bounds <= optimum + margin).all(), name
    assert ran > 1


class Claims(Algorithm):
    name, summary, treats, order = (
        "claims",
        "reports what it is told to",
        "follower",
        Place.FOLLOWERS,
    )

    def __init__(self, preserves, work):
        self.preserves, self._work = preserves, work

    def accepts(self, problem, context):
        return None if context.options.method == self.name else "it was not named"

    def solve(self, problem, context):
        self._work(problem, context)
        return Solution(stopped="node limit")


def _report(problem, context):
    context.progress(1.0, -9.0, 1)


def _solve_a_part(problem, context):
    context.solve_problem(problem.fixing(np.where(problem.decided, 0.0, np.nan)))
    context.solve(HighPoint().apply(problem, context).problem.program())
    context.aside().progress(1.0, -9.0, 1)


@pytest.mark.parametrize(
    ("preserves", "work", "values", "bounds"),
    [
        (Preserves.EXACT, _report, {1}, {-9}),
        (Preserves.RESTRICTION, _report, {1}, set()),
        (Preserves.RELAXATION, _report, set(), {-9}),
        (Preserves.EXACT, _solve_a_part, set(), set()),
        (Preserves.EXACT, lambda problem, c: c.solve_problem(replace(problem)), {-3}, {-3}),
    ],
)
def test_only_what_carries_over_is_reported(monkeypatch, preserves, work, values, bounds):
    monkeypatch.setitem(installed().steps, "claims", Claims(preserves, work))
    _, *figures = heard(rival(), method="claims", second_opinion="off")
    assert [set(some.round(4)) for some in figures] == [values, bounds]


def test_the_check_strikes_out_what_it_contradicts():
    times = iter(range(100))
    progress = Progress(clock=lambda: next(times))
    for objective, bound in [(9, 0), (7, 1), (2, 1), (2, 8)]:
        progress.report(objective, bound, 0)
    progress.correct(5, 3)
    assert [point[1:] for point in progress.trace()] == [(9, 0), (7, 1), (5, 3)]


def test_a_days_trace_is_short_and_claims_nothing_early():
    now = 0.0
    progress = Progress(clock=lambda: now)
    for now in np.geomspace(1e-3, 86_400, 20_000):
        progress.report(-now, -1e6, 0)
    assert 200 < len(progress.trace()) <= 300
    assert all(objective == -seconds for seconds, objective, _ in progress.trace())


def test_a_racing_process_is_heard():
    told = threading.Event()
    with racing([lambda tell: tell(1.0)], bool, threading.Event(), lambda _: told.set()) as answers:
        assert answers(60) == {0: None}
        assert told.wait(60)


def test_python_gets_plain_lines_on_the_logger(caplog, monkeypatch):
    monkeypatch.setattr(module, "_LEAST_PAUSE", 0.1)
    with caplog.at_level(logging.INFO, "bilevel"):
        bl.solve(market_split(), method="kkt-sos1", time_limit=1.5)
    assert any(f"{Stage.SEARCHING}: best " in line and "gap" in line for line in caplog.messages)
