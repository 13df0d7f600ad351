"""The file of finished rows: a JSON object per line, each written through to the disk at once."""

import codecs
import contextlib
import json
import logging
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, NonNegativeFloat, TypeAdapter, model_validator

from bilevel_core._comparing.digests import digest_of
from bilevel_core._comparing.rows import Losses, Outcome
from bilevel_core._comparing.versions import versions
from bilevel_core._errors import InputError
from bilevel_core._running.result import Result, Trace

FORMAT = 1
FILE_NAME = "comparison-rows.jsonl"

_log = logging.getLogger("bilevel")
_LINE_START = b'{"format": '
_RESULT = TypeAdapter(Result)


class SavedRow(BaseModel):
    """`versions` are those where the row ran, and `environment` hashes those that asked for it."""

    format: int
    inputs: str
    environment: str
    seed: int
    run: dict[str, Any]
    versions: dict[str, str]
    result: dict[str, Any]
    root_relaxation: float | None = None
    losses: Losses | None = None
    trace: Trace = []


class _Size(BaseModel):
    variables: int
    constraints: int


class _Effort(BaseModel):
    build_seconds: float
    solve_seconds: float
    nodes: float | None


class _Interval(BaseModel):
    low: float | None
    high: float | None


class _Chance(_Interval):
    level: float
    probability: float


class _OptimumBound(BaseModel):
    bound: float | None
    confidence: float
    replications: int


class _Validation(_Interval):
    objective: float | None
    confidence: float
    samples: int
    chances: dict[str, _Chance] = {}
    optimum_bound: _OptimumBound | None = None


class _Answer(BaseModel):
    """What Result leaves untyped, or would fill with a default if its key were damaged."""

    objective: Any
    bound: Any
    gap: Any
    decision: Any
    basis: Any
    verified: Any
    alpha: Any
    validation: _Validation | None
    size: _Size | None
    effort: _Effort | None


class _Figures(BaseModel):
    """What tables and charts rely on in a row."""

    result: _Answer
    root_relaxation: float | None = None
    losses: Losses | None = None
    trace: list[tuple[NonNegativeFloat, float | None, float | None]] | None = None

    @model_validator(mode="after")
    def _losses_can_be_drawn(self) -> Self:
        if (losses := self.losses) and (
            len(losses.values) != len(losses.weights)
            or not all(0 <= weight <= 1 for weight in losses.weights)
            or losses.scenarios < 1
        ):
            raise ValueError("the losses are no distribution")
        return self


class SavedRows:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._rows: dict[str, list[SavedRow]] = {}
        with writing(self._path):
            folder.mkdir(parents=True, exist_ok=True)
            for row in read_rows(self._path) if self._path.exists() else ():
                self._rows.setdefault(row.inputs, []).append(row)
            self._end_last_line()

    def find(self, inputs: str) -> Outcome | None:
        for row in reversed(self._rows.get(inputs, [])):
            if row.environment == _environment(row.versions):
                return Outcome(row.result, row.versions, row.root_relaxation, row.losses, row.trace)
        return None

    def add(self, inputs: str, run: Mapping[str, Any], outcome: Outcome) -> None:
        row = {"format": FORMAT, "inputs": inputs, "environment": _environment(outcome.versions)}
        content = {key: value for key, value in asdict(outcome).items() if key != "lasting"}
        line = json.dumps(row | {"seed": run["seed"], "run": run} | content)
        with writing(self._path), self._path.open("ab") as file:
            file.write(f"{line}\n".encode())
            file.flush()
            os.fsync(file.fileno())

    def _end_last_line(self) -> None:
        """A kill in the middle of a write leaves half a line, which is dropped."""
        with self._path.open("a+b") as file:
            file.seek(0)
            last = b""
            for line in file:
                last = line
            if _is_cut_short(last):
                file.truncate(file.tell() - len(last))
            elif last and not last.endswith(b"\n"):
                file.write(b"\n")


def read_rows(path: Path) -> list[SavedRow]:
    rows, damaged = [], []
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if line.removeprefix(codecs.BOM_UTF8).strip() and not _is_cut_short(line):
                try:
                    rows.append(_row(line, path))
                except InputError:
                    raise
                except (ValueError, RecursionError):
                    damaged.append(number)
    if damaged and not rows:
        raise InputError(
            f"{path}, line {damaged[0]}: not a saved row (a JSON object on one line, in UTF-8); "
            "move the file, or choose another folder"
        )
    if damaged:
        lines = ", ".join(map(str, damaged[:10]))
        _log.warning("%s: ignoring the damaged line %s; what is missing runs again", path, lines)
    return rows


def _row(line: bytes, path: Path) -> SavedRow:
    entry = json.loads(line.decode("utf-8-sig"), parse_int=_whole_number)
    written_as = entry.get("format") if isinstance(entry, dict) else None
    if isinstance(written_as, int) and written_as > FORMAT:
        raise InputError(
            f"{path} has format {written_as}, from a newer bilevel, and this one reads up to "
            f"format {FORMAT}; upgrade bilevel, or choose another folder"
        )
    row = SavedRow.model_validate(entry)
    _RESULT.validate_json(json.dumps(row.result, allow_nan=False), strict=True)
    figures = {key: entry.get(key) for key in _Figures.model_fields}
    _Figures.model_validate_json(json.dumps(figures, allow_nan=False), strict=True)
    return row


def _whole_number(text: str) -> int:
    if math.isinf(float(text)):
        raise ValueError("no float is as large")
    return int(text)


def _is_cut_short(line: bytes) -> bool:
    written = line.rstrip(b"\0")
    if not line or line.endswith(b"\n") or not _LINE_START.startswith(written[: len(_LINE_START)]):
        return False
    # Rows that an editor has ended with "\r" alone are one line here, and must not be dropped.
    if b"\r" in line:
        return False
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return True
    return False


def _environment(used: Mapping[str, str]) -> str:
    here = versions()
    return digest_of([(name, here.get(name)) for name in sorted({*versions(()), *used})])[:16]


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from None
