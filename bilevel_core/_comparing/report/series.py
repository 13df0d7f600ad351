"""The numbers behind the figures."""

import math
import statistics
from collections.abc import Sequence

from bilevel_core._comparing.rows import Row, grouped, varied
from bilevel_core._running.result import PROVEN, trace_of

PROFIT = "profit (−loss)"

LEAST_SECONDS = 1e-3

_ALL_BUT_EQUAL = 1e-4


def performance_ratios(rows: Sequence[Row]) -> dict[str, list[float]]:
    """Per contender and problem, its time over the quickest one's; infinite without a proof."""
    tuning = _tuning(rows)
    problems = grouped(rows, varied(rows, but=["method", *tuning])).values()
    contenders = {
        row.label(["method", *tuning]): (row.result.run["method"], row.settings(tuning))
        for row in rows
        if row.result.status != "not_applicable"
    }
    ratios: dict[str, list[float]] = {label: [] for label in contenders}
    for group in problems:
        seconds = {
            label: _seconds(method, [row for row in group if row.settings(tuning) == tuned])
            for label, (method, tuned) in contenders.items()
        }
        best = min(seconds.values(), default=math.inf)
        for label, taken in seconds.items():
            ratios[label].append(taken / best if taken < math.inf else math.inf)
    return ratios


def _tuning(rows: Sequence[Row]) -> list[str]:
    """The settings that differ, and that belong to the method and not to the problem."""
    return [key for key in varied(rows) if key.startswith(("solver", "threads"))]


def _seconds(method: str, rows: Sequence[Row]) -> float:
    # By default, a step that ran within another method's chain gets no row of its own.
    own = [row for row in rows if row.result.run["method"] == method]
    for row in own or [row for row in rows if method in row.result.method.split("+")]:
        effort = row.result.effort
        if effort and row.result.status in PROVEN and not row.refuted:
            return max(LEAST_SECONDS, float(effort["build_seconds"] + effort["solve_seconds"]))
    return math.inf


def runs_by_problem(rows: Sequence[Row]) -> dict[str, dict[str, Row]]:
    """By problem and contender, the rows that ran. Problems that some left open come first."""
    contender = ["method", *_tuning(rows)]
    problem = list(dict.fromkeys(["instance", *varied(rows, but=contender)]))
    ran = [row for row in rows if row.result.status != "not_applicable"]
    problems = {
        title: {row.label(contender): row for row in group}
        for title, group in grouped(ran, problem).items()
        if any(row.result.objective is not None or row.result.bound is not None for row in group)
    }

    def is_settled(title: str) -> bool:
        return all(row.result.status in PROVEN for row in problems[title].values())

    return {title: problems[title] for title in sorted(problems, key=is_settled)}


def objective_window(rows: Sequence[Row]) -> tuple[float, float]:
    """A range in which the runs' ends can be told apart, however far off a figure once was."""
    sign, unit = rows[0].subject.sign, rows[0].subject.unit
    values = [sign * row.result.objective for row in rows if row.result.objective is not None]
    bounds = [sign * row.result.bound for row in rows if row.result.bound is not None]
    best = min(values) if values else max(bounds)
    gap = abs(best - max(bounds, default=best))
    size = max(abs(best), gap) or unit
    # One run that ends far behind the rest must not squeeze them together.
    behind = [abs(end - best) for end in values + bounds if abs(end - best) > _ALL_BUT_EQUAL * size]
    farthest = max(gap, min(3 * size, 6 * statistics.median_low(behind or [size])))
    ends = [end for end in values + bounds if abs(end - best) <= farthest]
    low, high = min(ends), max(ends)
    reach = high - low if high - low > _ALL_BUT_EQUAL * size else size
    passed = [
        sign * figure
        for row in rows
        for _, *figures in trace_of(row.result)
        for figure in figures
        if figure is not None and low - reach <= sign * figure <= high + reach
    ]
    low, high = min(passed), max(passed)
    margin = 0.07 * max(high - low, _ALL_BUT_EQUAL * size if high > low else size)
    low, high = sorted((sign * (low - margin), sign * (high + margin)))
    return low, high


def objectives_by_alpha(rows: Sequence[Row]) -> dict[str, dict[str, dict[float, list[Row]]]]:
    """By panel, line and level: the rows that have an objective, one per seed."""
    rows = [row for row in rows if row.result.objective is not None and row.result.alpha]
    panels = {}
    for title, panel in grouped(rows, ["instance"]).items():
        if "alpha" in varied(panel):
            keys = ["method", *varied(panel, but=("method", "alpha", "seed"))]
            panels[title] = {label: _by_alpha(line) for label, line in grouped(panel, keys).items()}
    return panels


def _by_alpha(rows: Sequence[Row]) -> dict[float, list[Row]]:
    levels: dict[float, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row.result.alpha or 0.0):
        levels.setdefault(row.result.alpha or 0.0, []).append(row)
    return levels


def scale_of(rows: Sequence[Row]) -> tuple[str, float]:
    """An axis label, and the factor on the objective. A loss is a profit only if never positive."""
    if rows[0].subject.sign < 0:
        return "objective (maximised)", 1.0
    losses = [row.result.objective or 0.0 for row in rows]
    return (PROFIT, -1.0) if min(losses) < 0 and max(losses) <= 0 else ("loss (minimised)", 1.0)


def best_decisions(rows: Sequence[Row]) -> dict[str, Row]:
    """Per problem, the row whose loss distribution does best on the criterion."""
    rows = [row for row in rows if row.losses and row.losses.values]
    keys = dict.fromkeys(["instance", *varied(rows, but=("method", "solver", "seed", "samples"))])

    def criterion(row: Row) -> float:
        return math.inf if not row.losses or row.losses.objective is None else row.losses.objective

    return {title: min(group, key=criterion) for title, group in grouped(rows, list(keys)).items()}
