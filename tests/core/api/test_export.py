"""The written reformulation is the model that was solved, as another reader sees it."""

import highspy
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from oracles.readers import by_gurobi, by_highs, by_scip
from small_models import rival
from support import HUB, LINEAR


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("method", ["closed-form", "kkt-bigm", "kkt-pao"])
def test_highs_reads_it_and_finds_the_same_optimum(tmp_path, suffix, method):
    path = tmp_path / f"model{suffix}"
    overrides = {
        "parameters.directions.0.name": "север 1",
        "uncertainty": {"север 1_out": 479500, "север 1_in": 0},
    }
    bl.solve(HUB / "tie.toml", method=method, write=path, overrides=overrides)
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 0)
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(-7_391_000)
    assert {"fleet", "tariff(север_1)"} <= set(highs.allVariableNames())


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("method", ["kkt-sos1", "kkt-indicator"])
def test_pairs_and_indicators_are_written(tmp_path, suffix, method):
    path = tmp_path / f"model{suffix}"
    bl.solve(LINEAR / "ties-lp-1.mps", method=method, write=path)
    assert [by_scip(path), by_gurobi(path)] == pytest.approx([-106] * 2)


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("constant", [100, -100])
def test_the_constant_and_the_sense_are_the_models(tmp_path, suffix, sense, constant):
    m, path = rival(), tmp_path / f"модель{suffix}"
    m.loss.set_value(sense * m.loss.expr + constant)
    m.loss.sense = sense
    bl.solve(m, method="kkt-bigm", write=path)
    optima = [read(path) for read in (by_gurobi, by_highs, by_scip)]
    assert optima == pytest.approx([constant - 3 * sense] * 3)


def test_nothing_is_overwritten_and_an_algorithm_has_nothing_to_write(tmp_path):
    (tmp_path / "mine.lp").write_text("mine")
    with pytest.raises(bl.InputError, match="exists"):
        bl.solve(HUB / "tie.toml", write=tmp_path / "mine.lp")
    with pytest.raises(bl.NotApplicable, match="hub-search is an algorithm"):
        bl.solve(HUB / "small-2.toml", write=tmp_path / "new.lp")
