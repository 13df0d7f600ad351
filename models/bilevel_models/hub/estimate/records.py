"""The table of prices and rail volumes."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bilevel_core.plugin import Floats, Table, read_table
from bilevel_models.hub.estimate.periods import in_time_order
from bilevel_models.hub.parameters import WAYS

_COLUMNS = ("period", "direction", "way", "rail_price", "road_price", "rail_volume")
_LONGEST_NAME = 200
_LEAST, _MOST = 1e-20, 1e20
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclass(frozen=True, eq=False)
class Series:
    """One way of a direction, oldest period first. `price_ratio` is rail price over road price."""

    periods: tuple[str, ...]
    price_ratio: Floats
    rail: Floats


def read_records(path: Path) -> dict[str, dict[str, Series]]:
    """By direction and way. A way whose volumes are all zero is left out."""
    table = read_table(path, _COLUMNS)
    periods = _names(table, "period")
    order = in_time_order(periods, path)
    rank = {period: position for position, period in enumerate(order)}
    ratio = _prices(table, "rail_price") / _prices(table, "road_price")
    rail = _figures(table, "rail_volume")
    records: dict[str, dict[str, Series]] = {}
    for (direction, way), unordered in _rows_by_flow(table, periods).items():
        rows = sorted(unordered, key=lambda row: rank[periods[row]])
        ways = records.setdefault(direction, {})
        if not rail[rows].any():
            continue
        for position, row in enumerate(rows, rank[periods[rows[0]]]):
            if rail[row] <= 0:
                raise table.error(
                    row,
                    f"rail_volume must be positive, not {rail[row]:g}, "
                    "as road volume is estimated in proportion to it",
                )
            if periods[row] != order[position]:
                raise table.error(
                    row,
                    f"'{direction}' ({way}) has no record for the period "
                    f"'{order[position]}', which comes before this one",
                )
        ways[way] = Series(tuple(periods[row] for row in rows), ratio[rows], rail[rows])
    return records


def _rows_by_flow(table: Table, periods: tuple[str, ...]) -> dict[tuple[str, str], list[int]]:
    has_ways = table.find("way") is not None
    ways = table.texts("way") if has_ways else (WAYS[0],) * len(table)
    flows: dict[tuple[str, str], dict[str, int]] = {}
    for row, (direction, way) in enumerate(zip(_names(table, "direction"), ways, strict=True)):
        if way.lower() not in WAYS:
            raise table.error(row, f"the way must be 'out' or 'in', not {way[:40]!r}")
        rows = flows.setdefault((direction, way.lower()), {})
        if rows.setdefault(periods[row], row) != row:
            advice = "" if has_ways else "; a column 'way' tells 'out' from 'in'"
            raise table.error(
                row, f"a second record of '{direction}' for the period '{periods[row]}'{advice}"
            )
    return {flow: list(rows.values()) for flow, rows in flows.items()}


def _names(table: Table, column: str) -> tuple[str, ...]:
    names = table.texts(column)
    for row, name in enumerate(names):
        if _CONTROL.search(name):
            raise table.error(
                row, f"the {column} {name[:40]!r} holds a line break or another control character"
            )
        if len(name) > _LONGEST_NAME:
            raise table.error(
                row, f"the {column} '{name[:40]}...' is longer than {_LONGEST_NAME} characters"
            )
    return names


def _figures(table: Table, column: str) -> Floats:
    """Of a size whose ratios and squares do not overflow."""
    values = table.numbers(column)
    extreme = (values > 0) & ((values <= _LEAST) | (values >= _MOST))
    if extreme.any():
        row = int(extreme.argmax())
        raise table.error(
            row, f"{column} must be between {_LEAST:g} and {_MOST:g}, not {values[row]:g}"
        )
    return values


def _prices(table: Table, column: str) -> Floats:
    prices = _figures(table, column)
    if (prices <= 0).any():
        row = int(np.argmax(prices <= 0))
        raise table.error(row, f"{column} must be positive, not {prices[row]:g}")
    return prices
