"""Text for standard streams whose code page lacks some of it, here and in worker processes."""

import codecs
import io
import sys

_HANDLER = "bilevel-spelled"
_SPELLINGS = {"×": "x", "−": "-", "ε": "epsilon", "α": "alpha"}
"""The signs in our own messages."""


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end].translate(str.maketrans(_SPELLINGS))
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_HANDLER, _spelled)


def spell_what_streams_lack() -> None:
    """A name that the terminal's encoding lacks must not cost the user a result."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def as_printed(text: str) -> str:
    """The text as standard output will have it, which is what a table has to measure."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)
