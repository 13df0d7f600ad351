"""On Windows a notebook's interrupt is no signal: a thread calls `interrupt_main`."""

import _thread
import contextlib
import signal
import sys
import threading
import time
import traceback

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core.plugin import Context, Solution
from small_models import market_split


@contextlib.contextmanager
def interrupt_within(file):
    """Interrupts once the main thread has been seen in this file for half a second."""
    over = threading.Event()

    def watch():
        looks = 0
        while not over.is_set() and looks < 10:
            stack = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident])
            looks += any(frame.f_code.co_filename.endswith(file) for frame, _ in stack)
            time.sleep(0.05)
        if not over.is_set():
            _thread.interrupt_main()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    (watcher := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("method", "solver", "file"),
    [
        ("kkt-bigm", "highs", "highs.py"),
        ("kkt-bigm", "scip", "scip.py"),
        ("kkt-sos1", "gurobi", "gurobi.py"),
        ("kkt-branch", "highs", "tree.py"),
    ],
)
def test_a_search_ends_with_its_point_and_bound(method, solver, file):
    model = market_split()
    with interrupt_within(file):
        result = bl.solve(model, method=method, solver=solver, time_limit=60)
    assert "interrupted" in result.reason
    assert result.status == "feasible" or method == "kkt-branch"
    assert result.bound == pytest.approx(-3, abs=1e-4)


def test_through_pyomo_the_interrupt_is_raised():
    model = market_split()
    with pytest.raises(KeyboardInterrupt), interrupt_within("through_pyomo.py"):
        bl.solve(model, method="kkt-bigm", solver="pyomo:highs", time_limit=60)


def test_ctrl_c_in_a_followers_milp_ends_the_search_that_asked_for_it(monkeypatch):
    numbers = np.random.default_rng(0)
    weights, stakes = numbers.integers(10, 100, (3, 30)), numbers.integers(1, 50, 30)
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(range(3), within=pyo.Binary), bl.Follower()
    m.f.y = pyo.Var(range(30), within=pyo.Binary)

    def total(values):
        return sum(int(value) * y for value, y in zip(values, m.f.y.values(), strict=True))

    m.f.fits = pyo.Constraint(range(3), rule=lambda _, i: total(weights[i]) <= 400 - 40 * m.x[i])
    m.f.gain = pyo.Objective(expr=total(weights.sum(axis=0) + 7), sense=pyo.maximize)
    m.loss = pyo.Objective(expr=total(stakes) + sum(m.x.values()))
    solve, milps = Context.solve, []

    def interrupted_once(context, program, gap=None):
        milps.extend([program] * bool(program.integer.any()))
        if len(milps) == 1 and program.integer.any():
            return Solution(stopped="interrupted")
        return solve(context, program, gap)

    monkeypatch.setattr(Context, "solve", interrupted_once)
    result = bl.solve(m, method="decision-search", time_limit=20)
    assert (result.status, "interrupted" in result.reason, len(milps)) == ("unknown", True, 1)
