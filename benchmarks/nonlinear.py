"""Nonlinear leaders and followers: counts and times of `auto` by class of problem.

    python benchmarks/nonlinear.py [FILE.json ...] [--sizes N ...] [--seeds N] [--limit S]

Without files it takes five invented families, whose optima have closed forms. A file holds a list
of problems, each an object with these keys. Both levels minimise.

    name
    leader_vars, follower_vars      {name: [lower or null, upper or null, kind]}, where the kind
                                    is "continuous", "integer" or "binary"
    leader_objective, follower_objective
                                    a formula in + - * / ** abs exp log log10 sqrt sin cos
    leader_constraints, follower_constraints
                                    lists of two formulas joined by <=, >= or ==
    best_known_objective            a number, "infeasible", "unbounded" or null
    corrected_objective             optional: another answer that counts as right
    duals                           optional: {leader's variable: index of a follower's constraint}

Times include building, compiling and the check. They are also given as ratios to two baselines:
the single-level relaxation, in which the follower has no objective, and `global-bounding`.
"""

import argparse
import functools
import json
import logging
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from measure import isolated, print_machine, print_table
from nonlinear_instances import FAMILIES, Record, as_pyomo, log_utility

import bilevel_core as bl
from bilevel_core.plugin import NONE, compile_model, curved_followers, is_convex, symbolic

CLASSES = (
    "linear",
    "convex quadratic",
    "nonlinear leader",
    "convex nonlinear follower",
    "nonconvex follower",
    "integer nonlinear follower",
    "not compiled",
)
GRADES = ("right", "no reference", "unproven", "refused", "differing", "failed")
PROVEN = ("optimal", "infeasible", "unbounded")
BASELINES = ("relaxation", "global-bounding")


@dataclass(frozen=True)
class Answer:
    """`status` is a result's, or else refused or failed."""

    status: str
    objective: float | None
    bound: float | None
    seconds: float
    failure: str | None


def class_of(record: Record) -> str:
    """By the follower if that is beyond a convex QP or a MILP, and else by the rest."""
    try:
        problem = compile_model(as_pyomo(record))
    except bl.InputError:
        return "not compiled"
    columns, rows, costs = problem.columns, problem.rows, problem.followers.objective
    curved = curved_followers(problem).any()
    products = costs.products.summed_into(0, 1) + rows.terms.products.summed_into(
        np.where(rows.owner == NONE, NONE, 0), 1
    )
    multiplied = products.touching(columns.followed).any()
    if (columns.integer & columns.followed).any() and (curved or multiplied):
        return "integer nonlinear follower"
    if curved:
        (level,) = symbolic.Levels(problem).followers
        own = frozenset(level.variables)
        convex = symbolic.is_convex_program(level.objective, level.constraints, own)
        return "convex nonlinear follower" if convex else "nonconvex follower"
    aim = problem.objective.products
    if problem.functions or rows.terms.products or not is_convex(aim):
        return "nonlinear leader"
    return "convex quadratic" if aim or multiplied else "linear"


def solved(record: Record, way: str, limit: float, gap: float) -> tuple[str, Any, Any]:
    method = way if way == "global-bounding" else "auto"
    try:
        model = as_pyomo(record, relaxed=way == "relaxation")
        result = bl.solve(model, method=method, time_limit=limit, gap=gap)
    except (bl.InputError, bl.NotApplicable):
        return "refused", None, None
    return result.status, result.objective, result.bound


def measured(record: Record, way: str, limit: float, gap: float) -> Answer:
    run = functools.partial(solved, record, way, limit, gap)
    found = isolated(run, 2 * limit + 10, warm_up)
    status, objective, bound = found.value or ("failed", None, None)
    return Answer(status, objective, bound, found.seconds, found.failure)


def warm_up() -> None:
    solved(log_utility(1, np.random.default_rng(0)), "auto", 10.0, 1e-2)


