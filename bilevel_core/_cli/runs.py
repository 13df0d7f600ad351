"""The subcommands that solve. They import the engine late, so that --help stays quick."""

import contextlib
import ctypes
import json
import logging
import os
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from bilevel_core._cli import display, flags
from bilevel_core._cli.live import shown_progress
from bilevel_core._errors import InputError
from bilevel_core._running.result import Result


def solve(
    file: flags.File,
    aux: flags.Aux = None,
    method: flags.Method = None,
    solver: flags.Solver = None,
    semantics: flags.Semantics = None,
    alpha: flags.Alpha = None,
    samples: flags.Samples = None,
    seed: flags.Seed = None,
    time_limit: flags.TimeLimit = None,
    gap: flags.Gap = None,
    settings: flags.Settings = None,
    scheduler: flags.Scheduler = None,
    explain: flags.Explain = False,
    write: flags.Write = None,
    write_scenarios: flags.WriteScenarios = None,
    as_json: flags.Json = False,
) -> None:
    """Solve a problem and check the answer."""
    options = options_of(locals())
    from bilevel_core._api.solving import run_solve

    if explain:
        logging.getLogger("bilevel.explain").setLevel(logging.DEBUG)
    given = _settings_of(settings, options)
    with shown_progress() as progress, output_to_stderr():
        result = run_solve(file, aux, given, write, write_scenarios, progress)
    _print_result(result, as_json)


def evaluate(
    file: flags.File,
    at: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A value of the decision.")
    ] = None,
    aux: flags.Aux = None,
    method: flags.Method = None,
    solver: flags.Solver = None,
    semantics: flags.Semantics = None,
    alpha: flags.Alpha = None,
    samples: flags.Samples = None,
    seed: flags.Seed = None,
    time_limit: flags.TimeLimit = None,
    gap: flags.Gap = None,
    settings: flags.Settings = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.Json = False,
) -> None:
    """Find the objective of a given decision."""
    options = options_of(locals())
    from bilevel_core._api.solving import run_evaluate

    decision = {}
    for name, text in flags.assignments("--at", at, value_last=True).items():
        try:
            decision[name] = float(text)
        except ValueError:
            raise InputError(f"the value of '{name}' must be a number, not '{text}'") from None
    given = _settings_of(settings, options)
    with shown_progress() as progress, output_to_stderr():
        result = run_evaluate(file, decision, aux, given, progress)
    _print_result(result, as_json)


def options_of(arguments: dict[str, Any]) -> dict[str, Any]:
    names = ("method", "solver", "semantics", "alpha", "samples", "seed", "time_limit", "gap")
    return {name: arguments[name] for name in (*names, "scheduler")}


def overrides_of(settings: list[str] | None) -> dict[str, Any]:
    from bilevel_core._files.toml_files import toml_value

    return {key: toml_value(text) for key, text in flags.assignments("--set", settings).items()}


def _settings_of(settings: list[str] | None, options: dict[str, Any]) -> dict[str, Any]:
    from bilevel_core._running.loading import merged

    return merged(overrides_of(settings), options)


def _print_result(result: Result, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        display.print_result(result)


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


@contextlib.contextmanager
def output_to_stderr() -> Iterator[None]:
    """Solvers print from C and users' models from Python; neither may land among the results."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        # On a Windows console, Python's own stream cannot follow the descriptor to a file.
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
