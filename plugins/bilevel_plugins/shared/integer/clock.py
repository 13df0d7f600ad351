"""Stopping a search in time for its answer to be checked."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import replace

from bilevel_core.plugin import Context
from bilevel_plugins.solvers.interrupts import holding_ctrl_c

_SOLVES_PER_CHECK = 2
_LARGEST_SHARE = 0.3


class Clock:
    """The check solves the followers again, so time is kept back if that has been slow."""

    def __init__(self, context: Context) -> None:
        self._most, self._kept = _LARGEST_SHARE * context.remaining, 0.0
        self._interrupted = threading.Event()

    def follower_took(self, seconds: float) -> None:
        self._kept = min(self._most, max(self._kept, _SOLVES_PER_CHECK * seconds))

    def hurried(self, context: Context) -> Context:
        """The context with an earlier deadline. Raises TimeoutError if that has passed."""
        self.watch(context)
        return replace(context, deadline=context.deadline - self._kept)

    def watch(self, context: Context) -> None:
        if self._interrupted.is_set():
            raise KeyboardInterrupt
        if context.remaining <= self._kept:
            raise TimeoutError

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Ctrl-C waits for `watch`: raised on entry to a solver's callback, it would be lost."""
        with holding_ctrl_c() as self._interrupted:
            yield
            self._interrupted.clear()  # the search's point and bound are the answer to it
