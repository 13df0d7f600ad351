"""Replacing followers by the replies that their model declares."""

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Context,
    Followers,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Terms,
)


class ClosedForm(Reformulation):
    """The condition  y ∈ argmin {f(x, y) : g(x, y) <= 0}  becomes the rows  r(x, y, w) <= 0

    of the follower's Reply block, where w are that block's own variables. The result is exact
    if the declaration is right. The check does not use it: it solves the real follower.
    """

    name = "closed-form"
    summary = "followers whose model declares their reply"
    treats = "follower"
    order = Place.SECOND_STAGE + 3
    handles = frozenset({"random", "risks", "nonlinear"})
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
        columns, functions = problem.columns + replies.columns, problem.functions
        if replies.functions is not None:
            functions = functions + replies.functions if functions else replies.functions
        if functions is not None:
            # A nonlinear follower with a linear reply leaves a linear problem.
            used = functions.used_by(Terms.stack([rows.terms, problem.objective]), len(columns))
            idle = np.isin(np.arange(len(columns)), functions.column) & ~used
            lower, upper = np.where(idle, 0.0, [columns.lower, columns.upper])
            columns = columns.changed(lower=lower, upper=upper)
            functions = functions.take(used[functions.column]) or None
        return Reduction(
            problem.changed(
                columns=columns.changed(owner=NONE),
                functions=functions,
                rows=rows.changed(owner=NONE),
                followers=Followers.of(),
            )
        )
