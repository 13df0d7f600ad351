"""The subcommands that show what is installed."""

from pathlib import Path
from typing import Annotated, Any

import typer

from bilevel_core._cli import display, flags
from bilevel_core._cli.runs import print_json
from bilevel_core._errors import InputError, unknown_name
from bilevel_core._planning.registry import installed


def list_plugins(as_json: flags.Json = False) -> None:
    """List the models, methods and solvers, and what each accepts."""
    registry = installed()
    obstacles = {name: solver.unavailable() for name, solver in registry.solvers.items()}
    listing: dict[str, list[dict[str, Any]]] = {
        "models": [
            {"name": name, "summary": model.summary, "examples": [p.stem for p in model.examples]}
            for name, model in registry.models.items()
        ],
        "methods": [
            {
                "name": step.name,
                "treats": step.treats,
                "nonlinear": "nonlinear" in step.handles,
                "summary": step.summary,
            }
            for step in sorted(registry.steps.values(), key=lambda step: (step.treats, step.order))
            if not step.implied
        ],
        "solvers": [
            {
                "name": name,
                "installed": obstacles[name] is None,
                "accepts": ["linear", *sorted(solver.features)],
                "summary": obstacles[name] or solver.summary,
            }
            for name, solver in registry.solvers.items()
        ],
    }
    if as_json:
        print_json({**listing, "faults": registry.faults})
    else:
        display.print_tables(listing)


def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
    to: Annotated[Path, typer.Option(help="The folder to copy into.")] = Path(),
) -> None:
    """Copy an example study, with its data, to start from."""
    models = installed().models.values()
    studies = {path.stem: (path, model.name) for model in models for path in model.examples}
    if name is None:
        rows = [{"name": stem, "model": model} for stem, (_, model) in studies.items()]
        display.print_tables({"examples": rows})
        return
    name = name.removesuffix(".toml").removesuffix(".csv")
    if name not in studies:
        raise InputError(unknown_name("example", name, studies))
    study = studies[name][0]
    files = sorted(study.parent.glob(f"{name}.*"))
    write_new_files({to / path.name: path.read_bytes() for path in files})


def write_new_files(contents: dict[Path, bytes]) -> None:
    """Writes all of them, or none if one would replace other content."""
    try:
        for target, content in contents.items():
            if target.exists() and target.read_bytes() != content:
                raise InputError(f"{target} exists and differs; move it, or work in another folder")
        for target, content in contents.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(content)
            print(target)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
