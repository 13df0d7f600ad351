"""The `compare` subcommand."""

import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from bilevel_core._cli import flags
from bilevel_core._cli.live import status_line
from bilevel_core._cli.runs import options_of, output_to_stderr, overrides_of, print_json
from bilevel_core._parallel.streams import as_printed
from bilevel_core._running.wording import text_of

_log = logging.getLogger("bilevel")
_INTERRUPTED = 130


def compare(
    files: Annotated[
        list[Path], typer.Argument(help="Study files, .mps or .mps.gz files, or folders of them.")
    ],
    aux: flags.Aux = None,
    method: flags.Methods = None,
    solver: flags.Solvers = None,
    semantics: flags.ManySemantics = None,
    alpha: flags.Alphas = None,
    samples: flags.SampleSizes = None,
    seed: flags.Seeds = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds for each run [60].")] = None,
    gap: flags.Gap = None,
    settings: flags.Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Save rows there, resume from them, write a report."),
    ] = None,
    jobs: Annotated[int, typer.Option(help="How many local processes run rows at once.")] = 1,
    scheduler: flags.Scheduler = None,
    as_json: flags.Json = False,
) -> None:
    """Run methods side by side. Repeat a flag, or --set for one key, to try each value."""
    options = options_of(locals())
    options.pop("scheduler", None)
    from bilevel_core._api.comparing import run_comparison
    from bilevel_core._cli.comparison_table import print_comparison
    from bilevel_core._comparing.grid import axes_of

    values: dict[str, list[Any]] = {}
    for setting in settings or []:
        for key, value in overrides_of([setting]).items():
            values.setdefault(key, []).append(value)
    fixed = {key: given[0] for key, given in values.items() if len(given) == 1}
    axes = axes_of({key: given for key, given in values.items() if key not in fixed})
    axes |= axes_of({key: given for key, given in options.items() if given != []})
    with status_line() as line, output_to_stderr():

        def show(finished: int, planned: int, news: str) -> None:
            line.show(as_printed(f"[{finished}/{planned}] {text_of(news)}"))

        comparison = run_comparison(files, aux, fixed, axes, out, jobs, scheduler, show)
    if as_json:
        print_json([result.to_dict() for result in comparison.results])
        for disagreement in comparison.disagreements:
            _log.warning(text_of(disagreement))
    else:
        print_comparison(comparison)
    if out is not None:
        from bilevel_core._comparing.report import write_report

        sys.stdout.flush()
        _log.info("report: %s", write_report(comparison, out))
    if comparison.disagreements or comparison.interrupted:
        raise typer.Exit(1 if comparison.disagreements else _INTERRUPTED)
