"""The figures. They use no pyplot, so they need no screen and leave a notebook's state alone."""

import contextlib
import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from bilevel_core._comparing.columns import number_text
from bilevel_core._comparing.report import series
from bilevel_core._comparing.rows import Losses, Row
from bilevel_core._running.result import Result, trace_of
from bilevel_core._running.wording import CRITERIA, text_of

NAMES = ("progress", "profile", "alpha", "losses")

_MOST_PANELS, _MOST_LINES = 6, 24
_MOST_PROBLEMS = 12
_MOST_BINS, _MOST_STEMS = 40, 100
_WIDTH = 7.0
# Okabe and Ito's colours, which the colour-blind tell apart. The dashes do that in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MORE_COLOURS = (*_COLOURS, "#882255", "#999933", "#332288", "#8c564b", "#888888")
"""For the plot in which the dashes have another meaning."""
_DASHES: Final = ("-", "--", "-.", ":")
_MARKERS = "osD^v"
_STYLE: dict[str, Any] = {
    # A name with dollar signs is not mathematics.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "bilevel",
}


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    figure: Figure

    def saved_as(self, suffix: str) -> bytes:
        content = io.BytesIO()
        with _styled():
            self.figure.savefig(content, format=suffix, dpi=200)
        return content.getvalue()


def figures_of(rows: Sequence[Row]) -> dict[str, Plot]:
    """By name, the figures for which there is something to show."""
    with _styled():
        plots = (_progress(rows), _profile(rows), _alpha(rows), _losses(rows))
    return {name: plot for name, plot in zip(NAMES, plots, strict=True) if plot}


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _progress(rows: Sequence[Row]) -> Plot | None:
    problems = series.runs_by_problem(rows)
    if not problems:
        return None
    # A contender looks the same in every panel.
    contenders = list(dict.fromkeys(label for runs in problems.values() for label in runs))
    fullest = max(problems.values(), key=len)
    figure, grid = _panels(len(problems), 1, min(len(fullest), _MOST_LINES) + 1, _MOST_PROBLEMS)
    for axes, (title, runs) in zip(grid, problems.items(), strict=False):
        low, high = series.objective_window(list(runs.values()))
        shown = dict(itertools.islice(runs.items(), _MOST_LINES))
        _set_time_axis(axes, [row.result for row in shown.values()])
        maximised = next(iter(runs.values())).subject.sign < 0
        axes.set(title=_wrapped(title), ylim=(low, high))
        axes.set_ylabel(f"objective ({'maximised' if maximised else 'minimised'})")
        axes.yaxis.set_major_formatter(_ticks())
        keys = [_draw_run(axes, row.result, contenders.index(name)) for name, row in shown.items()]
        labels = [name + _ending(row.result, low, high) for name, row in shown.items()]
        keys += [Line2D([], [], color="#777777", linestyle=dash) for dash in _DASHES[:2]]
        _legend(axes, [*labels, "best value", "bound"], keys)
    caption = (
        "Each method's best value (solid) and proven bound (dashed) as it ran. The markers are its "
        "result, after the check. Figures that are far from the results lie outside the plot."
    )
    caption += _left_out(problems, _MOST_PROBLEMS, "problems")
    caption += _left_out(fullest, _MOST_LINES, "methods")
    return Plot("Best value and bound against time", caption, figure)


def _set_time_axis(axes: Axes, results: Sequence[Result]) -> None:
    """Logarithmic if a linear one would squeeze the quickest run into its margin."""
    ends = [max(result.seconds, series.LEAST_SECONDS) for result in results]
    if max(ends) > 30 * min(ends):
        axes.set(xscale="log", xlim=(min(ends) / 4, 1.3 * max(ends)))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.set_xlim(0, 1.04 * max(ends))
    axes.set_xlabel("seconds")
    axes.xaxis.set_major_formatter(_ticks())


def _draw_run(axes: Axes, result: Result, number: int) -> Line2D:
    """A step line each for the value and the bound. Returns the run's key for the legend."""
    seconds, values, bounds = np.array(trace_of(result), float).T
    seconds, (low, high) = np.maximum(seconds, series.LEAST_SECONDS), axes.get_ylim()
    colour = _MORE_COLOURS[number % len(_MORE_COLOURS)]
    look: dict[str, Any] = {"color": colour, "marker": _MARKERS[number % len(_MARKERS)]}
    for figures, dash, fill, size in ((values, "-", colour, 5), (bounds, "--", "none", 8)):
        # A renderer fails on coordinates that are astronomically far outside the picture.
        near = np.clip(figures, 2 * low - high, 2 * high - low)
        marks: dict[str, Any] = {"markevery": [-1], "markerfacecolor": fill, "markersize": size}
        axes.step(seconds, near, where="post", linestyle=dash, alpha=0.85, **look, **marks)
    return Line2D([], [], markersize=5, **look)


