"""The `[uncertainty]` table of a study."""

import difflib
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bilevel_core._errors import InputError, UnknownKey, at_key, blamed, unknown_name
from bilevel_core._files.laws import correlated, law_from
from bilevel_core._files.tables import Table, read_table
from bilevel_core._form.arrays import LARGEST, Floats
from bilevel_core._form.distributions import Marginal
from bilevel_core._modelling.random_data import PROBABILITY, StudyMarginal, weighted

_LABELS = ("scenario", "id", "name", "date", "period", "note", "comment", "#", "№")
"""Columns that describe a scenario. Any other column must be a quantity of the model."""


class StudyData(Mapping[str, Marginal]):
    """The law of each quantity that a study names. It knows which ones the model has used."""

    def __init__(self, entries: Mapping[str, Any], folder: Path, hints: Collection[str]) -> None:
        special = ("scenarios", "correlations")
        laws = {
            name: law_from(name, entry) for name, entry in entries.items() if name not in special
        }
        laws |= correlated(laws, entries.get("correlations", []))
        self._laws: dict[str, Marginal] = {
            name: StudyMarginal(one.law, one.position, key=f"uncertainty.{name}")
            for name, one in laws.items()
        }
        self._used: set[str] = set()
        self._table: Table | None = None
        self._file: Path | None = None
        if (file := entries.get("scenarios")) is not None:
            with at_key("uncertainty.scenarios"):
                if not isinstance(file, str):
                    raise InputError(f"uncertainty.scenarios must be a file's name, not {file!r}")
                self._add_table(folder / file, hints)

    def _add_table(self, path: Path, hints: Collection[str]) -> None:
        table = read_table(path, [PROBABILITY, *hints])
        self._table, self._file = table, path
        weights = table.find(PROBABILITY)
        skipped = {weights, *(table.find(label) for label in _LABELS)}
        headers = [header for header in table.columns if header not in skipped]
        if not headers:
            raise InputError(f"{path.name} has no column of random data", file=path)
        for name in self._laws:
            if table.find(name) in headers:
                raise InputError(
                    f"'{name}' is given both in [uncertainty] and in {path.name}",
                    key=f"uncertainty.{name}",
                )
        values = np.column_stack([_moderate(table, header) for header in headers])
        probabilities = None if weights is None else _moderate(table, weights)
        law = weighted(values, probabilities, path.name, table._rows)
        self._laws |= {header: Marginal(law, position) for position, header in enumerate(headers)}

    def _key(self, name: str) -> str | None:
        # An accent may be typed as part of its letter in one place, and apart in another.
        for spelling in (name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))):
            if spelling in self._laws:
                return spelling
        key = None if self._table is None else self._table.find(name)
        return key if key in self._laws else None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._key(name) is not None

    def __getitem__(self, name: str) -> Marginal:
        key = self._key(name)
        if key is None:
            lack = (
                f"{self._file.name} has no column" if self._file else "[uncertainty] does not give"
            )
            near = difflib.get_close_matches(name, set(self._laws) - self._used, n=1, cutoff=0.85)
            hint = f"; is '{near[0]}' a misspelling of it?" if near else ""
            raise _Missing(f"{lack} '{name}'{hint}", key=f"uncertainty.{name}", file=self._file)
        self._used.add(key)
        return self._laws[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._laws)

    def __len__(self) -> int:
        return len(self._laws)

    def bind(self, names: list[str]) -> dict[str, Marginal]:
        """The laws for a model's random quantities. Refuses what nothing has used."""
        bound = {name: self[name] for name in names if name in self}
        for key in self._laws:
            if key not in self._used:
                known = {*self._used, *names}
                if self._file and self._table and key in self._table.columns:
                    cause = unknown_name("column", key, {*known, PROBABILITY})
                    raise blamed(self._file, InputError(cause))
                cause = unknown_name("key", key, {*known, "scenarios"})
                raise UnknownKey(f"uncertainty: {cause}", key=f"uncertainty.{key}")
        return bound


def _moderate(table: Table, header: str) -> Floats:
    values = table.numbers(header)
    if (beyond := np.abs(values) >= LARGEST).any():
        row = int(beyond.argmax())
        raise table.error(
            row, f"{values[row]:g} in column '{header}' is too large; the limit is {LARGEST:g}"
        )
    return values


class _Missing(InputError, KeyError):
    """A KeyError too, so that `get` works."""

    def __str__(self) -> str:
        return str(self.args[0])
