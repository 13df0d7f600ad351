"""Whether the followers have a reply in every scenario, whatever the leader decides.

A scenario that is given up can then keep its follower as it is. Its optimality conditions stay
whole, and so they still turn price × quantity into linear terms.
"""

import itertools

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Problem,
    Rows,
    Terms,
    expand,
    propagated,
)

_MOST_CORNERED = 4


def reply_ranges(
    problem: Problem, box: Columns, rest: Floats, data: Floats, context: Context
) -> Columns | None:
    """Bounds on the written-out columns at any reply, or None if the followers must be switched.

    The leader's own recourse is at `rest`, as it is in a scenario that is given up.
    """
    columns, rows = problem.columns, problem.rows
    theirs = rows.take((rows.owner != NONE) & rows.recourse)
    if not problem.followers.recourse.any() or (theirs.switch != NONE).any():
        return None
    followed = columns.followed & columns.recourse
    own = columns.recourse & ~followed
    ends = [np.where(own, rest, side) for side in (box.lower, box.upper)]
    lower, upper = np.where(followed, [columns.lower, columns.upper], ends)
    alone = problem.changed(columns=columns.changed(lower=lower, upper=upper), rows=theirs)
    written = expand(alone, data).problem
    replies = written.columns.followed & (written.columns.scenario != NONE)
    ranges = propagated(written.columns, written.rows, replies)
    costs = written.followers.objective
    bounded = np.isfinite(
        costs.where(costs.touching(replies)).ranges(ranges.lower, ranges.upper)[0]
    )
    # Rows that are loosened for replies without bounds cost more than that gains, but for prices.
    finite = np.isfinite(ranges.upper - ranges.lower)[replies].all()
    suits = bounded.all() and (finite or _has_prices(problem))
    return ranges if suits and _always_feasible(written, replies, context) else None


def _has_prices(problem: Problem) -> bool:
    """Whether a follower has shadow prices, or costs that the first stage moves."""
    costs, first = problem.followers.objective.products, ~problem.columns.recourse
    return bool((problem.rows.dual != NONE).any() or costs.touching(first).any())


def _always_feasible(written: Problem, replies: Bools, context: Context) -> bool:
    """One reply that suits every decision will do. Convex followers may also have one for each
    corner of the box, whose mixtures suit the decisions between.
    """
    columns, rows = written.columns, written.rows
    fixed = np.where(~replies & (columns.lower == columns.upper), columns.lower, np.nan)
    rows = rows.with_terms(rows.terms.fixed(fixed)).changed(owner=NONE, dual=NONE)
    if len(rows.terms.products):
        return False

    def feasible(some: Rows) -> bool:
        program = Problem(columns, some, Terms.of(1)).program()
        return context.aside().solve(program).values is not None

    inner = rows.terms.touching(replies)
    low, high = rows.terms.where(~inner).ranges(columns.lower, columns.upper)
    with np.errstate(invalid="ignore"):
        lower = np.where(np.isinf(rows.lower), rows.lower, rows.lower - low)
        upper = np.where(np.isinf(rows.upper), rows.upper, rows.upper - high)
    robust = rows.changed(terms=rows.terms.where(inner), lower=lower, upper=upper)
    if ((lower < np.inf) & (upper > -np.inf)).all() and feasible(robust):
        return True
    links = np.unique(rows.terms.first[~inner])
    ends = np.column_stack([columns.lower[links], columns.upper[links]])
    if (
        not 0 < len(links) <= _MOST_CORNERED
        or columns.integer[replies].any()
        or np.isinf(ends).any()
    ):
        return False
    for corner in itertools.product(*ends):
        fixed[links] = corner
        if not feasible(rows.with_terms(rows.terms.fixed(fixed))):
            return False
    return True
