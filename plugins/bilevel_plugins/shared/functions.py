"""What the methods for linear and quadratic followers need in order to carry functions."""

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Functions,
    Problem,
    Rows,
    propagated,
    tolerances,
)


def why_curved(problem: Problem) -> str | None:
    """Where a follower has its own variables in a function. One of the leader's is a parameter."""
    if problem.functions is None:
        return None
    rows, followers, curved = problem.rows, problem.followers, functions_of_replies(problem)
    for row in np.flatnonzero((rows.owner != NONE) & rows.terms.holds(curved))[:1]:
        return f"'{rows.label(row)}' is nonlinear in the follower's variables"
    for index in np.flatnonzero(followers.objective.holds(curved))[:1]:
        return f"the objective of '{followers.label(index)}' is neither linear nor quadratic"
    return None


def functions_of_replies(problem: Problem) -> Bools:
    return problem.depending_on(problem.columns.followed) & problem.computed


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
