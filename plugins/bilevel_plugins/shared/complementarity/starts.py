"""A feasible point for a solver to start from."""

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import Columns, Context, Floats, Terms
from bilevel_plugins.shared.complementarity.form import ZERO, form_of
from bilevel_plugins.shared.complementarity.tree import Tree
from bilevel_plugins.shared.kkt.system import Kkt
from bilevel_plugins.shared.search.stopping import uninterrupted

_FEWEST_PAIRS = 40
"""With fewer, a solver is done about as soon as this would be."""
_MOST_PAIRS = 1000
_NODES = 40
_SHARE_OF_TIME = 0.1
_MOST_SECONDS = 2.0


def good_start(kkt: Kkt, box: Columns, known: Floats | None, context: Context) -> Floats | None:
    """A KKT point in the box, from a `known` point or the first nodes of kkt-branch, or None."""
    relaxation, pairs = kkt.relaxation, (~kkt.equality).sum()
    if context.rational or (known is None and not _FEWEST_PAIRS <= pairs <= _MOST_PAIRS):
        return None
    if relaxation.functions is not None:
        return (
            None
            if known is None
            else _with_multipliers(kkt, box, kkt.original.filled(known), context)
        )
    if relaxation.rows.terms.products or relaxation.objective.products:
        return None
    aside = context.aside(min(_SHARE_OF_TIME * context.remaining, _MOST_SECONDS))
    try:
        tree = Tree(form_of(kkt), aside)
        found = uninterrupted(tree.search(aside, known, _NODES if known is None else 0))
    except NotApplicable:
        return None
    if found.values is None or found.unbounded:
        return None
    # The search knows nothing of the box, so the multipliers are found again inside it.
    return _with_multipliers(kkt, box, found.values[: len(kkt.original.columns)], context)


def _with_multipliers(kkt: Kkt, box: Columns, point: Floats, context: Context) -> Floats | None:
    if np.isnan(point).any():
        return None
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[: len(point)] = upper[: len(point)] = point
    upper[kkt.multiplier[~kkt.equality & (kkt.sides.at(point) < -ZERO)]] = 0
    columns = box.changed(lower=lower, upper=upper)
    held = kkt.relaxation.changed(columns=columns, objective=Terms.of(1), functions=None)
    return context.aside().solve(held.program().relaxed()).values


def binding(kkt: Kkt, start: Floats) -> Floats:
    """By side, 1 where a KKT point has a multiplier and else 0."""
    return np.where(start[kkt.multiplier] > 0, 1.0, 0.0)
