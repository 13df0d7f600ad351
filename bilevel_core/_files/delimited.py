"""The rows of CSV and TSV text."""

import csv
import re
from collections.abc import Collection, Iterator

from bilevel_core._errors import InputError
from bilevel_core._files.headers import Row, header_position, leading

# The comma is last because it also stands inside the numbers of the others.
_SEPARATORS = "\t;|,"
_ONE_COLUMN = "\x1f"
_HEAD = 2**22
_STATED_SEPARATOR = re.compile(r'"?sep=([^"\n])"?[^\w\n]*\n', re.IGNORECASE)
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


def split_rows(text: str, hints: Collection[str]) -> tuple[Iterator[Row], str]:
    """The rows, and the separator that they turned out to have."""
    if stated := _STATED_SEPARATOR.match(text):
        return _rows("\n" + text[stated.end() :], stated[1]), stated[1]
    # The cells are counted only once the separator is known, so the trials must be cheap.
    head = text[:_HEAD]
    separator = next((each for each in _SEPARATORS if _separates(head, each, hints)), _ONE_COLUMN)
    return _rows(text, separator), separator


def _separates(text: str, separator: str, hints: Collection[str]) -> bool:
    """Whether it splits both the header and most rows below."""
    if separator not in text:
        return False
    try:
        rows = leading(_rows(text, separator, strict=False))
    except InputError:
        return False
    if not rows:
        return True
    header, *body = (cells for _, cells in rows[header_position(rows, hints) :])
    if len(header) < 2 or 2 * sum(len(cells) > 1 for cells in body) < len(body):
        return False
    # A tab that only pads the lines leaves the real separator inside the one header.
    names = [cell for cell in header if cell]
    return separator != "\t" or len(names) > 1 or not set(names[0]) & set(_SEPARATORS)


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    lines = (match[0] for match in _LINE.finditer(text))
    if '"' in text and separator != " ":
        # Padding after a closing quote is harmless, but the strict reader would refuse it.
        padding = re.compile(rf'(?<=") +(?=[{re.escape(separator)}\n]|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error as error:
        raise InputError(
            f"a quotation mark is misplaced or never closed, or a cell is too long ({error})",
            row=number + 1,
        ) from None
