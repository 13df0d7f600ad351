"""Worker processes: each does one row at a time, and is replaced if it crashes or hangs.

They are started as plain programs and not through `multiprocessing`, which would run the user's
script again, and which a Dask worker may not use.
"""

import contextlib
import pickle
import queue
import signal
import subprocess
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from bilevel_core._comparing.jobs import Job
from bilevel_core._comparing.rows import Outcome
from bilevel_core._comparing.serving import relay, serve
from bilevel_core._errors import InputError, SolverError
from bilevel_core._parallel import processes
from bilevel_core._planning.options import Options

_SHARE_OVER_LIMIT, _SECONDS_OVER_LIMIT = 0.25, 10.0
_SECONDS_BESIDE_SEARCH = 600.0
"""For starting, and at least this for checking and validating, which no time limit stops."""


class _Lost(Exception):
    """The process is of no more use. The message says why."""


class _Hung(_Lost):
    pass


class Worker:
    """Use it from one thread: on Linux the process ends with the thread that started it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._replies: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._ready = self._busy = self._closed = False
        self._lock = threading.Lock()

    def start(self) -> None:
        with self._lock:
            if self._closed or (self._process is not None and self._process.poll() is None):
                return
            self._process = processes.started(serve, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            replies = self._replies = queue.SimpleQueue()
            self._ready = False
            assert self._process.stdout is not None
            relay(self._process.stdout, replies, lambda: replies.put(("ended", None)))

    @property
    def was_terminated(self) -> bool:
        return self._process is not None and self._process.returncode == -signal.SIGTERM

    def outcome(self, job: Job) -> Outcome:
        self._wait_until_ready()
        started = time.perf_counter()
        outcome: Outcome | None = None
        try:
            for answer in self._answers(job, job.options):
                outcome = answer
        except _Lost as lost:
            failure = job.without_answer(str(lost), seconds=time.perf_counter() - started)
            # Trying a hang again would cost the whole time limit each time.
            return outcome or replace(failure, lasting=isinstance(lost, _Hung))
        assert outcome is not None
        return outcome

    def check(self, options: Options) -> None:
        """Raises InputError if a solver refuses its options."""
        self._wait_until_ready()
        with contextlib.suppress(_Lost):
            if refusal := list(self._answers(options, options))[-1]:
                raise InputError(refusal)

    def close(self) -> None:
        """Safe from any thread."""
        with self._lock:
            self._closed = True
        self._kill()

    def _wait_until_ready(self) -> None:
        self.start()
        try:
            if not self._ready:
                self._ready = self._reply(_SECONDS_BESIDE_SEARCH)[0] == "ready"
        except _Lost as lost:
            self._kill()
            raise SolverError(f"a worker process could not start: {lost}") from None

    def _answers(self, request: Job | Options, options: Options) -> Iterator[Any]:
        limit = options.time_limit or 0.0
        overdue = limit * (1 + _SHARE_OVER_LIMIT) + _SECONDS_OVER_LIMIT
        searching, self._busy = True, True
        assert self._process is not None
        assert self._process.stdin is not None
        try:
            # If the process has just died, the next reply says so.
            with contextlib.suppress(OSError, ValueError):
                pickle.dump(request, self._process.stdin)
                self._process.stdin.flush()
            while True:
                kind, content = self._reply(
                    overdue if searching else max(overdue, _SECONDS_BESIDE_SEARCH)
                )
                if kind == "done":
                    self._busy = False
                    return
                if kind == "searching":
                    searching = content
                else:
                    searching = False
                    yield content
        finally:
            if self._busy:
                self._kill()

    def _reply(self, seconds: float) -> tuple[str, Any]:
        try:
            kind, content = self._replies.get(timeout=min(seconds, threading.TIMEOUT_MAX))
        except queue.Empty:
            raise _Hung(f"the run hung, and was killed after {seconds:.0f} s") from None
        if kind == "failed":
            raise _Lost(f"the run failed with {content}")
        if kind == "ended":
            assert self._process is not None
            raise _Lost(f"the run crashed ({_cause(self._process.wait())})")
        return kind, content

    def _kill(self) -> None:
        if (process := self._process) is None:
            return
        # An idle worker's children are left to finish: one may be filling a compiler's cache.
        if self._busy:
            processes.kill_with_children(process)
        self._busy = False
        process.kill()
        process.wait()
        with contextlib.suppress(OSError):
            assert process.stdin is not None
            process.stdin.close()


def _cause(code: int) -> str:
    if code >= 0:
        return f"exit status {code}"
    memory = ", perhaps for lack of memory" if code == -9 else ""
    return f"signal {-code}: {signal.strsignal(-code)}{memory}"


class LocalPool:
    """Up to `size` workers. The first starts at once, and imports while the problems load."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._workers: list[Worker] = []
        self._requests: queue.SimpleQueue[tuple[int, Job | Options] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._add_worker()

    def check(self, options: Options) -> None:
        self._requests.put((0, options))
        self._next()

    def completed(self, jobs: Iterable[Job]) -> Iterator[tuple[int, Outcome]]:
        """Each job's position and outcome, in the order in which they finish."""
        running = 0
        for request in enumerate(jobs):
            if running == self._size:
                yield self._next()
                running -= 1
            if running == len(self._workers):
                self._add_worker()
            self._requests.put(request)
            running += 1
        for _ in range(running):
            yield self._next()

    def close(self) -> None:
        for worker in self._workers:
            self._requests.put(None)
            worker.close()

    def _next(self) -> tuple[int, Any]:
        while True:
            with contextlib.suppress(queue.Empty):
                position, answer = self._answers.get(timeout=processes.SECONDS_PER_WAIT)
                if isinstance(answer, Exception):
                    raise answer
                return position, answer

    def _add_worker(self) -> None:
        self._workers.append(Worker())
        threading.Thread(target=self._drive, args=self._workers[-1:], daemon=True).start()

    def _drive(self, worker: Worker) -> None:
        with contextlib.suppress(OSError):
            worker.start()
        for position, request in iter(self._requests.get, None):
            try:
                if isinstance(request, Job):
                    self._answers.put((position, worker.outcome(request)))
                else:
                    worker.check(request)
                    self._answers.put((position, None))
            except Exception as error:
                self._answers.put((position, error))
