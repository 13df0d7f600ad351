"""Telling the Cyrillic and the Western Windows code page apart."""

import re
import unicodedata
from collections.abc import Collection

from bilevel_core._errors import InputError

_BLANK_OUT_FIGURES = bytes.maketrans(b"0123456789.,;-\xa0", b" " * 15)
_WORD = re.compile(r"[^\W\d_]+")
_CYRILLIC_RUN = re.compile(r"[А-яЁёІіЇїЄєҐґЎў]{2,}")
_RARE_LETTER = re.compile(r"[^A-Za-zА-яЁёІіЇїЄєҐґЎў]")
_CAPITALS_AFTER_SMALL = re.compile(r"^[а-я][А-Я]{2,}$")
_ACCENTED_RUN = re.compile(r"[^\x00-\x7f]{3,}")
_LATIN_LETTER = re.compile(r"[A-Za-z]")
_STRAY_SIGN = re.compile(r"[‚†‡‰‹›¤¦¬¯¶ƒˆ˜¨¸]")


def folded(name: str) -> str:
    """A name without the differences that a reader does not see or mind."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().replace("_", " ").split())


def decode_legacy(content: bytes, hints: Collection[str]) -> str:
    """Text in cp1251 or cp1252: the one that holds the hints, or else whose words are words."""
    cyrillic, western = (content.decode(page, errors="replace") for page in ("cp1251", "cp1252"))
    if cyrillic == western and "\ufffd" not in cyrillic:
        return cyrillic
    telling = {folded(hint) for hint in hints if not hint.isascii()}
    readings = {"cp1251": cyrillic, "cp1252": western}
    pages = [page for page, text in readings.items() if "\ufffd" not in text]
    chosen = [page for page in pages if telling and _holds_any(readings[page], telling)]
    if len(chosen) != 1:
        vocabulary = b" ".join(set(content.translate(_BLANK_OUT_FIGURES).split()))
        chosen = [page for page in pages if _is_prose(vocabulary.decode(page), page)]
    if len(chosen) == 1:
        return readings[chosen[0]]
    for number, (one, other) in enumerate(zip(*map(_lines, (cyrillic, western)), strict=True), 1):
        if one != other or "\ufffd" in one:
            raise InputError(
                f"the encoding is unclear: this reads {one[:40]!r} in "
                f"cp1251 and {other[:40]!r} in cp1252; save the file as UTF-8",
                line=number,
            )
    raise AssertionError("the two readings differ somewhere")


def _lines(text: str) -> list[str]:
    return re.split(r"\r\n|\r|\n", text)


def _holds_any(text: str, names: Collection[str]) -> bool:
    lowered = text.casefold().replace("_", " ")
    return any(name in lowered for name in names)


def _is_prose(text: str, page: str) -> bool:
    judge = _reads_as_cyrillic if page == "cp1251" else _reads_as_western
    words = {match[0] for match in _WORD.finditer(text) if not match[0].isascii()}
    return not _STRAY_SIGN.search(text) and judge(words)


def _reads_as_cyrillic(words: set[str]) -> bool:
    """Cyrillic letters come in runs, where Western accents stand alone among plain letters."""
    if any(_RARE_LETTER.search(word) or _CAPITALS_AFTER_SMALL.match(word) for word in words):
        return False
    mixed = {word for word in words if _LATIN_LETTER.search(word)}
    # A Latin look-alike typed into a Russian word leaves most of it Cyrillic.
    foreign = [word for word in mixed if 2 * len(_LATIN_LETTER.findall(word)) >= len(word)]
    return not foreign or len(foreign) < sum(bool(_CYRILLIC_RUN.fullmatch(w)) for w in words)


def _reads_as_western(words: set[str]) -> bool:
    return not any(
        _ACCENTED_RUN.search(word) or (len(word) > 1 and not _LATIN_LETTER.search(word))
        for word in words
    )