def _ending(result: Result, low: float, high: float) -> str:
    """What the lines cannot show."""
    words = [] if result.basis == "exact" else [str(result.basis)]
    if result.status in ("infeasible", "unbounded"):
        return f" ({result.status})"
    for name, figure in (("value", result.objective), ("bound", result.bound)):
        if figure is None:
            words.append("no point" if name == "value" else "no bound")
        elif not low <= figure <= high:
            words.append(f"{name} {number_text(figure)}")
    return f" ({', '.join(words)})" if words else ""


def _profile(rows: Sequence[Row]) -> Plot | None:
    ratios = series.performance_ratios(rows)
    reached = [ratio for line in ratios.values() for ratio in line if ratio < math.inf]
    if not reached or len(ratios) < 2:
        return None
    shown, end = dict(itertools.islice(ratios.items(), _MOST_LINES)), max(2.0, 1.3 * max(reached))
    figure, (axes,) = _panels(1, across=1, lines=len(shown))
    for number, line in enumerate(shown.values()):
        steps = np.unique([1.0, end, *(ratio for ratio in line if ratio < math.inf)])
        shares = np.searchsorted(np.sort(line), steps, side="right") / len(line)
        axes.step([1.0, *steps], [0.0, *shares], where="post", **_look(number))
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(_ticks())
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set(xlim=(end**-0.02, end), ylim=(-0.02, 1.02))
    axes.set(xlabel="time, as a multiple of the quickest", ylabel="share of problems proven")
    _legend(axes, list(shown))
    problems = len(next(iter(ratios.values())))
    caption = (
        f"The share of the {problems} problem{'s' * (problems > 1)} that each method settles with "
        "a proof, within a multiple of the quickest method's time to build and solve. "
        "Higher is better."
    )
    if any(row.result.basis != "exact" for row in rows):
        caption += " A proof for a sample counts, although it is not one for the distribution."
    return Plot("Performance profile", caption + _left_out(ratios, _MOST_LINES, "lines"), figure)


def _alpha(rows: Sequence[Row]) -> Plot | None:
    panels = series.objectives_by_alpha(rows)
    if not panels:
        return None
    fullest = max(panels.values(), key=len)
    figure, grid = _panels(len(panels), across=1, lines=min(len(fullest), _MOST_LINES))
    for axes, (title, lines) in zip(grid, panels.items(), strict=False):
        labels, validated = [], False
        drawn = [row for levels in lines.values() for seeds in levels.values() for row in seeds]
        quantity, factor = series.scale_of(drawn)
        for number, (label, levels) in enumerate(itertools.islice(lines.items(), _MOST_LINES)):
            values = [
                [factor * (row.result.objective or 0.0) for row in seeds]
                for seeds in levels.values()
            ]
            alphas, look = list(levels), _look(number)
            look |= {"marker": _MARKERS[number % len(_MARKERS)], "markerfacecolor": "none"}
            axes.plot(alphas, list(map(np.mean, values)), **look)
            low, high = list(map(min, values)), list(map(max, values))
            axes.fill_between(alphas, low, high, color=look["color"], alpha=0.12, linewidth=0)
            own = [row for seeds in levels.values() for row in seeds]
            labels.append(label + _caveats(own))
            validated |= _draw_validations(axes, own, factor, look)
        criteria = " or ".join(dict.fromkeys(filter(None, (r.subject.criterion for r in drawn))))
        quantity += f", {criteria} at α" * bool(criteria)
        axes.set(title=_wrapped(title), xlabel="α", ylabel=_wrapped(quantity, 36))
        axes.yaxis.set_major_formatter(_ticks())
        keys = list(axes.get_lines())
        if validated:
            keys.append(Line2D([], [], color="#777777", marker="o", markersize=4, linestyle=""))
            labels.append("validated, with its interval")
        _legend(axes, labels, keys)
    caption = (
        "The objective at each level α. With several seeds, the line is their mean "
        "and the band their range."
    )
    if any(row.result.validation for row in rows):
        caption += (
            " A filled marker is the decision's value on fresh samples, with its confidence "
            "interval: that is the figure to quote."
        )
    caption += _left_out(panels, _MOST_PANELS, "instances") + _left_out(
        fullest, _MOST_LINES, "lines"
    )
    profits = all(axes.get_ylabel().startswith(series.PROFIT) for axes in grid)
    return Plot(f"{'Profit' if profits else 'Objective'} against α", caption, figure)


