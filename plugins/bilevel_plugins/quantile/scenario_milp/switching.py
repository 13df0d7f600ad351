"""Letting a binary switch rows and followers off."""

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Columns,
    Context,
    Floats,
    Ints,
    Problem,
    Rows,
    Terms,
    is_convex,
    tolerances,
)
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder
from bilevel_plugins.shared.envelopes import envelope

_LARGEST = 1e7
_SMALLEST = tolerances.CLEARLY_VIOLATED
"""Relative to a row's coefficients. A solver's tolerances blur an M outside this range."""


def big_m_rows(rows: Rows, switch: Ints, most: Floats, context: Context) -> Rows:
    """Each row  terms <= upper  is loosened by `most` where its `switch` is 0.

    A row with no usable M becomes an indicator constraint.
    """
    most, scale = np.where(switch != NONE, np.maximum(most, 0), 0.0), rows.terms.scale
    largest = scale.copy()
    np.maximum.at(largest, rows.terms.row, np.abs(rows.terms.value))
    limit = np.inf if context.why_no_solver(["indicator"]) else _LARGEST * largest
    usable = most < limit
    big = np.where(usable & (most > 0), np.maximum(most, _SMALLEST * scale), 0.0)
    return rows.changed(
        terms=rows.terms + Terms.each(switch, big),
        upper=rows.upper + big,
        switch=np.where(usable, rows.switch, switch),
    )


def add_switched(
    builder: ProblemBuilder,
    rows: Rows,
    switch: Ints,
    lower: Floats,
    upper: Floats,
    context: Context,
) -> None:
    """Adds rows that must hold where their `switch` is 1, and that hold on the box where it is 0.

    Each side's M is its greatest excess on the box. A follower's row cannot be an indicator
    constraint, nor be split if it has a shadow price: it gets a slack, which is switched instead.
    """
    low, high = rows.terms.ranges(lower, upper)
    with np.errstate(invalid="ignore"):
        above = np.where((rows.upper < np.inf) & (switch != NONE), high - rows.upper, 0).clip(0)
        below = np.where((rows.lower > -np.inf) & (switch != NONE), rows.lower - low, 0).clip(0)
    most = np.maximum(above, below)
    awkward = (rows.dual != NONE) | (most >= _LARGEST * rows.terms.scale)
    slackened = (most > 0) & (rows.owner != NONE) & awkward
    builder.add_rows(rows.take(most == 0))
    if slackened.any():
        own = rows.take(slackened)
        below, above = below[slackened], above[slackened]
        slack = builder.add_columns([f"slack[{name}]" for name in own.names], -below, above)
        builder.add_rows(own.with_terms(own.terms - Terms.each(slack)))
        closed = Rows.of(own.names, Terms.each(slack), 0.0, 0.0).changed(scenario=own.scenario)
        sides = np.zeros((2, len(builder.problem.columns)))
        sides[:, slack] = -below, above
        add_switched(builder, closed, switch[slackened], sides[0], sides[1], context)
    split = (most > 0) & ~slackened
    excess, origin = rows.take(split).excesses()
    new = rows.take(split).take(origin).changed(lower=-np.inf, upper=0.0).with_terms(excess)
    most = excess.ranges(lower, upper)[1]
    builder.add_rows(big_m_rows(new, switch[split][origin], most, context))


def require_prices_at_rest(problem: Problem, switch: Ints, rest: Floats) -> None:
    """The shadow prices of a follower that is switched off are 0. `switch` is by follower."""
    rows = problem.rows
    prices = rows.dual[np.append(switch != NONE, False)[rows.owner] & (rows.dual != NONE)]
    if len(nonzero := prices[rest[prices] != 0]):
        name = problem.columns.label(nonzero[0])
        raise NotApplicable(f"the bounds of the shadow price '{name}' exclude 0")


def indifferent_when_off(problem: Problem, switch: Ints, rest: Floats, box: Columns) -> Problem:
    """Makes `rest` an optimal reply of each follower whose `switch` is 0.

    The follower's objective f loses (1 - δ) ∇f(rest)·y, so that its gradient vanishes there.
    `rest` is NaN for the first stage, whose product with δ gets a column of its own.
    """
    columns, followers = problem.columns, problem.followers
    optional = np.append(switch != NONE, False)[columns.owner]
    curved, own = followers.objective.products, np.append(optional, False)
    if not is_convex(curved.where(own[curved.first] & own[curved.second])):
        raise NotApplicable("a follower with a nonconvex objective cannot be switched off")
    require_prices_at_rest(problem, switch, rest)
    slope, by = followers.objective.gradient(optional)
    slope = slope.changed(count=len(columns), row=by).fixed(rest).merged()
    owner, moving = columns.owner[slope.row], slope.first != NONE
    pairs, which = np.unique(
        np.stack([slope.first, switch[owner]])[:, moving], axis=1, return_inverse=True
    )
    if len(unbounded := pairs[0][~np.isfinite(box.upper - box.lower)[pairs[0]]]):
        raise NotApplicable(
            f"'{columns.label(unbounded[0])}' is a follower's price and needs bounds"
        )
    names = [f"{columns.names[price]}*{columns.names[on]}" for price, on in pairs.T]
    product = len(columns) + np.arange(len(names))
    added = Columns.of(
        names, np.minimum(box.lower[pairs[0]], 0), np.maximum(box.upper[pairs[0]], 0)
    )
    when_on = switch[owner]
    when_on[moving] = product[which]
    change = Terms.of(len(followers), owner, slope.value, slope.row, when_on) - Terms.of(
        len(followers), owner, slope.value, slope.row, slope.first
    )
    return problem.changed(
        columns=columns + added,
        rows=problem.rows + envelope(product, pairs[0], pairs[1], box + added),
        followers=followers.changed(objective=(followers.objective + change).merged()),
    )
