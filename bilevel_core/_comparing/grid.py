"""From files, flags and `[compare]` tables to the instances and the values to try on each."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bilevel_core._errors import InputError, blamed, in_file
from bilevel_core._files.study import read_document
from bilevel_core._files.toml_files import read_toml
from bilevel_core._running.loading import PathLike, is_mps
from bilevel_core._running.method_files import relative_to

Axes = dict[str, list[Any]]
"""The values to try for each dotted key."""


@dataclass(frozen=True, eq=False)
class Instance:
    name: str
    source: Any
    axes: Axes


def axes_of(settings: Mapping[str, Any], prefix: str = "") -> Axes:
    """A list holds the values to try. None means not given."""
    axes = {}
    for key, given in settings.items():
        if given is not None:
            many = isinstance(given, list | tuple | range) or np.ndim(given) > 0
            values = [_plain(value) for value in (given if many else [given])]
            if not values:
                raise InputError(f"{prefix}{key} lists no value to try", key=prefix + key)
            axes[key] = list({repr(value): value for value in values}.values())
    return axes


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def instances_of(source: Any, aux: PathLike | None, axes: Axes) -> list[Instance]:
    """`source` is a model, a path or a list of those. `axes` override the files' own."""
    found: list[Instance] = []
    for item in source if isinstance(source, list | tuple) else [source]:
        if isinstance(item, str | os.PathLike):
            found += _at(Path(item), {}, ())
        else:
            name = getattr(item, "name", "unknown")
            found.append(Instance("model" if name == "unknown" else str(name), item, {}))
    if not found:
        raise InputError("there is nothing to compare on")
    if aux is not None and len(found) > 1:
        raise InputError(
            "an AUX file goes with one MPS file; of several, each takes the one beside it"
        )
    return [replace(instance, axes=instance.axes | axes) for instance in _named_apart(found)]


def _at(path: Path, outer: Axes, listed_by: tuple[Path, ...]) -> list[Instance]:
    if path.is_dir():
        return [found for file in _files_in(path) for found in _at(file, outer, listed_by)]
    if is_mps(path):
        return [Instance(path.name, path, outer)]
    document = read_document(path)
    table = document.get("compare", {})
    if not isinstance(table, dict):
        raise blamed(path, InputError(f"compare must be a table, not {table!r}", key="compare"))
    with in_file(path):
        axes = axes_of(dict(_dotted(table)), "compare.")
    if "method" in axes:
        axes["method"] = [
            relative_to(path.parent, name) if isinstance(name, str) else name
            for name in axes["method"]
        ]
    axes |= outer
    if (listed := axes.pop("instances", None)) is None:
        return [Instance(path.name, path, axes)]
    if others := sorted(document.keys() - {"compare"}):
        raise InputError(
            f"{path.name} lists instances, so it holds only the [compare] table; "
            f"move '{others[0]}' into that table or into the instances",
            key=others[0],
            file=path,
        )
    if path.resolve() in listed_by:
        raise InputError(
            f"{path.name} lists itself among its instances", key="compare.instances", file=path
        )
    if not all(isinstance(name, str) for name in listed):
        cause = "compare.instances must be names of files or folders"
        raise blamed(path, InputError(cause, key="compare.instances"))
    trail = (*listed_by, path.resolve())
    return [found for name in listed for found in _at(path.parent / name, axes, trail)]


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        # At the top, "a.b" is the dotted key itself. Below, a dot is part of a name.
        dotted = prefix + (f'"{key}"' if prefix and "." in key else key)
        if isinstance(value, dict):
            yield from _dotted(value, f"{dotted}.")
        else:
            yield dotted, value


def _files_in(folder: Path) -> list[Path]:
    try:
        visible = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    files = [
        path
        for path in sorted(visible, key=_natural_order)
        if path.is_file()
        and (is_mps(path) or (path.suffix.lower() == ".toml" and "model" in read_toml(path)))
    ]
    if not files:
        raise InputError(f"{folder} holds no study file and no .mps or .mps.gz file")
    return files


def _natural_order(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def _named_apart(instances: Iterable[Instance]) -> list[Instance]:
    """Each file once. Files of one name go by their paths, and models of one name by number."""
    by_name: dict[str, dict[Any, Instance]] = {}
    for instance in instances:
        source = instance.source
        identity = source.resolve() if isinstance(source, Path) else id(source)
        by_name.setdefault(instance.name, {}).setdefault((identity, repr(instance.axes)), instance)
    named: list[Instance] = []
    for name, alike in by_name.items():
        paths = [str(one.source) for one in alike.values() if isinstance(one.source, Path)]
        names = paths if len(set(paths)) == len(alike) else [
            f"{name} {number}" for number in range(1, len(alike) + 1)
        ]  # fmt: skip
        for instance, other in zip(alike.values(), names, strict=True):
            named.append(instance if len(alike) == 1 else replace(instance, name=other))
    return named
