"""The columns and rows of a model's variables and constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import RangedExpression

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import LARGEST, NONE
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._modelling.components import DualMark, mark_of, number_of
from bilevel_core._modelling.inventory import Inventory
from bilevel_core._modelling.places import Item
from bilevel_core._modelling.polynomials import TermsReader
from bilevel_core._tolerances import FEASIBILITY, ROUND_OFF


@dataclass(frozen=True)
class _BoundAsRow:
    """A variable's bound that holds random data."""

    variable: Any
    lower: Any
    upper: Any


def _sides(constraint: Any) -> tuple[Any, Any, Any]:
    """The lower side, the body and the upper side."""
    if isinstance(constraint, _BoundAsRow):
        return constraint.lower, constraint.variable, constraint.upper
    if not hasattr(constraint, "_expr"):
        return constraint.lower, constraint.body, constraint.upper  # a row of a matrix
    if isinstance(constraint.expr, RangedExpression):
        return tuple(constraint.expr.args)
    return tuple(constraint.to_bounded_expression())


def _number(bound: Any, item: Item, absent: float, reader: TermsReader) -> float | None:
    """A bound's value, or None if it is random or holds variables."""
    if bound is None:
        return absent
    if bound.__class__ in native_numeric_types:
        if np.isnan(bound):
            raise InputError(f"a bound of '{item.name}' is not a number")
        return _or_absent(float(bound), absent)
    if _is_infinite(bound):
        return float(bound())
    terms = reader.read([item], [bound])
    varies = (terms.factor != NONE) | (terms.first != NONE)
    return None if varies.any() else _or_absent(terms.constant[0], absent)


def _is_infinite(bound: Any) -> bool:
    """Any other fault of a bound is the reader's to name."""
    try:
        return not bound.is_potentially_variable() and bound(exception=False) in (-np.inf, np.inf)
    except (ArithmeticError, AttributeError, TypeError, ValueError, RecursionError):
        return False


def _or_absent(bound: float, absent: float) -> float:
    """Solvers and modellers write 1e20 or more for no bound. It must not become a big-M."""
    return absent if (bound if absent > 0 else -bound) >= LARGEST else float(bound)


def columns_of(inventory: Inventory, reader: TermsReader) -> tuple[Columns, list[Item]]:
    """Also the bounds that must be rows."""
    variables, bounds, integer, bound_rows = inventory.variables, [], [], []
    for item in variables:
        name, variable = item.name, item.data
        low, high, step = variable.domain.get_interval()
        if step not in (0, 1) or (step == 1 and (low or 0) % 1):
            raise InputError(f"the domain of '{name}' must be an interval of reals or integers")
        # The public `lower` and `upper` would evaluate a random bound.
        lower = _number(variable._lb, item, -np.inf, reader)
        upper = _number(variable._ub, item, np.inf, reader)
        if lower is None or upper is None:
            sides = variable._lb if lower is None else None, variable._ub if upper is None else None
            bound_rows.append(item._replace(data=_BoundAsRow(variable, *sides)))
        lower = max(bound for bound in (lower, low, -np.inf) if bound is not None)
        upper = min(bound for bound in (upper, high, np.inf) if bound is not None)
        whole = step == 1
        if variable.fixed:
            if variable.value is None:
                raise InputError(f"'{name}' is fixed and has no value")
            value = number_of(f"the value of '{name}'", variable.value)
            _check_fixed(name, value, lower, upper, whole)
            lower, upper, whole = value, value, whole and not value % 1
        bounds.append((lower, upper))
        integer.append(whole)
    names = [item.name for item in variables]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"two variables are both named '{twice}'")
    lowers, uppers = np.array(bounds, dtype=float).reshape(-1, 2).T
    columns = Columns.of(names, lowers, uppers, integer)
    # A shadow price is the follower's to set only through its rows, wherever it is declared.
    is_dual = [isinstance(mark_of(item.data), DualMark) for item in variables]
    placed = _placed(variables, inventory)
    placed["owner"] = np.where(is_dual, NONE, placed["owner"])
    hidden = [
        place.hidden or name.startswith("_") or "._" in name.partition("[")[0]
        for name, _, place in variables
    ]
    return columns.changed(hidden=hidden, **placed), bound_rows


