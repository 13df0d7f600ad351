"""What a comparison is made of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from bilevel_core._running.result import Result, Trace, attached


@dataclass(frozen=True, kw_only=True)
class ComparedResult(Result):
    """A result in a comparison. `run` is what was asked for: the instance and the settings."""

    run: dict[str, Any] = field(default_factory=dict)
    root_relaxation: float | None = None


@dataclass(frozen=True)
class Losses:
    """A decision's loss distribution, as `weights` on `values`. The rest of it is infinite."""

    values: list[float]
    weights: list[float]
    quantile: float | None
    criterion: str
    objective: float | None
    scenarios: int
    fresh: bool


@dataclass(frozen=True)
class Outcome:
    """What a worker reports and what is saved: JSON values only.

    It is not `lasting`, and not saved, if the machine may be its cause: a crash, a licence.
    """

    result: dict[str, Any]
    versions: dict[str, str] = field(default_factory=dict)
    root_relaxation: float | None = None
    losses: Losses | None = None
    trace: Trace = field(default_factory=list)
    lasting: bool = True


@dataclass(frozen=True)
class Subject:
    """What is known of a problem without holding it. `unit` is its objective's typical size."""

    digest: str
    sign: float
    unit: float
    semantics: str
    alpha: float | None
    sampled: bool


@dataclass(eq=False)
class Row:
    """`draw` is what decides the sample. A row is `refuted` if another contradicts its proof."""

    result: ComparedResult
    subject: Subject
    draw: tuple[Any, ...]
    losses: Losses | None
    refuted: bool = False

    def settings(self, keys: Iterable[str]) -> tuple[tuple[str, str], ...]:
        """Those of these settings that the row has, as text."""
        run = self.result.run
        return tuple((key, str(run[key])) for key in keys if run.get(key) is not None)

    def label(self, keys: Iterable[str]) -> str:
        bare = ("instance", "method", "solver", "semantics")
        return ", ".join(
            text if key in bare else f"{key} = {text}" for key, text in self.settings(keys)
        )


@dataclass(frozen=True)
class Comparison:
    rows: list[Row]
    disagreements: list[str]
    versions: dict[str, list[str]]
    interrupted: bool = False

    @property
    def results(self) -> list[Result]:
        return [row.result for row in self.rows]


def result_of(outcome: Outcome, run: dict[str, Any]) -> ComparedResult:
    known = {entry.name for entry in fields(Result)}
    values = {key: value for key, value in outcome.result.items() if key in known}
    values["notes"] = list(values.get("notes", ()))
    result = ComparedResult(**values, run=run, root_relaxation=outcome.root_relaxation)
    return attached(result, outcome.trace)


def varied(rows: Sequence[Row], but: Sequence[str] = ()) -> list[str]:
    """The settings that differ between the rows."""
    keys = dict.fromkeys(key for row in rows for key in row.result.run if key not in but)
    return [key for key in keys if len({row.settings([key]) for row in rows} - {()}) > 1]


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """The rows by the label of these settings, in order of appearance."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.label(keys), []).append(row)
    return groups
