"""Runs the kernel interpreted at first, and compiled once the work justifies it.

A small study never imports numba.
"""

import time
from collections.abc import Callable
from typing import Any

from bilevel_core.plugin import machine_code

from .kernel import branching, carrier, records, rows, simplex, threats, tree

# About what importing numba and reading its cache costs.
_PATIENCE_SECONDS = 0.4


class Engine:
    def __init__(self, compiled: Callable[..., Any] | None = None) -> None:
        self.compiled = compiled
        self._interpreted_seconds = 0.0

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self.compiled is None and self._interpreted_seconds > _PATIENCE_SECONDS:
            self.compiled = compiled_kernel()
        if self.compiled is not None:
            return self.compiled(function, *arguments)
        start = time.perf_counter()
        result = function(*arguments)
        self._interpreted_seconds += time.perf_counter() - start
        return result


def compiled_kernel() -> Callable[..., Any] | None:
    from .solver import rehearse

    return machine_code(rehearse, branching, carrier, records, rows, simplex, threats, tree)


ENGINE = Engine()
