"""What a comparison is made of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from bilevel_core._running.result import Result, Trace, attached
from bilevel_core._running.wording import Aim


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
    criterion: str | None = None
    objective_name: str | None = None


@dataclass(eq=False)
class Row:
    """`draw` is what decides the sample. A row is `refuted` if another contradicts its proof.

    `study` has its study's model and data, and `method_name` is the name of a method from a file.
    """

    result: ComparedResult
    subject: Subject
    draw: tuple[Any, ...]
    losses: Losses | None
    study: str = ""
    method_name: str | None = None
    refuted: bool = False

    def settings(self, keys: Iterable[str]) -> tuple[tuple[str, str], ...]:
        """Those of these settings that the row has, as text."""
        run = self.result.run
        return tuple((key, str(run[key])) for key in keys if run.get(key) is not None)

    def label(self, keys: Iterable[str]) -> str:
        run = self.result.run
        return label_of(run | {"method": self.method_name} if self.method_name else run, keys)


@dataclass(frozen=True)
class Comparison:
    rows: list[Row]
    disagreements: list[str]
    versions: dict[str, list[str]]
    interrupted: bool = False

    @property
    def results(self) -> list[Result]:
        return [row.result for row in self.rows]


def label_of(run: dict[str, Any], keys: Iterable[str]) -> str:
    bare = ("instance", "method", "solver", "semantics")
    given = (key for key in keys if run.get(key) is not None)
    return ", ".join(str(run[key]) if key in bare else f"{key} = {run[key]}" for key in given)


def result_of(
    outcome: Outcome, run: dict[str, Any], criterion: str | None = None
) -> ComparedResult:
    known = {entry.name for entry in fields(Result)}
    values = {key: value for key, value in outcome.result.items() if key in known}
    values["notes"] = list(values.get("notes", ()))
    result = ComparedResult(**values, run=run, root_relaxation=outcome.root_relaxation)
    return attached(result, outcome.trace, aim=Aim(criterion, run.get("samples")))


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
