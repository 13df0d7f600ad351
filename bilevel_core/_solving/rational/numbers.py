"""The fraction that a float stands for."""

from collections.abc import Collection
from typing import Any

import numpy as np
from gmpy2 import gcd, lcm, mpq

from bilevel_core._form.arrays import Floats

Rational = Any
"""An mpq, or an infinite float."""

_ODD_DENOMINATORS = np.outer([1.0, 3.0, 9.0, 7.0], 5.0 ** np.arange(13)).ravel()
_DIGITS = ((24, 2.0**-50), (34, 2.0**-50), (44, 2.0**-52))
"""Binary digits of a numerator, and how near it must be. A long one often is near by chance."""


def rationals(values: Floats) -> list[Rational]:
    """A float within a few last places of a short decimal, a third or a seventh is read as that.

    So 0.1 + 0.2 equals 0.3, as the modeller meant, whatever power of two has scaled them.
    """
    distinct, place = np.unique(values, return_inverse=True)
    numerators, denominators = distinct.copy(), np.ones(len(distinct))
    with np.errstate(invalid="ignore", over="ignore"):
        pending = np.flatnonzero(distinct != np.round(distinct))
        for digits, nearness in _DIGITS:
            if not len(pending):
                break
            mantissa, exponent = np.frexp(distinct[pending, None] * _ODD_DENOMINATORS)
            short = np.round(mantissa * 2.0**digits) / 2.0**digits
            near = np.abs(short - mantissa) <= nearness * np.abs(mantissa)
            read = np.flatnonzero(near.any(axis=1))
            which = near[read].argmax(axis=1)
            numerators[pending[read]] = np.ldexp(short[read, which], exponent[read, which])
            denominators[pending[read]] = _ODD_DENOMINATORS[which]
            pending = np.delete(pending, read)
    fractions = [
        top if abs(top) == np.inf else mpq(top) / int(bottom)
        for top, bottom in zip(numerators.tolist(), denominators.tolist(), strict=True)
    ]
    return [fractions[index] for index in place.tolist()]


def common_step(values: Collection[Rational]) -> Rational:
    """The greatest number of which all are whole multiples."""
    return mpq(gcd(*(one.numerator for one in values)), lcm(*(one.denominator for one in values)))
