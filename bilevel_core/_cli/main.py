"""The command's entry point: its subcommands, logging and exit status."""

import logging
import sys
from collections.abc import Callable
from importlib import metadata
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from bilevel_core._cli import catalogue, compare, runs, scaffold
from bilevel_core._errors import BilevelError, InputError, SolverError
from bilevel_core._parallel.streams import spell_what_streams_lack
from bilevel_core._planning.registry import installed

_COMPARABLE = ("method", "solver", "semantics", "alpha", "samples", "seed")


class _Command(TyperCommand):
    """Refuses a repeated flag that takes one value, of which the parser would keep the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given: list[Any] = self.make_parser(ctx).parse_args(args=list(args))[2]
        for flag in given:
            if given.count(flag) > 1 and not (flag.multiple or flag.is_flag or flag.count):
                advice = "; `bilevel compare` runs several side by side"
                raise InputError(
                    f"{flag.opts[0]} takes one value, and is given {given.count(flag)} times"
                    + advice * (flag.name in _COMPARABLE)
                )
        return super().parse_args(ctx, args)


class _ToStandardError(logging.Handler):
    """Looks the stream up for each message, since the progress line stands in for it."""

    def emit(self, record: logging.LogRecord) -> None:
        logging.StreamHandler(sys.stderr).emit(record)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bilevel {metadata.version('bilevel')}")
        raise typer.Exit


def _common_flags(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Bilevel optimisation with proven optima and independently checked answers.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_common_flags)
    own: dict[str, Callable[..., None]] = {
        "solve": runs.solve,
        "evaluate": runs.evaluate,
        "compare": compare.compare,
        "list": catalogue.list_plugins,
        "example": catalogue.example,
        "new": scaffold.new,
    }
    offered = {name: command.function for name, command in installed().commands.items()}
    for name in offered.keys() & own.keys():
        logging.getLogger("bilevel").warning("a plugin offers '%s', a command that is in use", name)
    for name, function in (own | offered | own).items():
        app.command(name, cls=_Command)(function)
    return app


def main() -> None:
    spell_what_streams_lack()
    log = logging.getLogger("bilevel")
    log.addHandler(_ToStandardError())
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        build_app()(prog_name="bilevel")
    except BilevelError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, SolverError) else 2)