def _draw_validations(axes: Axes, rows: Sequence[Row], factor: float, look: dict[str, Any]) -> bool:
    """Whether there were any. An interval with an infinite end is not drawn."""
    found = [
        (row.result.alpha, validation["objective"], validation["low"], validation["high"])
        for row in rows
        if (validation := row.result.validation) and validation["objective"] is not None
    ]
    if found:
        alphas, values, low, high = np.array(found, float).T
        axes.scatter(alphas, factor * values, 14, color=look["color"], marker=look["marker"])
        axes.vlines(alphas, factor * low, factor * high, color=look["color"])
    return bool(found)


def _caveats(rows: Sequence[Row]) -> str:
    words: list[str] = sorted({row.result.basis for row in rows} - {"exact"})
    words += ["not all proven"] * any(row.result.status != "optimal" for row in rows)
    return f" ({', '.join(words)})" if words else ""


def _losses(rows: Sequence[Row]) -> Plot | None:
    best = series.best_decisions(rows)
    if not best:
        return None
    figure, grid = _panels(len(best), across=2)
    for axes, (title, row) in zip(grid, best.items(), strict=False):
        losses = row.losses
        assert losses is not None
        _draw_distribution(axes, losses)
        marks = (
            {} if row.result.alpha is None else {f"{row.result.alpha:g}-quantile": losses.quantile}
        )
        if losses.criterion != "quantile":
            marks[CRITERIA.get(losses.criterion, "objective")] = losses.objective
        finite = {name: value for name, value in marks.items() if value is not None}
        room = 0.97 - 0.12 * len(finite)
        axes.set_ylim(0, axes.get_ylim()[1] / room)
        axes.set_yticks(
            [tick for tick in axes.get_yticks() if tick <= min(1.001, axes.get_ylim()[1])]
        )
        for number, value in enumerate(finite.values(), start=1):
            axes.axvline(value, 0, room, color=_COLOURS[number], linestyle=_DASHES[number - 1])
        # A figure from these few draws would compete with the validation's.
        labels = [
            name if losses.fresh else f"{name}: {number_text(value)}"
            for name, value in finite.items()
        ]
        axes.legend(axes.get_lines(), labels, loc="upper right")
        source = f"{losses.scenarios:,} {'fresh samples' if losses.fresh else 'scenarios'}"
        if (missing := 1 - sum(losses.weights)) > 1e-5:
            source += f"; infinite in {100 * missing:.3g}%"
        axes.set(xlabel=f"loss, in {source}", ylabel="probability")
        axes.set_title(f"{_wrapped(title)}\n{_wrapped(row.result.method)}")
        axes.xaxis.set_major_locator(MaxNLocator(3 if len(grid) > 1 else 6))
        axes.xaxis.set_major_formatter(_ticks())
    caption = "The loss of the best decision found for each problem, with the best recourse."
    return Plot("Loss distribution", caption + _left_out(best, _MOST_PANELS, "problems"), figure)


def _draw_distribution(axes: Axes, losses: Losses) -> None:
    values, colour = losses.values, "#7fb5d8"
    # Bins would beat against a few recurring values, and show gaps and peaks that are not there.
    if len(values) <= min(_MOST_STEMS, max(1, losses.scenarios // 4)):
        axes.vlines(values, 0, losses.weights, color=colour, linewidth=min(6, 100 / len(values)))
    else:
        bins = min(_MOST_BINS, 2 * math.isqrt(losses.scenarios) + 2)
        axes.hist(values, bins, weights=losses.weights, color=colour, rwidth=0.9)


def _panels(
    count: int, across: int, lines: int = 0, most: int = _MOST_PANELS
) -> tuple[Figure, list[Axes]]:
    count = min(count, most)
    across = min(across, count)
    down = math.ceil(count / across)
    height = max(3.4 if count == 1 else 2.7, 0.8 + 0.3 * lines)
    figure = Figure((_WIDTH, down * height), layout="constrained")
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def _look(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def _legend(axes: Axes, labels: list[str], lines: Sequence[Line2D] = ()) -> None:
    wrapped = [_wrapped(label, 34) for label in labels]
    axes.legend(
        lines or axes.get_lines(), wrapped, loc="upper left", bbox_to_anchor=(1, 1), handlelength=3
    )


def _wrapped(text: str, width: int = 44) -> str:
    return textwrap.fill(text_of(text), width, max_lines=3, break_on_hyphens=False)


def _ticks() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{value:,.10g}".replace("-", "−"))


def _left_out(entries: Mapping[str, Any], most: int, kind: str) -> str:
    return f" The first {most} of {len(entries)} {kind} are shown." if len(entries) > most else ""
