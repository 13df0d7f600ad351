"""The one place where a user's file becomes text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Collection
from pathlib import Path

from bilevel_core._errors import InputError, Unreadable, in_file
from bilevel_core._files.code_pages import decode_legacy

MOST_BYTES = 256 * 2**20

_CHUNK = 2**20
_NOT_TEXT = "this is not a text file"
_GZIP_MARK = b"\x1f\x8b"
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)


def read_text(path: Path, hints: Collection[str] = ()) -> str:
    """A file's text, with "\\n" as the only line end and no byte-order mark.

    `hints` are names expected in the file. They settle the code page of one that is not Unicode.
    """
    with in_file(path):
        return decode(read_bytes(path), hints)


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzip."""
    try:
        if path.is_dir():
            raise Unreadable(f"{path}: this is a folder, not a file", file=path)
        check_size(path.stat().st_size)
        with path.open("rb") as file:
            # A pipe states no size, so the read is bounded as well.
            content = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise Unreadable(f"{path}: no such file", file=path) from None
    except OSError as error:
        raise Unreadable(f"{path}: cannot be read: {error.strerror}", file=path) from None
    except InputError:
        raise
    except ValueError:
        raise Unreadable(f"{str(path)!r} cannot be the name of a file", file=path) from None
    check_size(len(content))
    return _unpacked(content) if content.startswith(_GZIP_MARK) else content


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"larger than the limit of {MOST_BYTES / 2**20:g} MiB, unpacked")


def decode(content: bytes, hints: Collection[str] = ()) -> str:
    stated = _unicode_encoding(content)
    if stated is None and b"\0" in content:
        raise InputError(_NOT_TEXT)
    try:
        text = content.decode(stated or "UTF-8")
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(stated or "UTF-8", errors="replace")
        # Much valid UTF-8 beside the bad byte means damage, not a legacy code page.
        if stated or _mostly_utf8(content):
            line = _plain_line_ends(before).count("\n") + 1
            raise InputError(
                f"not valid {stated or 'UTF-8'}; the file is cut short or mixes encodings",
                line=line,
            ) from None
        text = decode_legacy(content, hints)
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    # DOS programs end a file with Ctrl-Z.
    return _plain_line_ends(text.lstrip("\ufeff").removesuffix("\x1a"))


def _unpacked(content: bytes) -> bytes:
    try:
        # Measured first and kept only then: the size that gzip states is modulo 4 GiB.
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            while file.read(_CHUNK):
                check_size(file.tell())
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data is damaged or cut short ({error})") from None


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero halves of digits and line ends.
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 16, 8 * min(even, odd)):
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None


def _mostly_utf8(content: bytes) -> bool:
    text = content.decode("UTF-8", errors="replace")
    invalid = text.count("\ufffd")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii > 2 * invalid


def _plain_line_ends(text: str) -> str:
    # "\r\r\n" is what a CSV writer leaves on Windows in a file opened as text.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
