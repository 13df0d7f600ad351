"""Telling whether a model has been edited since its author declared shortcuts for it."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables

from bilevel_core._modelling.components import mark_of
from bilevel_core._modelling.inventory import Inventory, take_inventory
from bilevel_core._modelling.places import Place

_SEAL = "_bilevel_seal"


@dataclass
class _Seal:
    """Each part with its state. A clone of the model copies both alike, so its seal fits it."""

    parts: list[tuple[str, Any, tuple[Any, ...]]]


def seal(model: Any) -> Any:
    """Declares that a model's evaluator, replies and monotonicity describe it as it stands.

    They are dropped if the model is edited afterwards, other than by restricting the first stage. A
    function that builds a model for others ends with `return bl.seal(m)`.

    Args:
        model: A Pyomo model.

    Returns:
        The same model.
    """
    vars(model)[_SEAL] = _Seal(_parts(model, take_inventory(model)))
    return model


def first_edit(model: Any, inventory: Inventory) -> str | None:
    """The name of a part of a sealed model that is new, gone or changed."""
    if (sealed := vars(model).get(_SEAL)) is None:
        # Inside another model, its names and its objective are no longer its own.
        inner = (block for block in model.block_data_objects() if _SEAL in vars(block))
        return next((block.name for block in inner), None)
    before = {id(data): (name, state) for name, data, state in sealed.parts}
    first_stage = {id(item.data) for item in inventory.variables if item.place == Place()}
    first_stage -= {id(item.data) for item in inventory.variables if mark_of(item.data)}
    own_rows = {id(item.data) for item in inventory.constraints if item.place == Place()}
    for name, data, state in _parts(model, inventory):
        if id(data) not in before:
            if data.ctype in (pyo.Param, pyo.Expression) and not mark_of(data):
                continue
            if id(data) in own_rows and _only_restricts(data.expr, first_stage):
                continue
            return name
        old = before.pop(id(data))[1]
        if not (_same(old, state) or (id(data) in first_stage and _narrowed(old, state))):
            return name
    return next((name for name, _ in before.values()), None)


def _only_restricts(relation: Any, first_stage: set[int]) -> bool:
    """An abs or a function would add columns, which the model's own second stage does not know."""
    held = all(id(variable) in first_stage for variable in identify_variables(relation))
    return held and all(pyo.polynomial_degree(side) in (0, 1, 2) for side in relation.args)


def _parts(model: Any, inventory: Inventory) -> list[tuple[str, Any, tuple[Any, ...]]]:
    parts: list[tuple[str, Any, tuple[Any, ...]]] = []
    for name, data, _ in inventory.variables:
        held = data.value if data.fixed else None
        parts.append((name, data, (data._lb, data._ub, held, *data.domain.get_interval())))
    parts += [(name, data, (data.expr,)) for name, data, _ in inventory.constraints]
    parts += [(name, data, (data.expr, int(data.sense))) for name, data, _ in inventory.objectives]
    parts += [(name, data, ()) for name, data, _ in inventory.randoms + inventory.followers]
    parts += [(name, data, (getattr(data, "expr", None),)) for name, data, _ in inventory.others]
    for component in model.component_objects((pyo.Expression, pyo.Param)):
        if component.ctype is pyo.Expression:
            parts += [(component.name, data, (data.expr,)) for data in component.values()]
        elif component.mutable and not mark_of(component):
            parts.append(
                (
                    component.name,
                    component,
                    tuple(pyo.value(data, exception=False) for data in component.values()),
                )
            )
    return parts


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, int | float)


def _same(old: tuple[Any, ...], new: tuple[Any, ...]) -> bool:
    pairs = zip(old, new, strict=False)
    return len(old) == len(new) and all(
        a is b or (_is_plain(a) and _is_plain(b) and a == b) for a, b in pairs
    )


def _narrowed(old: tuple[Any, ...], new: tuple[Any, ...]) -> bool:
    """Of a variable's lower and upper bounds, its fixed value and its domain."""
    if not all(map(_is_plain, old + new)) or old[3:] != new[3:] or old[2] is not None:
        return False
    raised = old[0] is None or (new[0] is not None and new[0] >= old[0])
    return raised and (old[1] is None or (new[1] is not None and new[1] <= old[1]))
