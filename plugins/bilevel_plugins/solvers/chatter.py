"""SCIP and its LP solver write to standard error from C, whatever their settings say."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator

_STANDARD_ERROR = 2
_SILENT_THREADS = ("bilevel", "ExecutorManagerThread", "QueueFeederThread")
"""How the names of ours and of loky's begin."""


def _others_may_write() -> bool:
    """The descriptor is the whole process's, and another thread's message must not be lost."""
    # A notebook's kernel has threads of its own, and Python's messages go another way there.
    in_notebook = "ipykernel" in sys.modules
    return any(
        not (thread.name.startswith(_SILENT_THREADS) or (in_notebook and thread.daemon))
        for thread in threading.enumerate()
        if thread is not threading.current_thread()
    )


class _Muffler:
    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: int | None = None

    def count(self, change: int) -> None:
        with self._lock, contextlib.suppress(OSError):  # there may be no standard error
            self._users += change
            if self._users > 0 and self._saved is None and not _others_may_write():
                self._saved = os.dup(_STANDARD_ERROR)
                nowhere = os.open(os.devnull, os.O_WRONLY)
                os.dup2(nowhere, _STANDARD_ERROR)
                os.close(nowhere)
            elif self._users <= 0 and self._saved is not None:
                os.dup2(self._saved, _STANDARD_ERROR)
                os.close(self._saved)
                self._saved = None


_muffler = _Muffler()


@contextlib.contextmanager
def _counted(change: int) -> Iterator[None]:
    try:
        _muffler.count(change)
        yield
    finally:
        _muffler.count(-change)


def muffled(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    return _counted(int(wanted))


def audible(was_muffled: bool) -> contextlib.AbstractContextManager[None]:
    """For a callback, whose own messages are the user's to see."""
    return _counted(-int(was_muffled))
