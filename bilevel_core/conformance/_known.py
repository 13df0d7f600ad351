"""Small problems whose answers can be worked out by hand, each with a trap."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyomo.environ as pyo

import bilevel_core as bl


@dataclass(frozen=True)
class Known:
    """`answer` is the optimal objective, "infeasible" or "unbounded"."""

    build: Callable[[], Any]
    answer: float | str
    semantics: str = "optimistic"


def _one_each(x: Any, y: Any) -> tuple[Any, Any, Any]:
    model = pyo.ConcreteModel()
    model.x, model.follower = x, bl.Follower()
    model.follower.y = y
    model.follower.rows = pyo.ConstraintList()
    return model, x, y


def large_multiplier() -> Any:
    """y = max(0, x - 1), with a multiplier above the usual guess of a big-M."""
    model, x, y = _one_each(pyo.Var(bounds=(0, 2)), pyo.Var(within=pyo.NonNegativeReals))
    model.follower.rows.add(y >= x - 1)
    model.follower.cost = pyo.Objective(expr=200_000 * y)
    reply = model.follower.reply = bl.Reply()
    reply.above = pyo.Var(within=pyo.Binary)
    reply.rows = pyo.ConstraintList()
    for row in (y >= x - 1, y <= reply.above, y <= x - reply.above):
        reply.rows.add(row)
    model.loss = pyo.Objective(expr=y - 2 * x)
    return model


def _four_rows(domain: Any) -> Any:
    """The follower takes the least y. The leader would like the greatest."""
    model, x, y = _one_each(pyo.Var(within=domain), pyo.Var(within=domain))
    for row in (-25 * x + 20 * y <= 30, x + 2 * y <= 10, 2 * x - y <= 15, 2 * x + 10 * y >= 15):
        model.follower.rows.add(row)
    model.follower.cost = pyo.Objective(expr=y)
    model.loss = pyo.Objective(expr=-x - 10 * y)
    return model


def _indifferent(domain: Any, coupled: bool) -> Any:
    """Every y from 0 to x is optimal."""
    model, x, y = _one_each(pyo.Var(within=domain, bounds=(0, 3)), pyo.Var(within=domain))
    model.follower.rows.add(y <= x)
    model.follower.cost = pyo.Objective(expr=0 * y)
    if coupled:
        model.limit = pyo.Constraint(expr=y <= 2)
    model.gain = pyo.Objective(expr=x + y, sense=pyo.maximize)
    return model


def _refused_reply(domain: Any) -> Any:
    """The follower's only optimal reply breaks the leader's constraint."""
    model, x, y = _one_each(pyo.Var(within=domain, bounds=(0, 1)), pyo.Var(within=domain))
    model.follower.rows.add(y <= 2 + x)
    model.follower.gain = pyo.Objective(expr=y, sense=pyo.maximize)
    model.limit = pyo.Constraint(expr=y <= 1)
    model.loss = pyo.Objective(expr=x + y)
    return model


def _endless(leader_bound: float | None, follower_sense: Any) -> Any:
    """y = x if the follower minimises, and there is no optimal reply if it maximises."""
    model, x, y = _one_each(pyo.Var(bounds=(0, leader_bound)), pyo.Var())
    model.follower.rows.add(y >= x)
    model.follower.cost = pyo.Objective(expr=y, sense=follower_sense)
    model.loss = pyo.Objective(expr=-y)
    return model


def stock_for_a_quantile() -> Any:
    """0.7 + 0.1 reaches 0.8, though not in floating point: demand 20 is covered, 90 is not."""
    model = pyo.ConcreteModel()
    table = bl.Scenarios({"demand": [10, 20, 90]}, probabilities=[0.7, 0.1, 0.2])
    model.demand = bl.Random(data=table["demand"])
    model.stock = pyo.Var(bounds=(0, 100))
    model.later = bl.Recourse()
    model.later.rush = pyo.Var(bounds=(0, 5))
    model.later.met = pyo.Constraint(expr=model.stock + model.later.rush >= model.demand)
    cost = model.stock + 3 * model.later.rush
    model.cost = bl.Quantile(cost, alpha=0.8, nondecreasing_in=model.demand)
    return model


_REALS, _INTEGERS = pyo.NonNegativeReals, pyo.NonNegativeIntegers

KNOWN = {
    "large multiplier": Known(large_multiplier, -3),
    "continuous follower": Known(lambda: _four_rows(_REALS), -18),
    "integer follower": Known(lambda: _four_rows(_INTEGERS), -22),
    "unbounded": Known(lambda: _endless(None, pyo.minimize), "unbounded"),
    "only the relaxation is unbounded": Known(lambda: _endless(4, pyo.minimize), -4),
    "no optimal reply": Known(lambda: _endless(4, pyo.maximize), "infeasible"),
    "quantile": Known(stock_for_a_quantile, 20),
}
for _name, _domain in (("continuous", _REALS), ("integer", _INTEGERS)):
    KNOWN[f"{_name} reply refused"] = Known(partial(_refused_reply, _domain), "infeasible")
    for _coupled, _best, _worst in ((False, 6, 3), (True, 5, 2)):
        _label = f"{_name} ties{' with coupling' if _coupled else ''}"
        _build = partial(_indifferent, _domain, _coupled)
        KNOWN[f"{_label}, optimistic"] = Known(_build, _best)
        KNOWN[f"{_label}, pessimistic"] = Known(_build, _worst, "pessimistic")


def _program(
    objective: Callable[[Any, Any], Any],
    row: Callable[[Any, Any], Any] = lambda x, y: y == 1,
    x: tuple[float, float] = (-10, 10),
    domain: Any = pyo.Reals,
) -> Any:
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(within=domain, bounds=x), pyo.Var(bounds=(-10, 10))
    model.row = pyo.Constraint(expr=row(model.x, model.y))
    model.loss = pyo.Objective(expr=objective(model.x, model.y))
    return model


NONLINEAR = {
    name: Known(partial(_program, *arguments), answer)
    for name, answer, *arguments in (
        # Of three valleys, the deepest is the farthest from zero.
        ("sine", -(0.99**0.5) + (-2 * math.pi - math.acos(-0.1)) / 10,
         lambda x, y: pyo.sin(x) + x / 10),
        ("cosine", -1, lambda x, y: pyo.cos(x * y), lambda x, y: y == 1, (0, 4)),
        ("odd power of a negative number", -6.75, lambda x, y: x**3 * (x + 4) / 4),
        ("negative divisor", 4, lambda x, y: -x - 4 / x, lambda x, y: y == 1, (-10, -0.1)),
        ("the domain of a root binds", 2, lambda x, y: x + pyo.sqrt(x - 2)),
        ("a pole divides the range", 0.75, lambda x, y: x,
         lambda x, y: pyo.exp(x / (x - 1)) <= math.exp(-3), (-2, 2)),
        ("logarithm in an equation", 1, lambda x, y: x - y, lambda x, y: y == pyo.log(x), (0.1, 9)),
        ("abs inside a function", math.e, lambda x, y: pyo.exp(abs(x - 3) + y)),
        ("whole numbers", -2, lambda x, y: -x, lambda x, y: pyo.exp(x) <= y, (-9, 9), pyo.Integers),
        ("infeasible", "infeasible", lambda x, y: x, lambda x, y: pyo.exp(x) + y**4 <= x),
    )
}  # fmt: skip
"""Single-level programs, for a solver that declares that it takes functions."""
