"""What the steps that work scenario by scenario ask of a problem."""

import numpy as np

from bilevel_core.plugin import NONE, Discrete, Floats, Problem, expand, symbolic

_LOOKED_AT = 50


def why_not_discrete(problem: Problem) -> str | None:
    if problem.uncertainty is None:
        return "the problem has no random data"
    return "the distribution must be sampled first" if problem.scenarios is None else None


def why_not_appraised(problem: Problem) -> str | None:
    """Why a decision cannot be judged by its scenarios alone."""
    if (reason := why_not_discrete(problem)) is not None:
        return reason
    if len(early := np.flatnonzero(~problem.followers.recourse)):
        return f"the follower '{problem.followers.label(early[0])}' replies in the first stage"
    return "it does not take complementarity constraints" if len(problem.pairs) else None


def scenarios_of(problem: Problem) -> Discrete:
    if problem.scenarios is None:
        raise ValueError(why_not_discrete(problem))
    return problem.scenarios


def representatives(scenarios: Discrete, count: int) -> Discrete:
    """About `count` of them. The heaviest cluster is repeatedly halved along its widest quantity,
    and the scenario nearest to each cluster's mean takes its probability.

    The extremes of the first few quantities stand alone: they decide what is feasible.
    """
    data, weights = scenarios.values, scenarios.probabilities
    if count >= len(scenarios):
        return scenarios
    spread = data.std(axis=0)
    data = data[:, spread > 0] / spread[spread > 0] if spread.any() else data
    ends = np.unique([data.argmin(axis=0)[: count // 8], data.argmax(axis=0)[: count // 8]])
    clusters = [*ends[:, None], np.setdiff1d(np.arange(len(data)), ends)]
    while len(clusters) < count:
        cluster = clusters.pop(
            int(np.argmax([weights[one].sum() * (len(one) > 1) for one in clusters]))
        )
        order = np.argsort(data[cluster, data[cluster].std(axis=0).argmax()], kind="stable")
        clusters += np.array_split(cluster[order], 2)
    means = (np.average(data[cluster], 0, weights[cluster]) for cluster in clusters)
    chosen = [
        cluster[np.square(data[cluster] - mean).sum(axis=1).argmin()]
        for cluster, mean in zip(clusters, means, strict=True)
    ]
    return Discrete(
        scenarios.values[chosen], np.array([weights[cluster].sum() for cluster in clusters])
    )


def is_nonlinear(problem: Problem, data: Floats | None = None) -> bool:
    """Whether it has functions or a curved follower, which a few scenarios may have to show."""
    if problem.functions is not None:
        return True
    products = problem.followers.objective.products
    squares = np.append(problem.columns.followed, False)[[products.first, products.second]].all(0)
    if (products.factor[squares] != NONE).any():
        data = scenarios_of(problem).values if data is None else data
        problem = expand(problem, data[:_LOOKED_AT]).problem
    return bool(len(problem.followers)) and symbolic.is_nonlinear(problem)


def evaluates_quickly(problem: Problem) -> bool:
    """Whether a decision's losses need no solver."""
    return problem.evaluator is not None or not problem.planned.any()


def is_decided(problem: Problem) -> bool:
    """Whether nothing is left to choose before the draw."""
    columns = problem.columns
    first = ~columns.recourse & ~problem.computed
    return not (first & (columns.followed | (columns.lower < columns.upper))).any()


def steers_chances(problem: Problem) -> bool:
    """Whether a chance constraint ties the scenarios' plans together."""
    rows = problem.rows
    return bool(rows.terms.holds(problem.planned)[rows.chance != NONE].any())
