"""The `estimate` subcommand. It is imported at every start, so it imports little."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from bilevel_core import InputError
from bilevel_models.hub.estimate import estimate_demand
from bilevel_models.hub.estimate.results import DEFAULT_WINDOW


def estimate(
    records: Annotated[
        Path,
        typer.Argument(
            help="A table of period, direction, rail_price, road_price, rail_volume "
            "and optionally way."
        ),
    ],
    output: Annotated[
        Path | None, typer.Option(help="Write the total demand to this TOML file, for a study.")
    ] = None,
    gamma: Annotated[
        str,
        typer.Option(help="A period's total demand over the next one's: a number, rail or road."),
    ] = "1",
    window: Annotated[int, typer.Option(help="Periods in the moving mean.")] = DEFAULT_WINDOW,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing output.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the estimate as JSON.")] = False,
) -> None:
    """Estimate a railway hub's total demand, with the road carrier's unseen volume."""
    from bilevel_models.hub.estimate.report import cautions, report

    result = estimate_demand(records, gamma, window)
    if output is not None:
        _save(result.to_toml(), output, records, force)
    typer.echo(json.dumps(asdict(result)) if as_json else report(result))
    for caution in cautions(result):
        typer.echo(f"warning: {caution}", err=True)
    if output is not None:
        typer.echo(
            f'Wrote {output}. A study beside it can say: uncertainty = "{output.name}"', err=True
        )


def _save(text: str, output: Path, records: Path, force: bool) -> None:
    try:
        if output.exists() and output.samefile(records):
            raise InputError(f"{output} holds the records; choose another output", file=output)
        with output.open("w" if force else "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{output} exists; choose another output, or add --force", file=output
        ) from None
    except OSError as error:
        raise InputError(f"{output}: cannot be written: {error.strerror}", file=output) from None
