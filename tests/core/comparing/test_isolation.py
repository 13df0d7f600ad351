"""Real crashes, hangs and kills."""

import json
import os
import signal

import pytest

SEEDS = "rival.toml --method kkt-bigm --solver gate --seed 1 --seed 2 --seed 3 --json"


@pytest.mark.slow
def test_a_crash_a_bug_and_a_hang_cost_one_row_each(desk):
    # It has no __main__ guard, and must not be run again by a worker.
    (desk.folder / "script.py").write_text(
        "import json, rival, bilevel_core as bl\n"
        "from bilevel_core._comparing import workers\n"
        "workers._SECONDS_OVER_LIMIT = 0\n"
        "solvers = ['crash', 'fail', 'hang', 'highs']\n"
        "results = bl.compare(\n"
        "    rival.build(), method='kkt-bigm', solver=solvers, time_limit=4, out='.', jobs=2)\n"
        "print(json.dumps([result.to_dict() for result in results]))"
    )
    out, err = desk.start("script.py").communicate()
    assert out, err
    crash, fail, hang, highs = json.loads(out)
    assert [row["status"] for row in (crash, fail, hang)] == ["unknown"] * 3
    assert "crashed (signal 11" in crash["reason"]
    assert "ZeroDivisionError" in fail["reason"]
    assert "hung" in hang["reason"]
    assert (highs["status"], highs["objective"]) == ("optimal", pytest.approx(-3))
    saved = (desk.folder / "comparison-rows.jsonl").read_text().splitlines()
    assert {json.loads(line)["run"]["solver"] for line in saved} == {"hang", "highs"}
    ((worker, its_child),) = desk.calls()
    desk.wait_for_end(worker)
    desk.wait_for_end(its_child)


@pytest.mark.slow
def test_after_a_kill_the_same_command_resumes(desk):
    desk.stop_at(3)
    process = desk.start("-m", "bilevel_core", "compare", *SEEDS.split(), "--out", "out")
    worker, _ = desk.wait_for_call(3)
    assert {call[1] for call in desk.calls()} == {worker}, "one worker does all the rows"
    process.kill()
    desk.wait_for_end(worker)
    saved = desk.folder / "out" / "comparison-rows.jsonl"
    lines = saved.read_text().splitlines()
    first, second = map(json.loads, lines)
    assert (first["format"], first["seed"], second["seed"]) == (1, 1, 2)
    assert first["inputs"] != second["inputs"]
    assert {"bilevel", "highspy", "troublemakers"} <= first["versions"].keys()
    with saved.open("a") as file:
        file.write(lines[0][:100])

    (desk.site / "calls").unlink()
    finished = desk.compare(SEEDS, "--out", "out")
    assert finished.returncode == 0, finished.stderr
    assert "noise from C" in finished.stderr
    rows = json.loads(finished.stdout)
    assert [row["objective"] for row in rows] == pytest.approx([-3] * 3)
    assert rows[0]["seconds"] == first["result"]["seconds"]
    assert {call[0] for call in desk.calls()} == {3}
    assert [json.loads(line)["seed"] for line in saved.read_text().splitlines()] == [1, 2, 3]
    assert json.loads((desk.folder / "out" / "comparison.json").read_text()) == rows


def test_ctrl_c_keeps_the_finished_rows(desk):
    desk.stop_at(3)
    process = desk.start("-m", "bilevel_core", "compare", *SEEDS.split())
    worker, _ = desk.wait_for_call(3)
    os.kill(worker, signal.SIGINT)  # Windows sends it to every process of the console
    os.killpg(process.pid, signal.SIGINT)
    out, err = process.communicate()
    assert process.returncode == 130
    assert [row["run"]["seed"] for row in json.loads(out)] == [1, 2]
    assert "interrupted after 2 of 3 runs" in err
    assert "Traceback" not in err
    desk.wait_for_end(worker)
