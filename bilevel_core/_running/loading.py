"""From whatever a user passes to a problem and the options to solve it with."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bilevel_core._errors import InputError, quoted
from bilevel_core._files.toml_files import set_dotted
from bilevel_core._form.criterion import Criterion
from bilevel_core._form.problem import Problem, criteria_of, with_levels
from bilevel_core._parallel.locks import pyomo_lock
from bilevel_core._planning.options import Options, validated
from bilevel_core._planning.registry import installed
from bilevel_core._running.method_files import relative_to
from bilevel_core._running.run import Describe

if TYPE_CHECKING:
    from bilevel_core._modelling.compiler import Compiled

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Loaded:
    """`compiled` leads back to the user's Pyomo model, if there is one. Within `blaming`, an error
    about a key of the study file is given that file.
    """

    problem: Problem
    options: Options
    describe: Describe | None = None
    compiled: "Compiled | None" = None
    notes: tuple[str, ...] = ()
    blaming: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    objective_name: str | None = None


def is_mps(path: Path) -> bool:
    return path.name.lower().endswith((".mps", ".mps.gz"))


def load(source: Any, overrides: Mapping[str, Any], aux: PathLike | None = None) -> Loaded:
    """`source` is a Pyomo model, a Problem, or the path of a study or MPS file."""
    with pyomo_lock:
        return _loaded(source, overrides, aux)


def _loaded(source: Any, overrides: Mapping[str, Any], aux: PathLike | None) -> Loaded:
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if aux is not None and (path is None or not is_mps(path)):
        raise InputError("an AUX file goes only with an .mps or .mps.gz file")
    if path is not None and not is_mps(path):
        from bilevel_core._files.study import blaming, read_study

        study = read_study(path, overrides, installed())
        problem = _with_options(study.problem, study.options)
        notes = study.notes(problem)
        options = study.options
        if "method" not in overrides:
            method = relative_to(path.parent, options.method)
            options = options.model_copy(update={"method": method})
        blame = functools.partial(blaming, path, path, list(overrides))
        return Loaded(
            problem, options, study.model.describe, None, notes, blame, study.objective_name
        )

    settings: dict[str, Any] = {}
    for key, value in overrides.items():
        set_dotted(settings, key, value)
    for key in ("parameters", "uncertainty"):
        if key in settings:
            advice = "; a Pyomo model gets its random data from bl.Random(data=...)"
            hinted = key == "uncertainty" and not path
            raise InputError(
                f"'{key}' goes only with a study file{advice * hinted}",
                key=key,
            )
    options, compiled = validated(Options, settings), None
    if path is not None:
        from bilevel_core._files.mps import read_mps

        problem = read_mps(path, None if aux is None else Path(aux))
    elif isinstance(source, Problem):
        problem = source
    else:
        from bilevel_core._modelling.compiler import compile_model

        compiled = compile_model(source)
        problem = compiled.problem
    problem = _with_options(problem, options)
    notes = compiled.notes_on(problem) if compiled else ()
    name = compiled.objective_name if compiled else None
    return Loaded(problem, options, None, compiled, notes, objective_name=name)


def _with_options(problem: Problem, options: Options) -> Problem:
    problem = replace(problem, semantics=options.semantics or problem.semantics)
    if problem.uncertainty is None:
        return problem
    if options.criterion is not None:
        if len(criteria_of(problem, in_limits=False)) > 1:
            raise InputError(
                "`criterion` cannot replace an objective that adds risk measures", key="criterion"
            )
        declared = math.nan if problem.criterion.name == "expectation" else problem.criterion.alpha
        level = 1.0 if options.criterion == "expectation" else declared
        problem = replace(problem, criterion=Criterion(options.criterion, level))
    return _with_alpha(problem, options.alpha)


def _with_alpha(problem: Problem, alpha: float | None) -> Problem:
    """It is each level that was left open. If the objective has only one, it replaces that."""
    parts = [one for one in criteria_of(problem, in_limits=False) if one.name != "expectation"]
    left_open = any(math.isnan(part.alpha) for part in parts)
    levels = {part.alpha for part in parts}
    if alpha is not None and len(levels) > 1 and not left_open and alpha not in levels:
        raise InputError(
            f"alpha cannot tell which of the objective's levels, {quoted(map(str, sorted(levels)))}"
            ", to replace; declare that measure without one",
            key="alpha",
        )

    def level(declared: float, what: str, replaced: bool = False) -> float:
        if alpha is None and math.isnan(declared):
            raise InputError(f"alpha is missing: {what} needs a level in (0, 1]", key="alpha")
        return alpha if alpha is not None and (replaced or math.isnan(declared)) else declared

    chances = tuple(
        replace(one, level=level(one.level, f"'{one.name}'")) for one in problem.chances
    )
    return with_levels(
        replace(problem, chances=chances),
        lambda part, own: level(part.alpha, f"the {part.name}", own and len(levels) == 1),
    )


def merged(overrides: Mapping[str, Any] | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted overrides and keyword options as one mapping. None means not given."""
    given = {key: value for key, value in options.items() if value is not None}
    return {**(overrides or {}), **given}
