"""SCIP and its LP solver write to the standard streams from C, whatever their settings say."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

_OUTPUT_AND_ERROR = (1, 2)
_SILENT_THREADS = ("bilevel", "ExecutorManagerThread", "QueueFeederThread")
"""How the names of ours and of loky's begin."""


def _others_may_write() -> bool:
    """The descriptors are the whole process's, and another thread's message must not be lost."""
    # A notebook's kernel has threads of its own, and Python's messages go another way there.
    in_notebook = "ipykernel" in sys.modules
    return any(
        not (thread.name.startswith(_SILENT_THREADS) or (in_notebook and thread.daemon))
        for thread in threading.enumerate()
        if thread is not threading.current_thread()
    )


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


class _Muffler:
    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: dict[int, int] = {}

    def count(self, change: int) -> None:
        with self._lock, contextlib.suppress(OSError):  # there may be no such streams
            self._users += change
            if self._users > 0 and not self._saved and not _others_may_write():
                self._mute()
            elif self._users <= 0 and self._saved:
                self._restore()

    def _mute(self) -> None:
        _c_library().fflush(None)
        with Path(os.devnull).open("wb", buffering=0) as nowhere:
            for descriptor in _OUTPUT_AND_ERROR:
                self._saved[descriptor] = os.dup(descriptor)
                os.dup2(nowhere.fileno(), descriptor)

    def _restore(self) -> None:
        # C would otherwise keep SCIP's remark on Ctrl-C in its buffer, and print it later.
        _c_library().fflush(None)
        while self._saved:
            descriptor, copy = self._saved.popitem()
            os.dup2(copy, descriptor)
            os.close(copy)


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
