"""Limits on the threads of numpy's BLAS, which are the whole process's."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl


class ThreadPools:
    """Threads' limits overlap in any order. The latest holds, and the last to end restores all."""

    def __init__(self) -> None:
        self._lock, self._original = threading.Lock(), contextlib.ExitStack()
        self._asked: dict[object, dict[str, Any]] = {}

    @functools.cached_property
    def _controller(self) -> Any:
        return threadpoolctl.ThreadpoolController()

    @contextlib.contextmanager
    def limit(self, threads: int) -> Iterator[None]:
        key, wanted = object(), {"limits": threads, "user_api": "blas"}
        try:
            with self._lock:
                self._asked[key] = wanted
                limiter = self._controller.limit(**wanted)
                if len(self._asked) == 1:
                    self._original.enter_context(limiter)
            yield
        finally:
            with self._lock:
                self._asked.pop(key, None)
                if self._asked:
                    self._controller.limit(**next(reversed(self._asked.values())))
                else:
                    self._original.close()


thread_pools = ThreadPools()
