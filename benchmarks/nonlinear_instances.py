"""Nonlinear problems as records: their Pyomo models, and five families with known optima."""

import ast
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

import bilevel_core as bl

Record = dict[str, Any]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.LtE: operator.le,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}
_FUNCTIONS = {"abs": abs} | {
    name: getattr(pyo, name) for name in ("exp", "log", "log10", "sqrt", "sin", "cos")
}
_KINDS = {"continuous": pyo.Reals, "integer": pyo.Integers, "binary": pyo.Binary}


def _formula(text: str, variables: dict[str, Any]) -> Any:
    """A file is data, so its formulas are not run as Python."""

    def read(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return number
            case ast.Name(name) if name in variables:
                return variables[name]
            case ast.UnaryOp(sign, inner) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](read(inner))
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if (
                type(sign) in _OPERATORS
            ):
                return _OPERATORS[type(sign)](read(left), read(right))
            case ast.Call(ast.Name(name), [inner], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](read(inner))
        raise ValueError(f"cannot read '{ast.unparse(node)}' in '{text}'")

    return read(ast.parse(text.strip(), mode="eval").body)


def as_pyomo(record: Record, relaxed: bool = False) -> Any:
    """If `relaxed`, the leader makes the follower's choices too."""
    model = pyo.ConcreteModel()
    lower = model.lower = pyo.Block() if relaxed else bl.Follower()
    priced = {} if relaxed else record.get("duals", {})
    variables: dict[str, Any] = {}
    for block, declared in ((model, record["leader_vars"]), (lower, record["follower_vars"])):
        block.v = pyo.Var([name for name in declared if name not in priced])
        for name, variable in block.v.items():
            variable.bounds, variable.domain = tuple(declared[name][:2]), _KINDS[declared[name][2]]
            variables[name] = variable

    def constraints(texts: list[str]) -> Any:
        return pyo.Constraint(range(len(texts)), rule=lambda _, k: _formula(texts[k], variables))

    lower.rows = constraints(record["follower_constraints"])
    if not relaxed:
        lower.cost = pyo.Objective(expr=_formula(record["follower_objective"], variables))
    for name, row in priced.items():
        variables[name] = bl.Dual(lower.rows[row], bounds=tuple(record["leader_vars"][name][:2]))
        model.add_component(f"dual_{name}", variables[name])
    model.rows = constraints(record["leader_constraints"])
    model.loss = pyo.Objective(expr=_formula(record["leader_objective"], variables))
    return model


def _vector(letter: str, size: int, low: float, high: float, kind: str = "continuous") -> Record:
    return {f"{letter}{i}": [low, high, kind] for i in range(size)}


def _total(term: str, *data: Iterable[Any]) -> str:
    """The sum over i of the term, with the i-th entry of each of the data put in."""
    return " + ".join(term.format(*row, i=i) for i, row in enumerate(zip(*data, strict=True)))


def _record(
    leader: Record, loss: str, follower: Record, cost: str, rows: list[str], best: float
) -> Record:
    return {
        "leader_vars": leader,
        "leader_objective": loss,
        "leader_constraints": [],
        "follower_vars": follower,
        "follower_objective": cost,
        "follower_constraints": rows,
        "best_known_objective": float(best),
    }


def capacity(size: int, random: np.random.Generator) -> Record:
    """The follower fills a capacity that costs exp(...) with its best items, one after another."""
    gain, rate = random.uniform(1, 9, size).round(2), 3 / size
    whole = np.arange(size)
    x = np.clip(np.log(gain / 3) / rate, whole, whole + 1)
    losses = size * np.exp(rate * x) - (np.cumsum(gain) - gain) - gain * (x - whole)
    return _record(
        _vector("x", 1, 0, size),
        f"{size}*exp({rate}*x0) - ({_total('{}*y{i}', gain)})",
        _vector("y", size, 0, 1),
        _total("{}*y{i}", whole - size),
        [f"{_total('y{i}', whole)} <= x0"],
        losses.min(),
    )


def cone(size: int, random: np.random.Generator) -> Record:
    """The follower goes as far in its own direction as the leader's radius allows."""
    own, gain = random.uniform(0.1, 1, (2, size)).round(2)
    along = gain @ own / np.linalg.norm(own)
    return _record(
        _vector("x", 1, 0.5, size + 2),
        f"(x0 - 1)**2 - ({_total('{}*y{i}', gain)})",
        _vector("y", size, -size - 3, size + 3),
        _total("{}*y{i}", -own),
        [f"{_total('y{i}**2', own)} <= x0**2"],
        -along - along**2 / 4,
    )


def log_utility(size: int, random: np.random.Generator) -> Record:
    """The buyer spends its taste on each good, whatever the price, which costs the seller too."""
    taste, cost = random.integers(5, 15, size), random.uniform(1, 2, size).round(2)
    return _record(
        _vector("p", size, 1, 10),
        _total("p{i} - (p{i} - {})*y{i}", cost),
        _vector("y", size, 0.1, 20),
        _total("{}*log(y{i})", -taste),
        [f"{_total('p{i}*y{i}', cost)} <= {taste.sum()}"],
        (2 * np.sqrt(taste * cost) - taste).sum(),
    )


def fixed_charge(size: int, random: np.random.Generator) -> Record:
    """The buyer may move half of its goods from a rival, each for a charge, and gains nothing."""
    need, rival, charge = (random.integers(*ends, size) for ends in ((2, 9), (5, 10), (1, 6)))
    profits = np.sort(need * (rival - 1) - charge)
    return _record(
        _vector("p", size, 0, 10),
        _total("(1 - p{i})*q{i}", need),
        _vector("q", size, 0, 10) | _vector("z", size, 0, 1, "binary"),
        _total("(p{i} - {})*q{i} + {}*z{i}", rival, charge),
        [f"q{i} <= {most}*z{i}" for i, most in enumerate(need)]
        + [f"{_total('z{i}', need)} <= {size // 2}"],
        -profits[size - size // 2 :].sum(),
    )


def double_well(size: int, random: np.random.Generator) -> Record:
    """The leader would like a reply between the wells at -1 and 1, and best leaves them level."""
    aim = random.uniform(-0.7, 0.7, size).round(2)
    return _record(
        _vector("x", size, -1, 1),
        _total("x{i}**2 + (y{i} - {})**2", aim),
        _vector("y", size, -2, 2),
        _total("y{i}**4/4 - y{i}**2/2 - x{i}*y{i}", aim),
        [],
        math.fsum((1 - np.abs(aim)) ** 2),
    )


FAMILIES = (capacity, cone, log_utility, fixed_charge, double_well)
