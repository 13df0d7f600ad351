"""Theorem 1 of Kibzun, Naumov and Ivanov, for any model."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import (
    Context,
    Discrete,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Solution,
    favourable_scenarios,
    why_not_monotone,
)


class Monotone(Reformulation):
    """If the loss Φ(u, X) never rises with the one random quantity X, then for every u

        min {φ : P(Φ(u, X) <= φ) >= α} = Φ(u, x_α),    x_α = max {v : P(X >= v) >= α},

    and likewise, with the upper quantile, if it never falls. One scenario is left, and the
    answer is exact for the distribution itself.
    """

    name = "monotone"
    summary = "a quantile of a loss that is declared monotone in its one random quantity"
    treats = "quantile"
    order = Place.DISTRIBUTION
    handles = frozenset({"random", "pessimistic", "nonlinear"})
    assumes = "the loss is monotone as declared"
    rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_not_monotone(problem)) is not None:
            return reason
        if not np.isfinite(favourable_scenarios(problem)[0]).all():
            return "with alpha = 1 the worst case of an unbounded distribution is infinite"
        return None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        def invert(solution: Solution) -> Solution:
            if solution.values is None or solution.recourse is None:
                return solution
            values = solution.values.copy()
            values[problem.columns.recourse] = solution.recourse[0]
            return replace(solution, values=values, recourse=None)

        critical = Discrete.equally_likely(favourable_scenarios(problem)[:1])
        return Reduction(problem.following(critical), invert)
