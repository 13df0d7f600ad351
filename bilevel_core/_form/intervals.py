"""Interval arithmetic on single numbers."""

import math

Interval = tuple[float, float]
_TURN = 2 * math.pi


def product(one: Interval, other: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in one for b in other]
    return min(corners), max(corners)


def value(operation: str, exponent: float, argument: float) -> float:
    """NaN outside the domain, and infinite at a pole or on overflow."""
    try:
        if operation == "power":
            return math.inf if argument == 0 > exponent else math.pow(argument, exponent)
        if operation == "log" and argument == 0:
            return -math.inf
        return abs(argument) if operation == "abs" else float(getattr(math, operation)(argument))
    except OverflowError:
        return -math.inf if argument < 0 and exponent % 2 else math.inf
    except ValueError:
        return math.nan


def image(operation: str, exponent: float, argument: Interval) -> Interval:
    """The values over the part of the interval that is in the domain."""
    low, high = argument
    if operation in ("sin", "cos"):
        return _of_cosine(*(end - (operation == "sin") * _TURN / 4 for end in argument))
    if operation == "log" or exponent % 1:
        low, high = max(low, 0.0), max(high, 0.0)
    elif operation == "abs" or (operation == "power" and not exponent % 2):
        low, high = max(low, -high, 0.0), max(-low, high)
    elif exponent < 0 and low < 0 <= high:
        return -math.inf, math.inf if high else value(operation, exponent, low)
    ends = value(operation, exponent, low), value(operation, exponent, high)
    return min(ends), max(ends)


def _of_cosine(low: float, high: float) -> Interval:
    if not high - low < _TURN:
        return -1.0, 1.0
    ends = math.cos(low), math.cos(high)
    trough, peak = (math.ceil(low / _TURN - at) <= high / _TURN - at for at in (0.5, 0.0))
    return -1.0 if trough else min(ends), 1.0 if peak else max(ends)
