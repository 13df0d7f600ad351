"""What a user adds to a Pyomo model to make it a bilevel or a random problem.

Each function returns an ordinary Pyomo component that carries a mark, so rules, indexing,
cloning and printing all work as they do in Pyomo.
"""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Literal, get_args

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue

from bilevel_core._errors import InputError, unknown_name
from bilevel_core._form.criterion import CriterionName
from bilevel_core._form.problem import Evaluator, Semantics
from bilevel_core._modelling.distributions import kept_intact
from bilevel_core._modelling.follower_block import IndexedFollower, ScalarFollower
from bilevel_core._modelling.measure_objective import MeasureObjective

_MARK = "_bilevel_mark"


@dataclass(frozen=True)
class BlockMark:
    role: Literal["follower", "recourse", "reply", "chance"]
    semantics: Semantics | None = None
    level: Any = 1.0
    joint: bool = True
    variables: Any = None
    convex: bool = False


@dataclass(frozen=True)
class RandomMark:
    data: Any
    bounds: tuple[float | None, float | None]


@dataclass(frozen=True)
class ObjectiveMark:
    criterion: CriterionName
    alpha: Any = None
    nonincreasing_in: Any = None
    nondecreasing_in: Any = None
    evaluator: Evaluator | None = None


@dataclass(frozen=True)
class DualMark:
    constraint: Any


def mark_of(component: Any) -> Any:
    return vars(component.parent_component()).get(_MARK)


def _marked(component: Any, mark: object) -> Any:
    vars(component)[_MARK] = mark
    return component


def number_of(name: str, value: Any) -> float:
    """A number, or what a parameter or an expression of parameters is now."""
    if isinstance(value, NumericValue) and value.is_fixed():
        value = pyo.value(value, exception=False)
    if not isinstance(value, numbers.Real | Decimal):
        raise InputError(f"{name} must be a number, or a Param that has one, not {value}")
    return float(value)


def probability_of(name: str, value: Any) -> float:
    if not 0 < (level := number_of(name, value)) <= 1:
        raise InputError(f"{name} must be in (0, 1], not {level:g}")
    return level


def _level(name: str, value: Any) -> Any:
    """A parameter is read at each solve."""
    later = value is None or isinstance(value, NumericValue | pyo.Param)
    return value if later else probability_of(name, value)


def _measure(expr: Any, sense: Any, mark: ObjectiveMark) -> Any:
    objective = _marked(MeasureObjective(expr=expr, sense=sense), mark)
    if isinstance(expr, NumericValue | numbers.Number):
        # It can then stand in an expression without being added to a model.
        objective.construct()
    return objective


def Follower(
    *index: Any,
    semantics: Semantics | None = None,
    variables: Any = None,
    convex: bool = False,
    **block: Any,
) -> Any:
    """A block whose variables, constraints and objective are a follower's.

    An indexed block is a follower per index. `variables` names further ones, which are declared
    elsewhere: a list, or by index a dict or a rule. `semantics` is the default for a solve.
    `convex` vouches that its objective and its feasible set are, where no rule can show it.
    """
    if "fixed" in block:
        raise InputError(
            "a Follower takes no `fixed`: every variable outside it is the leader's, but for "
            "those that it names in `variables`"
        )
    if semantics is not None and semantics not in get_args(Semantics):
        raise InputError(unknown_name("semantics", semantics, get_args(Semantics)))
    follower = IndexedFollower(*index, **block) if index else ScalarFollower(**block)
    # Neither a slice nor a generator survives a copy of the model.
    named = (
        list(variables) if isinstance(variables, Iterator | IndexedComponent_slice) else variables
    )
    return _marked(follower, BlockMark("follower", semantics, variables=named, convex=convex))


def Reply(**block: Any) -> Any:
    """A block inside a follower that states its optimal reply in closed form.

    The `closed-form` method puts these constraints in the place of the follower's own.
    """
    return _marked(pyo.Block(**block), BlockMark("reply"))


def Recourse(*index: Any, **block: Any) -> Any:
    """A block that is decided, and must hold, once the random data is known."""
    return _marked(pyo.Block(*index, **block), BlockMark("recourse"))


def Chance(*index: Any, level: Any, joint: bool = True, **block: Any) -> Any:
    """A block whose constraints hold with probability `level`: together, or each by itself."""
    mark = BlockMark("chance", level=_level("level", level), joint=joint)
    return _marked(pyo.Block(*index, **block), mark)


def Random(
    *index: Any, data: Any = None, bounds: tuple[float | None, float | None] = (None, None)
) -> Any:
    """A random quantity, used in expressions like a parameter.

    `data` is a number, a frozen scipy distribution or a column of `Scenarios`. With an index
    it may also be a dict of these, a whole `Scenarios` or a `multivariate_normal`. Without
    `data`, a study file gives it. Listed values outside `bounds` are refused, and draws
    outside them are moved onto them.
    """
    return _marked(
        pyo.Param(*index, mutable=True, within=pyo.Reals), RandomMark(kept_intact(data), bounds)
    )


def Dual(constraint: Any, **var: Any) -> Any:
    """A variable that equals a follower's shadow price of a constraint, indexed like it."""
    index = [constraint.index_set()] if constraint.is_indexed() else []
    return _marked(pyo.Var(*index, **var), DualMark(constraint))


def Quantile(
    expr: Any,
    *,
    alpha: Any = None,
    sense: Any = pyo.minimize,
    nonincreasing_in: Any = None,
    nondecreasing_in: Any = None,
    evaluator: Evaluator | None = None,
) -> Any:
    """The best value that `expr` reaches with probability `alpha`.

    Like `Expectation` and `CVaR` it is an objective, or a term of an objective or a constraint.
    `nonincreasing_in` or `nondecreasing_in` declares that the best `expr` of a scenario is
    monotone in one random quantity, whatever the decision. `evaluator(decision, data,
    semantics)` computes that best `expr` for arrays of random data without a solver.
    """
    if nonincreasing_in is not None and nondecreasing_in is not None:
        raise InputError("give nonincreasing_in or nondecreasing_in, not both")
    level = _level("alpha", alpha)
    mark = ObjectiveMark("quantile", level, nonincreasing_in, nondecreasing_in, evaluator)
    return _measure(expr, sense, mark)


def Expectation(expr: Any, *, sense: Any = pyo.minimize, evaluator: Evaluator | None = None) -> Any:
    """The mean of `expr`."""
    return _measure(expr, sense, ObjectiveMark("expectation", evaluator=evaluator))


def CVaR(
    expr: Any,
    *,
    alpha: Any = None,
    sense: Any = pyo.minimize,
    evaluator: Evaluator | None = None,
) -> Any:
    """The mean of the worst 1 - `alpha` share of `expr`: its lowest, if `sense` maximises."""
    return _measure(expr, sense, ObjectiveMark("cvar", _level("alpha", alpha), evaluator=evaluator))
