"""Products with an integer factor, written exactly through that factor's binary digits."""

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import NONE, Bools, Columns, Floats, Ints, Problem, Rows, Terms, propagated
from bilevel_plugins.shared.envelopes import envelope

_MOST_DIGITS = 20
"""Beyond this, a digit within a solver's tolerance of 0 is worth a whole unit."""


def linearised(problem: Problem) -> Problem:
    """The single-level problem with no product left. New columns and rows come last."""
    columns = propagated(problem.columns, problem.rows)
    terms = Terms.stack([problem.rows.terms, problem.objective])
    factors = np.append(terms.products.first, terms.products.second)
    if len(nonlinear := factors[problem.computed[factors]]):
        # The planes meet at the ends of its range, where SCIP's presolve loses optima.
        raise NotApplicable(
            f"a product with the nonlinear {columns.label(nonlinear[0])} is kept as it is"
        )
    pinned = np.where(columns.lower == columns.upper, columns.lower, np.nan)
    terms = terms.where(terms.second == NONE) + terms.products.fixed(pinned)
    products = terms.products
    pairs, of_line = np.unique(
        np.stack([products.first, products.second]), axis=1, return_inverse=True
    )
    whole, other = _split_factors(columns, pairs[0], pairs[1])
    # The planes are exact only inside the bounds they were built from.
    in_product = np.isin(np.arange(len(columns)), pairs) | ~np.isnan(pinned)
    columns = problem.columns.changed(
        lower=np.where(in_product, columns.lower, problem.columns.lower),
        upper=np.where(in_product, columns.upper, problem.columns.upper),
    )
    columns, definitions, product = _product_columns(columns, whole, other)
    terms = terms.where(terms.second == NONE) + products.changed(
        first=product[of_line], second=NONE
    )
    last = np.arange(terms.count) == terms.count - 1
    return problem.changed(
        columns=columns,
        rows=problem.rows.with_terms(terms.take(~last)) + definitions,
        objective=terms.take(last),
    )


def _digit_counts(columns: Columns) -> Floats:
    digits: Floats = np.ceil(np.log2(np.maximum(columns.upper - columns.lower, 1) + 1))
    return np.where(columns.integer & (digits <= _MOST_DIGITS), digits, np.inf)


def _split_factors(columns: Columns, first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """The factor to expand, and the other. One that all scenarios share is branched on once."""
    digits = _digit_counts(columns)
    cost = digits + (_MOST_DIGITS + 1) * (columns.scenario != NONE) * (digits > 1)
    swap = cost[second] < cost[first]
    whole, other = np.where(swap, second, first), np.where(swap, first, second)
    bounded: Bools = np.isfinite(columns.lower) & np.isfinite(columns.upper)
    if len(impossible := np.flatnonzero(np.isinf(digits[whole]) | ~bounded[other])):
        index = impossible[0]
        one, two = columns.label(whole[index]), columns.label(other[index])
        if np.isfinite(digits[whole[index]]):
            cause = f"'{two}' has no finite bounds; give it some"
        elif columns.integer[[whole[index], other[index]]].any():
            cause = f"its integer factor needs bounds at most {2**_MOST_DIGITS - 1:,} apart"
        else:
            cause = "neither factor is integer"
        raise NotApplicable(f"the product of '{one}' and '{two}' cannot be made linear: {cause}")
    return whole, other


def _spread(counts: Ints) -> tuple[Ints, Ints]:
    """For items with `counts` parts each: every part's item, and its place within it."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def _product_columns(columns: Columns, whole: Ints, other: Ints) -> tuple[Columns, Rows, Ints]:
    def appended(names: list[str], lower: Floats | float, upper: Floats | float) -> Ints:
        nonlocal columns
        columns += Columns.of(names, lower, upper)
        return np.arange(len(columns) - len(names), len(columns))

    def product_of(first: Ints, second: Ints) -> Ints:
        low, high = Terms.of(len(first), np.arange(len(first)), 1.0, first, second).ranges(
            columns.lower, columns.upper
        )
        names = [
            f"{columns.names[i]}*{columns.names[j]}" for i, j in zip(first, second, strict=True)
        ]
        return appended(names, low, high)

    product = product_of(whole, other)
    rows = envelope(product, whole, other, columns)
    # For a factor with two values, its own planes are exact already.
    digit_count = _digit_counts(columns)
    long = np.flatnonzero(digit_count[whole] > 1)
    expanded, which = np.unique(whole[long], return_inverse=True)
    counts = digit_count[expanded].astype(np.int64)
    owner, power = _spread(counts)
    names = [f"{columns.names[j]}.digit{b}" for j, b in zip(expanded[owner], power, strict=True)]
    digit = appended(names, 0.0, 1.0)
    columns = columns.changed(integer=columns.integer | np.isin(np.arange(len(columns)), digit))
    start = columns.lower[expanded]
    spelled = Terms.each(expanded) - Terms.of(len(expanded), owner, 2.0**power, digit)
    rows += Rows.of(columns.names[expanded], spelled, start, start)

    of_part, power = _spread(counts[which])
    its_digit = digit[(np.cumsum(counts) - counts)[which][of_part] + power]
    part = product_of(its_digit, other[long][of_part])
    total = (
        Terms.each(product[long])
        - Terms.each(other[long], start[which])
        - Terms.of(len(long), of_part, 2.0**power, part)
    )
    rows += envelope(part, its_digit, other[long][of_part], columns)
    rows += Rows.of(columns.names[product[long]], total, 0.0, 0.0)
    return columns, rows, product
