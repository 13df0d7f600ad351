"""The errors that users see."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

_MOST_LISTED, _MOST_QUOTED = 20, 4
_LONGEST_MESSAGE = 800


class BilevelError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(BilevelError, ValueError):
    """A model, file or option is wrong. The message names the cause and the place.

    The attributes give that place to a program. Each is None where it is not known.

    Attributes:
        key: The dotted key of the study or option at fault, such as `parameters.upkeep`. An item
            of a list goes by its position from 0.
        file: The file at fault. It is None if an override gave the key its value.
        line: The line in a text file, from 1.
        row: The row in a table, as a spreadsheet numbers it.
    """

    def __init__(
        self,
        *args: object,
        key: str | None = None,
        file: Path | None = None,
        line: int | None = None,
        row: int | None = None,
    ) -> None:
        super().__init__(*args)
        self.key, self.file, self.line, self.row = key, file, line, row


class UnknownKey(InputError):
    """The last part of `key` has no meaning where it stands."""


class Unreadable(InputError):
    """The `file` cannot be opened, which may be the fault of whatever named it."""


class NotApplicable(BilevelError):
    """The method or solver cannot take this problem. The message says why."""


class SolverError(BilevelError):
    """A solver failed on a problem that it should have handled."""


class Stopped(SolverError):
    """A solve that had to finish did not. `reason` is its solution's `stopped`."""

    def __init__(self, task: str, reason: str | None) -> None:
        super().__init__(task, reason)
        self.task, self.reason = task, reason

    def __str__(self) -> str:
        return f"{self.task} stopped: {self.reason}"


def blamed(file: Path, error: InputError) -> InputError:
    """The error, now with the file and with its line or row before the message."""
    place = f", line {error.line}" if error.line else f", row {error.row}" if error.row else ""
    error.file, error.args = file, (shortened(f"{file.name}{place}: {error}"),)
    return error


@contextlib.contextmanager
def in_file(file: Path) -> Iterator[None]:
    """Blames the file for each error that names no other."""
    try:
        yield
    except InputError as error:
        if error.file is None:
            blamed(file, error)
        raise


@contextlib.contextmanager
def at_key(key: str) -> Iterator[None]:
    """Gives the key to each error that has none."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        raise


@dataclass(frozen=True, eq=False)
class FileRows:
    """The row of a file that each entry of a column was read from. Called, it names that row."""

    file: Path
    numbers: Sequence[int]

    def __call__(self, index: int) -> str:
        return f"{self.file.name}, row {self.numbers[index]}"

    def error(self, index: int, cause: str) -> InputError:
        return blamed(self.file, InputError(cause, row=self.numbers[index]))


def shortened(message: str) -> str:
    """Without its middle if it is long: a damaged file can put any amount of text into a name."""
    if len(message) <= _LONGEST_MESSAGE:
        return message
    return f"{message[: _LONGEST_MESSAGE // 2]} ... {message[-_LONGEST_MESSAGE // 4 :]}"


def quoted(names: Iterable[str], most: int = _MOST_QUOTED) -> str:
    """The first few distinct names in quotes, and how many more there are."""
    distinct = [f"'{name}'" for name in dict.fromkeys(names)]
    if len(distinct) > most + 1:
        distinct[most:] = [f"{len(distinct) - most:,} more"]
    return " and ".join(filter(None, [", ".join(distinct[:-1]), *distinct[-1:]]))


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that does not exist, with the nearest one that does."""
    names = sorted(known)
    message = f"unknown {kind} '{name}'"
    if nearest := difflib.get_close_matches(name, names, n=1):
        return f"{message}; did you mean '{nearest[0]}'?"
    if not names:
        return f"{message}; none is expected here"
    more = ", ..." if len(names) > _MOST_LISTED else ""
    return f"{message}; known: {', '.join(names[:_MOST_LISTED])}{more}"
