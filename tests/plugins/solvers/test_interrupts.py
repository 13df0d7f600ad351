"""On Windows a notebook's interrupt is no signal: a thread calls `interrupt_main`."""

import _thread
import contextlib
import signal
import sys
import threading
import time
import traceback

import pytest

import bilevel_core as bl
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
