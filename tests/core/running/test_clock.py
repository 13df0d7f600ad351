"""Before Python 3.13, time.monotonic() on Windows ticks only every 15.6 ms."""

import time

import bilevel_core as bl
from small_models import rival


def test_durations_do_not_come_from_the_coarse_clock(monkeypatch):
    now = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now)
    result = bl.solve(rival(), method="kkt-bigm")
    assert min(result.seconds, result.effort["build_seconds"], result.effort["solve_seconds"]) > 0
