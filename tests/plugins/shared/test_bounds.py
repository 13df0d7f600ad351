"""The bounding linear programs, on regions whose maxima are plain to see."""

import numpy as np
import pytest
from scipy import sparse

from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Columns, Context, Rows, Terms
from bilevel_plugins.shared.bounds import BoundingLps, linear_program

FORMS = sparse.csr_array([[1.0, 0, 0], [-2, 3, 0], [0, 0, 1]])


def maxima(radius, seconds=np.inf):
    """Over |x| + |y| <= radius with a whole x. The last two rows must be left out."""
    diamond = Terms.linear(1e6 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]))
    rows = Rows.of("diamond", diamond, upper=1e6 * radius)
    rows += Rows.of("product", Terms.of(1, 0, 1.0, [0, 1], [-1, 2]), upper=0)
    rows += Rows.of("indicator", Terms.of(1, 0, 1.0, 1), upper=0).changed(switch=0)
    program = linear_program(Columns.of(["x", "y", "z"], integer=[True, False, False]), rows)
    return BoundingLps(program, Context(Options(), installed())).maxima(FORMS, seconds)


def test_bounds_lie_just_above_the_maxima():
    found, true = maxima(1.5), [1.5, 4.5, np.inf]
    assert (found >= true).all()
    assert found == pytest.approx(true, rel=1e-5)


def test_an_empty_region_and_no_time_are_told_apart():
    assert np.isneginf(maxima(-1)).all()
    assert np.isposinf(maxima(1.5, seconds=0)).all()
