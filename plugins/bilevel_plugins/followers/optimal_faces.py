"""Followers whose problems are fixed, and whose shadow prices the leader cares about."""

from dataclasses import replace

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Rows,
    Terms,
    tolerances,
)
from bilevel_plugins.shared.bounds import with_ranges
from bilevel_plugins.shared.functions import why_curved
from bilevel_plugins.shared.kkt.system import kkt_system, why_no_kkt


class OptimalFaces(Reformulation):
    """Take one optimal pair (y*, λ*) of a linear follower. The pairs  λ_i g_i = 0  become

        g_i = 0  where  λ*_i > 0,    λ_i = 0  where  g_i(y*) < 0,

    which leaves exactly the optimal replies and the optimal multipliers. A λ*_i that is only a
    tie counts as 0, so the value does not jump when a price moves by round-off.
    """

    name = "optimal-faces"
    summary = "the replies and shadow prices of linear followers at a fixed decision"
    treats = "follower"
    order = Place.FOLLOWERS + 5.5
    handles = frozenset({"nonlinear"})
    implied = True
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        rows, costs = problem.rows, problem.followers.objective
        if (rows.dual == NONE).all():
            return "no shadow price is used"
        if (reason := why_curved(problem)) is not None:
            return reason
        columns = with_ranges(problem.columns, problem.functions)
        seen = Terms.stack(
            [rows.terms.take(rows.owner != NONE), costs.where(costs.touching(columns.followed))]
        )
        if seen.touching(~columns.followed & (columns.lower < columns.upper)).any():
            return "the followers' problems are not fixed"
        if seen.fixed(np.where(columns.followed, np.nan, columns.lower)).products:
            return "a follower is not a linear program"
        return why_no_kkt(problem)

    def apply(self, problem: Problem, context: Context) -> Reduction:
        kkt = kkt_system(problem)
        relaxation, followed = kkt.relaxation, kkt.followed
        known = np.where(followed, np.nan, np.nan_to_num(relaxation.columns.lower, neginf=0.0))
        sides, slope = kkt.sides.fixed(known), kkt.gradient.fixed(known).constant
        free = relaxation.columns.changed(
            lower=np.where(followed, -np.inf, 0.0),
            upper=np.where(followed, np.inf, 0.0),
            integer=False,
        )
        rows = Rows.of(kkt.names, sides, np.where(kkt.equality, 0.0, -np.inf), 0.0)
        own = Problem(free, rows, Terms.of(1, 0, slope, np.arange(len(slope))))
        best = replace(context, strict=True).aside().solve(own.program())
        if best.values is None or best.duals is None or best.unbounded:
            raise NotApplicable("a follower has no optimal reply")
        paired = ~kkt.equality
        priced = paired & (np.abs(best.duals) > tolerances.TIE / 10)
        slack = paired & (
            sides.at(best.values) < -tolerances.ZERO * (1 + sides.magnitude(best.values))
        )
        upper = relaxation.columns.upper.copy()
        upper[kkt.multiplier[slack]] = 0
        tight = Rows.of("complementarity", kkt.sides.take(priced), lower=0.0)
        return Reduction(
            relaxation.changed(columns=relaxation.columns.changed(upper=upper)).extended(rows=tight)
        )
