"""Redirected output on Windows is in a legacy code page, and so are files opened without one."""

import json
import os
import subprocess
import sys

import pytest

from support import HUB

NAME = "север 東"
PAGES = ["cp1251", "cp1252", "cp437", "ascii"]
MODEL = f"""
import pyomo.environ as pyo
import bilevel_core as bl

def build():
    print({NAME!r})
    m = pyo.ConcreteModel()
    m.x = pyo.Var([{NAME!r}, "b"], bounds=(0, 2))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(bounds=(0, 5))
    m.rival.cover = pyo.Constraint(expr=m.rival.y >= m.x["b"] - 1)
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.loss = pyo.Objective(expr=m.rival.y - 2 * m.x["b"] - m.x[{NAME!r}])
    return m
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "model.py").write_text(MODEL, "utf-8")
    (tmp_path / "study.toml").write_text('model = "model.py:build"')

    def run(page, *arguments, status=0):
        # Our own use of the locale's encoding for a file is reported on standard error.
        env = {"PYTHONIOENCODING": page, "PYTHONWARNDEFAULTENCODING": "1", "COLUMNS": "200"}
        finished = subprocess.run(
            [sys.executable, "-m", "bilevel_core", *map(str, arguments)],
            capture_output=True,
            cwd=tmp_path,
            env=os.environ | env,
        )
        out, err = finished.stdout.decode(page), finished.stderr.decode(page)
        assert finished.returncode == status, err
        warned = [line for line in err.splitlines() if "EncodingWarning" in line]
        assert not [line for line in warned if "bilevel_" in line]
        return err if status else out

    return run


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.slow
def test_tables_stay_aligned(run, page):
    header, rule, row, _, legend = run(
        page, "compare", "study.toml", "--method=kkt-bigm"
    ).splitlines()
    assert len(header) == len(rule) == len(row)
    assert ("север" if page == "cp1251" else "\\u0441") in header
    assert ("rows×columns" if page == "cp1252" else "rowsxcolumns") in legend
    assert "\\" not in row

    lines = run(page, "solve", "study.toml").splitlines()
    column = lines[0].index("optimal")
    assert [line[column:].strip() for line in lines if line.startswith("x[")] == ["2", "2"]


@pytest.mark.slow
def test_json_and_messages_lose_nothing(run):
    decision = json.loads(run("ascii", "solve", "study.toml", "--json"))["decision"]
    assert any(NAME in name for name in decision)
    assert "\\u6771.toml" in run("cp1251", "solve", "東.toml", status=2)
    assert "\\" not in run("cp1251", "list")


@pytest.mark.slow
def test_no_file_is_in_the_locales_encoding(run):
    study = HUB / "one-way-20.toml"
    run("ascii", "solve", study, "--method=kkt-bigm", "--write=a.lp", "--write-scenarios=a.csv")
    for _ in range(2):
        run("ascii", "compare", study, "study.toml", "--method=kkt-bigm", "--out=out")
    run("ascii", "new", "shop")
    run("ascii", "example", "records")
    run("ascii", "estimate", "records.csv", "--output=demand.toml")
