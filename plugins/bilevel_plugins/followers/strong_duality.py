"""Primal feasibility, dual feasibility and no duality gap."""

import numpy as np

from bilevel_core.plugin import Context, Place, Problem, Reduction, Reformulation, Rows
from bilevel_plugins.shared.kkt.advice import is_small, why_no_duality_milp
from bilevel_plugins.shared.kkt.pair_bounds import derived_box
from bilevel_plugins.shared.kkt.system import kkt_system, why_no_kkt


class StrongDuality(Reformulation):
    """Each follower keeps its rows and stationarity, and its pairs become the one row

        y·∇f(x, y) - Σ λ_i g_i(x, 0) <= 0.

    The left side equals -Σ λ_i g_i(x, y), a sum of terms that are all at least 0, so this is
    exact. It multiplies the leader's variables by multipliers and by y. Binary expansion makes
    those products linear where it can; otherwise the solver has to take them.
    """

    name = "strong-duality"
    summary = "convex continuous followers; integer leader variables, or a solver for products"
    treats = "follower"
    order = Place.FOLLOWERS + 6
    handles = frozenset({"nonlinear"})

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_no_kkt(problem)) is not None:
            return reason
        kkt = kkt_system(problem)
        products = kkt.sides.products
        if len(sides := products.row[~products.touching(kkt.followed)]):
            return f"'{kkt.names[sides[0]]}' multiplies two of the leader's variables"
        return None

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        kkt = kkt_system(problem)
        if is_small(kkt):
            return "the problem is small enough for branching on the pairs to be faster"
        return why_no_duality_milp(kkt)

    def contends(self, problem: Problem, context: Context) -> bool:
        return self.advises_against(problem, context) is None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        kkt = kkt_system(problem)
        box, cuts = derived_box(kkt)
        names = np.array([f"duality gap[{name}]" for name in problem.followers.names], object)
        gaps = Rows.of(names, kkt.duality_gaps(), upper=0.0)
        return Reduction(kkt.relaxation.changed(columns=box).extended(rows=cuts + gaps))
