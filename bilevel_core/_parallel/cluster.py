"""Sending work to other processes, and to a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from bilevel_core._errors import BilevelError, InputError, SolverError
from bilevel_core._parallel.processes import SECONDS_PER_WAIT

_Answer = TypeVar("_Answer")

_log = logging.getLogger("bilevel")
_SECONDS_TO_CONNECT = 10
_SECONDS_BETWEEN_LOOKS = 5.0
_QUEUED_TASKS = 256
"""Beyond the running ones: enough to make an adaptive cluster grow, few enough to hold."""
_packing = threading.Lock()
"""cloudpickle has one list of the modules that it copies."""


class WorkersLost(SolverError):
    """Every worker that took a task died."""


def users_modules() -> list[ModuleType]:
    """The model files that studies have named, and the neighbours that they imported."""
    files = {
        name: Path(file)
        for name, module in sys.modules.copy().items()
        if isinstance(module, ModuleType) and isinstance(file := vars(module).get("__file__"), str)
    }
    folders = {file.parent for name, file in files.items() if name.startswith("_study_")}
    return [
        sys.modules[name]
        for name, file in files.items()
        if folders and _is_imported_from(folders, name, file)
    ]


@functools.cache
def _installed_packages() -> set[str]:
    """A copy of a plugin's class would not be the class that the plugin's methods look for."""
    plugins = (entry.module for entry in metadata.entry_points(group="bilevel"))
    return {"bilevel_core", *(module.partition(".")[0] for module in plugins)}


def _is_imported_from(folders: set[Path], name: str, file: Path) -> bool:
    if file.suffix != ".py" or name == "__main__" or name.split(".")[0] in _installed_packages():
        return False
    depth = name.count(".") + (file.name == "__init__.py")
    return depth < len(file.parents) and file.parents[depth] in folders


def packed(value: Any) -> bytes:
    """A pickle that needs none of the user's files, and holds a notebook's functions too."""
    import cloudpickle

    with _packing, contextlib.ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in users_modules():
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(value))
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(f"the model cannot be sent to another process: {error}") from None


class Cluster:
    """A connection to a Dask scheduler. Dask repeats the tasks of a worker that is lost."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "a scheduler needs Dask, the `cluster` extra: `pip install distributed`"
            ) from None
        self._address = address
        try:
            self._client = distributed.Client(
                address, timeout=_SECONDS_TO_CONNECT, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at '{address}': {error}") from None

    def close(self) -> None:
        self._client.close()

    @property
    def threads(self) -> int:
        return int(sum(self._client.nthreads().values()))

    def shared(self, content: bytes) -> Any:
        """An argument for many tasks, sent once. It is a task itself, so it outlives a worker."""
        return self._client.submit(bytes, content, pure=False)

    def completed(
        self, function: Callable[..., _Answer], arguments: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, _Answer | WorkersLost]]:
        """Each call's position and answer, in the order in which they finish."""
        import distributed

        waiting, version = enumerate(arguments), metadata.version("bilevel")
        running: dict[Any, int] = {}
        threads, looked, warned = 0, -_SECONDS_BETWEEN_LOOKS, False
        try:
            while True:
                if time.monotonic() - looked >= _SECONDS_BETWEEN_LOOKS:
                    threads, looked = self.threads, time.monotonic()
                    if not threads and not warned:
                        _log.warning("waiting for workers to join %s", self._address)
                    warned = not threads
                room = max(0, threads + _QUEUED_TASKS - len(running))
                for position, given in itertools.islice(waiting, room):
                    future = self._client.submit(_call, version, function, *given, pure=False)
                    running[future] = position
                if not running:
                    return
                with contextlib.suppress(TimeoutError), self._client.as_current():
                    distributed.wait(list(running), SECONDS_PER_WAIT, "FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    position = running.pop(future)
                    try:
                        yield position, future.result()
                    except distributed.KilledWorker:
                        yield position, WorkersLost("every worker that took this task was lost")
        except BilevelError:
            raise
        except CancelledError as error:
            raise SolverError(
                f"the scheduler at {self._address} was lost, or cancelled the work"
            ) from error
        except Exception as error:
            # Dask reports a broken connection and a worker's missing package in many ways.
            raise SolverError(
                f"the cluster at {self._address} failed: {type(error).__name__}: {error}"
            ) from error


def _call(version: str, function: Callable[..., _Answer], *arguments: Any) -> _Answer:
    if (found := metadata.version("bilevel")) != version:
        raise InputError(f"a worker has bilevel {found} and this is {version}; install the same")
    return function(*arguments)
