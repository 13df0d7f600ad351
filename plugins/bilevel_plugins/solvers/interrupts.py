"""Ctrl-C while a solver's own code runs."""

import contextlib
import signal
import threading
from collections.abc import Iterator

LONG_LP = 20_000
"""From this many nonzeros, an LP's iterations are slow enough to look for Ctrl-C after each."""


def hears_ctrl_c() -> bool:
    """Only the main thread does, and a worker process ignores it."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and callable(signal.getsignal(signal.SIGINT))


@contextlib.contextmanager
def holding_ctrl_c(at_once: bool = False) -> Iterator[threading.Event]:
    """Yields an event that Ctrl-C sets. Unless it is cleared, the press is delivered on exit.

    `at_once` also delivers it straight away, for code that stops on it and then swallows it.
    """
    pressed, previous = threading.Event(), signal.getsignal(signal.SIGINT)
    if not hears_ctrl_c():
        yield pressed
        return

    def note(*arguments: object) -> None:
        pressed.set()
        if at_once:
            previous(*arguments)  # type: ignore[arg-type, misc, operator]

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed.is_set():
            signal.raise_signal(signal.SIGINT)