def _check_fixed(name: str, value: float, lower: float, upper: float, whole: bool) -> None:
    """A value that an earlier solve left a little off is let through."""
    meant = float(np.clip(round(value) if whole and np.isfinite(value) else value, lower, upper))
    if (
        lower > upper
        or not abs(value - meant) <= FEASIBILITY + ROUND_OFF * abs(meant)
        or (whole and meant % 1)
    ):
        kind = "a whole number" if whole else "a number"
        raise InputError(
            f"'{name}' is fixed at {value:.12g}, but must be {kind} from {lower:g} to {upper:g}"
        )


def owner_of(item: Item, inventory: Inventory) -> int:
    """While a model is compiled, a Reply is owned by its follower's index plus their number."""
    return item.place.follower + item.place.reply * len(inventory.followers)


def _placed(items: list[Item], inventory: Inventory) -> dict[str, Any]:
    return {
        "owner": [owner_of(item, inventory) for item in items],
        "recourse": [item.place.recourse for item in items],
        "multiplier_bound": [inventory.multiplier_bounds.get(id(i.data), np.inf) for i in items],
    }


def rows_of(constraints: list[Item], inventory: Inventory, reader: TermsReader) -> Rows:
    items, bodies, sides = [], [], []
    for item in constraints:
        low, body, high = _sides(item.data)
        lower = _number(low, item, -np.inf, reader)
        upper = _number(high, item, np.inf, reader)
        if lower is not None and upper is not None:
            parts = [(body, lower, upper)]
        elif low is high:
            parts = [(body - low, 0.0, 0.0)]
        else:
            parts = [] if lower == -np.inf else [(body - low, 0.0, np.inf)]
            parts += [] if upper == np.inf else [(body - high, -np.inf, 0.0)]
        for expression, *side in parts:
            items.append(item)
            bodies.append(expression)
            sides.append(side)
    lowers, uppers = np.array(sides, dtype=float).reshape(-1, 2).T
    rows = Rows.of([item.name for item in items], reader.read(items, bodies), lowers, uppers)
    return rows.changed(
        chance=[item.place.chance for item in items],
        dual=_duals(items, inventory.variables),
        switch=[NONE if i.place.when is None else reader.column(i.place.when) for i in items],
        **_placed(items, inventory),
    )


def priced_by(dual: Item) -> Any:
    """The constraint of a Dual, or None if its rule skipped that index."""
    target = mark_of(dual.data).constraint
    if not target.is_indexed():
        return target
    # Pyomo's own look-up would call the rule again for an index that it skipped.
    return target[index] if (index := dual.data.index()) in target else None


def _duals(constraints: list[Item], variables: list[Item]) -> list[int]:
    rows: dict[int, list[int]] = {}
    for row, item in enumerate(constraints):
        rows.setdefault(id(item.data), []).append(row)
    duals = [NONE] * len(constraints)
    for column, item in enumerate(variables):
        if not isinstance(mark_of(item.data), DualMark):
            continue
        row, *others = rows.get(id(priced_by(item)), [NONE])
        if row == NONE or constraints[row].place.follower == NONE:
            raise InputError(f"the Dual '{item.name}' needs an active constraint of a follower")
        if others or duals[row] != NONE:
            raise InputError(
                f"the Dual '{item.name}' needs a constraint with no other Dual, and with one "
                "side if that side is random or holds variables"
            )
        if constraints[row].place.recourse != item.place.recourse:
            raise InputError(f"the Dual '{item.name}' must be in the same stage as its constraint")
        duals[row] = column
    return duals
