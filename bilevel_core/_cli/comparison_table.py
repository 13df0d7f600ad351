"""A comparison in the terminal: one table if it fits, else one per topic."""

import os
import textwrap
from collections.abc import Sequence

from rich.cells import cell_len
from rich.console import Console

from bilevel_core._cli.display import plain_console
from bilevel_core._comparing.columns import ABSENT, Column, columns_of, headings, legend, remarks
from bilevel_core._comparing.rows import Comparison, Row
from bilevel_core._parallel.streams import as_printed
from bilevel_core._running.wording import text_of

_GAPS = (2, 1)


def print_comparison(comparison: Comparison) -> None:
    console = plain_console()
    if (asked := os.environ.get("COLUMNS", "")).isdecimal() and int(asked):
        console.width = int(asked)
    rows = [row for row in comparison.rows if row.result.status != "not_applicable"]
    if rows:
        columns = columns_of(rows)
        topics = [columns.answer, columns.decision, columns.validation, columns.effort]
        names, labels = columns.names, headings(rows)
        own = len(set(labels)) == len(labels)
        if own and _width(columns.settings + names + columns.answer) <= console.width:
            names, labels = columns.settings + names, [""] * len(rows)
        for table in _tables(names, topics, console.width):
            _print_table(console, rows, labels, names, table)
        _print_lines(console, [legend(columns)], "dim")
    _print_lines(console, remarks(comparison.rows), after=bool(rows))
    _print_lines(console, comparison.disagreements, "bold red", after=True)


def _length(cell: str) -> int:
    return cell_len(as_printed(cell))


def _width(columns: Sequence[Column], gap: int = _GAPS[-1]) -> int:
    widths = [max(map(_length, [column.header, *column.cells])) for column in columns]
    return sum(widths) + gap * (len(widths) - 1)


def _tables(names: list[Column], topics: list[list[Column]], width: int) -> list[list[Column]]:
    """Topics share a table while they fit, and one that does not fit by itself is halved."""
    tables: list[list[Column]] = []
    for topic in filter(None, topics):
        if tables and _width(names + tables[-1] + topic) <= width:
            tables[-1] = tables[-1] + topic
        elif len(topic) == 1 or _width(names + topic) <= width:
            tables.append(topic)
        else:
            half = len(topic) // 2
            tables += _tables(names, [topic[:half], topic[half:]], width)
    return tables


def _print_table(
    console: Console, rows: list[Row], labels: list[str], names: list[Column], table: list[Column]
) -> None:
    columns = names + table
    widths = [_width([column]) for column in columns]
    gap = next((gap for gap in _GAPS if _width(columns, gap) <= console.width), _GAPS[-1])

    def line(cells: list[str]) -> str:
        padded = []
        for cell, column, width in zip(cells, columns, widths, strict=True):
            space = " " * (width - _length(cell))
            padded.append(space + cell if column.numeric else cell + space)
        return (" " * gap).join(padded).rstrip()

    console.print(line([column.header for column in columns]), style="bold", soft_wrap=True)
    console.print("-" * min(_width(columns, gap), console.width), style="dim")
    heading = ""
    for index, (row, label) in enumerate(zip(rows, labels, strict=True)):
        if any(column.cells[index] != ABSENT for column in table):
            if label != heading:
                _print_lines(console, [f"{label}:"], "cyan", after=bool(heading))
                heading = label
            cells = [column.cells[index] for column in columns]
            console.print(line(cells), style="bold red" if row.refuted else "", soft_wrap=True)
    console.print()


def _print_lines(console: Console, lines: list[str], style: str = "", after: bool = False) -> None:
    if lines and after:
        console.print()
    for line in lines:
        wrapped = textwrap.fill(
            as_printed(text_of(line)), console.width, subsequent_indent="  ", break_on_hyphens=False
        )
        console.print(wrapped, style=style, soft_wrap=True)
