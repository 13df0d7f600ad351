"""Study files."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bilevel_core._errors import InputError, Unreadable, at_key, blamed, shortened
from bilevel_core._files.builders import call_builder, find_model, parameter_names
from bilevel_core._files.misplaced import hinting_at_top_level, missing_model, refuse_inner_keys
from bilevel_core._files.study_data import StudyData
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
    objective_name: str


def read_document(path: Path) -> dict[str, Any]:
    """A study's keys, as yet unchecked."""
    if path.suffix.lower() in _NO_STUDIES:
        advice = f"; write a .toml file that says model = '{path.name}:build', naming your function"
        raise InputError(
            f"{path.name}: a study file (.toml) or an .mps file is needed"
            + advice * (path.suffix == ".py"),
            file=path,
        )
    return read_toml(path)


def read_study(path: Path, overrides: Mapping[str, Any], registry: Registry) -> Study:
    """`overrides` maps dotted keys to the values that replace the file's."""
    from bilevel_core._modelling.compiler import compile_model

    document = read_document(path)
    data_file, overridden = _complete(document, path, overrides)
    with blaming(path, data_file, overridden), hinting_at_top_level(document):
        name = document.get("model")
        with at_key("model"):
            model = find_model(name, path.parent, registry) if isinstance(name, str) else None
        settings = {key: value for key, value in document.items() if key not in _SECTIONS}
        refuse_inner_keys(settings, document, parameter_names(model.build) if model else [])
        options = validated(Options, settings, also_known=_SECTIONS)
        if model is None:
            raise missing_model(path, document)
        parameters, entries = _table(document, "parameters"), _table(document, "uncertainty")
        data = StudyData(entries, data_file.parent, list(strings_in(parameters)))
        offered = {"uncertainty": data, "alpha": options.alpha, "semantics": options.semantics}
        built = call_builder(model.build, parameters, offered)
        compiled = compile_model(built, data.bind)
    return Study(compiled.problem, options, model, compiled.notes_on, compiled.objective_name)


def _complete(
    document: dict[str, Any], path: Path, overrides: Mapping[str, Any]
) -> tuple[Path, list[str]]:
    """Reads in an uncertainty that stands in a file of its own, and applies the overrides.

    Returns the file that holds the uncertainty, and the keys whose values no file gave.
    """
    data_file, others = path, dict(overrides)
    source = others.get("uncertainty", document.get("uncertainty"))
    if isinstance(source, str):
        data_file = path.parent / source
        others.pop("uncertainty", None)
        with blaming(path, path, overrides), at_key("uncertainty"):
            document["uncertainty"] = read_toml(data_file)
    # The whole table comes first, so that other overrides can reach into it.
    keys = sorted(others, key=lambda key: key != "uncertainty")
    return data_file, [set_dotted(document, key, others[key]) for key in keys]


@contextlib.contextmanager
def blaming(study: Path, data_file: Path, overridden: Collection[str]) -> Iterator[None]:
    """Blames the file that holds an error's key, unless another file or an override is at fault."""
    try:
        yield
    except InputError as error:
        key = error.key or ""
        elsewhere = error.file is not None and not isinstance(error, Unreadable)
        if elsewhere or any(_within(key, one) or _within(one, key) for one in overridden):
            error.args = (shortened(str(error)),)
        else:
            blamed(data_file if _within(key, "uncertainty") else study, error)
        raise


def _within(key: str, table: str) -> bool:
    return f"{key}.".startswith(f"{table}.")


def _table(document: dict[str, Any], section: str) -> dict[str, Any]:
    table = document.get(section, {})
    if not isinstance(table, dict):
        raise InputError(f"{section} must be a table, not {table!r}", key=section)
    return table
