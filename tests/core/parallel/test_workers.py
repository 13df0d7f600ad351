"""Helper processes under Ctrl-C as Windows sends it: to each of them."""

import subprocess
import sys

import numpy  # noqa: F401  (loads the BLAS)
import pytest
import threadpoolctl

from bilevel_core._parallel.pools import thread_pools

SCRIPT = """
import _thread, os, signal, sys, threading, time
import loky
from bilevel_core._parallel.workers import Workers

signal.signal(signal.SIGINT, signal.default_int_handler)
parent = os.getpid()

def work(seconds, _):
    time.sleep(0.02 if os.getpid() == parent else seconds)
    return os.getpid()

def helpers():
    while len(found := set(workers.map([0, 0], float("inf")))) == 1:
        pass
    return found - {parent}

with Workers(work, 2, None) as workers:
"""
CASES = {
    "at work": """
    (helper,) = helpers()
    os.kill(helper, signal.SIGINT)
    assert workers.map([0.2, 0.2], float("inf")) == [parent, helper]
""",
    "while it starts": """
    import multiprocessing
    while not (children := multiprocessing.active_children()):
        workers.map([0], float("inf"))
    os.kill(children[0].pid, signal.SIGTERM)
    for _ in range(20):
        assert workers.map([0, 0], float("inf")) == [parent, parent]
""",
    "a notebook's interrupt": """
    helpers()
    threading.Timer(0.3, _thread.interrupt_main).start()
    try:
        workers.map([0, 600], float("inf"))
    except KeyboardInterrupt:
        assert workers.map([0, 0], float("inf")) == [parent, parent]
""",
}


@pytest.mark.parametrize("case", CASES)
def test_the_work_goes_on(case):
    command = [sys.executable, "-c", SCRIPT + CASES[case]]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert finished.returncode == 0, finished.stderr


def test_overlapping_limits_leave_the_blas_as_it_was():
    def threads():
        return max(
            pool["num_threads"] for pool in thread_pools._controller.select(user_api="blas").info()
        )

    with threadpoolctl.threadpool_limits(3, "blas"):
        first, second = thread_pools.limit(2), thread_pools.limit(1)
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == 1
        second.__exit__(None, None, None)
        assert threads() == 3
