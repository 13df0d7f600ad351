"""The errors that users see."""

import difflib
from collections.abc import Iterable

_MOST_LISTED, _MOST_QUOTED = 20, 4


class BilevelError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(BilevelError, ValueError):
    """A model, file or option is wrong. The message names the cause."""


class NotApplicable(BilevelError):
    """The method or solver cannot take this problem. The message says why."""


class SolverError(BilevelError):
    """A solver failed on a problem that it should have handled."""


def listed(names: Iterable[str], most: int = _MOST_QUOTED) -> str:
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
