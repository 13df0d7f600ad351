"""What the methods for linear and quadratic followers need in order to carry functions."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Problem


def why_curved(problem: Problem) -> str | None:
    """Where a follower has its own variables in a function. One of the leader's is a parameter."""
    if problem.functions is None:
        return None
    rows, followers, curved = problem.rows, problem.followers, functions_of_replies(problem)
    if len(nonlinear := np.flatnonzero((rows.owner != NONE) & rows.terms.holds(curved))):
        return f"'{rows.label(nonlinear[0])}' is nonlinear in the follower's variables"
    if len(nonlinear := np.flatnonzero(followers.objective.holds(curved))):
        return f"the objective of '{followers.label(nonlinear[0])}' is neither linear nor quadratic"
    return None


def functions_of_replies(problem: Problem) -> Bools:
    return problem.depending_on(problem.columns.followed) & problem.computed
