"""Compiling a kernel with numba, which is imported only when that is asked for."""

import contextlib
import functools
import hashlib
import importlib
import inspect
import json
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Run = Callable[..., Any]

# A kernel allocates nothing, and counting references would cost more than its arithmetic.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


@dataclass(frozen=True)
class Kernel:
    rehearse: Callable[[Run], None]
    modules: list[str]
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return self.rehearse.__module__.replace(".", "_")

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process has to prepare the functions itself."""
        return Kernel, (self.rehearse, self.modules, self.options)

    def rehearsed(self, cache: bool) -> Run:
        version, entries = self._version, {}

        def run(function: Callable[..., Any], *arguments: Any) -> Any:
            if function not in entries:
                entries[function] = self._entry(function, version, cache)
            return entries[function](*arguments)[0]

        self.rehearse(run)
        return run

    def fill_cache(self) -> None:
        try:
            self.rehearsed(cache=True)
        except Exception:  # a damaged cache fails in many ways
            for path in Path(cache_folder()).glob(f"*.{self.name}_*.nb[ic]"):
                path.unlink()
            self.rehearsed(cache=True)

    @functools.cached_property
    def _version(self) -> int:
        """Makes the functions callable from compiled code, and gives a digest of their source."""
        from numba.extending import register_jitable

        source = hashlib.sha256(json.dumps(self.options, default=sorted).encode())
        for module in map(importlib.import_module, self.modules):
            source.update(Path(inspect.getfile(module)).read_bytes())
            for _, function in inspect.getmembers(module, inspect.isfunction):
                if function.__module__ == module.__name__:
                    register_jitable(**_OPTIONS | self.options)(function)
        return int(source.hexdigest()[:15], 16)

    def _entry(self, function: Callable[..., Any], version: int, cache: bool) -> Any:
        import numba

        # numba notices edits to this file only, but it keys its cache on closures too.
        def entry(*arguments: Any) -> Any:
            return function(*arguments), version

        entry.__qualname__ = f"{self.name}_{function.__name__}"
        return (_cached if cache else numba.njit)(entry, **_OPTIONS | self.options)


def cache_folder() -> str:
    return str(_cached(lambda: None).stats.cache_path)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    import numba

    with contextlib.suppress(RuntimeError):  # none of numba's folders is writable
        return numba.njit(function, cache=True, **options)
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_private_folder())
    try:
        return numba.njit(function, cache=True, **options)
    finally:
        numba.config.CACHE_DIR = usual


def _private_folder() -> Path:
    """What is in a cache gets run, so no other user may be able to write to it."""
    folder = Path(tempfile.gettempdir(), "bilevel-numba")
    if sys.platform != "win32":  # where each user has a temporary folder already
        folder = folder.with_suffix(f".{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            raise PermissionError(f"others may write to {folder}")
    return folder


@contextlib.contextmanager
def refusing_to_compile() -> Iterator[None]:
    """On this thread, what the cache lacks raises LookupError."""
    from numba.core import event

    thread = threading.get_ident()

    class Refusal(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            if threading.get_ident() == thread:
                raise LookupError

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Refusal()):
        yield
