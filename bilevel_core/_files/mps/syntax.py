"""What MPS and AUX files share: their numbers, names, faults and places on disk."""

import math
from collections.abc import Iterable
from pathlib import Path

from bilevel_core._errors import InputError, blamed
from bilevel_core._form.arrays import LARGEST


class Fault(Exception):
    """Something wrong on a line of the file in hand."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line

    def within(self, path: Path) -> InputError:
        return blamed(path, InputError(str(self), line=self.line))


def limit(token: str, line: int) -> float:
    """A bound or right-hand side, which may be infinite."""
    value = _number(token, line)
    return value if abs(value) < LARGEST else math.copysign(math.inf, value)


def coefficient(token: str, line: int) -> float:
    value = _number(token, line)
    if math.isinf(value):
        raise Fault(line, f"the coefficient {token!r} is not finite")
    return value


def _number(token: str, line: int) -> float:
    try:
        value = float(token)
    except ValueError:
        try:
            value = float(token.upper().replace("D", "E"))  # Fortran's exponent
        except ValueError:
            value = math.nan
    if value != value or "_" in token:
        raise Fault(line, f"{token[:40]!r} is not a number")
    return value


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with a counter after each that repeats an earlier one."""
    wanted = list(names)
    taken = set(wanted)
    last_counter: dict[str, int] = {}
    for position, name in enumerate(wanted):
        if name not in last_counter:
            last_counter[name] = 1
            continue
        while wanted[position] in taken:
            last_counter[name] += 1
            wanted[position] = f"{name}_{last_counter[name]}"
        taken.add(wanted[position])
    return wanted


def stem(path: Path) -> str:
    """The file's name without .mps or .mps.gz."""
    name = path.name
    for suffix in (".gz", ".mps"):
        if name.lower().endswith(suffix):
            name = name[: -len(suffix)]
    return name
