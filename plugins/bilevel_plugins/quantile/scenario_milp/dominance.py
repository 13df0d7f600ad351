"""Scenarios that are harder than others for every decision."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import NONE, Bools, Discrete, Ints, Problem, Terms, propagated, tolerances

_MOST_COMPARISONS = 2e8


@dataclass(frozen=True, eq=False)
class Pruned:
    """By scenario: whether it is `kept` in the MILP and `forced` to be covered there.

    One that is left out follows the plan of its `stand_in`, or is never covered if that is NONE.
    """

    kept: Bools
    forced: Bools
    stand_in: Ints

    @staticmethod
    def nothing(forced: Bools) -> "Pruned":
        return Pruned(np.ones(len(forced), bool), forced, np.arange(len(forced)))


def pruned(problem: Problem, scenarios: Discrete, alpha: float) -> Pruned:
    """Some optimum covers, with each scenario, all that are easier, and no more than it needs.

    So a scenario is covered if it and the harder ones weigh more than 1 - α, and is left
    uncovered if the easier ones already weigh α.
    """
    count = len(scenarios)
    easier = _easier(problem, scenarios)
    if easier is None:
        return Pruned.nothing(scenarios.probabilities > 1 - tolerances.least_mass(alpha))
    weights = scenarios.probabilities
    forced = easier @ weights + weights > 1 - tolerances.least_mass(alpha)
    needless = weights @ easier >= tolerances.least_mass(alpha)
    hardest = forced & ~easier[:, forced].any(axis=1)
    implied = forced & ~hardest
    stand_in = np.where(needless, NONE, np.arange(count))
    if implied.any():
        stand_in[implied] = np.flatnonzero(hardest)[easier[np.ix_(implied, hardest)].argmax(axis=1)]
    return Pruned(~implied & ~needless, forced, stand_in)


def _easier(problem: Problem, scenarios: Discrete) -> Bools | None:
    """[k, j] is true if every plan that meets j's rows meets k's. Ties go by index."""
    if problem.followers.recourse.any() or (problem.rows.chance != NONE).any():
        return None
    count = len(scenarios)
    columns = propagated(problem.columns, problem.rows.take(~problem.rows.random))
    demands = problem.rows.excesses()[0]
    random = demands.where(demands.factor != NONE)
    if count**2 * (1 + len(random)) > _MOST_COMPARISONS:
        return None
    factors = problem.factors(scenarios.values)
    holds = np.ones((count, count), bool)
    for row in np.unique(random.row):
        own = random.where(random.row == row)
        monomials, which = np.unique(np.stack([own.first, own.second]), axis=1, return_inverse=True)
        shapes = Terms.of(monomials.shape[1], np.arange(monomials.shape[1]), 1.0, *monomials)
        coefficients = Terms.of(shapes.count, which, own.value, own.factor).at(factors)
        worst = np.zeros((count, count))
        for coefficient, low, high in zip(
            coefficients.T, *shapes.ranges(columns.lower, columns.upper), strict=True
        ):
            rise = coefficient[:, None] - coefficient
            worst += rise * np.where(rise > 0, high, np.where(rise < 0, low, 0))
        holds &= worst <= 0
    easier: Bools = holds & (~holds.T | (np.arange(count)[:, None] < np.arange(count)))
    return easier
