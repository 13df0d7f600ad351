"""Advice for a study's keys that exist, but at another level."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from bilevel_core._errors import InputError, UnknownKey
from bilevel_core._planning.options import Options

_TOP_LEVEL = {"model", "uncertainty", *Options.model_fields}


def refuse_inner_keys(
    settings: Collection[str], document: Mapping[str, Any], parameters: Collection[str]
) -> None:
    """Refuses a top-level key that is one of the model's `parameters`, or a key of a table."""
    for key in settings:
        if key not in _TOP_LEVEL:
            places = [f"parameters.{key}"] * (key in parameters)
            places += [place for place, name, _ in _inner_keys(document) if name == key]
            if places:
                raise UnknownKey(f"unknown key '{key}'; did you mean '{places[0]}'?", key=key)


def missing_model(study: Path, document: Mapping[str, Any]) -> InputError:
    misplaced = any(name == "model" for _, name, _ in _inner_keys(document))
    advice = f"; {_move_up('model')}" if misplaced else ": a registered name, or 'file.py:function'"
    return InputError(f"{study.name} needs a `model`{advice}", key="model", file=study)


@contextlib.contextmanager
def hinting_at_top_level(document: Mapping[str, Any]) -> Iterator[None]:
    """TOML gives a line that is added at a file's end to the last table, which then refuses it."""
    try:
        yield
    except InputError as error:
        table, _, name = (error.key or "").rpartition(".")
        if table and name in _TOP_LEVEL:
            # Any name can be a quantity's, but no text is a distribution.
            no_law = table == "uncertainty" and isinstance(document[table].get(name), str)
            if no_law or isinstance(error, UnknownKey):
                error.args = (f"{table}: unknown key '{name}'; {_move_up(name)}",)
        raise


def _move_up(key: str) -> str:
    return f"'{key}' is a top-level key: in the file, move it above the first table"


def _inner_keys(document: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """The dotted path, the name and the value of each key in the model's tables."""

    def under(place: str, value: Any) -> Iterator[tuple[str, str, Any]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield f"{place}.{key}", key, item
                yield from under(f"{place}.{key}", item)
        elif isinstance(value, list):
            for position, item in enumerate(value):
                if isinstance(item, dict):
                    yield from under(f"{place}.{item.get('name', position)}", item)

    for section in ("parameters", "uncertainty"):
        yield from under(section, document.get(section))
