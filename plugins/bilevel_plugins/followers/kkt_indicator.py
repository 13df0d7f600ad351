"""KKT conditions with a binary and two indicator constraints per complementarity pair."""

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
)
from bilevel_plugins.shared.complementarity.starts import binding, good_start
from bilevel_plugins.shared.kkt.pair_bounds import derived_box
from bilevel_plugins.shared.kkt.system import kkt_system, why_no_kkt


class KktIndicator(Reformulation):
    """Each follower becomes its KKT conditions, and each pair  λ_i g_i = 0  becomes

        b_i = 1  ⇒  g_i >= 0,    c_i = 1  ⇒  λ_i <= 0,    b_i + c_i = 1,    b_i and c_i binary.

    The solver enforces the implications, so this is exact and needs no bounds.
    """

    name = "kkt-indicator"
    summary = "convex continuous followers, on a solver with indicator constraints; needs no bounds"
    treats = "follower"
    order = Place.FOLLOWERS + 16
    handles = frozenset({"nonlinear"})
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        return why_no_kkt(problem) or context.why_no_solver({"indicator"})

    def apply(self, problem: Problem, context: Context) -> Reduction:
        kkt = kkt_system(problem)
        box, cuts = derived_box(kkt)
        pair = np.flatnonzero(~kkt.equality)
        binds = len(box) + np.arange(len(pair))
        idle = binds + len(pair)
        names = [f"binds[{kkt.names[side]}]" for side in pair]
        others = [f"idle[{kkt.names[side]}]" for side in pair]
        rows = (
            Rows.of(names, Terms.each(binds) + Terms.each(idle), 1, 1)
            + Rows.of(names, kkt.sides.take(pair), lower=0).changed(switch=binds)
            + Rows.of(others, Terms.each(kkt.multiplier[pair]), upper=0).changed(switch=idle)
        )
        binaries = Columns.of(names + others, 0, 1, integer=True)
        if (start := good_start(kkt, box, problem.start, context)) is not None:
            start = np.concatenate(
                [start, binding(kkt, start)[pair], 1 - binding(kkt, start)[pair]]
            )
        switched = kkt.relaxation.changed(columns=box).extended(binaries, cuts + rows)
        return Reduction(switched.changed(start=start))
