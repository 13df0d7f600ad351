"""Work in other processes, of which the first to succeed ends the rest."""

import contextlib
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from bilevel_core._errors import InputError
from bilevel_core._parallel.cluster import packed
from bilevel_core._parallel.processes import ignore_ctrl_c
from bilevel_core._parallel.workers import thread_pools

_Answer = TypeVar("_Answer")


@contextlib.contextmanager
def racing(
    jobs: Sequence[Callable[[], _Answer]], wins: Callable[[_Answer], bool], over: threading.Event
) -> Iterator[Callable[[float], dict[int, _Answer]]]:
    """Sets `over` when a job wins. Yields a function that waits for that, or for
    all of them, for some seconds at most.

    A job that cannot be sent, or whose process fails, has none.
    """
    import loky

    def finished(future: Future[_Answer]) -> None:
        if not future.cancelled() and future.exception() is None and wins(future.result()):
            over.set()

    def answers(seconds: float) -> dict[int, _Answer]:
        until = time.monotonic() + seconds
        while not over.is_set() and time.monotonic() < until:
            if not wait(futures.values(), 0.05).not_done:
                break
        done = {index: future for index, future in futures.items() if future.done()}
        return {index: one.result() for index, one in done.items() if one.exception() is None}

    pool, futures = loky.ProcessPoolExecutor(len(jobs), initializer=ignore_ctrl_c), {}
    try:
        for index, job in enumerate(jobs):
            with contextlib.suppress(InputError):
                futures[index] = pool.submit(_run, packed(job))
                futures[index].add_done_callback(finished)
        yield answers
    finally:
        pool.shutdown(wait=True, kill_workers=True)


def _run(job: bytes) -> Any:
    work = pickle.loads(job)
    with thread_pools().limit(1):
        return work()
