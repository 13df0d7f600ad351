"""Products in the leader's problem that the followers' optimality conditions make linear."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import NONE, Bools, Ints, Problem, Rows, Terms, is_convex
from bilevel_plugins.shared.products.cancelling import cancelled

_DEFINITIONS_DEEP = 2
_MOST_TERMS = 2_000_000


def times(expressions: Terms, columns: Ints) -> Terms:
    """Each linear expression times its column. One that has a product already becomes 0."""
    linear = np.bincount(expressions.products.row, minlength=expressions.count) == 0
    kept = expressions.where(linear[expressions.row])
    return kept.changed(second=columns[kept.row])


def simplified(relaxation: Problem, leaders: Bools, zeros: Terms, curved: Bools) -> Problem:
    """The same problem wherever the `zeros` vanish, with fewer products.

    The objective and the rows marked in `leaders` are rewritten. Products that cannot be cancelled
    may be traded for ones with an integer or a fixed factor. The objective may also trade them
    for products of `curved` columns, if that leaves it convex.
    """
    rows = relaxation.rows
    relaxation = _with_linear_arguments(relaxation, rows.take(leaders), zeros)
    targets = Terms.stack([rows.terms.take(leaders), relaxation.objective])
    if not targets.products:
        return relaxation
    zeros = Terms.stack([zeros, _definitions(targets.products, rows.take(leaders))])
    targets = cancelled(targets, zeros)
    columns = relaxation.columns
    easy = columns.integer | (columns.lower == columns.upper)
    targets = cancelled(targets, zeros, lambda first, second: easy[first] | easy[second])
    last = np.arange(targets.count) == targets.count - 1
    objective = targets.take(last)
    if curved.any() and not is_convex(objective.products):
        traded = cancelled(objective, zeros, lambda first, second: curved[first] & curved[second])
        objective = traded if is_convex(traded.products) else objective
    rewritten = targets.take(~last).summed_into(np.flatnonzero(leaders), len(rows))
    terms = rows.terms.where(~leaders[rows.terms.row]) + rewritten
    return relaxation.changed(rows=rows.with_terms(terms), objective=objective)


def _with_linear_arguments(relaxation: Problem, rows: Rows, zeros: Terms) -> Problem:
    """As for the logarithm of a revenue. No argument may come to hold a later function."""
    functions = relaxation.functions
    if functions is None or not functions.arguments.products:
        return relaxation
    old = functions.arguments
    new = cancelled(old, Terms.stack([zeros, _definitions(old.products, rows)]))
    kept = new.holds(relaxation.computed)
    arguments = old.where(kept[old.row]) + new.where(~kept[new.row])
    return relaxation.changed(functions=replace(functions, arguments=arguments))


def _definitions(products: Terms, rows: Rows) -> Terms:
    """u h for each product u v and each equation h = 0 that holds v.

    These see through a shadow price, or a variable that stands for a sum of flows.
    """
    rows = rows.take((rows.lower == rows.upper) & (rows.switch == NONE))
    equations = rows.terms - Terms.constants(rows.upper)
    count = 1 + int(max(products.first.max(), equations.first.max(initial=0)))
    holds, found = abs(equations.matrix(count)), Terms.of(0)
    lengths = np.diff(holds.indptr)
    for _ in range(_DEFINITIONS_DEEP):
        one = np.concatenate([products.first, products.second])
        other = np.concatenate([products.second, products.first])
        meets = (holds @ Terms.of(count, one, 1.0, other).matrix(count)).tocoo()
        if lengths[meets.row].sum() > _MOST_TERMS:
            break
        found = times(equations.take(meets.row.astype(np.int64)), meets.col.astype(np.int64))
        products = found.products
    return found
