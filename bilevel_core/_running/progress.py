"""A run's stage, best value and bound: as they are now, and as a trace over time."""

import contextlib
import enum
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator

from bilevel_core._running.result import Trace
from bilevel_core._running.wording import text_of
from bilevel_core._tolerances import REFUTED

_log = logging.getLogger("bilevel")
_FIRST_SLOT, _SLOT_GROWTH = 0.05, 1.05
"""A trace has one point per slot of time. Slots grow, so a day's run has 300 points at most."""
_LEAST_PAUSE, _MOST_PAUSE = 2.0, 30.0
"""Seconds between plain lines. Within these, the pause is a quarter of the time so far."""
_SECONDS_PER_TICK = 0.2


class Stage(enum.StrEnum):
    READING = "reading"
    PLANNING = "reformulating"
    SEARCHING = "searching"
    CHECKING = "checking"
    RETRYING = "solving again"
    CONFIRMING = "second opinion"
    FALLING_BACK = "trying simple points"
    VALIDATING = "validating"
    REPLICATING = "replicating"
    DIAGNOSING = "finding the conflict"

    @property
    def keeps_time_limit(self) -> bool:
        return self in (Stage.PLANNING, Stage.SEARCHING, Stage.RETRYING, Stage.CONFIRMING)


class Progress:
    """The figures are the minimisation's, and any thread may report or read them."""

    def __init__(
        self,
        on_stage: Callable[[Stage], None] = lambda _: None,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._on_stage, self._clock, self._lock = on_stage, clock, threading.Lock()
        self.stage = Stage.READING
        self.start(1.0)

    def start(self, sign: float) -> None:
        """The clock starts again, since neither the time limit nor a result counts the reading."""
        self._sign, self._started = sign, self._clock()
        self._objective, self._bound, self._nodes = math.inf, -math.inf, 0
        self._points: list[tuple[float, float, float]] = []

    @property
    def seconds(self) -> float:
        return self._clock() - self._started

    def enter(self, stage: Stage) -> None:
        self.stage = stage
        self._on_stage(stage)

    def report(self, objective: float, bound: float, nodes: int) -> None:
        """Keeps the best of each, since several searches may take turns on one problem."""
        self._nodes = nodes or self._nodes
        better, tighter = -math.inf < objective < self._objective, self._bound < bound < math.inf
        if better or tighter:
            with self._lock:
                if better:
                    self._objective = min(self._objective, float(objective))
                if tighter:
                    self._bound = max(self._bound, float(bound))
                self._add_point()

    def correct(self, objective: float, bound: float) -> None:
        """Takes the figures that passed the check, and strikes out earlier ones that beat them."""
        margin = REFUTED * max((abs(x) for x in (objective, bound) if math.isfinite(x)), default=0)
        with self._lock:
            claimed, self._points = self._points, []
            best, proven = math.inf, -math.inf
            for seconds, value, limit in claimed:
                best = max(value, objective) if value >= objective - margin else best
                proven = min(limit, bound) if limit <= bound + margin else proven
                self._points.append((seconds, best, proven))
            self._objective, self._bound = objective, bound
            self._add_point()

    def trace(self) -> Trace:
        """The points at which something changed, in the user's own sense."""
        trace: Trace = []
        last: tuple[float | None, float | None] = (None, None)
        for seconds, objective, bound in self._points:
            if (figures := (self._stated(objective), self._stated(bound))) != last:
                trace.append((seconds, *figures))
                last = figures
        return trace

    def figures(self) -> dict[str, str]:
        """Those that are known, by name, as a person reads them."""
        objective, bound = self._objective, self._bound
        known = {"best": self._stated(objective), "bound": self._stated(bound)}
        texts = {name: text_of(value) for name, value in known.items() if value is not None}
        if len(texts) == 2 and (objective or bound >= 0):
            gap = 100 * (objective - bound) / abs(objective) if objective > bound else 0.0
            texts["gap"] = ">999%" if gap >= 999 else "<0.001%" if 0 < gap < 1e-3 else f"{gap:.3g}%"
        return texts | ({"nodes": f"{self._nodes:,}"} if self._nodes else {})

    def _stated(self, value: float) -> float | None:
        return self._sign * value + 0.0 if math.isfinite(value) else None

    def _add_point(self) -> None:
        seconds = self.seconds
        if self._points and _slot(self._points[-1][0]) == _slot(seconds):
            self._points.pop()
        self._points.append((seconds, self._objective, self._bound))


def _slot(seconds: float) -> int:
    return int(math.log(1 + max(0.0, seconds) / _FIRST_SLOT, _SLOT_GROWTH))


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}".removeprefix("0:")


@contextlib.contextmanager
def ticking(tick: Callable[[], None], thread_name: str) -> Iterator[None]:
    """Calls `tick` from a thread of its own, which goes on while a search is silent."""
    over = threading.Event()

    def repeat() -> None:
        while not over.wait(_SECONDS_PER_TICK):
            tick()

    thread = threading.Thread(target=repeat, name=thread_name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def plain_lines(progress: Progress, write: Callable[[str], None]) -> Callable[[], None]:
    """A tick that writes a line now and then."""
    due = _LEAST_PAUSE

    def tick() -> None:
        nonlocal due
        if progress.stage is not Stage.READING and (seconds := progress.seconds) >= due:
            due = seconds + min(max(_LEAST_PAUSE, seconds / 4), _MOST_PAUSE)
            figures = ", ".join(f"{name} {text}" for name, text in progress.figures().items())
            write(f"{clock_text(seconds)} {progress.stage}" + f": {figures}" * bool(figures))

    return tick


@contextlib.contextmanager
def logged_progress() -> Iterator[Progress]:
    """For a run from Python: plain lines on the `bilevel` logger, if it takes them."""
    progress = Progress()
    with contextlib.ExitStack() as stack:
        if _log.isEnabledFor(logging.INFO):
            # Standard error is not muffled for SCIP while a thread with such a name may write.
            stack.enter_context(ticking(plain_lines(progress, _log.info), "progress log"))
        yield progress
