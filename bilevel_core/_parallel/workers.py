"""One function applied to many tasks: here, in other processes, or on a cluster."""

import contextlib
import functools
import os
import pickle
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, wait
from pathlib import Path
from typing import Any

from bilevel_core._errors import InputError, SolverError
from bilevel_core._parallel.cluster import Cluster, WorkersLost, packed
from bilevel_core._parallel.pools import thread_pools
from bilevel_core._parallel.processes import SECONDS_PER_WAIT, ignore_ctrl_c

Work = Callable[[Any, float], Any]
"""From a task and the seconds that are left, to an answer."""

_SECONDS_BEFORE_HELP = 0.2
"""Starting a process takes longer than this, so short work never does."""
_IDLE_SECONDS = 60
_CACHES_ARE_NO_LEAK = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_one_at_a_time = threading.Lock()
"""A Dask worker may have several threads, and solvers and evaluators need not allow that."""


class Workers:
    """Each process gets its own copy of `work`, once. Who does a task must not change its answer.

    This process works on while the others start and fill their caches by rehearsing a task.
    Then it takes its share.
    """

    def __init__(self, work: Work, threads: int, scheduler: str | None) -> None:
        self._work, self._threads, self._scheduler = work, threads, scheduler
        self._stack, self._started = contextlib.ExitStack(), time.monotonic()
        self._rehearsal: tuple[list[Any], float] = [], 0.0

    def __enter__(self) -> "Workers":
        self._stack.enter_context(thread_pools.limit(1))
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._stack.close()

    def map(self, tasks: Sequence[Any], deadline: float) -> list[Any]:
        if self._scheduler and len(tasks) > 1:
            return self._on_cluster(tasks, deadline)
        answers: list[Any] = []
        while len(answers) < len(tasks):
            self._rehearsal = [tasks[len(answers)]], deadline - time.monotonic()
            if self._has_help() and len(tasks) - len(answers) > 1:
                return answers + self._in_processes(tasks[len(answers) :], deadline)
            answers.append(self._work(tasks[len(answers)], deadline - time.monotonic()))
        return answers

    def _has_help(self) -> bool:
        if self._threads == 1 or time.monotonic() - self._started < _SECONDS_BEFORE_HELP:
            return False
        if self._helpers is None or not all(ready.done() for ready in self._helpers[2]):
            return False
        # Ctrl-C ends a helper that is still starting. The work then stays here.
        return not any(isinstance(one.exception(), BrokenExecutor) for one in self._helpers[2])

    @functools.cached_property
    def _helpers(self) -> tuple[Any, Path, list[Any]] | None:
        import loky

        try:
            content = packed(self._work)
        except InputError:
            return None  # what cannot be sent is done here
        path = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "work")
        path.write_bytes(content)
        count = min(self._threads, max(2, os.cpu_count() or 1)) - 1
        pool = loky.get_reusable_executor(
            count, timeout=_IDLE_SECONDS, initializer=ignore_ctrl_c, env=_CACHES_ARE_NO_LEAK
        )
        return pool, path, [pool.submit(_apply, path, *self._rehearsal) for _ in range(count)]

    def _in_processes(self, tasks: Sequence[Any], deadline: float) -> list[Any]:
        assert self._helpers is not None
        pool, path, others = self._helpers
        count, answers = len(others) + 1, [None] * len(tasks)
        try:
            left = deadline - time.monotonic()
            sent = [pool.submit(_apply, path, tasks[k::count], left) for k in range(1, count)]
            answers[::count] = [self._work(t, deadline - time.monotonic()) for t in tasks[::count]]
            while wait(sent, SECONDS_PER_WAIT).not_done:
                pass
            for share, future in enumerate(sent, start=1):
                answers[share::count] = future.result()
        except BrokenExecutor as error:
            raise SolverError(f"a worker process was lost: {error}") from None
        except KeyboardInterrupt:
            pool.shutdown(wait=False, kill_workers=True)
            self._threads = 1
            raise
        return answers

    @functools.cached_property
    def _cluster(self) -> tuple[Cluster, Any, int]:
        cluster = self._stack.enter_context(contextlib.closing(Cluster(str(self._scheduler))))
        return cluster, cluster.shared(packed(self._work)), max(2, cluster.threads)

    def _on_cluster(self, tasks: Sequence[Any], deadline: float) -> list[Any]:
        cluster, shared, threads = self._cluster
        count, answers = min(threads, len(tasks)), [None] * len(tasks)
        shares = [(shared, tasks[k::count], deadline - time.monotonic()) for k in range(count)]
        for share, found in cluster.completed(_apply, shares):
            if isinstance(found, WorkersLost):
                raise found
            answers[share::count] = found
        return answers


@functools.lru_cache(maxsize=1)
def _unpacked(source: Path | bytes) -> Work:
    work: Work = pickle.loads(source if isinstance(source, bytes) else source.read_bytes())
    return work


def _apply(source: Path | bytes, tasks: Sequence[Any], seconds: float) -> list[Any]:
    deadline = time.monotonic() + seconds
    with _one_at_a_time:
        work = _unpacked(source)
        with thread_pools.limit(1):
            return [work(task, deadline - time.monotonic()) for task in tasks]
