"""A cap on each follower's objective that tightens with the node."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Columns, Floats, Ints, Problem, Rows, Terms, tolerances
from bilevel_plugins.shared.kkt.system import Kkt

_SAFETY = tolerances.SOLVER_FEASIBILITY


@dataclass(frozen=True, eq=False)
class Values:
    """For followers with a constant cost c and sides  G y <= b(x),  strong duality says

        c·y = -λ·b(x) <= -min {λ·w : λ is dual feasible in the node},

    where w is the least b(x) in the node. At the root this is the inequality of Kleinert,
    Labbé, Plein and Schmidt. Once x is fixed, only optimal replies satisfy it.

    `column` holds c·y by follower, and  b(x) = level + slope @ x[linking].
    """

    column: Ints
    owner: Ints
    level: Floats
    slope: sparse.csr_array
    linking: Ints
    reach: Floats
    equality: Ints

    def least_levels(self, box: Floats) -> Floats:
        """w, with NaN where it is of no use: where it is infinite, or an equation's varies."""
        own = box.take(self.linking, axis=1)
        lower, upper = np.maximum(own[0], self.reach[0]), np.minimum(own[1], self.reach[1])
        slope = self.slope
        row = np.repeat(np.arange(len(self.level)), np.diff(slope.indptr))
        ends = slope.data * np.where(slope.data > 0, lower[slope.indices], upper[slope.indices])
        levels: Floats = self.level + np.bincount(row, ends, len(self.level))
        varies = np.bincount(row, (lower < upper)[slope.indices], len(levels)) > 0
        levels[self.equality[varies[self.equality]]] = np.nan
        levels[np.isinf(levels)] = np.nan
        return levels

    def caps(self, levels: Floats, multipliers: Floats) -> Floats:
        """From the minimising λ. NaN for a follower with a level that is of no use."""
        parts = _SAFETY * np.abs(levels * multipliers) - levels * multipliers
        caps: Floats = _SAFETY + np.bincount(self.owner, parts, len(self.column)).astype(float)
        return caps


def with_values(problem: Problem, kkt: Kkt, box: Columns) -> tuple[Problem, Values]:
    """The problem with a column for each follower's objective. `box` holds at every KKT point."""
    followers, owner = kkt.original.followers, kkt.original.columns.owner
    column = len(problem.columns) + np.arange(len(followers))
    costs = kkt.gradient.changed(first=kkt.gradient.row).summed_into(owner, len(followers))
    names = [f"objective[{name}]" for name in followers.names]
    outside = -kkt.sides.where(~kkt.sides.touching(kkt.followed))
    matrix = outside.matrix(len(box))
    linking = np.unique(matrix.indices).astype(np.int64)
    level = outside.constant
    level[outside.products.row] = np.nan
    values = Values(
        column,
        kkt.owner,
        level,
        sparse.csr_array(matrix[:, linking]),
        linking,
        np.stack([box.lower[linking], box.upper[linking]]),
        np.flatnonzero(kkt.equality),
    )
    definitions = Rows.of(names, costs - Terms.each(column), 0, 0)
    return problem.extended(Columns.of(names), definitions), values
