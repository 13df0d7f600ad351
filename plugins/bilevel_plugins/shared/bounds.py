"""Bounds that a problem's rows imply: by propagation, and by linear programs."""

import time

import numpy as np
from scipy import sparse

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Functions,
    Problem,
    Program,
    Rows,
    Terms,
    propagated,
    tolerances,
)


def with_ranges(columns: Columns, functions: Functions | None) -> Columns:
    """With bounds on the functions' columns, which a linear relaxation then treats as free.

    A range that is empty is left for the solver to find, and one too wide for it is left open.
    """
    if functions is None:
        return columns
    box = functions.bounding(columns)
    ends = np.array([box.lower, box.upper])
    usable = (np.abs(ends) <= tolerances.WIDEST_COSTS) & (box.lower <= box.upper)
    lower, upper = np.where(usable, ends, [columns.lower, columns.upper])
    return columns.changed(lower=lower, upper=upper)


def implied_box(columns: Columns, rows: Rows, functions: Functions | None) -> Columns:
    """Bounds that the rows imply, with those on the arguments passed on to the functions."""
    box = propagated(with_ranges(columns, functions), rows)
    return box if functions is None else propagated(with_ranges(box, functions), rows)


def is_linear(rows: Rows) -> Bools:
    """Which rows have no product and are no indicator constraints."""
    plain = np.bincount(rows.terms.products.row, minlength=len(rows)) == 0
    return np.asarray(plain & (rows.switch == NONE))


def linear_program(columns: Columns, rows: Rows, objective: Terms | None = None) -> Program:
    """Only the linear rows, scaled for a session, which does not scale them itself."""
    rows = rows.take(is_linear(rows))
    size = rows.terms.scale
    scaled = rows.changed(
        terms=rows.terms.scaled(1 / size), lower=rows.lower / size, upper=rows.upper / size
    )
    return Problem(columns, scaled, Terms.of(1) if objective is None else objective).program()


class BoundingLps:
    """Upper bounds on linear forms over the continuous relaxation of a `linear_program`.

    This is optimisation-based bound tightening. Each bound has a margin for the solver's
    tolerances. It is infinite if the form is unbounded or the solver stops, and minus infinite if
    the relaxation is empty.
    """

    def __init__(self, program: Program, context: Context) -> None:
        self._context, self._session = context, context.aside().session(program.relaxed())

    def maximum(self, form: Floats, seconds: float) -> float:
        self._session.set_cost(-form)
        found = self._session.solve(seconds)
        if found.infeasible:
            return -np.inf
        return (
            np.inf if found.stopped else tolerances.LP_MARGIN * (1 + abs(found.bound)) - found.bound
        )

    def maxima(self, forms: sparse.csr_array, seconds: float) -> Floats:
        """Of each row, as far as the time goes."""
        maxima, deadline = np.full(forms.shape[0], np.inf), time.monotonic() + seconds
        for index in range(len(maxima)):
            if (left := min(deadline - time.monotonic(), self._context.remaining)) <= 0:
                break
            maxima[index] = self.maximum(forms[[index]].toarray()[0], left)
            if maxima[index] == -np.inf:
                return np.full(len(maxima), -np.inf)
        return maxima
