"""Printing to a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from bilevel_core._parallel.streams import as_printed
from bilevel_core._running.result import Result, lines_of
from bilevel_core._running.wording import text_of

_UNLIMITED_WIDTH = 160


def plain_console() -> Console:
    # Without markup, a name such as tariff[north] stays text.
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _UNLIMITED_WIDTH
    return console


def print_result(result: Result) -> None:
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", overflow="fold")
    table.add_column(overflow="fold")
    for line in lines_of(result):
        table.add_row(*map(as_printed, line))
    plain_console().print(table)
    details = result.details or {}
    print_tables(
        {key: value for key, value in details.items() if isinstance(value, list) and value}
    )


def print_tables(tables: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
    for title, rows in tables.items():
        plain_console().print(f"\n{title.replace('_', ' ').capitalize()}", style="bold")
        print_rows([{key.replace("_", " "): cell for key, cell in row.items()} for row in rows])


def print_rows(rows: Sequence[Mapping[str, Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in rows[0] if rows else ():
        numeric = any(type(row[header]) in (int, float) for row in rows)
        table.add_column(_cell(header), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_cell, row.values()))
    plain_console().print(table)


def _cell(value: Any) -> str:
    return as_printed(text_of(value))
