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

    ```python
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(bounds=(0, 1))
    ```

    Args:
        *index: Pyomo index sets. There is one follower for each index.
        semantics: The model's default, "optimistic" or "pessimistic". A solve's own option wins.
        variables: Further variables of the follower, which are declared outside the block: a list,
            or for an indexed follower a dict by index or a rule `(follower, *index)`.
        convex: Declares that the follower's objective and feasible set are convex, where no rule
            can show it.
        **block: Passed to `pyo.Block`, such as `rule`.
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

    The `closed-form` method puts its constraints and variables in the follower's place. They must
    leave the leader exactly the choices and the objective that the optimal replies do.

    ```python
    m.rival.reply = bl.Reply()
    m.rival.reply.formula = pyo.Constraint(expr=m.rival.y == m.x / 2)
    ```

    Args:
        **block: Passed to `pyo.Block`, such as `rule`.
    """
    return _marked(pyo.Block(**block), BlockMark("reply"))


def Recourse(*index: Any, **block: Any) -> Any:
    """A block that is decided, and must hold, once the random data is known.

    It exists once for each scenario. A `Follower` inside it replies in each.

    ```python
    m.later = bl.Recourse()
    m.later.sold = pyo.Var(bounds=(0, m.demand))
    ```

    Args:
        *index: Pyomo index sets.
        **block: Passed to `pyo.Block`, such as `rule`.
    """
    return _marked(pyo.Block(*index, **block), BlockMark("recourse"))


def Chance(*index: Any, level: Any, joint: bool = True, **block: Any) -> Any:
    """A block whose constraints must hold with a given probability.

    ```python
    m.served = bl.Chance(level=0.95)
    m.served.enough = pyo.Constraint(expr=m.stock >= m.demand)
    ```

    Args:
        *index: Pyomo index sets. Each member is a chance constraint of its own.
        level: The probability, in (0, 1]: a number, or a Param that is read at each solve.
        joint: Whether the constraints must hold together, or else each by itself.
        **block: Passed to `pyo.Block`, such as `rule`.
    """
    mark = BlockMark("chance", level=_level("level", level), joint=joint)
    return _marked(pyo.Block(*index, **block), mark)


def Random(
    *index: Any, data: Any = None, bounds: tuple[float | None, float | None] = (None, None)
) -> Any:
    """A random quantity, used in expressions like a parameter.

    ```python
    m.demand = bl.Random(data=scipy.stats.norm(100, 15), bounds=(0, None))
    m.later.sold = pyo.Var(bounds=(0, m.demand))
    ```

    Args:
        *index: Pyomo index sets.
        data: A number, a frozen scipy distribution or a column of `Scenarios`. With an index it may
            also be a dict of these, a whole `Scenarios` or a `multivariate_normal`. Without it, the
            `[uncertainty]` table of a study gives the data.
        bounds: The least and the greatest value, or None. A table's values outside them are
            refused, and a distribution's draws are moved onto them.
    """
    return _marked(
        pyo.Param(*index, mutable=True, within=pyo.Reals), RandomMark(kept_intact(data), bounds)
    )


def Dual(constraint: Any, **var: Any) -> Any:
    """A variable that equals the shadow price of a follower's constraint.

    That is the rate at which the follower's optimal objective changes with the right-hand side.

    ```python
    m.price = bl.Dual(m.market.balance)
    m.revenue = pyo.Objective(expr=m.price * m.market.sold, sense=pyo.maximize)
    ```

    Args:
        constraint: A follower's constraint. If it is indexed, so is the variable.
        **var: Passed to `pyo.Var`. Its `bounds` constrain the leader.
    """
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
    """The best value that an expression reaches with a given probability.

    For a loss that is min{φ : P(loss ≤ φ) ≥ α}. Like `Expectation` and `CVaR`, it is an objective,
    or a term of an objective or of a constraint.

    ```python
    profit = 5 * m.later.sold - 2 * m.stock
    m.aim = bl.Quantile(profit, alpha=0.9, sense=pyo.maximize)
    ```

    Args:
        expr: The loss or gain of one scenario.
        alpha: The probability, in (0, 1]: a number, or a Param that is read at each solve. None
            leaves it to the option `alpha`.
        sense: `pyo.minimize` if `expr` is a loss, or `pyo.maximize` if it is a gain.
        nonincreasing_in: A `Random` with which a scenario's best `expr` never rises, whatever the
            decision. The `monotone` method then needs only one scenario.
        nondecreasing_in: Likewise, one with which it never falls. Give at most one of the two.
        evaluator: A function `(decision, data, semantics)` that returns each scenario's best `expr`
            without a solver. It gets the decision's values by name, and an array by name for each
            random quantity.
    """
    if nonincreasing_in is not None and nondecreasing_in is not None:
        raise InputError("give nonincreasing_in or nondecreasing_in, not both")
    level = _level("alpha", alpha)
    mark = ObjectiveMark("quantile", level, nonincreasing_in, nondecreasing_in, evaluator)
    return _measure(expr, sense, mark)


def Expectation(expr: Any, *, sense: Any = pyo.minimize, evaluator: Evaluator | None = None) -> Any:
    """The mean of an expression over the scenarios.

    ```python
    cost = m.stock + 3 * m.later.short
    m.aim = bl.Expectation(cost)
    ```

    Args:
        expr: The loss or gain of one scenario.
        sense: `pyo.minimize` if `expr` is a loss, or `pyo.maximize` if it is a gain.
        evaluator: As for `Quantile`.
    """
    return _measure(expr, sense, ObjectiveMark("expectation", evaluator=evaluator))


def CVaR(
    expr: Any,
    *,
    alpha: Any = None,
    sense: Any = pyo.minimize,
    evaluator: Evaluator | None = None,
) -> Any:
    """The conditional value at risk: the mean of an expression's worst 1 − α share.

    ```python
    m.aim = pyo.Objective(expr=bl.Expectation(cost) + bl.CVaR(cost, alpha=0.9))
    m.limit = pyo.Constraint(expr=bl.CVaR(m.later.short, alpha=0.9) <= 10)
    ```

    Args:
        expr: The loss or gain of one scenario.
        alpha: The level α, in (0, 1]: a number, or a Param that is read at each solve. None leaves
            it to the option `alpha`.
        sense: `pyo.minimize` if high values are the worst, or `pyo.maximize` if low ones are.
        evaluator: As for `Quantile`.
    """
    return _measure(expr, sense, ObjectiveMark("cvar", _level("alpha", alpha), evaluator=evaluator))
