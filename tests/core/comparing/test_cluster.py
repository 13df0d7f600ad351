"""A real Dask scheduler and two workers, on loopback."""

import json
import os
import re
import signal
import socket

import numpy as np
import pytest

import bilevel_core as bl
from bilevel_core._parallel import cluster
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Context
from scenario_cases import tolls

SCHEDULER = """
import asyncio, distributed
async def main():
    async with distributed.Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0"
    ) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, sys, distributed
async def main():
    async with distributed.Worker(
        sys.argv[1], host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0",
        local_directory=".",
    ) as worker:
        print(flush=True)
        await worker.finished()
asyncio.run(main())
"""
GRID = "stall-uniform.toml --method scenario-milp --method kkt-bigm --solver gate --json"


@pytest.fixture
def address(desk):
    # They run elsewhere than the studies, whose files they never see.
    desk.env["DASK_LOGGING__DISTRIBUTED"] = "error"
    address = desk.start("-c", SCHEDULER, cwd=desk.site).stdout.readline().strip()
    assert re.fullmatch(r"tcp://127\.0\.0\.1:\d+", address)
    for worker in [desk.start("-c", WORKER, address, cwd=desk.site) for _ in range(2)]:
        worker.stdout.readline()
    return address


def without_times(rows):
    return [
        {**row, "seconds": 0, "effort": row["effort"] and row["effort"]["nodes"]} for row in rows
    ]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(desk, address):
    seeds = [word for seed in range(1, 5) for word in ("--seed", str(seed))]
    command = ["-m", "bilevel_core", "compare", *GRID.split(), *seeds]
    desk.stop_at(2)
    process = desk.start(*command, "--scheduler", address)
    row_process, dask_worker = desk.wait_for_call(2)
    assert dask_worker in [started.pid for started in desk.started[1:3]]
    os.kill(dask_worker, signal.SIGKILL)
    out, err = process.communicate()
    assert process.returncode == 0, err
    desk.wait_for_end(row_process)
    rows = json.loads(out)
    assert [row["status"] for row in rows] == ["optimal", "not_applicable"] * 4
    assert without_times(rows) == without_times(json.loads(desk.compare(GRID, *seeds).stdout))

    given = {"at": {"stock": 20}, "validation_samples": 300_000}
    study = desk.folder / "stall-uniform.toml"
    here, there = bl.evaluate(study, **given), bl.evaluate(study, **given, scheduler=address)
    assert there.validation == here.validation
    assert there.validation["objective"] == pytest.approx(40, rel=0.01)

    batches = np.array_split(np.arange(100), 30)
    context = Context(Options(scheduler=address), installed())
    with context.workers(lambda batch, _: ((batch**2).sum(), os.getpid())) as mapped:
        sums, places = zip(*mapped(batches), strict=True)
    assert list(sums) == [(batch**2).sum() for batch in batches]
    assert os.getpid() not in places

    settings = {"gap": 0.01, "criterion": "cvar"}
    here = bl.solve(tolls(300)[0], **settings)
    there = bl.solve(tolls(300)[0], **settings, scheduler=address)
    assert here.effort["nodes"] > 50
    assert (there.decision, there.bound) == (here.decision, here.bound)
    assert there.effort["nodes"] == here.effort["nodes"]


def test_a_scheduler_that_is_not_there_is_bad_input(desk, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(bl.InputError, match="cannot reach a Dask scheduler"):
            bl.compare(desk.folder / "rival.toml", scheduler=f"127.0.0.1:{ours.getsockname()[1]}")
