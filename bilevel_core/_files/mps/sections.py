"""Cutting MPS text into sections, and their lines into fields."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from bilevel_core._files.mps.syntax import Fault

Record = tuple[int, list[str]]
"""A line's number and its fields."""

Splitter = Callable[[str], list[str]]

HEADINGS = {"NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_REFUSED = {
    *("CSECTION", "DELAYEDROWS", "GENCONS", "INDICATORS", "LAZYCONS", "MODELCUTS", "PWLOBJ"),
    *("QCMATRIX", "QMATRIX", "QSECTION", "QUADOBJ", "SCENARIOS", "SETS", "SOS", "USERCUTS"),
}
_TAKE_A_VALUE = {"NAME", "OBJSENSE", "OBJNAME"}
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))
# Data is indented and has several fields, so few lines need a closer look.
_MAY_BE_HEADING = re.compile(r"^(?:[^\s*].*|[ \t]+[A-Za-z]+(?:[ \t]+\S+)?[ \t]*)$", re.MULTILINE)


@dataclass(frozen=True)
class Section:
    name: str
    line: int
    value: str
    body: str

    def records(self, split: Splitter) -> Iterator[Record]:
        for number, text in enumerate(self.body.split("\n"), self.line):
            if (fields := split(text)) and text[0] != "*":
                yield number, fields


def fixed_fields(text: str) -> list[str]:
    """Fields by position, so that names may hold spaces."""
    if any(text[start:end].strip() for start, end in _GAPS):
        return text.split()
    return [field for start, end in _FIELDS if (field := text[start:end].strip())]


def split_sections(text: str) -> dict[str, Section]:
    headings = list(_headings(text))
    ends = [match.start() for _, _, match in headings[1:]] + [len(text)]
    before = Section("", 1, "", text[: headings[0][2].start()] if headings else text)
    if stray := next(before.records(str.split), None):
        line, fields = stray
        raise Fault(line, f"expected NAME or ROWS, found {fields[0][:40]!r}; is this an MPS file?")
    sections: dict[str, Section] = {}
    for (name, line, match), end in zip(headings, ends, strict=False):
        # Solvers stop at ENDATA, but some programs write a quadratic part after it.
        if "ENDATA" in sections and name not in _REFUSED:
            continue
        if name not in HEADINGS:
            raise Fault(line, f"the section {name} is not supported")
        if name in sections:
            raise Fault(line, f"a second {name} section")
        value = match[0].strip()[len(name) :].strip()
        sections[name] = Section(name, line, value, text[match.end() : end])
    if "ENDATA" not in sections:
        last = text.rstrip().count("\n") + 1
        raise Fault(last, "the file ends without ENDATA, so it seems to be cut short")
    if "NAME" in sections and (stray := next(sections["NAME"].records(str.split), None)):
        raise Fault(stray[0], "unexpected text after NAME")
    for name in ("ROWS", "COLUMNS"):
        if name not in sections:
            raise Fault(sections["ENDATA"].line, f"there is no {name} section")
    return sections


def _headings(text: str) -> Iterator[tuple[str, int, re.Match[str]]]:
    line, counted, current = 1, 0, ""
    for match in _MAY_BE_HEADING.finditer(text):
        first, *rest = match[0].split()
        name, flush_left = first.upper(), not match[0][0].isspace()
        if not rest:
            unknown = flush_left and current not in {"", "OBJSENSE", "OBJNAME"}
            # A lone word at the very end is more likely half of a line.
            is_heading = name in HEADINGS | _REFUSED or (unknown and match.end() < len(text) - 1)
        elif name in _TAKE_A_VALUE:
            is_heading = current in {"", *_TAKE_A_VALUE} or (flush_left and len(rest) == 1)
        else:
            is_heading = flush_left and name in _REFUSED
        if is_heading:
            line += text.count("\n", counted, match.start())
            counted, current = match.start(), name
            yield name, line, match
