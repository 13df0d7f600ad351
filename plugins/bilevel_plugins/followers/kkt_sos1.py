"""KKT conditions with an SOS1 constraint per complementarity pair."""

import numpy as np

from bilevel_core.plugin import (
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Rows,
    Terms,
    curved_followers,
)
from bilevel_plugins.shared.complementarity.starts import binding, good_start
from bilevel_plugins.shared.kkt.pair_bounds import derived_box
from bilevel_plugins.shared.kkt.slacks import slacked
from bilevel_plugins.shared.kkt.system import kkt_system, why_no_kkt
from bilevel_plugins.shared.nonlinear.relaxation import Relaxation
from bilevel_plugins.shared.nonlinear.statement import levels_of, why_not_all_convex


class KktSos1(Reformulation):
    """Each follower becomes its KKT conditions, and each pair  λ_i g_i = 0  becomes

        g_i + s_i = 0,    s_i >= 0,    at most one of s_i and λ_i is nonzero.

    The solver branches on the pairs, so this is exact and needs no bounds. Followers with
    nonlinear terms take their conditions from `Conditions`, which are Fritz John's unless the
    rows prove a constraint qualification.
    """

    name = "kkt-sos1"
    summary = "convex continuous followers, on a solver with SOS1 constraints; needs no bounds"
    treats = "follower"
    order = Place.FOLLOWERS + 15
    handles = frozenset({"nonlinear"})
    uses_declared_bounds = False
    rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if curved_followers(problem).any():
            return why_not_all_convex(problem) or context.why_no_solver({"sos1", "products"})
        return why_no_kkt(problem) or context.why_no_solver({"sos1"})

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        if curved_followers(problem).any():
            return "global-bounding solves the same conditions, and can add cuts to them"
        return None

    def contends(self, problem: Problem, context: Context) -> bool:
        return not curved_followers(problem).any()

    def apply(self, problem: Problem, context: Context) -> Reduction:
        if curved_followers(problem).any():
            return Relaxation(problem, levels_of(problem)).reduction()
        kkt = kkt_system(problem)
        relaxation = kkt.relaxation
        if context.rational and not (
            relaxation.rows.terms.products or relaxation.objective.products
        ):
            # Derived bounds have been through floating point, and only products need them.
            box, cuts = relaxation.columns, Rows.of("cuts", Terms.of(0))
        else:
            box, cuts = derived_box(kkt)
        form = slacked(kkt, box, at_zero=True)
        pairs = np.column_stack([form.column, kkt.multiplier[form.side]])
        if (start := good_start(kkt, box, problem.start, context)) is not None:
            slack = np.maximum(-kkt.sides.at(start), 0) * (1 - binding(kkt, start))
            start = np.append(start, slack[form.side[form.column >= len(box)]])
        paired = form.problem.extended(rows=cuts)
        return Reduction(paired.changed(pairs=np.vstack([problem.pairs, pairs]), start=start))
