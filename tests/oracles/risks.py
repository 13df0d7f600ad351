"""Random sums of risk measures and limits on them, valued by listing every choice of replies.

Nothing here comes from the package, apart from the components that `model_of` writes with.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

import bilevel_core as bl
from oracles import scenarios

SHAPES = ("blend", "limit", "same limit", "two losses", "early limit", "summed limit", "least cost")
KINDS = ("integer", "qp", "lp")
_LOSSES = ("loss", "load", "exposure")


@dataclass
class Case:
    """A sum is a list of (weight, measure, level, name of a loss). The limit is `most`."""

    base: scenarios.Case
    objective: list
    limit: list
    most: float
    maximised: bool


def random_case(seed, shape=None, kind=None, whole_leader=True, count=None):
    numbers = np.random.default_rng([seed, 1])
    shape, kind = shape or str(numbers.choice(SHAPES)), kind or str(numbers.choice(KINDS))
    # The best mixture of tied vertices for two losses at once is no vertex, so it is not listed.
    extra = str(numbers.choice(["none", "whole recourse", "seen whole recourse"]))
    base = scenarios.random_case(
        seed, kind, extra, whole_leader, count or int(numbers.integers(3, 5))
    )
    base = replace(base, followers=base.followers[:1])
    if kind == "lp" and (base.is_coupled or shape in ("limit", "summed limit")):
        base.semantics = "pessimistic"
    if shape in ("two losses", "summed limit"):
        base.semantics = "optimistic"
        base.followers[0].kind = kind.replace("lp", "integer")

    def term(loss):
        measure = str(numbers.choice(["expectation", "cvar", "cvar", "quantile"]))
        return (
            float(numbers.choice([0.5, 1, 2])),
            measure,
            float(numbers.choice([0.5, 0.7, 1])),
            loss,
        )

    objective = {
        "blend": [term("loss") for _ in range(numbers.integers(2, 4))],
        "two losses": [term("loss"), term(str(numbers.choice(_LOSSES[1:])))],
        "least cost": [],
    }.get(shape, [term("loss") for _ in range(numbers.integers(1, 3))])
    limit = {
        "limit": [term("load") for _ in range(numbers.integers(1, 3))],
        "same limit": [term("loss")],
        "least cost": [term("loss")],
        "early limit": [term("exposure")],
        "summed limit": [term("load"), term(str(numbers.choice(["loss", "exposure"])))],
    }.get(shape, [])
    case = Case(base, objective, limit, np.inf, bool(numbers.random() < 0.3))
    if limit:
        # Between the least that can be reached and what the best decision would like.
        least = best_on_grid(replace(case, objective=limit, limit=[]), certain=False)
        case.most = float(np.round(least + numbers.integers(-1, 7))) if least < np.inf else 0.0
    return case


def model_of(case):
    base = case.base
    m = scenarios.model_of(base)
    (follower,), y, u = base.followers, m.day.follower0.y, getattr(m.day, "u", 0)
    losses = {
        "loss": m.loss.expr,
        "load": sum(float(base.lever[j]) * m.x[j] + float(follower.load[j]) * y[j] for j in (0, 1))
        - u,
        "exposure": (m.xi[0] - 1) * m.x[0] + m.xi[1] * (m.x[1] - 2),
    }
    m.del_component(m.loss)
    sign, sense = (-1, pyo.maximize) if case.maximised else (1, pyo.minimize)

    def written(terms):
        kinds = {"quantile": bl.Quantile, "cvar": bl.CVaR}
        return sum(
            weight * bl.Expectation(sign * losses[loss])
            if measure == "expectation"
            else weight * kinds[measure](sign * losses[loss], alpha=level, sense=sense)
            for weight, measure, level, loss in terms
        )

    m.aim = pyo.Objective(expr=written(case.objective) + sign * (m.x[0] - m.x[1]), sense=sense)
    if case.limit:
        total = written(case.limit)
        m.limit = pyo.Constraint(expr=total >= -case.most if case.maximised else total <= case.most)
    return m


def _options(base, x, xi):
    """The pairs of loss and load that the leader can count on in a scenario, and no worse ones."""
    (follower,), found = base.followers, set()
    for u in range(1 + scenarios.TOP * base.has_recourse):
        if not (replies := follower.replies(x, xi, u)):
            continue
        ys = np.vstack(replies)
        loss = base.upfront @ x + base.fee * u + ys @ (follower.loss + follower.paid @ x)
        pairs = np.column_stack([loss, base.lever @ x - u + ys @ follower.load])
        if base.semantics == "pessimistic":
            pairs = pairs.max(axis=0)[None]
        found |= {(a, b) for a, b in pairs if not base.is_coupled or b <= base.room + 1e-9}
    worse = {p for p in found for q in found if q != p and q[0] <= p[0] and q[1] <= p[1]}
    return sorted(found - worse) or [(np.inf, np.inf)]


def objective(case, x, certain=True):
    """In the minimising sense."""
    base, x = case.base, np.asarray(x, float)
    if x.sum() > base.budget + 1e-7:
        return np.inf
    exposure = (base.data[:, 0] - 1) * x[0] + base.data[:, 1] * (x[1] - 2)
    best = np.inf
    for chosen in itertools.product(*(_options(base, x, xi) for xi in base.data)):
        losses = dict(zip(_LOSSES, (*np.array(chosen).T, exposure), strict=True))
        if _sum(base, case.limit, losses) <= case.most + 1e-7:
            # Without a recourse, the objective's losses are all infinite, even a certain one.
            failed = np.where(np.isinf(losses["loss"]), np.inf, 0.0)
            losses["exposure"] = exposure + (failed if certain else 0)
            best = min(best, _sum(base, case.objective, losses) if case.objective else failed.max())
    return best + certain * (x[0] - x[1])


def _sum(base, terms, losses):
    return sum(
        weight * scenarios.criterion(replace(base, criterion=measure, alpha=level), losses[loss])
        for weight, measure, level, loss in terms
    )


def best_on_grid(case, parts=1, certain=True):
    steps = np.linspace(0, scenarios.TOP, 1 + scenarios.TOP * parts)
    return min(objective(case, x, certain) for x in itertools.product(steps, steps))
