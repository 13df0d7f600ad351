"""What the methods for linear and quadratic followers need in order to carry functions."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Problem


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
