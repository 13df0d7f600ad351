"""The HTML report: one file, with no script and nothing to fetch."""

import base64
from collections import Counter
from collections.abc import Iterable, Mapping
from html import escape

from bilevel_core._comparing.columns import columns_of, headings, legend, remarks
from bilevel_core._comparing.report.figures import Plot
from bilevel_core._comparing.rows import Comparison, Row, grouped, varied
from bilevel_core._running.wording import text_of

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 2rem; }
h1 { font-size: 1.5rem; margin-bottom: .2rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
p, ul, figure { max-width: 56rem; margin: .4rem 0; overflow-wrap: anywhere; }
.quiet, figcaption { color: #555; font-size: .9rem; }
.alarm { background: #b00020; color: #fff; padding: .6rem 1rem; font-weight: 600; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .78rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .4rem; text-align: left; white-space: nowrap; }
thead th { border-bottom: 2px solid #333; }
tbody { border-bottom: 1px solid #bbb; }
tbody th { border-top: 1px solid #bbb; color: #0b5a8a; }
tbody tr:hover { background: #eef4fa; }
.number { text-align: right; }
.unproven { background: #fff6e0; }
.refuted { background: #fde3e6; color: #b00020; font-weight: 600; }
pre { background: #f4f4f4; padding: .6rem; max-width: 56rem; overflow-x: auto; }
figure { break-inside: avoid; }
img { width: 100%; }
@media (max-width: 40rem) { body { margin: 1rem; } }
@media print { .scroll { overflow: visible; } table { font-size: 6pt; } }
</style>
"""
_MOST_PLACES = 20


def page_of(comparison: Comparison, figures: Mapping[str, Plot]) -> str:
    rows = comparison.rows
    instances = list(dict.fromkeys(row.result.run["instance"] for row in rows))
    title = (
        f"Comparison on {instances[0] if len(instances) == 1 else f'{len(instances)} instances'}"
    )
    counts = Counter(row.result.status.replace("_", " ") for row in rows)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    differing = {"instance", *varied(rows)}
    shared = dict.fromkeys(
        setting
        for row in rows
        for setting in row.settings(key for key in row.result.run if key not in differing)
    )
    alarms = ["Interrupted: only the finished rows are here."] * comparison.interrupted
    software = (f"{name} {' and '.join(found)}" for name, found in comparison.versions.items())
    parts = [
        _HEAD,
        _tag("title", title),
        _tag("h1", title),
        _tag("p", f"{len(rows)} row{'s' * (len(rows) != 1)}: {summary}."),
        _tag("p", ", ".join(f"{key} = {value}" for key, value in shared), "quiet"),
        *(_tag("p", alarm, "alarm") for alarm in alarms + comparison.disagreements),
        _tag("h2", "What was optimised") * bool(rows),
        *(_problem(name, own) for name, own in grouped(rows, ["instance"]).items()),
        _table([row for row in rows if row.result.status != "not_applicable"]),
        *map(_figure, figures.values()),
        _list("Reasons", remarks(rows, _MOST_PLACES)),
        _list("Notes", _notes(comparison)),
        _tag("h2", "Versions"),
        _tag("p", ", ".join(software), "quiet"),
        "</html>\n",
    ]
    return "\n".join(filter(None, parts))


def _tag(name: str, text: str, style: str = "") -> str:
    """Every text goes through here, which is what keeps it text."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(text_of(text))}</{name}>"


def _problem(name: str, rows: list[Row]) -> str:
    levels: dict[str, set[float | None]] = {}
    for subject in (row.subject for row in rows):
        aim = "maximise " if subject.sign < 0 else "minimise "
        aim += f"'{subject.objective_name}'" if subject.objective_name else "the objective"
        aim += f", a {subject.criterion}" * bool(subject.criterion)
        levels.setdefault(aim, set()).add(subject.alpha)
    aims = (
        aim + f" at α = {text_of(sorted(filter(None, alphas)))}" * any(alphas)
        for aim, alphas in levels.items()
    )
    statement = _tag("p", f"{name}: {'; '.join(aims)}.")
    if not rows[0].study:
        return statement
    text = "\n".join(_tag("code", line) for line in rows[0].study.expandtabs().splitlines())
    summary = _tag(
        "summary", "The study's model and data. Later lines and the settings above prevail."
    )
    return f'{statement}\n<details class="quiet">{summary}<pre>{text}</pre></details>'


def _table(rows: list[Row]) -> str:
    if not rows:
        return ""
    topics = columns_of(rows)
    labels = headings(rows)
    shared = len(set(labels)) < len(labels)
    columns = ([] if shared else topics.settings) + topics.names + topics.answer
    columns += topics.validation + topics.effort + topics.decision
    header = "".join(_tag("th", column.header, "number" * column.numeric) for column in columns)
    lines = [f'<div class="scroll"><table><thead><tr>{header}</tr></thead><tbody>']
    for index, row in enumerate(rows):
        if shared and topics.settings and (index == 0 or labels[index] != labels[index - 1]):
            lines.append(
                f'<tr><th colspan="{len(columns)}">{_tag("span", labels[index])}</th></tr>'
            )
        style = "unproven" * (row.result.status in ("feasible", "unknown"))
        cells = (_tag("td", column.cells[index], "number" * column.numeric) for column in columns)
        lines.append(f'<tr class="{"refuted" if row.refuted else style}">{"".join(cells)}</tr>')
    lines += ["</tbody></table></div>", _tag("p", legend(topics), "quiet")]
    return "\n".join([_tag("h2", "Results"), *lines])


def _notes(comparison: Comparison) -> Iterable[str]:
    return dict.fromkeys(
        f"{result.method}: {note}"
        for result in comparison.results
        for note in result.notes
        if note not in comparison.disagreements
    )


def _list(title: str, items: Iterable[str]) -> str:
    entries = "\n".join(_tag("li", item) for item in items)
    return f"{_tag('h2', title)}\n<ul>{entries}</ul>" if entries else ""


def _figure(plot: Plot) -> str:
    image = base64.b64encode(plot.saved_as("svg")).decode()
    return (
        f'{_tag("h2", plot.title)}\n<figure><img alt="{escape(plot.title)}" '
        f'src="data:image/svg+xml;base64,{image}">{_tag("figcaption", plot.caption)}</figure>'
    )
