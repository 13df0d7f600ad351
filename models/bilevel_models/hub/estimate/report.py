"""The estimate as plain text."""

import sys
from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from bilevel_models.hub.estimate.results import Estimate


def report(estimate: Estimate) -> str:
    volumes = [("direction", "way", "period", "rail", "road", "total")]
    demand: list[tuple[str, ...]] = [
        ("direction", "way", "after", "k", "error of k", "mean", "error of mean", "sd")
    ]
    for name, direction in estimate.directions.items():
        error = "-" if direction.k_error is None else f"{direction.k_error:.2g}"
        for way, flow in direction.ways.items():
            volumes += (
                (name, way, period, _volume(rail), _volume(road), _volume(rail + road))
                for period, rail, road in zip(flow.periods, flow.rail, flow.road, strict=True)
            )
            law = map(_volume, (flow.mean, flow.mean_error, flow.sd))
            demand.append((name, way, flow.periods[-1], f"{direction.k:.4g}", error, *law))
    return "\n".join(
        ["Volumes", *_aligned(volumes), "", "Total demand in the next period", *_aligned(demand)]
    )


def cautions(estimate: Estimate) -> Iterator[str]:
    for name, direction in estimate.directions.items():
        if direction.k_error is None:
            yield f"'{name}': two periods show no variance, so its demand is taken as certain"
        elif 2 * direction.k_error > direction.k:
            yield f"'{name}': k is within two standard errors of zero; the road volumes are unsure"


def _volume(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _aligned(rows: Sequence[Sequence[str]], names: int = 3) -> Iterator[str]:
    """The first columns, which hold names, to the left, and the figures to the right."""
    # What the console's code page lacks is escaped first, so that it is measured as printed.
    page = sys.stdout.encoding or "utf-8"
    rows = [[cell.encode(page, "backslashreplace").decode(page) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        pads = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        yield "  ".join(
            row[at] + pad if at < names else pad + row[at] for at, pad in enumerate(pads)
        )
