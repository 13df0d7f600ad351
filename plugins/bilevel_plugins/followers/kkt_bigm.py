"""KKT conditions with a binary and two big-M rows per complementarity pair."""

import numpy as np

from bilevel_core.plugin import (
    Columns,
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Rows,
    Terms,
    tolerances,
)
from bilevel_plugins.shared.complementarity.starts import binding, good_start
from bilevel_plugins.shared.kkt.advice import suits_milp
from bilevel_plugins.shared.kkt.pair_bounds import pair_bounds
from bilevel_plugins.shared.kkt.system import Kkt, kkt_system, why_no_kkt


class KktBigM(Reformulation):
    """Each follower becomes its KKT conditions, and each pair  λ_i g_i = 0  becomes

        λ_i <= M_i b_i,    -g_i <= N_i (1 - b_i),    b_i binary.

    This is exact if every M_i and N_i is derived or declared. If one has to be guessed, it is
    a restriction, and the caveat names the constraint.
    """

    name = "kkt-bigm"
    summary = "convex continuous followers; a proof needs a derived or declared bound per pair"
    treats = "follower"
    order = Place.FOLLOWERS + 10
    handles = frozenset({"nonlinear"})

    def accepts(self, problem: Problem, context: Context) -> str | None:
        return why_no_kkt(problem)

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        kkt = kkt_system(problem)
        if problem.functions is None and not suits_milp(kkt):
            return "kkt-branch is faster, but for many small followers or many integers"
        return self._why_unsafe(kkt, context)

    def contends(self, problem: Problem, context: Context) -> bool:
        return self._why_unsafe(kkt_system(problem), context) is None

    def _why_unsafe(self, kkt: Kkt, context: Context) -> str | None:
        bounds = pair_bounds(kkt, context)
        paired = ~kkt.equality & (bounds.slack > 0) & (bounds.multiplier > 0)
        large = paired & (np.maximum(bounds.multiplier, bounds.slack) > tolerances.SAFE_BIG_M)
        if bounds.caveat is None and large.any():
            return f"the big-M of '{kkt.names[np.argmax(large)]}' is large enough to leak"
        return bounds.caveat

    def apply(self, problem: Problem, context: Context) -> Reduction:
        kkt = kkt_system(problem)
        bounds = pair_bounds(kkt, context)
        pair = np.flatnonzero(~kkt.equality & (bounds.slack > 0) & (bounds.multiplier > 0))
        names = [f"binds[{kkt.names[side]}]" for side in pair]
        binds = len(bounds.box) + np.arange(len(pair))
        slack, multiplier = bounds.slack[pair], bounds.multiplier[pair]
        priced = Terms.each(kkt.multiplier[pair]) - Terms.each(binds, multiplier)
        tight = Terms.each(binds, slack) - kkt.sides.take(pair)
        milp = kkt.relaxation.changed(columns=bounds.box).extended(
            Columns.of(names, 0, 1, integer=True),
            bounds.cuts + Rows.of(names, priced, upper=0) + Rows.of(names, tight, upper=slack),
        )
        if (start := good_start(kkt, bounds.box, problem.start, context)) is not None:
            milp = milp.changed(start=np.append(start, binding(kkt, start)[pair]))
        return Reduction(milp, preserves=bounds.preserves, caveat=bounds.caveat)
