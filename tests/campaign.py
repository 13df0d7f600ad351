"""A long differential campaign. The test suite runs a short slice of it.

    python tests/campaign.py --runs 30000 [--first-seed 1000] [--workers 2] [--only fractions]

Each random problem is solved by `auto`, and by a random method on a random solver. A wrong claim,
an exception, a crash or a solver's chatter is printed with its seed, and makes the exit status 1.
"""

import argparse
import collections
import contextlib
import copy
import ctypes
import itertools
import os
import random
import sys
import tempfile
import time
from typing import NamedTuple

import loky
import numpy as np

import bilevel_core as bl
import kkt_cases
import real_cases
import whole_number_cases
from oracles import exact
from support import SOLVERS

FAULTS = ("WRONG", "FAILED", "CHATTER")
OUTCOMES = ("proven", "unproven", "stopped", "declined", *FAULTS)
SECONDS = 3
_BATCH = 20


class Run(NamedTuple):
    family: str
    auto: bool
    outcome: str
    detail: str = ""


@contextlib.contextmanager
def overheard():
    """Yields a list that gets whatever is written to the terminal, also from C."""
    heard, saved = [], [os.dup(1), os.dup(2)]
    with tempfile.TemporaryFile() as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
        try:
            yield heard
        finally:
            sys.stdout.flush()
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            for descriptor, original in enumerate(saved, start=1):
                os.dup2(original, descriptor)
                os.close(original)
            file.seek(0)
            heard += file.read().decode(errors="replace").splitlines()


def attempt(family, model, options, wrong_claim, stopping=False):
    """The run, and its result if there is one."""
    auto = options.get("method", "auto") == "auto"
    try:
        with overheard() as heard:
            result = bl.solve(model, **{"time_limit": SECONDS, **options})
    except bl.NotApplicable:
        return Run(family, auto, "declined"), None
    except Exception as error:
        return Run(family, auto, "FAILED", f"{options} {error!r}"), None
    said = f"{options} {result.method}: {result.status}, {result.objective}, bound {result.bound}"
    if (why := wrong_claim(result)) is not None:
        return Run(family, auto, "WRONG", f"{said}; {why}"), result
    if heard:
        return Run(family, auto, "CHATTER", f"{said}; {heard[0]}"), result
    if result.status in ("optimal", "infeasible", "unbounded"):
        return Run(family, auto, "proven"), result
    return Run(
        family, auto, "stopped" if stopping else "unproven", f"{said}; {result.reason}"
    ), result


def against_fractions(seed, solvers):
    (case, kinds), draw = real_cases.random_case(seed), random.Random(-seed)
    best, family = exact.optimum(case), draw.choice(kinds)

    def wrong_claim(result):
        why = real_cases.wrong_claim(case, best, result)
        return why and f"{why}; truly {float(best)}"

    def named():
        return {"method": draw.choice(real_cases.methods_for(case)), "solver": draw.choice(solvers)}

    if draw.random() < 0.05:
        yield attempt("in_a_large_model", real_cases.model_of(case, bulk=True), {}, wrong_claim)[0]
    for options in ({}, named(), named()):
        yield attempt(family, real_cases.model_of(case), options, wrong_claim)[0]
    if draw.random() < 0.25:
        limits = [
            {"solver_options": real_cases.FIRST_POINT},
            {"time_limit": draw.uniform(0.005, 0.05)},
        ]
        options = named() | draw.choice(limits)
        yield attempt("stopped_runs", real_cases.model_of(case), options, wrong_claim, True)[0]


def between_methods(seed, solvers):
    """Too large for the oracle. No claim may contradict a point that another run has checked."""
    draw = random.Random(seed)
    case = real_cases.plain_case(draw, size=draw.choice([3, 4, 5]))
    kind, plain = draw.choice(real_cases.KINDS[:5]), copy.deepcopy(case)
    kind(case, draw)
    methods = real_cases.methods_for(case)
    tries = [
        (plain if kind is real_cases.other_units else case, {"second_opinion": "always"}),
        (case, {}),
    ]
    tries += [
        (case, {"method": m, "solver": draw.choice(solvers)}) for m in draw.sample(methods, 2)
    ]
    runs = [attempt("mid_size", real_cases.model_of(c), o, lambda _: None) for c, o in tries]
    best = min((r.objective for _, r in runs if r and r.verified), default=np.inf)
    for (run, result), (_, options) in zip(runs, tries, strict=True):
        bound = np.inf if result and result.status == "infeasible" else result and result.bound
        if best < np.inf and bound is not None and bound > best + real_cases.margin(case, best):
            run = run._replace(
                outcome="WRONG", detail=f"{options}: bound {bound}, but {best} is reached"
            )
        yield run


def on_whole_numbers(seed, solvers):
    draw = random.Random(seed)
    model, best, methods, options = draw.choice(whole_number_cases.FAMILIES)(seed, draw)

    def wrong_claim(result):
        try:
            kkt_cases.assert_not_wrong(result, np.float64(best))
        except AssertionError:
            return f"truly {best}"
        return None

    for method in draw.sample(methods, min(2, len(methods))):
        run = {"method": method, "solver": draw.choice(solvers), **options}
        yield attempt("whole_numbers", model, run, wrong_claim)[0]


def family_of(seed):
    return {0: between_methods, 1: on_whole_numbers}.get(seed % 25, against_fractions)


def runs_of(seeds, solvers, only=""):
    chosen = [seed for seed in seeds if only in family_of(seed).__name__]
    return [(seed, run) for seed in chosen for run in family_of(seed)(seed, solvers)]


def print_table(counts):
    print(f"{'':22}{'runs':>8}", *(f"{outcome:>8}" for outcome in OUTCOMES))
    groups = {family: [(family, True), (family, False)] for family, *_ in sorted(counts)}
    every = list(itertools.chain(*groups.values()))
    groups |= {"all": every, "of these, auto": [key for key in every if key[1]]}
    for name, keys in groups.items():
        row = [sum(counts[*key, outcome] for key in keys) for outcome in OUTCOMES]
        print(f"{name:22}{sum(row):8}", *(f"{count:8}" for count in row))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30_000)
    parser.add_argument("--minutes", type=float, default=np.inf)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", default="", help="fractions, methods or whole")
    parser.add_argument("--solver", nargs="+", default=SOLVERS)
    parser.add_argument("--unproven", action="store_true", help="print those runs too")
    arguments = parser.parse_args()
    counts, until = collections.Counter(), time.monotonic() + 60 * arguments.minutes
    starts, pending = itertools.count(arguments.first_seed, _BATCH), {}

    def wanted():
        return counts.total() < arguments.runs and time.monotonic() < until

    while pending or wanted():
        pool = loky.get_reusable_executor(arguments.workers)
        while len(pending) < arguments.workers and wanted():
            seeds = range(start := next(starts), start + _BATCH)
            pending[pool.submit(runs_of, seeds, arguments.solver, arguments.only)] = start
        for done in loky.wait(pending, return_when=loky.FIRST_COMPLETED).done:
            start, error = pending.pop(done), done.exception()
            crash = Run("crash", False, "FAILED", f"or one of the next {_BATCH}: {error!r}")
            for seed, run in [(start, crash)] if error else done.result():
                counts[run[:3]] += 1
                if run.outcome in FAULTS or (arguments.unproven and run.outcome == "unproven"):
                    print(run.outcome, seed, run.family, run.detail, flush=True)
    print_table(counts)
    sys.exit(any(outcome in FAULTS for *_, outcome in counts))


if __name__ == "__main__":
    main()
