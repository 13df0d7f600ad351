"""Which parts of a problem are beyond linear rows and convex quadratic objectives."""

from dataclasses import replace

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import is_convex
from bilevel_core._form.terms import Terms


def curved_followers(problem: Problem) -> Bools:
    """Which followers are nonlinear, so that a solver only comes near their optimum.

    Such a one has its own variables in a function, or a continuous one in a quadratic row or in a
    quadratic objective that is not convex.
    """
    columns, rows, costs = problem.columns, problem.rows, problem.followers.objective
    curved, followed = np.zeros(costs.count + 1, bool), columns.followed

    def own_products(terms: Terms) -> Terms:
        own = lookup(followed, terms.second, False)
        return terms.where(own & lookup(followed, terms.first, False)) if own.any() else Terms.of(0)

    if problem.functions is not None:
        moved = problem.depending_on(followed) & ~followed
        curved[rows.owner[rows.terms.holds(moved)]] = curved[:-1][costs.holds(moved)] = True
    if products := own_products(rows.terms):
        curved[rows.owner[products.row[products.touching(~columns.integer)]]] = True
    if (products := own_products(costs)) and not is_convex(products.where(products.factor == NONE)):
        for index in np.unique(products.row[products.touching(~columns.integer)]):
            curved[index] |= not is_convex(products.where(products.row == index))
    return curved[:-1]


def polished_followers(problem: Problem) -> Bools:
    """The curved ones, and mixed-integer quadratic ones: no multipliers describe their replies."""
    columns, products = problem.columns, problem.followers.objective.products
    polished, mixed = curved_followers(problem), columns.followed & columns.integer
    if len(products) and mixed.any():
        continuous = columns.followed & ~columns.integer
        squared = products.row[continuous[products.first] & continuous[products.second]]
        polished[np.intersect1d(squared, columns.owner[mixed])] = True
    return polished


def is_nonlinear(problem: Problem) -> bool:
    return problem.functions is not None or bool(curved_followers(problem).any())


def has_curved_replies(problem: Problem) -> bool:
    """Whether a follower is polished, or the leader takes a function of a reply."""
    moved = problem.depending_on(problem.columns.followed)
    return bool((moved & problem.computed).any() or polished_followers(problem).any())


def without_functions(problem: Problem) -> Problem | None:
    """For a plugin that does not know them. Only a declared reply can be done without."""
    if problem.functions is not None:
        return None
    nonlinear = problem.replies is not None and problem.replies.functions is not None
    return replace(problem, replies=None) if nonlinear else problem


def variables_in(problem: Problem, terms: Terms) -> Bools:
    """The columns that the terms hold, themselves or through functions, less the functions' own."""
    count = len(problem.columns)
    if problem.functions is None:
        return np.isin(np.arange(count), [terms.first, terms.second])
    return problem.functions.used_by(terms, count) & ~problem.computed
