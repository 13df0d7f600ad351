"""What a solution's `stopped` may say. It is a cause, which a colon and details may follow."""

TROUBLE = "numerical trouble"
FINAL_STOPS = ("time limit", "interrupted")
"""After these, nothing more is tried."""

_FAILURES = (TROUBLE, "no verdict")
_LIMITS = {
    *FINAL_STOPS,
    "iteration limit",
    "iteration or node limit",
    "memory limit",
    "node limit",
    "objective limit",
    "restart limit",
    "solution limit",
    "solution or node limit",
    "work limit",
}


def is_trouble(stopped: str | None) -> bool:
    """Whether a search ended because its solver failed."""
    return _cause(stopped) in _FAILURES


def is_limit(stopped: str | None) -> bool:
    """Whether a search ended at a limit, or because the user said so."""
    return _cause(stopped) in _LIMITS


def _cause(stopped: str | None) -> str:
    return (stopped or "").partition(":")[0]
