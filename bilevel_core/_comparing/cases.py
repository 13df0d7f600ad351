"""Loading every problem of a grid, so that bad input is found before the first long run."""

import contextlib
import itertools
import json
import math
import tempfile
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bilevel_core._comparing.digests import digest_of
from bilevel_core._comparing.grid import Axes, Instance
from bilevel_core._comparing.rows import Subject
from bilevel_core._errors import InputError, NotApplicable
from bilevel_core._files.toml_files import read_toml, set_dotted
from bilevel_core._form.problem import alpha_of
from bilevel_core._parallel.cluster import packed
from bilevel_core._planning.options import Options, validated
from bilevel_core._planning.registry import installed
from bilevel_core._running.loading import Loaded, PathLike, is_mps, load
from bilevel_core._running.run import check_names, check_sample_sizes, criterion_name

DEFAULT_TIME_LIMIT = 60.0
MOST_CASES = 1_000_000

RUN_OPTIONS = Options.model_fields.keys() - {"alpha", "semantics", "criterion"}
"""The options that leave the problem as it is."""

_BYTES_IN_MEMORY = 64 * 2**20


class Shelf:
    """Pickled problems: in memory while they are few, then in a file that has no name."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._places: dict[str, tuple[int, int]] = {}
        self._lock = threading.Lock()

    def add(self, loaded: Loaded) -> Subject:
        problem = loaded.problem
        digest = digest_of((problem, loaded.describe))
        if digest not in self._places:
            content = packed((problem, loaded.describe))
            self._places[digest] = (self._file.seek(0, 2), self._file.write(content))
        unit = float(problem.objective.scale[0])
        sampled = problem.uncertainty is not None and problem.scenarios is None
        alpha, criterion = alpha_of(problem), criterion_name(problem)
        return Subject(
            digest,
            problem.sign,
            unit,
            problem.semantics,
            alpha,
            sampled,
            criterion,
            loaded.objective_name,
        )

    def take(self, subject: Subject) -> bytes:
        start, size = self._places[subject.digest]
        with self._lock:
            self._file.seek(start)
            return self._file.read(size)

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True, eq=False)
class Case:
    """A problem with all its options but the method. Without `methods`, each is to be tried."""

    subject: Subject
    options: Options
    methods: list[str] | None
    settings: dict[str, Any]
    study: str = ""


def cases_of(
    instances: list[Instance], aux: PathLike | None, fixed: Mapping[str, Any], shelf: Shelf
) -> list[Case]:
    """`fixed` are dotted keys that hold in every case, also against a `[compare]` table."""
    cases: list[Case] = []
    for instance in instances:
        axes = {key: values for key, values in instance.axes.items() if key not in fixed}
        with _named(instance.name if len(instances) > 1 else None):
            cases += _cases(replace(instance, axes=axes), aux, fixed, shelf)
    return cases


def require_a_solver(cases: list[Case]) -> None:
    """Refuses a comparison in which every solver that was asked for is missing."""
    obstacles = []
    for name in dict.fromkeys(case.options.solver for case in cases):
        if name == "auto" or (obstacle := installed().solver(name).unavailable()) is None:
            return
        obstacles.append(obstacle)
    raise NotApplicable("; ".join(dict.fromkeys(obstacles)))


def _cases(
    instance: Instance, aux: PathLike | None, fixed: Mapping[str, Any], shelf: Shelf
) -> Iterator[Case]:
    axes = dict(instance.axes)
    methods = axes.pop("method", [fixed["method"]] if "method" in fixed else None)
    count = math.prod(map(len, axes.values()))
    if count > MOST_CASES:
        raise InputError(f"the grid has {count:,} combinations; the limit is {MOST_CASES:,}")
    # The solver varies fastest, so that the rows of one problem stay together.
    of_run = {
        key: axes.pop(key)
        for key in sorted(axes, key=lambda key: key == "solver")
        if key.partition(".")[0] in RUN_OPTIONS
    }
    first = {key: values[0] for key, values in of_run.items()}
    study = _study_text(instance.source, fixed)
    for of_problem in _combinations(axes):
        loaded = load(instance.source, {**fixed, **of_problem, **first}, aux)
        subject = shelf.add(loaded)
        for chosen in _combinations(of_run):
            options = _with(loaded.options, chosen)
            check_sample_sizes(loaded.problem, options)
            for method in methods or ["auto"]:
                check_names(_with(options, {"method": method}), installed())
            settings = {
                "instance": instance.name,
                "method": None,
                "solver": options.solver,
                "semantics": subject.semantics,
                "alpha": subject.alpha,
                "samples": options.samples if subject.sampled else None,
                "seed": options.seed,
                "time_limit": options.time_limit,
            }
            given = json.loads(json.dumps(of_problem | chosen, default=str), parse_constant=str)
            yield Case(subject, options, methods, settings | given, study)


def _study_text(source: Any, fixed: Mapping[str, Any]) -> str:
    """The keys that state the problem. A solver's options stay out: they may hold a licence key."""
    if not isinstance(source, Path) or is_mps(source):
        return ""
    sections, document = ("model", "parameters", "uncertainty"), read_toml(source)
    stated: dict[str, Any] = {}
    for section in sections:
        if isinstance(table := document.get(section, {}), dict):
            stated |= {f"{section}.{key}": value for key, value in table.items()}
        else:
            stated[section] = table
    stated |= {key: value for key, value in fixed.items() if key.partition(".")[0] in sections}
    return "\n".join(
        f"{key} = {json.dumps(value, ensure_ascii=False, default=str)}"
        for key, value in stated.items()
    )


def _combinations(axes: Axes) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


def _with(options: Options, changes: Mapping[str, Any]) -> Options:
    settings = options.model_dump() | {"time_limit": options.time_limit or DEFAULT_TIME_LIMIT}
    for key, value in changes.items():
        set_dotted(settings, key, value)
    return validated(Options, settings)


@contextlib.contextmanager
def _named(name: str | None) -> Iterator[None]:
    """Says which instance an error belongs to, unless its file already does."""
    try:
        yield
    except InputError as error:
        if name is not None and not (error.file and error.file.name == name):
            error.args = (f"{name}: {error}",)
        raise
