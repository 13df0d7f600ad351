"""Replacing followers by the replies that their model declares."""

import numpy as np

from bilevel_core.plugin import NONE, Context, Followers, Place, Problem, Reduction, Reformulation


class ClosedForm(Reformulation):
    """The condition  y ∈ argmin {f(x, y) : g(x, y) <= 0}  becomes the rows  r(x, y, w) <= 0

    of the follower's Reply block, where w are that block's own variables. The result is exact
    if the declaration is right. The check does not use it: it solves the real follower.
    """

    name = "closed-form"
    summary = "followers whose model declares their reply"
    treats = "follower"
    order = Place.SECOND_STAGE + 3
    handles = frozenset({"random", "risks"})
    assumes = "the declared replies are the followers' optimal ones"
    uses_declared_bounds = False
    rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if not len(problem.followers):
            return "the problem has no follower"
        declared = problem.replies.declared if problem.replies else np.zeros(1, bool)
        if not declared.all():
            silent = problem.followers.names[np.argmin(declared)]
            return f"the follower '{silent}' declares no reply in closed form"
        if (problem.rows.dual != NONE).any():
            return "a declared reply does not give shadow prices"
        return None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        replies = problem.replies
        if replies is None:
            raise ValueError("no reply is declared")
        rows = problem.rows.take(problem.rows.owner == NONE) + replies.rows
        return Reduction(
            problem.changed(
                columns=(problem.columns + replies.columns).changed(owner=NONE),
                rows=rows.changed(owner=NONE),
                followers=Followers.of(),
            )
        )
