"""Study files."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bilevel_core._errors import InputError
from bilevel_core._files.builders import call_builder, find_model, parameter_names
from bilevel_core._files.misplaced import hinting_at_top_level, refuse_inner_keys
from bilevel_core._files.study_data import StudyData
from bilevel_core._files.text import shortened
from bilevel_core._files.toml_files import read_toml, set_dotted, strings_in
from bilevel_core._form.problem import Problem
from bilevel_core._planning.options import Options, validated
from bilevel_core._planning.registry import Model, Registry

_SECTIONS = ("model", "parameters", "uncertainty", "compare")
_NO_STUDIES = (".py", ".ipynb", ".csv", ".tsv", ".xlsx", ".aux", ".lp")


@dataclass(frozen=True, eq=False)
class Study:
    problem: Problem
    options: Options
    model: Model
    notes: Callable[[Problem], tuple[str, ...]]


def read_document(path: Path) -> dict[str, Any]:
    """A study's keys, as yet unchecked."""
    if path.suffix.lower() in _NO_STUDIES:
        advice = f"; write a .toml file that says model = '{path.name}:build', naming your function"
        raise InputError(
            f"{path.name}: a study file (.toml) or an .mps file is needed"
            + advice * (path.suffix == ".py")
        )
    return read_toml(path)


def read_study(path: Path, overrides: Mapping[str, Any], registry: Registry) -> Study:
    """`overrides` maps dotted keys to the values that replace the file's."""
    from bilevel_core._modelling.compiler import compile_model

    document, data_file = read_document(path), path
    for key, value in overrides.items():
        if key == "uncertainty":
            document[key] = value
    if isinstance(file := document.get("uncertainty"), str):
        data_file = path.parent / file
        with _blaming(path, [data_file.name], overrides):
            document["uncertainty"] = read_toml(data_file)
    for key, value in overrides.items():
        if key != "uncertainty":
            set_dotted(document, key, value)

    files = [path.name, data_file.name, *_files_named(document)]
    with _blaming(path, files, overrides), hinting_at_top_level(document):
        name = document.get("model")
        model = find_model(name, path.parent, registry) if isinstance(name, str) else None
        settings = {key: value for key, value in document.items() if key not in _SECTIONS}
        refuse_inner_keys(settings, document, parameter_names(model.build) if model else [])
        options = validated(Options, settings, also_known=_SECTIONS)
        if model is None:
            raise InputError(
                f"{path.name} needs a `model`: a registered name, or 'file.py:function'"
            )
        parameters, entries = _table(document, "parameters"), _table(document, "uncertainty")
        with _blaming(data_file, files, overrides):
            data = StudyData(entries, data_file.parent, list(strings_in(parameters)))
        offered = {"uncertainty": data, "alpha": options.alpha, "semantics": options.semantics}
        built = call_builder(model.build, parameters, offered)
        compiled = compile_model(built, data.bind)
    return Study(compiled.problem, options, model, compiled.notes_on)


def _files_named(document: dict[str, Any]) -> list[str]:
    entries = document.get("uncertainty")
    table = entries.get("scenarios") if isinstance(entries, dict) else None
    code = str(document.get("model")).rpartition(":")[0]
    return [Path(name).name for name in (table, code) if isinstance(name, str)]


@contextlib.contextmanager
def _blaming(path: Path, files: Collection[str], overridden: Collection[str]) -> Iterator[None]:
    """Puts the file's name before a message, unless another file or an override is at fault."""
    try:
        yield
    except InputError as error:
        message = str(error)
        placed = message.startswith(
            tuple(name + mark for name in files if name for mark in (":", ", ", " "))
        )
        keys = {key.rpartition(".")[2] for key in overridden}
        # What follows a semicolon is advice, which may mention any key.
        if not placed and keys.isdisjoint(re.findall(r"\w+", message.partition(";")[0])):
            message = f"{path.name}: {message}"
        error.args = (shortened(message),)
        raise


def _table(document: dict[str, Any], section: str) -> dict[str, Any]:
    table = document.get(section, {})
    if not isinstance(table, dict):
        raise InputError(f"{section} must be a table, not {table!r}")
    return table
