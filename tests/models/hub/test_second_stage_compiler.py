"""When the kernel is compiled, and that compiling changes no answer."""

import subprocess
import sys

import numpy as np
import pytest

from bilevel_models.hub.parameters import Hub
from bilevel_models.hub.stage import losses
from bilevel_models.hub.stage.solver import ENGINE, warm_up
from oracles import hub as oracle
from support import HUB


def test_a_study_without_a_competitor_does_not_import_numba():
    script = f"""
import sys
import bilevel_core as bl
assert bl.solve({str(HUB / "table2.toml")!r}, samples=50).method == "hub-search"
sys.exit("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
def test_the_compiled_and_the_interpreted_kernel_agree(monkeypatch, semantics):
    def all_losses():
        for seed in range(12):
            parameters, demand, _, _ = oracle.random_hub(seed)
            tariffs = [direction["max_tariff"] - 5 for direction in parameters["directions"]]
            yield losses(Hub(**parameters), 2, tariffs, demand, semantics)

    warm_up()
    compiled = np.concatenate(list(all_losses()))
    monkeypatch.setattr(ENGINE, "_load", lambda: None)
    monkeypatch.setattr(ENGINE, "_compiled", None)
    assert np.concatenate(list(all_losses())) == pytest.approx(compiled)
