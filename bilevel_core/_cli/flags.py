"""The flags that several subcommands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bilevel_core._errors import InputError

_METHOD = "Reformulations, or .py files of your own, joined by +; the rest is chosen for you."
_SOLVER = "highs, scip, gurobi, pyomo:<name> or auto."
_SEMANTICS = "optimistic or pessimistic."
_ALPHA = "The quantile's level, in (0, 1]."
_SAMPLES = "How many scenarios to draw from a distribution."
_SEED = "Seeds the sampling and the solver."

File = Annotated[Path, Argument(help="A study file, or an .mps or .mps.gz file.")]
Aux = Annotated[Path | None, Option(help="The AUX file; by default the one beside the MPS file.")]
Method = Annotated[str | None, Option(help=_METHOD)]
Solver = Annotated[str | None, Option(help=_SOLVER)]
Semantics = Annotated[str | None, Option(help=_SEMANTICS)]
Alpha = Annotated[float | None, Option(help=_ALPHA)]
Samples = Annotated[int | None, Option(help=_SAMPLES)]
Seed = Annotated[int | None, Option(help=_SEED)]
Methods = Annotated[list[str] | None, Option(help=f"{_METHOD} By default, every method.")]
Solvers = Annotated[list[str] | None, Option(help=_SOLVER)]
ManySemantics = Annotated[list[str] | None, Option(help=_SEMANTICS)]
Alphas = Annotated[list[float] | None, Option(help=_ALPHA)]
SampleSizes = Annotated[list[int] | None, Option(help=_SAMPLES)]
Seeds = Annotated[list[int] | None, Option(help=_SEED)]
TimeLimit = Annotated[float | None, Option(help="Seconds for each run.")]
Gap = Annotated[float | None, Option(help="The relative gap that counts as optimal [1e-6].")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Overrides a dotted key.")
]
Write = Annotated[Path | None, Option(help="Also write the reformulated model, as .lp or .mps.")]
WriteScenarios = Annotated[
    Path | None, Option(help="Also write each scenario's data, loss and replies, as .csv.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler to send the work to.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]
Explain = Annotated[bool, Option("--explain", help="Say which method was taken, and why.")]


def assignments(flag: str, texts: list[str] | None, value_last: bool = False) -> dict[str, str]:
    """Splits NAME=VALUE at the first =, or at the last if names may hold one."""
    found: dict[str, str] = {}
    for text in texts or []:
        name, equals, value = text.rpartition("=") if value_last else text.partition("=")
        if not equals or not name.strip():
            raise InputError(f"{flag} takes NAME=VALUE, not '{text}'")
        if name.strip() in found:
            raise InputError(f"{flag} gives '{name.strip()}' twice")
        found[name.strip()] = value.strip()
    return found
