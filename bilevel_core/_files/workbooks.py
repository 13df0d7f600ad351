"""The rows of an xlsx workbook."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from typing import Any

from bilevel_core._errors import InputError
from bilevel_core._files.headers import Row, header_position, hinted, leading
from bilevel_core._files.numerals import is_number
from bilevel_core._files.text import check_size

ZIP_MARK = b"PK\x03\x04"
OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"

_LAST_ROW = 2**20


class StoredNumber(str):
    """A cell that holds a number, not typed text: its point says nothing about the locale."""

    __slots__ = ()

    def strip(self, chars: str | None = None) -> str:
        return self


@contextmanager
def sheet_rows(content: bytes, hints: Collection[str]) -> Iterator[Iterator[Row]]:
    """The rows of the sheet that holds the table, with every cell as text."""
    import openpyxl

    with warnings.catch_warnings():
        # It warns of styles and extensions, which do not bear on values.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _refusing_damage():
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_size(sum(member.file_size for member in archive.infolist()))
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        with closing(book):
            yield _rows(_chosen_sheet(book, hints))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"damaged, or not an xlsx workbook ({error})") from None


def _chosen_sheet(book: Any, hints: Collection[str]) -> Any:
    matches = {}
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible" and (rows := leading(_rows(sheet))):
            known = hinted(rows[header_position(rows, hints)][1], hints)
            has_figures = any(is_number(cell) for _, cells in rows[1:] for cell in cells)
            matches[sheet.title] = has_figures, known
    if not matches:
        raise InputError("the workbook is empty")
    best = [title for title, match in matches.items() if match == max(matches.values())]
    if len(best) > 1:
        raise InputError(
            f"the table could be on any of the sheets {', '.join(map(repr, best))}; "
            "hide or remove the others"
        )
    return book[best[0]]


def _rows(sheet: Any) -> Iterator[Row]:
    with _refusing_damage():
        # Some programs state a wrong extent, which would cut the table short.
        sheet.reset_dimensions()
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            # The reader makes up every empty row above a cell, however far down that claims to be.
            if number > _LAST_ROW:
                raise ValueError(f"it has a cell below row {_LAST_ROW:,}, the last of a sheet")
            yield number, [_text(value) for value in values]


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, float):
        return StoredNumber(str(value).removesuffix(".0"))
    return str(value)
