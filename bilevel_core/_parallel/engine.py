"""Runs a kernel interpreted at first, and compiled once the work justifies it.

An easy problem never imports numba.
"""

import functools
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

from bilevel_core._parallel.compiling import machine_code

_PATIENCE_SECONDS = 0.3
"""About what importing numba and reading its cache costs."""


class Engine:
    """Runs a kernel interpreted at first, and as machine code once the work repays loading that.

    Make one for each kernel, at a module's top level. It takes the arguments of `machine_code`.
    """

    def __init__(
        self, rehearse: Callable[[Callable[..., Any]], None], *modules: ModuleType, **options: Any
    ) -> None:
        self._load = functools.partial(machine_code, rehearse, *modules, **options)
        self._compiled: Callable[..., Any] | None = None
        self._interpreted_seconds = 0.0

    def is_compiled(self, expected_seconds: float = 0.0) -> bool:
        """Loads the machine code if the work so far, and that expected if interpreted, repay it.

        Ask before a call, to give an interpreted one less to do.
        """
        repays = self._interpreted_seconds + expected_seconds > _PATIENCE_SECONDS
        if self._compiled is None and repays:
            self._compiled = self._load()
        return self._compiled is not None

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls one of the kernel's functions."""
        if self._compiled is not None:
            return self._compiled(function, *arguments)
        start = time.perf_counter()
        result = function(*arguments)
        self._interpreted_seconds += time.perf_counter() - start
        self.is_compiled()
        return result
