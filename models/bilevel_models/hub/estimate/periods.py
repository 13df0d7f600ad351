"""Putting periods in the order of time."""

import re
from collections.abc import Sequence
from pathlib import Path

from bilevel_core import InputError

_FIGURES = re.compile(r"\d{1,18}")


def in_time_order(labels: Sequence[str], file: Path) -> list[str]:
    """The distinct labels, sorted if they are numbered or dated alike, and else as they come."""
    periods = list(dict.fromkeys(labels))
    if len({_FIGURES.sub("0", period) for period in periods}) > 1:
        return periods
    figures = {period: [int(part) for part in _FIGURES.findall(period)] for period in periods}
    orders = [
        sorted(periods, key=lambda period: [figures[period][at] for at in reading])
        for reading in _readings(list(figures.values()), dotted="." in periods[0])
    ]
    if len(orders) > 1 and orders[0] != orders[1]:
        raise InputError(
            f"{file.name}: the order of the periods depends on whether '{periods[0]}' begins with "
            "the day or the month; write dates as 2024-01-31",
            file=file,
        )
    return orders[0] if orders else periods


def _readings(figures: list[list[int]], dotted: bool) -> list[Sequence[int]]:
    """The positions of a label's figures from the year down, in each way that fits them all."""
    parts = list(zip(*figures, strict=True))
    is_year = [min(part) >= 1000 for part in parts]
    if len(parts) <= 1 or is_year[0]:
        return [range(len(parts))]
    if len(parts) == 2 and is_year[1]:
        return [(1, 0)]
    if len(parts) == 3 and is_year[2]:
        readings = [(2, 1, 0)] if dotted else [(2, 1, 0), (2, 0, 1)]
        return [reading for reading in readings if max(parts[reading[1]]) <= 12]
    return []
