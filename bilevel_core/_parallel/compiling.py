"""Getting a kernel's machine code without ever waiting for the compiler.

It is read from numba's cache. If that lacks it, a child process fills the cache while the search
goes on, so that compiling neither delays an answer nor overruns a time limit.
"""

import contextlib
import logging
import pickle
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from bilevel_core._parallel import jit
from bilevel_core._parallel.processes import SECONDS_PER_WAIT, started

_MOST_CHILDREN = 3
_log = logging.getLogger("bilevel")


def machine_code(
    rehearse: Callable[[jit.Run], None], *modules: ModuleType, **options: Any
) -> jit.Run | None:
    """Compiles a kernel with numba, without ever waiting for the compiler.

    Args:
        rehearse: A module-level function. Given `run`, it calls each function that will be asked
            for.
        *modules: Those that hold the kernel's functions, which may call each other and may allocate
            nothing.
        **options: Those of `numba.njit`.

    Returns:
        A function `run(function, *arguments)`, or None while numba compiles in another process.
    """
    if rehearse not in _loaders:
        kernel = jit.Kernel(rehearse, [module.__name__ for module in modules], options)
        _loaders.setdefault(rehearse, _Loader(kernel))
    return _loaders[rehearse].ready()


class _Loader:
    """It works on a thread, where no Ctrl-C can leave numba half imported."""

    def __init__(self, kernel: jit.Kernel) -> None:
        self._kernel, self._lock = kernel, threading.Lock()
        self._run: jit.Run | None = None
        self._idle = threading.Event()
        self._idle.set()
        self._children: list[subprocess.Popen[bytes]] = []
        self._uses_cache = self._may_try = True

    def ready(self) -> jit.Run | None:
        with self._lock:
            if self._run is None and self._may_try and not self._is_busy():
                # The last resort is tried once, and not waited for.
                self._may_try = self._uses_cache
                self._idle.clear()
                threading.Thread(target=self._work, name="bilevel-numba").start()
            while self._may_try and not self._idle.wait(SECONDS_PER_WAIT):
                pass
        return self._run

    def _is_busy(self) -> bool:
        return not self._idle.is_set() or any(child.poll() is None for child in self._children)

    def _work(self) -> None:
        try:
            if self._uses_cache:
                self._load()
            else:
                self._run = self._kernel.rehearsed(cache=False)
        finally:
            self._idle.set()

    def _load(self) -> None:
        self._uses_cache = False
        # A damaged cache fails in many ways.
        with contextlib.suppress(Exception), jit.refusing_to_compile():
            self._run = self._kernel.rehearsed(cache=True)
        if self._run is not None or len(self._children) == _MOST_CHILDREN:
            return
        if not self._children:
            _log.info("compiling with numba, once per installation; until then a search is slower")
        with contextlib.suppress(OSError, RuntimeError):  # no folder for a cache, or no process
            given = jit.cache_folder(), pickle.dumps(self._kernel).hex()
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            self._children.append(started(_fill_cache, *given, **quiet))
            self._uses_cache = True


_loaders: dict[object, _Loader] = {}


def _fill_cache(folder: str, packed: str) -> None:
    """Of the children of several processes, one compiles, and the rest end when it does."""
    import filelock

    kernel: jit.Kernel = pickle.loads(bytes.fromhex(packed))
    lock = filelock.FileLock(Path(folder, f"{kernel.name}.lock"))
    try:
        with lock.acquire(timeout=0):
            kernel.fill_cache()
    except filelock.Timeout:
        with lock:
            pass
