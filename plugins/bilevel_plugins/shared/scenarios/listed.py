"""What the steps that work scenario by scenario ask of a problem."""

import numpy as np

from bilevel_core.plugin import NONE, Discrete, Problem, curved_followers, expand

_LOOKED_AT = 50


def why_not_listed(problem: Problem) -> str | None:
    if problem.uncertainty is None:
        return "the problem has no random data"
    return "the distribution must be sampled first" if problem.scenarios is None else None


def listed_scenarios(problem: Problem) -> Discrete:
    if problem.scenarios is None:
        raise ValueError(why_not_listed(problem))
    return problem.scenarios


def is_nonlinear(problem: Problem) -> bool:
    """Whether it has functions or a curved follower, which a few scenarios may have to show."""
    if problem.functions is not None:
        return True
    products = problem.followers.objective.products
    squares = np.append(problem.columns.followed, False)[[products.first, products.second]].all(0)
    if (products.factor[squares] != NONE).any():
        problem = expand(problem, listed_scenarios(problem).values[:_LOOKED_AT]).problem
    return bool(len(problem.followers) and curved_followers(problem).any())


def evaluates_quickly(problem: Problem) -> bool:
    """Whether a decision's losses need no solver."""
    return problem.evaluator is not None or not problem.planned.any()


def is_decided(problem: Problem) -> bool:
    """Whether nothing is left to choose before the draw."""
    columns = problem.columns
    first = ~columns.recourse & ~problem.computed
    return not (first & (columns.followed | (columns.lower < columns.upper))).any()


def composes_risks(problem: Problem) -> bool:
    return len(problem.criterion.parts) > 1 or bool(problem.measures)


def steers_chances(problem: Problem) -> bool:
    """Whether a chance constraint ties the scenarios' plans together."""
    rows = problem.rows
    return bool(rows.terms.holds(problem.planned)[rows.chance != NONE].any())
