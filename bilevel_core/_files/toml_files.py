"""Reading TOML files, and overriding their keys."""

import contextlib
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bilevel_core._errors import InputError, shortened
from bilevel_core._files.text import read_text

_DEEPEST = 50
_ENDLESS_KEY = re.compile(
    rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{_DEEPEST}}}""",
    re.MULTILINE,
)
_QUOTED_OR_BOOLEAN = re.compile(r""""(?:\\.|[^"\\])*+"|'[^']*+'|\b(true|false)\b""", re.IGNORECASE)
_LONG_FIGURE = re.compile(r"[0-9][0-9_]{600}")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return _parsed(text)
    except InputError as error:
        error.file, error.args = path, (shortened(f"{path.name} is not valid TOML: {error}"),)
        raise


def _parsed(text: str) -> dict[str, Any]:
    """A document that is safe to walk and to print."""
    # The parser's memory grows with the square of a dotted key's length.
    if match := _ENDLESS_KEY.search(text):
        raise _error_at(match, "a key is nested too deeply")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError("a list or table is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text) from None
    except ValueError as error:
        if match := _LONG_FIGURE.search(text):
            raise _error_at(match, "a number has too many digits") from None
        raise InputError(str(error)) from None
    _check_values(document, ())
    return document


def _syntax_error(message: str, text: str) -> InputError:
    # Before Python 3.14, tomllib gives the place only in its message.
    place = re.search(r"\(at line (\d+), column (\d+)\)$", message)
    if place is None:
        return InputError(message)
    line, column = int(place[1]), int(place[2])
    # The cause may be invisible in an editor, as a no-break space is.
    excerpt = text.split("\n")[line - 1][max(column - 60, 0) : column + 30]
    return InputError(f"{message}: {excerpt!r}", line=line)


def _error_at(match: re.Match[str], cause: str) -> InputError:
    line = match.string.count("\n", 0, match.start()) + 1
    return InputError(f"{cause} (at line {line})", line=line)


def _check_values(value: Any, keys: tuple[str | int, ...]) -> None:
    if len(keys) > _DEEPEST:
        raise InputError(f"'{keys[0]}' is nested too deeply", key=str(keys[0]))
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check_values(item, (*keys, key))
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:
        dotted = ".".join(map(str, keys))
        raise InputError(f"{dotted} is a whole number of more than 64 bits", key=dotted)


def toml_value(text: str) -> Any:
    """A value as typed on the command line: TOML if it is that, else plain text."""
    # Python's False would otherwise be a text, and so count as true.
    lowered = _QUOTED_OR_BOOLEAN.sub(lambda match: (match[1] or "").lower() or match[0], text)
    for spelling in (text, lowered):
        with contextlib.suppress(InputError):
            return _parsed(f"value = {spelling}")["value"]
    return text


def strings_in(value: Any) -> Iterator[str]:
    """Every text value, however deep."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from strings_in(item)


def set_dotted(document: dict[str, Any], key: str, value: Any) -> str:
    """Sets `a.b.c`. A list's item goes by its position from 0, or by its `name`.

    Returns the key as an `InputError` spells it, with positions for such names.
    """
    *parents, last = _parts(key)
    holder: Any = document
    steps: list[str | int] = []
    for part in parents:
        steps.append(_item(holder, part, key) if isinstance(holder, list) else part)
        holder = holder[steps[-1]] if isinstance(steps[-1], int) else holder.setdefault(part, {})
        if not isinstance(holder, dict | list):
            raise InputError(f"cannot set '{key}': '{part}' is a value, not a table", key=key)
    steps.append(_item(holder, last, key) if isinstance(holder, list) else last)
    holder[steps[-1]] = value
    return ".".join(map(str, steps))


def _parts(key: str) -> list[str]:
    quoted_or_bare = re.findall(r'"([^"]*)"|([^."]+)', re.sub(r"\[(\d+)\]", r".\1", key))
    parts = [quoted or bare for quoted, bare in quoted_or_bare]
    if not parts:
        raise InputError(f"cannot set '{key}': the key is empty", key=key)
    return parts


def _item(items: list[Any], part: str, key: str) -> int:
    for position, item in enumerate(items):
        if isinstance(item, dict) and item.get("name") == part:
            return position
    if part.isdecimal() and float(part) < len(items):
        return int(float(part))
    raise InputError(
        f"cannot set '{key}': '{part}' is neither a name in that list nor a position from 0 "
        f"to {len(items) - 1}",
        key=key,
    )
