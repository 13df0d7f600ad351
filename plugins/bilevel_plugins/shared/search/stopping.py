"""How a search ends before its proof.

Code at any depth raises KeyboardInterrupt for Ctrl-C, TimeoutError for the time limit, or Stopped
with another reason. An `Ending` around the whole search turns that into `Solution.stopped`.
"""

from typing import Self

from bilevel_core.plugin import Context, Session, Solution


class Stopped(Exception):
    """The search cannot go on, for the reason given."""


def reason_for(cause: BaseException | None) -> str | None:
    """What to report for the exception that ended a search, if any. A fault is raised again."""
    if isinstance(cause, KeyboardInterrupt):
        return "interrupted"
    if isinstance(cause, TimeoutError):
        return "time limit"
    if cause is not None and not isinstance(cause, Stopped):
        raise cause
    return None if cause is None else str(cause)


class Ending:
    """Catches a stop and keeps its `reason`, which stays None if the block runs to its end."""

    def __init__(self) -> None:
        self.reason: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, cause: BaseException | None, traceback: object) -> bool:
        self.reason = reason_for(cause)
        return self.reason is not None


def check_time(context: Context) -> None:
    if not context.remaining:
        raise TimeoutError


def uninterrupted(solution: Solution) -> Solution:
    """Passes on a Ctrl-C that a solver or another search has caught."""
    if solution.stopped == "interrupted":
        raise KeyboardInterrupt
    return solution


def unstopped(solution: Solution) -> Solution:
    """For a solve that the search cannot do without."""
    if uninterrupted(solution).stopped:
        raise TimeoutError if solution.stopped == "time limit" else Stopped(solution.stopped)
    return solution


def solved(session: Session, context: Context) -> Solution:
    check_time(context)
    return unstopped(session.solve(context.remaining))
