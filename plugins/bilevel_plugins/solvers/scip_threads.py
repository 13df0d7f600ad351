"""The threads on which SCIP searches, so that the caller's stays free to hear Ctrl-C.

They are kept and lent out again, because SCIP's derivatives number each thread that they meet,
and crash at the 64th.
"""

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

_MOST_THREADS = 48

Start = Callable[[Callable[[], Any]], Future[Any]]
_Jobs = queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]]


@contextlib.contextmanager
def scip_thread() -> Iterator[Start]:
    """Yields a function that starts a call on the borrowed thread."""
    idle = _idle_threads(os.getpid())
    jobs = idle.get() or _new_thread()

    def start(call: Callable[[], Any]) -> Future[Any]:
        jobs.put((call, future := Future[Any]()))
        return future

    try:
        yield start
    finally:
        idle.put(jobs)


@functools.cache
def _idle_threads(process: int) -> queue.LifoQueue[_Jobs | None]:
    """A forked process has none of its parent's. None is room for a new one."""
    idle: queue.LifoQueue[_Jobs | None] = queue.LifoQueue()
    for _ in range(_MOST_THREADS):
        idle.put(None)
    return idle


def _new_thread() -> _Jobs:
    jobs = _Jobs()
    threading.Thread(target=_serve, args=[jobs], name="bilevel-scip", daemon=True).start()
    return jobs


def _serve(jobs: _Jobs) -> None:
    while True:
        call, future = jobs.get()
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)
        del call, future
