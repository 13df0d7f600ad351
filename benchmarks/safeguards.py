"""What the safeguards cost, on the problems of the other benchmarks.

    python benchmarks/safeguards.py [FOLDER] [--baseline CHECKOUT] [--limit S]

Each problem is solved with the defaults, and with `second_opinion = "off"`. CHECKOUT is a folder
with another version's source, which then solves it too: that shows the cost of the check, the
retries and the safe bounds as well. A problem counts if the baseline proves it within the limit.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from auto import HUB, PROVEN, SHIFT, families
from continuous_instances import dense, files, relaxed
from measure import print_machine, print_table, shifted_geometric_mean
from scenario_instances import WITH_BRUTE_FORCE

import bilevel_core as bl
from bilevel_models.hub.stage.solver import warm_up

ROOT = Path(__file__).parents[1]
SCENARIOS = 1000
SHORT, REPEATS = 0.3, 3
"""A run of under so many seconds is repeated, and its best time counts."""

Case = tuple[str, Any, dict[str, Any]]


def cases(folder: Path | None) -> list[Case]:
    found: list[Case] = []
    for name, problem in files(folder) if folder else ():
        if (problem.columns.integer & problem.columns.followed).any():
            found.append(("public, integer followers", problem, {}))
        group = (
            "BASBLib's linear problems" if name.startswith("basblib") else "public, made continuous"
        )
        found.append((group, relaxed(problem), {}))
    for label, (sources, _) in families(None, 3).items():
        group = {"portfolio": "scenario MILPs", "transport": "scenario MILPs"}.get(
            label, "generated"
        )
        found += [
            ("the hub" if label.startswith("hub") else group, source, {}) for source in sources
        ]
    found += [
        ("the hub", HUB / name, {"gap": 1e-3})
        for name in ("competition-50.toml", "competition.toml")
    ]
    for family in WITH_BRUTE_FORCE:
        model = family(SCENARIOS, np.random.default_rng(0)).model
        found.append(("followers in 1,000 scenarios", model, {"gap": 0.01}))
    return found


def serve(folder: Path | None) -> None:
    """Answers each line [case, options] with [group, status, seconds]."""
    known = cases(folder)
    warm_up()
    for source in (dense(2, 0), HUB / "table1.toml", HUB.parent / "linear" / "ties-integer-1.mps"):
        bl.solve(source)
    print(len(known), flush=True)
    for index, options in map(json.loads, sys.stdin):
        group, source, own = known[index]
        started = time.perf_counter()
        status = bl.solve(source, **own, **options).status
        print(json.dumps([group, status, time.perf_counter() - started]), flush=True)


class Version:
    def __init__(self, checkout: Path, folder: Path | None) -> None:
        roots = os.pathsep.join(str(checkout / part) for part in ("", "plugins", "models"))
        self._process = subprocess.Popen(
            [sys.executable, __file__, "--serve", *([str(folder)] if folder else [])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "PYTHONPATH": roots},
        )
        self.count = self._answer()

    def _answer(self) -> Any:
        assert self._process.stdout is not None
        return json.loads(self._process.stdout.readline())

    def solve(self, index: int, **options: Any) -> tuple[str, str, float]:
        print(json.dumps([index, options]), file=self._process.stdin, flush=True)
        group, status, seconds = self._answer()
        return group, status, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--limit", type=float, default=5.0)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.folder)
        return
    print_machine()
    ours = Version(ROOT, arguments.folder)
    variants = {"off": partial(ours.solve, second_opinion="off"), "default": ours.solve}
    if arguments.baseline:
        variants = {
            "baseline": Version(arguments.baseline.resolve(), arguments.folder).solve,
            **variants,
        }
    first, timings = next(iter(variants)), {}
    for index in range(ours.count):
        group, status, seconds = variants[first](index, time_limit=arguments.limit)
        if status not in PROVEN:
            continue
        runs = {name: [seconds] * (name == first) for name in variants}
        for repeat in range(REPEATS if seconds < SHORT else 1):
            for name in list(variants)[repeat == 0 :]:
                _, reached, taken = variants[name](index, time_limit=3 * arguments.limit)
                runs[name].append(taken if reached in PROVEN else 3 * arguments.limit)
        best = {name: min(times) for name, times in runs.items()}
        print(index, group, {name: round(one, 3) for name, one in best.items()}, file=sys.stderr)
        timings.setdefault(group, []).append(best)
    timings["all"] = [timing for group in timings.values() for timing in group]
    print(f"Geometric means shifted by {SHIFT} s.\n")
    print_table([summary(group, its) for group, its in timings.items()])


def summary(group: str, timings: list[dict[str, float]]) -> dict[str, Any]:
    means = {
        name: shifted_geometric_mean((one[name] for one in timings), SHIFT) for name in timings[0]
    }
    ratios = {
        f"default ÷ {name}": means["default"] / mean
        for name, mean in means.items()
        if name != "default"
    }
    return {"problems": group, "count": len(timings), "default, s": means["default"], **ratios}


if __name__ == "__main__":
    main()
