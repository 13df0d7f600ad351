"""Choosing a comparison's rows, and getting each from the saved file or from a worker."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from bilevel_core._comparing.cases import Case, Shelf
from bilevel_core._comparing.digests import digest_of
from bilevel_core._comparing.disagreements import flag_disagreements
from bilevel_core._comparing.jobs import Job
from bilevel_core._comparing.remote import ClusterPool
from bilevel_core._comparing.rows import Comparison, Outcome, Row, label_of, result_of
from bilevel_core._comparing.saved import SavedRows
from bilevel_core._comparing.versions import versions
from bilevel_core._comparing.workers import LocalPool
from bilevel_core._parallel.cluster import WorkersLost, packed
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core._planning.steps import Step

Announce = Callable[[int, int, str], None]
"""Takes the number of finished runs, the number planned so far, and the latest news."""

_log = logging.getLogger("bilevel")


@dataclass(eq=False)
class _Slot:
    """A row that is planned."""

    case: Case
    method: str
    outcome: Outcome | None = None

    @property
    def options(self) -> Options:
        # A row is validated where it runs.
        return self.case.options.model_copy(update={"method": self.method, "scheduler": None})

    @property
    def file_steps(self) -> dict[str, Step]:
        loaded, parts = installed().file_steps, installed().parts_of(self.method)
        return {part: loaded[part] for part in parts if part in loaded}

    @property
    def method_name(self) -> str:
        """With the names of the steps in place of their files."""
        steps, parts = self.file_steps, installed().parts_of(self.method)
        return "+".join(steps[part].name if part in steps else part for part in parts)

    @property
    def run(self) -> dict[str, Any]:
        return self.case.settings | {"method": self.method}

    @property
    def chain(self) -> list[str]:
        """The steps that ran."""
        if self.outcome is None or self.outcome.result["status"] == "not_applicable":
            return []
        return str(self.outcome.result["method"]).split("+")


class Runner:
    def __init__(
        self,
        cases: list[Case],
        shelf: Shelf,
        pool: LocalPool | ClusterPool,
        saved: SavedRows | None,
        announce: Announce,
    ) -> None:
        self._shelf, self._pool, self._saved, self._announce = shelf, pool, saved, announce
        self._slots: dict[Case, list[_Slot]] = {case: [] for case in cases}
        self._planned = self._finished = self._reused = 0
        self._varied = [
            key
            for key in dict.fromkeys(key for case in cases for key in case.settings)
            if key != "instance"
            and len({str(case.settings.get(key)) for case in cases} - {"None"}) > 1
        ]

    def run(self) -> Comparison:
        interrupted = False
        try:
            tuned = {repr(case.options.solver_options): case.options for case in self._slots}
            for options in tuned.values():
                if options.solver_options:
                    self._pool.check(options)
            for choose in (_first_methods, _methods_not_yet_shown, _auto_if_none_applied):
                planned = [
                    _Slot(case, method)
                    for case, slots in self._slots.items()
                    for method in choose(case, slots)
                ]
                for slot in planned:
                    self._slots[slot.case].append(slot)
                self._fill(planned)
        except KeyboardInterrupt:
            interrupted = True
        if self._reused:
            _log.info("%d of %d runs were saved already", self._reused, self._planned)
        if interrupted:
            _log.warning("interrupted after %d of %d runs", self._finished, self._planned)
        return self._comparison(interrupted)

    def _fill(self, slots: list[_Slot]) -> None:
        self._planned += len(slots)
        missing: dict[str, list[_Slot]] = {}
        for slot in slots:
            # Without the defaults, an option that a later version adds changes no hash.
            options = slot.options.model_dump(exclude_defaults=True)
            inputs = digest_of((slot.case.subject.digest, options, *slot.file_steps.values()))
            slot.outcome = self._saved.find(inputs) if self._saved else None
            if slot.outcome is None:
                missing.setdefault(inputs, []).append(slot)
            else:
                self._finished, self._reused = self._finished + 1, self._reused + 1
        waiting = list(missing.items())
        for position, answer in self._pool.completed(self._job(alike[0]) for _, alike in waiting):
            inputs, alike = waiting[position]
            if isinstance(answer, WorkersLost):
                answer = self._job(alike[0]).without_answer(str(answer))
            if self._saved and answer.lasting:
                self._saved.add(inputs, alike[0].run, answer)
            for slot in alike:
                slot.outcome = answer
            self._finished += len(alike)
            label = label_of(alike[0].run, ["instance", *self._varied])
            news = f"{label}, {alike[0].method_name}: {answer.result['status']}"
            self._announce(self._finished, self._planned, news)

    def _job(self, slot: _Slot) -> Job:
        subject = slot.case.subject
        problem, with_losses = self._shelf.take(subject), self._saved is not None
        return Job(problem, subject, slot.options, with_losses, packed(slot.file_steps))

    def _comparison(self, interrupted: bool) -> Comparison:
        rows: list[Row] = []
        used: dict[str, set[str]] = {}
        names = {slot.method: slot.method_name for slots in self._slots.values() for slot in slots}
        # Two versions of a step may have one name, and then only their files tell them apart.
        uses = Counter(names.values())
        for case, slots in self._slots.items():
            draw = (case.options.samples, case.options.seed, case.options.sampling)
            for slot, outcome in _distinct_rows(case, slots):
                result = result_of(outcome, slot.run, case.subject.criterion)
                called = names[slot.method] if uses[names[slot.method]] == 1 else None
                rows.append(Row(result, case.subject, draw, outcome.losses, case.study, called))
                for name, version in outcome.versions.items():
                    used.setdefault(name, set()).add(version)
        here = versions()
        if other := [name for name, found in used.items() if found != {here.get(name)}]:
            _log.warning("the cluster's workers have other versions of %s", ", ".join(other))
        listed = {name: sorted(found) for name, found in used.items()}
        return Comparison(rows, flag_disagreements(rows), listed, interrupted)


def _names(treating_follower: bool) -> list[str]:
    steps = sorted(installed().steps.values(), key=lambda step: step.order)
    named = (step for step in steps if not step.implied and not step.baseline)
    return [step.name for step in named if (step.treats == "follower") == treating_follower]


def _first_methods(case: Case, slots: list[_Slot]) -> list[str]:
    return case.methods or _names(treating_follower=True)


def _methods_not_yet_shown(case: Case, slots: list[_Slot]) -> list[str]:
    shown = {name for slot in slots for name in slot.chain}
    others = [] if case.methods else _names(treating_follower=False)
    return [name for name in others if name not in shown]


def _auto_if_none_applied(case: Case, slots: list[_Slot]) -> list[str]:
    return [] if case.methods or any(slot.chain for slot in slots) else ["auto"]


def _distinct_rows(case: Case, slots: list[_Slot]) -> Iterator[tuple[_Slot, Outcome]]:
    """The finished rows, less those where two of the default methods led to one chain."""
    shown = []
    for slot in slots:
        if slot.outcome and (case.methods or not slot.chain or slot.chain not in shown):
            shown.append(slot.chain)
            yield slot, slot.outcome
