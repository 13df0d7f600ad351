"""Progress on standard error: one line that is rewritten in a terminal, plain lines elsewhere."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any, TextIO, cast

from rich.console import Console
from rich.control import Control
from rich.segment import ControlType

from bilevel_core._running.progress import Progress, Stage, clock_text, plain_lines, ticking

_SECONDS_UNSEEN = 1.5
"""A run that is shorter shows nothing."""


class StatusLine:
    """Stands in for `sys.stderr`, so that the line gives way to whatever Python writes there."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._lock = stream, threading.RLock()
        self._console = Console(file=stream, markup=False, highlight=False, emoji=False)
        self._shown = self._amid_other_text = False
        # Rich takes FORCE_COLOR for a terminal, but a log file has no use for a rewritten line.
        self.is_live = (
            stream.isatty() and self._console.is_terminal and not self._console.is_dumb_terminal
        )

    @property
    def width(self) -> int:
        """Some terminals wrap as soon as the last column is filled."""
        with contextlib.suppress(OSError):
            # Rich would ask the standard descriptors, which may be muffled.
            self._console.width = os.get_terminal_size(self._stream.fileno()).columns or 80
        return max(1, self._console.width - 1)

    def show(self, text: str) -> None:
        # A terminal that was closed, or a reader that went away, must not end the run.
        with self._lock, contextlib.suppress(OSError):
            if not self.is_live:
                self._stream.write(f"{text}\n")
            elif not self._amid_other_text:
                with self._console:  # one write, so that nothing flickers
                    self.erase()
                    self._console.print(
                        text, end="", width=self.width, no_wrap=True, overflow="crop"
                    )
                    # From the left margin, a solver's own log covers the line and stays aligned.
                    self._console.control(Control(ControlType.CARRIAGE_RETURN))
                self._shown = True

    def erase(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if self._shown:
                self._shown = False
                self._console.control(
                    Control(ControlType.CARRIAGE_RETURN, (ControlType.ERASE_IN_LINE, 2))
                )

    def write(self, text: str) -> int:
        with self._lock:
            if text:
                self.erase()
                self._amid_other_text = not text.endswith("\n")
            return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextlib.contextmanager
def status_line() -> Iterator[StatusLine]:
    """It writes to a copy of the descriptor, because the original is muffled while SCIP runs."""
    encoding, errors = sys.stderr.encoding, sys.stderr.errors
    # The copy is never closed: a library may have kept it as its `sys.stderr`.
    line = StatusLine(open(os.dup(2), "w", 1, encoding, errors, closefd=False))  # noqa: SIM115
    with contextlib.redirect_stderr(cast(TextIO, line)):
        try:
            yield line
        finally:
            line.erase()


@contextlib.contextmanager
def shown_progress() -> Iterator[Progress]:
    progress = Progress()
    with status_line() as line:

        def redraw() -> None:
            if progress.seconds >= _SECONDS_UNSEEN:
                line.show(fitted(progress, line.width))
            else:
                line.erase()

        tick = redraw if line.is_live else plain_lines(progress, line.show)
        with ticking(tick, "bilevel-progress"):
            yield progress


def fitted(progress: Progress, width: int) -> str:
    """Whole parts are left out, the least telling first: a number cut short would mislead."""
    parts = {"time": clock_text(progress.seconds), "stage": str(progress.stage)}
    parts |= {name: f"{name} {text}" for name, text in progress.figures().items()}
    if progress.stage is Stage.READING:  # the clock starts when the reading is over
        del parts["time"]
    searching = progress.stage is Stage.SEARCHING
    spare = ["nodes", "stage", "bound", "best"] if searching else ["nodes", "bound", "best"]
    for name in (*spare, "gap"):
        if len("  ".join(parts.values())) > width:
            parts.pop(name, None)
    return "  ".join(parts.values())
