"""Copies of the followers that each pick the reply that is worst for one of the leader's aims."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Followers, Ints, Problem, Rows, Terms, is_convex
from bilevel_plugins.shared.bounds import with_ranges
from bilevel_plugins.shared.functions import functions_of_replies


def why_no_adversaries(problem: Problem) -> str | None:
    columns, rows = problem.columns, problem.rows
    if problem.semantics != "pessimistic" or not len(problem.followers):
        return "no follower is pessimistic"
    if (rows.dual != NONE).any():
        return "the worst of a follower's shadow prices is not supported"
    if len(offending := np.flatnonzero(functions_of_replies(problem))):
        return f"the nonlinear {columns.label(offending[0])} holds a follower's variables"
    coupling = (rows.owner == NONE) & rows.terms.holds(columns.followed)
    if len(offending := np.flatnonzero(coupling & (rows.chance != NONE) & ~problem.measures.own)):
        return f"the chance constraint '{rows.label(offending[0])}' holds a follower's variables"
    aims = Terms.stack([rows.terms.take(coupling), problem.objective])
    first, second = (np.append(columns.owner, NONE)[side] for side in (aims.first, aims.second))
    if len(offending := np.flatnonzero((first != second) & (first != NONE) & (second != NONE))):
        one, other = (columns.label(side[offending[0]]) for side in (aims.first, aims.second))
        return f"'{one}' is multiplied by '{other}', which is another follower's"
    if problem.uncertainty is not None:
        later = Terms.stack([rows.terms.take(rows.random), problem.objective])
        if later.touching(columns.followed & ~columns.recourse).any():
            return "a reply that is made before the random data is known counts in the scenarios"
    return None


def has_curved_adversaries(problem: Problem) -> bool:
    """Whether a worst reply is more than a linear, integer or convex quadratic program's."""
    columns, rows = problem.columns, problem.rows

    def among_replies(terms: Terms) -> Terms:
        products = terms.products
        return products.where(columns.followed[products.first] & columns.followed[products.second])

    own = among_replies(rows.terms)
    if (
        functions_of_replies(problem).any()
        or among_replies(problem.followers.objective)
        or (rows.owner[own.row] != NONE).any()
    ):
        return True
    excess = rows.take(np.unique(own.row)).excesses()[0]
    harms = among_replies(Terms.stack([excess, problem.objective]))
    whole = columns.integer[columns.followed].any()
    if whole and problem.functions is not None:
        # Such a price lies on no grid, so no row could tell an integer follower's ties.
        every = Terms.stack([rows.terms, problem.objective, problem.followers.objective])
        if (every.touching(problem.computed) & every.touching(columns.followed)).any():
            return True
    return any(whole or not is_convex(-harms.where(harms.row == aim)) for aim in set(harms.row))


def with_adversaries(problem: Problem, optimality: Rows) -> Problem:
    """The optimistic problem in which every aim of the leader meets its own worst reply.

    The aims are the objective and each side of each coupling row. `optimality` holds, with
    their own rows, exactly for the optimal replies of the followers that own its rows. Each
    aim gets a copy of each follower in it, which maximises the aim under those rows.
    """
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    coupling = rows.take((rows.owner == NONE) & rows.terms.holds(columns.followed))
    excess, origin = coupling.excesses()
    aims = Terms.stack([excess, problem.objective])
    owner = np.append(columns.owner, NONE)
    of_line = np.maximum(owner[aims.first], owner[aims.second])
    replying = of_line != NONE
    (aim, copied), adversary = np.unique(
        np.stack([aims.row, of_line])[:, replying], axis=1, return_inverse=True
    )
    harm = aims.where(replying).changed(count=len(aim), row=adversary)

    of_column, column = _members(columns.owner, copied)
    place = len(columns) + np.arange(len(column))

    def of_copy(terms: Terms, copy: Ints) -> Terms:
        """Each expression over the columns of its adversary."""
        keys = of_column * len(columns) + column

        def moved(index: Ints) -> Ints:
            found = np.searchsorted(keys, copy[terms.row] * len(columns) + index)
            return np.where(owner[index] == NONE, index, np.append(place, NONE)[found])

        return terms.changed(first=moved(terms.first), second=moved(terms.second))

    labels = np.array([*coupling.names[origin], "the objective"], dtype=object)[aim]
    new_owner = len(followers) + np.arange(len(aim))
    new_columns = columns.take(column).changed(
        names=columns.names[column] + " against " + labels[of_column],
        owner=new_owner[of_column],
        multiplier_bound=np.inf,
    )
    template = rows + optimality
    of_row, row = _members(template.owner, copied)
    new_rows = template.take(row).changed(
        names=template.names[row] + " against " + labels[of_row],
        terms=of_copy(template.terms.take(row), of_row),
        owner=new_owner[of_row],
        multiplier_bound=np.inf,
    )
    worst_harm = of_copy(harm, np.arange(len(aim)))
    adversaries = Followers.of(followers.names[copied] + " against " + labels, -worst_harm)

    worst = aims.where(~replying) + worst_harm.summed_into(aim, aims.count)
    is_objective: Bools = np.arange(aims.count) == excess.count
    guarded = coupling.take(origin).changed(lower=-np.inf, upper=0.0)
    # Valid, and it ties the copies to the original in every relaxation.
    no_better = Rows.of(adversaries.names, worst_harm - harm, lower=0.0)
    linear = np.bincount(harm.products.row, minlength=len(aim)) == 0
    return problem.changed(
        columns=columns + new_columns,
        # A measure has one row, which the guarded one replaces.
        rows=rows.take(~(problem.measures.own & rows.terms.holds(columns.followed)))
        + new_rows
        + guarded.with_terms(worst.take(~is_objective))
        + no_better.changed(recourse=followers.recourse[copied]).take(linear),
        followers=followers + adversaries.changed(recourse=followers.recourse[copied]),
        objective=worst.take(is_objective),
        semantics="optimistic",
    )


def _members(owner: Ints, copied: Ints) -> tuple[Ints, Ints]:
    """For every item of every copy, in order: the copy, and the original item."""
    order = np.argsort(owner, kind="stable")
    start, end = (np.searchsorted(owner[order], copied, side) for side in ("left", "right"))
    counts = end - start
    copy = np.repeat(np.arange(len(copied)), counts)
    return copy, order[start[copy] + np.arange(len(copy)) - (np.cumsum(counts) - counts)[copy]]


def priced_followers(problem: Problem) -> Bools:
    """The linear programs among the followers whose costs the leader moves."""
    columns = with_ranges(problem.columns, problem.functions)
    products = problem.followers.objective.products
    movable = ~columns.followed & (columns.lower < columns.upper)
    priced = products.where(products.touching(columns.followed)).holds(movable)
    priced[products.row[columns.followed[products.first] & columns.followed[products.second]]] = (
        False
    )
    priced[columns.owner[columns.followed & columns.integer]] = False
    return priced


def needs_exact_ties(problem: Problem) -> bool:
    """Whether the problem is pessimistic in a way that no adversary can stand for.

    A reply must then be judged at each decision, and the optimum may lie just beside a tie.
    """
    if problem.semantics != "pessimistic" or not len(problem.followers):
        return False
    columns, products = problem.columns, problem.followers.objective.products
    continuous = ~columns.followed & ~columns.integer & (columns.lower < columns.upper)
    priced = products.where(products.touching(columns.followed)).holds(continuous)
    return why_no_adversaries(problem) is not None or bool(
        (priced & priced_followers(problem)).any()
    )
