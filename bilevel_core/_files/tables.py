"""Tables from CSV, TSV and xlsx files."""

import unicodedata
from array import array
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from bilevel_core._errors import FileRows, InputError, blamed, in_file
from bilevel_core._files import numerals
from bilevel_core._files.code_pages import folded
from bilevel_core._files.delimited import split_rows
from bilevel_core._files.headers import Row, header_position, hinted, leading
from bilevel_core._files.text import decode, read_bytes
from bilevel_core._files.workbooks import OLD_EXCEL_MARK, ZIP_MARK, StoredNumber, sheet_rows
from bilevel_core._form.arrays import Floats

MOST_CELLS = 20_000_000

_MOST_LISTED = 12
_TOTALS = {"total", "totals", "grand total", "sum", "итого", "итог", "всего", "сумма"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


class Table:
    """Named columns of cells, as `read_table` returns them. `len` counts the rows.

    A column that is missing, or has a wrong cell, raises an `InputError` with the file and the row.

    Attributes:
        columns: The headers.
    """

    def __init__(
        self,
        file: str | Path,
        header: Row,
        row_numbers: Sequence[int],
        cells: list[str],
        separator: str | None,
    ) -> None:
        # `cells` holds one row after another. A workbook has no `separator`.
        self._rows = FileRows(Path(file), row_numbers)
        self._header_row, self._headers = header
        self._cells = cells
        self._separator = separator
        self.columns: tuple[str, ...] = tuple(filter(None, self._headers))

    def __len__(self) -> int:
        return len(self._rows.numbers)

    def where(self, index: int) -> str:
        """The file and row of entry `index` of a column, for messages."""
        return self._rows(index)

    def error(self, index: int, cause: str) -> InputError:
        """The error to raise for entry `index` of a column. It has the file and the row."""
        return self._rows.error(index, cause)

    def _header_error(self, cause: str) -> InputError:
        return blamed(self._rows.file, InputError(cause, row=self._header_row))

    def find(self, name: str) -> str | None:
        """The header that matches `name`: exactly, or else whatever the case."""
        alike = self._by_folded_name.get(folded(name), [])
        found = [header for header in alike if header == name] or alike
        if len(found) > 1:
            raise self._header_error(f"{len(found)} columns are named '{name}'")
        return found[0] if found else None

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        headers: dict[str, list[str]] = {}
        for header in self.columns:
            headers.setdefault(folded(header), []).append(header)
        return headers

    @cached_property
    def _shown_roles(self) -> dict[str, set[numerals.Role]]:
        """What each mark means in the whole table. Every column may have to ask."""
        table = self._typed([cell.strip() for cell in self._cells])
        return {mark: numerals.shown_roles(table, mark) for mark in numerals.MARKS}

    def texts(self, name: str) -> tuple[str, ...]:
        """A column's cells, trimmed. An empty one is refused."""
        return tuple(map(_tidy, self._filled(name)))

    def numbers(self, name: str) -> Floats:
        """A column's values. Anything but a finite number is refused."""
        cells = self._filled(name)
        column = self._typed(cells)
        grouping = ""
        for mark in numerals.MARKS:
            if (index := numerals.first_ambiguous(column, mark)) is None:
                continue
            role = self._role(mark, column)
            if role is None:
                cell = cells[index]
                raise self.error(
                    index,
                    f"'{cell}' in column '{self.find(name)}' may have a "
                    f"decimal mark or a thousands mark; write {cell.replace(mark, '')} "
                    f"for thousands, or add a digit ({cell}0) for a fraction",
                )
            grouping += mark if role == "grouping" else ""
        values = numerals.parse(column, grouping)
        if self._separator is None:
            stored = [i for i, cell in enumerate(cells) if isinstance(cell, StoredNumber)]
            values[stored] = [float(cells[i]) for i in stored]
        if not (finite := np.isfinite(values)).all():
            index = int(finite.argmin())
            raise self.error(
                index,
                f"{cells[index][:40]!r} in column '{self.find(name)}' "
                f"is {'not a number' if np.isnan(values[index]) else 'too large'}",
            )
        return values

    def _role(self, mark: str, column: str) -> numerals.Role | None:
        """What the mark means in a cell such as 1,234, judging by the other cells."""
        if roles := numerals.shown_roles(column, mark) or self._shown_roles[mark]:
            return next(iter(roles)) if len(roles) == 1 else None
        other = numerals.other_mark(mark)
        if "decimal" in self._shown_roles[other]:
            # Within one column, two marks are as likely a slip of the hand.
            slip = other in column and not (mark == self._separator == ",")
            return None if slip else "grouping"
        # Semicolons come from the locales in which a point may set off thousands.
        return "decimal" if mark == "." and self._separator != ";" else None

    def _typed(self, cells: list[str]) -> str:
        """The cells as lines, with a 0 in place of each number that a workbook stores."""
        if self._separator is None:
            cells = ["0" if isinstance(cell, StoredNumber) else cell for cell in cells]
        lines = "\n".join(cells)
        if lines.count("\n") >= len(cells):
            lines = "\n".join(cell.replace("\n", "\r") for cell in cells)
        return numerals.respelt(lines)

    def _filled(self, name: str) -> list[str]:
        header = self.find(name)
        if header is None:
            found = ", ".join(repr(column[:40]) for column in self.columns[:_MOST_LISTED])
            more = ", ..." if len(self.columns) > _MOST_LISTED else ""
            raise self._header_error(f"there is no column '{name}'; found {found}{more}")
        position, width = self._headers.index(header), len(self._headers)
        cells = [cell.strip() for cell in self._cells[position::width]]
        if "" in cells:
            raise self.error(cells.index(""), f"column '{header}' is empty")
        return cells


def read_table(path: Path, hints: Collection[str] = ()) -> Table:
    """The table in a CSV, TSV or xlsx file, as spreadsheets save it in any locale.

    Args:
        path: The file, which may be gzipped.
        hints: Names that may occur in it. They settle the code page, the sheet and the header.

    Raises:
        InputError: If the file cannot be read, holds no table, or is ambiguous.
    """
    with in_file(path):
        content = read_bytes(path)
        if content.startswith(OLD_EXCEL_MARK):
            raise InputError("an xls or password-protected workbook; save it as xlsx or CSV")
        if content.startswith(ZIP_MARK):
            with sheet_rows(content, hints) as rows:
                return _table(rows, path, hints, None)
        text = decode(content, hints)
        del content
        rows, separator = split_rows(text, hints)
        # The header's cells do not count, but it must not be endless either.
        body = text.find("\n") + 1
        _check_cells(text.count(separator, 0, body))
        _check_cells(text.count(separator, body) + text.count("\n", body))
        return _table(rows, path, hints, separator)


def _table(rows: Iterator[Row], file: Path, hints: Collection[str], separator: str | None) -> Table:
    first = leading(rows)
    if not first:
        raise InputError("the file is empty")
    position = header_position(first, hints)
    header_row, headers = first[position][0], [_tidy(cell) for cell in first[position][1]]
    while headers and not headers[-1]:
        headers.pop()
    if all(map(numerals.is_number, filter(None, headers))) and not hinted(headers, hints):
        raise InputError("expected the columns' names, found numbers", row=header_row)
    width = len(headers)
    row_numbers = array("q")
    cells: list[str] = []
    for number, row in chain(first[position + 1 :], rows):
        if not "".join(row).strip():
            continue
        if len(row) != width:
            if "".join(row[width:]).strip():
                advice = "; a decimal comma needs quotes here" if separator == "," else ""
                raise InputError(
                    f"more cells than the {width} that the header in row {header_row} names"
                    + advice,
                    row=number,
                )
            row = row[:width] + [""] * (width - len(row))
        row_numbers.append(number)
        cells += row
        _check_cells(len(cells))
    if not row_numbers:
        raise InputError("there are no rows below the header", row=header_row)
    label = next(cell for cell in cells[-width:] if cell.strip())
    if folded(label).rstrip(":") in _TOTALS:
        raise InputError("a row of totals is not data; remove it", row=row_numbers[-1])
    return Table(file, (header_row, headers), row_numbers, cells, separator)


def _check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(f"more than the limit of {MOST_CELLS:,} cells")


def _tidy(cell: str) -> str:
    if cell.isascii():
        return str(cell)
    return unicodedata.normalize("NFC", cell).translate(_INVISIBLE).replace("\u00a0", " ").strip()
