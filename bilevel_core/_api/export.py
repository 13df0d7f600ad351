"""Writing a problem, or its reformulated model, to files that other solvers read."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bilevel_core._errors import InputError, NotApplicable
from bilevel_core._files.mps.writing import functions_in
from bilevel_core._files.reformulated import FORMATS, write_model
from bilevel_core._form.problem import Problem
from bilevel_core._planning.chain import Chain
from bilevel_core._running.loading import PathLike, is_mps, load
from bilevel_core._running.wording import spreadsheet_cell

_log = logging.getLogger("bilevel")


def write_mps(source: Any, path: PathLike) -> None:
    """Writes a linear bilevel problem as an MPS file, with its AUX file beside it.

    Args:
        source: A Pyomo model, or the path of a study file or an MPS file.
        path: The .mps or .mps.gz file. No existing file is replaced.

    Raises:
        InputError: A file exists already, or the format cannot hold the problem.
    """
    from bilevel_core._files import mps
    from bilevel_core._files.mps.syntax import stem

    path = Path(path)
    if not is_mps(path):
        raise InputError(f"the problem goes to an .mps or .mps.gz file, not to {path}")
    for target in (path, path.with_name(f"{stem(path)}.aux")):
        _require_free(target)
    problem = load(source, {}).problem
    mps.write_mps(problem, path)
    if problem.semantics == "pessimistic":
        _log.warning(
            "%s cannot say that the problem is pessimistic; give the semantics when solving it",
            path.name,
        )


def check_target(path: Path) -> None:
    if path.suffix not in FORMATS:
        raise InputError(f"the reformulated model goes to an .lp or .mps file, not to {path}")
    _require_free(path)


def check_scenario_target(path: Path, problem: Problem) -> None:
    if path.suffix.lower() != ".csv":
        raise InputError(f"the scenarios go to a .csv file, not to {path}")
    if problem.uncertainty is None:
        raise InputError(f"the model has no random data, so there are no scenarios for {path}")
    _require_free(path)


def write_scenario_table(table: Callable[[], Any] | None, path: Path) -> None:
    """A failure here is only reported, so that the result is not lost with it."""
    if table is None:
        _log.warning("%s was not written, because no decision was found", path)
        return
    try:
        with path.open("x", encoding="utf-8-sig", newline="") as file:
            table().rename(columns=spreadsheet_cell).to_csv(file)
    except OSError as error:
        _log.warning("%s could not be written: %s", path, error.strerror)


def _require_free(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists; remove it or choose another name")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist")


def write_reformulation(chain: Chain, path: Path) -> None:
    if (function := next(iter(functions_in(chain.problem)), None)) is not None:
        raise NotApplicable(f"an LP or MPS file cannot hold {function}; solve without writing one")
    if chain.algorithm is not None:
        raise NotApplicable(
            f"{chain.algorithm.name} is an algorithm and builds no single model to write; "
            "name a method that does, such as kkt-bigm, kkt-sos1 or scenario-milp"
        )
    write_model(chain.problem, path)
