"""Work in other processes, of which the first to succeed ends the rest."""

import contextlib
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from multiprocessing import Pipe
from typing import Any, TypeVar

from bilevel_core._errors import InputError
from bilevel_core._parallel.cluster import packed
from bilevel_core._parallel.pools import thread_pools
from bilevel_core._parallel.processes import ignore_ctrl_c

_Answer = TypeVar("_Answer")
_Tell = Callable[..., None]
_SECONDS_PER_LOOK = 0.05
_to_parent: Any = None
"""In a racing process: the pipe for its news."""


@contextlib.contextmanager
def racing(
    jobs: Sequence[Callable[[_Tell], _Answer]],
    wins: Callable[[_Answer], bool],
    over: threading.Event,
    tell: _Tell,
) -> Iterator[Callable[[float], dict[int, _Answer]]]:
    """Sets `over` when a job wins. Yields a function that waits for that, or for
    all of them, for some seconds at most.

    Each job gets a function that passes a few numbers on to `tell` in this process. A job that
    cannot be sent, or whose process fails, has no answer.
    """
    import loky

    def finished(future: Future[_Answer]) -> None:
        if not future.cancelled() and future.exception() is None and wins(future.result()):
            over.set()

    def answers(seconds: float) -> dict[int, _Answer]:
        until = time.monotonic() + seconds
        while not over.is_set() and time.monotonic() < until:
            if not wait(futures.values(), _SECONDS_PER_LOOK).not_done:
                break
        done = {index: future for index, future in futures.items() if future.done()}
        return {index: one.result() for index, one in done.items() if one.exception() is None}

    def relay_news() -> None:
        with news, contextlib.suppress(EOFError, OSError):
            while not ended.is_set():
                if news.poll(_SECONDS_PER_LOOK):
                    tell(*news.recv())

    # Messages this short are written whole, so the processes share the pipe without a lock.
    (news, sender), ended = Pipe(duplex=False), threading.Event()
    pool, futures = loky.ProcessPoolExecutor(len(jobs), initializer=_join, initargs=(sender,)), {}
    relay = threading.Thread(target=relay_news, name="bilevel-race", daemon=True)
    relay.start()
    try:
        for index, job in enumerate(jobs):
            with contextlib.suppress(InputError):
                futures[index] = pool.submit(_run, packed(job))
                futures[index].add_done_callback(finished)
        yield answers
    finally:
        pool.shutdown(wait=True, kill_workers=True)
        ended.set()
        sender.close()
        relay.join()


def _join(sender: Any) -> None:
    global _to_parent
    _to_parent = sender
    ignore_ctrl_c()


def _run(job: bytes) -> Any:
    work = pickle.loads(job)
    with thread_pools.limit(1):
        return work(lambda *news: _to_parent.send(news))
