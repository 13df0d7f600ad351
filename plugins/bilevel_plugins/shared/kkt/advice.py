"""What `auto` goes by when it chooses among the KKT methods."""

import numpy as np

from bilevel_core.plugin import Terms, tolerances
from bilevel_plugins.shared.kkt.pair_bounds import derived_box
from bilevel_plugins.shared.kkt.system import Kkt

_FEW_FOLLOWERS = 3
_SMALL_FOLLOWER = 40
_FEW_CHOICES = 24
"""Up to this many pairs and integers, a search is over before a MILP solver has set out."""


def is_small(kkt: Kkt) -> bool:
    columns = kkt.original.columns
    integers = columns.integer & (columns.lower < columns.upper)
    return bool((~kkt.equality).sum() + integers.sum() <= _FEW_CHOICES)


def suits_milp(kkt: Kkt) -> bool:
    """Whether a MILP solver's presolve and cuts are likely to beat branching on the pairs.

    They do with many small followers, and with many integers.
    """
    problem, pairs = kkt.original, (~kkt.equality).sum()
    followers = len(problem.followers)
    many_small = followers > _FEW_FOLLOWERS and pairs <= _SMALL_FOLLOWER * followers
    return not is_small(kkt) and bool(many_small or is_mostly_a_milp(kkt))


def is_mostly_a_milp(kkt: Kkt) -> bool:
    """Whether there are many integers, which outnumber the pairs or which no follower sees."""
    columns = kkt.original.columns
    seen = np.concatenate([kkt.sides.first, kkt.sides.second, kkt.gradient.first])
    unseen = columns.integer & ~np.isin(np.arange(len(columns)), seen)
    outnumber = columns.integer.sum() > max(_FEW_CHOICES, (~kkt.equality).sum())
    return bool(outnumber or unseen.sum() > _FEW_CHOICES)


def why_no_duality_milp(kkt: Kkt) -> str | None:
    """Why strong duality would not be a MILP with moderate proven big-Ms."""
    columns = kkt.original.columns
    products = Terms.stack([kkt.duality_gaps(), kkt.relaxation.rows.terms]).products
    labels = kkt.relaxation.columns
    width = np.append(columns.upper - columns.lower, np.full(len(kkt.multiplier), np.inf))
    width[~labels.integer & (width > 0)] = np.inf
    swap = width[products.second] < width[products.first]
    whole = np.where(swap, products.second, products.first)
    if len(general := products.second[width[whole] > 1]):
        return f"'{labels.label(general[0])}' is in a product and is not binary"
    box = derived_box(kkt)[0]
    other = np.where(swap, products.first, products.second)[width[whole] > 0]
    if len(large := other[np.maximum(box.upper, -box.lower)[other] > tolerances.SAFE_BIG_M]):
        return f"no moderate bound is proven for '{labels.label(large[0])}'"
    return None
