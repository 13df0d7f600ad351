"""Making the leader's objective convex with a multiple of the followers' duality gap.

The gap is 0 at every optimal reply, so  F + t gap  is the same objective there. With quadratic
followers it is often convex where F is not, as a Stackelberg leader's profit over Cournot firms is.
"""

import numpy as np

from bilevel_core.plugin import NONE, Ints, Problem, Rows, Terms, hessian, is_convex

_MOST_COLUMNS = 300
_WIDEST = np.log(1e4)


def convexified(relaxation: Problem, gap: Terms) -> Problem:
    """Unchanged if no multiple will do."""
    if is_convex(relaxation.objective.products):
        return relaxation
    from scipy.optimize import minimize_scalar

    count = len(relaxation.columns)
    same = _aliases(relaxation.rows, count)
    objective, gap = (terms.renumbered(same).merged() for terms in (relaxation.objective, gap))
    products = (objective + gap).products
    held = np.union1d(products.first, products.second)
    if not gap.products or not objective.products or len(held) > _MOST_COLUMNS:
        return relaxation
    own, added = (hessian(one.products, count)[held][:, held].toarray() for one in (objective, gap))
    typical = np.abs(own).max() / np.abs(added).max()
    root = np.sqrt((np.abs(own) + typical * np.abs(added)).max(axis=1))

    def concavity(exponent: float) -> float:
        curvature = (own + typical * np.exp(exponent) * added) / np.outer(root, root)
        return -float(np.linalg.eigvalsh(curvature)[0])

    best = minimize_scalar(concavity, bounds=(-_WIDEST, _WIDEST), method="bounded").x
    # A short number leaves no round-off in the coefficients.
    for digits in (1, 2, 4):
        trial = (objective + gap.scaled(float(f"{typical * np.exp(best):.{digits}g}"))).merged()
        if is_convex(trial.products):
            return relaxation.changed(objective=trial)
    return relaxation


def _aliases(rows: Rows, count: int) -> Ints:
    """For each column, an earlier one that a row makes it equal to, or itself."""
    two = np.bincount(rows.terms.row, minlength=len(rows)) == 2
    terms = rows.terms.take(two & (rows.lower == 0) & (rows.upper == 0) & (rows.switch == NONE))
    first, second, value = (a.reshape(-1, 2) for a in (terms.first, terms.second, terms.value))
    equal = first[(value.sum(axis=1) == 0) & (second == NONE).all(axis=1)]
    same = np.arange(count)
    same[equal.max(axis=1)] = equal.min(axis=1)
    return same
