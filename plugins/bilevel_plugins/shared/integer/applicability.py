"""Which problems the methods for integer followers take."""

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import NONE, Context, Problem, Terms, symbolic
from bilevel_plugins.shared.functions import why_curved
from bilevel_plugins.shared.integer.hierarchy import high_point, own_costs
from bilevel_plugins.shared.integer.lattice import column_spacing


def why_no_hierarchy(problem: Problem, context: Context) -> str | None:
    """Why the followers are not independent mixed-integer linear programs, or None."""
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    if not len(followers):
        return "the problem has no follower"
    if len(offending := np.flatnonzero(rows.dual != NONE)):
        return f"it cannot use the shadow price of '{rows.label(offending[0])}'"
    if len(offending := np.flatnonzero((rows.switch != NONE) & (rows.owner != NONE))):
        return f"the follower's constraint '{rows.label(offending[0])}' is switched on and off"
    if len(offending := problem.pairs[columns.followed[problem.pairs]]):
        name = columns.label(offending[0])
        return f"the follower's variable '{name}' is in a complementarity pair"
    if (reason := why_curved(problem)) is not None:
        return reason
    terms = Terms.stack([rows.terms, followers.objective])
    whose = np.concatenate([rows.owner, np.arange(len(followers))])[terms.row]
    owner = np.append(columns.owner, NONE)
    first, second = owner[terms.first], owner[terms.second]
    own = (whose != NONE) & ((first == whose) | (second == whose))
    counts = (whose != NONE) & (own | (terms.row < len(rows)))
    for factor, its in ((terms.first, first), (terms.second, second)):
        if len(offending := np.flatnonzero(counts & (its != NONE) & (its != whose))):
            name = columns.label(factor[offending[0]])
            return f"'{name}' belongs to one follower and reaches another"
    if len(offending := np.flatnonzero(counts & (terms.second != NONE) & (first == second))):
        one, other = (columns.label(side[offending[0]]) for side in (terms.first, terms.second))
        return f"a follower's problem holds the product of '{one}' and '{other}'"
    if not columns.integer[columns.followed].any() and _slides(problem):
        return (
            "continuous variables of the leader reach a continuous follower, "
            "which the kkt methods solve exactly"
        )
    try:
        needs = high_point(problem, own_costs(problem))[0].program().needs
    except NotApplicable as refusal:
        return str(refusal)
    if "convex objective" in needs:  # which a solver takes only without integers
        needs = frozenset({"products"})
    return context.why_no_solver(needs | {"integer"})


def _slides(problem: Problem) -> bool:
    """Whether a leader's column that lies on no grid reaches a follower."""
    columns, rows = problem.columns, problem.rows
    seen = Terms.stack([rows.terms.take(rows.owner != NONE), own_costs(problem)])
    sliding = (column_spacing(columns, rows) == 0) & (columns.lower < columns.upper)
    return bool((symbolic.variables_in(problem, seen) & sliding & ~columns.followed).any())