def grade(record: Record, answer: Answer, tolerance: float) -> str:
    """Without a proof too, a bound or a checked point may contradict the reference."""
    if answer.status in ("refused", "failed"):
        return answer.status

    def fits(known: float | str) -> bool:
        if answer.status in ("infeasible", "unbounded") or isinstance(known, str):
            claim = answer.objective if known == "infeasible" else answer.bound
            return answer.status == known or (answer.status not in PROVEN and claim is None)
        margin = tolerance * max(1.0, abs(known))
        top = known + margin if answer.status == "optimal" else np.inf
        return (answer.bound is None or answer.bound <= known + margin) and (
            answer.objective is None or known - margin <= answer.objective <= top
        )

    references = [record.get(key) for key in ("best_known_objective", "corrected_objective")]
    verdicts = [fits(known) for known in references if known is not None]
    if verdicts and not any(verdicts):
        return "differing"
    if answer.status not in PROVEN:
        return "unproven"
    return "right" if verdicts else "no reference"


def summary(label: str, runs: list[tuple[str, dict[str, Answer]]]) -> dict[str, Any]:
    grades = [one for one, _ in runs]
    times = [ways["auto"].seconds for one, ways in runs if one != "refused"]
    row: dict[str, Any] = {"class": label, "count": len(runs)}
    row |= {name: grades.count(name) for name in GRADES}
    row["median, s"] = statistics.median(times) if times else None
    row["worst, s"] = max(times, default=None)
    for name in BASELINES:
        pairs = [(ways["auto"], ways[name]) for _, ways in runs]
        ratios = [a.seconds / b.seconds for a, b in pairs if {a.status, b.status} <= {*PROVEN}]
        row[f"{name} proven"] = sum(other.status in PROVEN for _, other in pairs)
        row[f"auto / {name}"] = statistics.median(ratios) if ratios else None
    return row


def report(title: str, records: list[Record], limit: float, gap: float, tolerance: float) -> None:
    runs: dict[str, list[tuple[str, dict[str, Answer]]]] = {name: [] for name in (*CLASSES, "all")}
    doubtful = []
    for record in records:
        kind, name = class_of(record), record["name"]
        ways = {way: measured(record, way, limit, gap) for way in ("auto", *BASELINES)}
        grades = {way: grade(record, ways[way], tolerance) for way in ("auto", "global-bounding")}
        for label in (kind, "all"):
            runs[label].append((grades["auto"], ways))
        logging.getLogger("benchmark").info("%s (%s): %s %s", name, kind, grades["auto"], ways)
        doubtful += [
            f"{name}, by {way}: {one}, {ways[way]}"
            for way, one in grades.items()
            if one in ("differing", "failed")
        ]
    print(f"{title}: {limit:g} s and a gap of {gap:g}. Ratios are medians where both prove.\n")
    print_table([summary(label, own) for label, own in runs.items() if own])
    for line in doubtful:
        print(line, end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 8], help="of the families")
    parser.add_argument("--seeds", type=int, default=2, help="invented problems per size")
    parser.add_argument("--limit", type=float, default=10.0, help="seconds per run")
    parser.add_argument("--gap", type=float, default=1e-3)
    parser.add_argument(
        "--tolerance",
        type=float,
        default=6e-3,
        help="on a file's objectives, which are published rounded; relative above 1",
    )
    parser.add_argument("--verbose", action="store_true", help="log each problem")
    arguments = parser.parse_args()
    if arguments.verbose:
        logging.getLogger("benchmark").addHandler(logging.StreamHandler())
        logging.getLogger("benchmark").setLevel(logging.INFO)
    print_machine()
    warm_up()  # so that no run pays for the imports
    limit, gap = arguments.limit, arguments.gap
    for path in arguments.files:
        report(path.name, json.loads(path.read_text("utf-8")), limit, gap, arguments.tolerance)
    for size in () if arguments.files else arguments.sizes:
        invented = [
            family(size, np.random.default_rng(seed)) | {"name": f"{family.__name__}-{size}-{seed}"}
            for family in FAMILIES
            for seed in range(arguments.seeds)
        ]
        report(f"Invented, of size {size}", invented, limit, gap, 2 * gap)


if __name__ == "__main__":
    main()
