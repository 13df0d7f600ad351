"""A bound on both members of each complementarity pair: derived, declared, or else guessed."""

import functools
from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import (
    Columns,
    Context,
    Floats,
    Preserves,
    Rows,
    Terms,
    propagated,
    tolerances,
)
from bilevel_plugins.shared.bounds import BoundingLps, implied_box, linear_program
from bilevel_plugins.shared.kkt.system import Kkt
from bilevel_plugins.shared.kkt.vertex_bounds import vertex_bounds

_TIGHTENED_ABOVE = 1e4
_GUESS = 1e4
_MOST_LP_WORK = 20_000_000
"""The number of bounding LPs times their nonzeros."""
_SHARE_OF_TIME = 0.25


@dataclass(frozen=True, eq=False)
class PairBounds:
    """By side of the KKT system, for inequalities. `box` and `cuts` hold where the bounds do."""

    slack: Floats
    multiplier: Floats
    box: Columns
    cuts: Rows
    caveat: str | None

    @property
    def preserves(self) -> Preserves:
        return Preserves.EXACT if self.caveat is None else Preserves.RESTRICTION


@functools.lru_cache(maxsize=1)
def derived_box(kkt: Kkt) -> tuple[Columns, Rows]:
    """Bounds and cuts that keep some multipliers for every optimal reply. No LP is solved."""
    rows = kkt.relaxation.rows
    box = implied_box(kkt.relaxation.columns, rows, kkt.original.functions)
    box = _capped(box, kkt, np.where(kkt.never_tight(box), 0, vertex_bounds(kkt, box)))
    box = propagated(box, rows)
    cuts = kkt.duality_cuts(box)
    return propagated(box, rows + cuts), cuts


@functools.lru_cache(maxsize=1)
def pair_bounds(kkt: Kkt, context: Context) -> PairBounds:
    """Tries, in turn: declared bounds, propagation, vertex bounds and bounding LPs."""
    rows, pair = kkt.relaxation.rows, ~kkt.equality
    box, cuts = derived_box(kkt)
    measured = Terms.stack([-kkt.sides, Terms.each(kkt.multiplier)])
    bounds = measured.ranges(box.lower, box.upper)[1]
    loose = np.tile(pair, 2) & (bounds > _TIGHTENED_ABOVE)
    loose[measured.products.row] = False
    if loose.any():
        maxima = _maxima(measured.take(loose), box, rows + cuts, context)
        bounds[loose] = np.minimum(bounds[loose], maxima)
    slack, multiplier = np.split(np.maximum(bounds, 0), 2)

    # A member that is always 0 satisfies the pair, however large the other may be.
    matters = pair & (slack > 0) & (multiplier > 0)
    lacking = {
        "multiplier": matters & (multiplier > tolerances.LARGEST_BIG_M),
        "slack": matters & (slack > tolerances.LARGEST_SLACK),
    }
    multiplier = np.where(lacking["multiplier"], _GUESS, multiplier)
    proven = slack[matters & ~lacking["slack"]]
    slack = np.where(lacking["slack"], max(_GUESS, proven.max(initial=0)), slack)
    box = _capped(box, kkt, np.where(pair, multiplier, np.inf))
    return PairBounds(slack, multiplier, box, cuts, _caveat(kkt, lacking))


def _capped(box: Columns, kkt: Kkt, limit: Floats) -> Columns:
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[kkt.multiplier] = np.maximum(lower[kkt.multiplier], -limit)
    upper[kkt.multiplier] = np.minimum(upper[kkt.multiplier], limit)
    return box.changed(lower=np.minimum(lower, upper), upper=upper)


def _caveat(kkt: Kkt, lacking: dict[str, np.ndarray]) -> str | None:
    advice = {
        "multiplier": "declare one in a `multiplier_bound` suffix",
        "slack": "bound its variables",
    }
    for member, unproven in lacking.items():
        if unproven.any():
            others = f" and {unproven.sum() - 1} more" if unproven.sum() > 1 else ""
            return (
                f"no usable bound is proven for the {member} of '{kkt.names[np.argmax(unproven)]}'"
                f"{others}, so a big-M was guessed; {advice[member]}, or use kkt-branch"
            )
    return None


def _maxima(expressions: Terms, box: Columns, rows: Rows, context: Context) -> Floats:
    """A bound on each linear expression over the rows' linear relaxation, as far as affordable."""
    program, maxima = linear_program(box, rows), np.full(expressions.count, np.inf)
    forms = expressions.matrix(len(box))[: _MOST_LP_WORK // (1 + program.matrix.nnz)]
    found = BoundingLps(program, context).maxima(forms, _SHARE_OF_TIME * context.remaining)
    if np.isneginf(found).any():
        # No KKT point exists, so every bound is valid; the solver will find that out.
        return np.ones(expressions.count)
    maxima[: len(found)] = found
    maxima += expressions.constant
    maxima += tolerances.PRESOLVE_MARGIN * (1 + np.abs(maxima))
    return maxima
