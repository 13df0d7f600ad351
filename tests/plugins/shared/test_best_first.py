"""The search skeleton, on knapsacks that can be enumerated."""

import itertools

import numpy as np
import pytest

from bilevel_core._planning.context import Context
from bilevel_core._planning.options import Options
from bilevel_core.plugin import Solution
from bilevel_plugins.shared.search import best_first
from bilevel_plugins.shared.search.best_first import BestFirst
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import Ending, Stopped

STOPS = {"interrupted": KeyboardInterrupt, "time limit": TimeoutError, "tired": Stopped("tired")}


@pytest.mark.parametrize("most_waiting", [2, 1000])
@pytest.mark.parametrize("reason", STOPS)
@pytest.mark.parametrize("seed", range(3))
def test_a_search_keeps_its_bound_at_every_stop_and_goes_on(
    seed, reason, most_waiting, monkeypatch
):
    monkeypatch.setattr(best_first, "_MOST_WAITING", most_waiting)
    numbers = np.random.default_rng(seed)
    gains, weights = numbers.integers(1, 30, (2, 9))
    choices = np.array(list(itertools.product([0, 1], repeat=9)))
    optimum = -(choices[choices @ weights <= 50] @ gains).max()
    tree = BestFirst(Incumbent(gap=0.0, unit=1.0))

    def branch(_, chosen):
        for child in ([*chosen, 0], [*chosen, 1]):
            if numbers.random() < 0.1:
                raise STOPS[reason]
            depth = len(child)
            if weights[:depth] @ child <= 50:
                value = -float(gains[:depth] @ child)
                tree.incumbent.offer(Solution(np.array(child), value))
                if depth < 9:
                    tree.add(value - gains[depth:].sum(), child, dive=numbers.random() < 0.3)

    tree.add(-np.inf, [])
    for stops in itertools.count():  # noqa: B007
        with Ending() as ending:
            tree.run(Context(Options(), None), branch)
        found = tree.solution(ending.reason)
        assert found.bound <= optimum <= found.objective
        if ending.reason is None:
            break
        assert ending.reason == reason
    assert stops
    assert found.bound == found.objective == optimum


def test_a_fault_is_no_stop():
    with pytest.raises(ZeroDivisionError), Ending():
        raise ZeroDivisionError
