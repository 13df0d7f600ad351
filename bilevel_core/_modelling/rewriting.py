"""Rewriting logic, special ordered sets and complementarity as Disjuncts and rows.

Each is copied to a block of its own outside the model, which is left as it was. Pyomo's
transformations do the work where they keep it in that block, and so with its owner. Its big-M and
hull transformations are not used: they would need a value for the random data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo import gdp, mpec
from pyomo.common.errors import MouseTrap
from pyomo.core.expr import InequalityExpression, RangedExpression
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from bilevel_core._errors import InputError
from bilevel_core._modelling.inventory import Inventory
from bilevel_core._modelling.places import Item

_MOUSE = "Sorry, mouse, no cookies here!"
_ADVICE = {
    "SubModel": "declare it as a bilevel_core.Follower",
    "DerivativeVar": "discretise the model first",
    "Arc": "apply Pyomo's network.expand_arcs first",
}


def rewrite(inventory: Inventory) -> None:
    """Replaces the inventory's `others` by variables and constraints."""
    for item in inventory.disjuncts + inventory.others:
        _check(item)
    twins = {
        id(item.data): _twin(item, inventory)
        for item in inventory.others
        if item.data.ctype is pyo.BooleanVar
    }
    # What a rewriting adds is rewritten in its turn.
    while inventory.others:
        items, inventory.others = inventory.others, []
        for item in (item for item in items if item.data.ctype is not pyo.BooleanVar):
            block = pyo.ConcreteModel()
            try:
                _REWRITES[item.data.ctype](item.data, block, twins)
            except (MouseTrap, KeyError, RuntimeError, ValueError) as error:
                cause = " ".join(str(error).replace(_MOUSE, "").split()).partition(" This is")[0]
                raise InputError(f"'{item.name}' cannot be made linear: {cause}") from None
            inventory.add_rewritten(block, item.name, item.place)
    for name, disjunct, place in inventory.disjuncts:
        if place.when is not None:
            block = pyo.ConcreteModel()
            block.nested = pyo.Constraint(expr=disjunct.binary_indicator_var <= place.when)
            inventory.add_rewritten(block, name, replace(place, when=None))


def _check(item: Item) -> None:
    kind = item.data.ctype
    if kind not in (*_REWRITES, gdp.Disjunct, pyo.BooleanVar):
        advice = _ADVICE.get(kind.__name__, "write it with variables and constraints")
        raise InputError(f"'{item.name}' is a {kind.__name__}, which is not supported; {advice}")
    if item.place.in_chance and kind is not pyo.BooleanVar:
        raise InputError(
            f"the {kind.__name__} '{item.name}' cannot stand in a Chance block, where its choice "
            "would be made before the draw; put it in a Recourse block, and a constraint on its "
            "outcome in the Chance block"
        )


def _twin(item: Item, inventory: Inventory) -> Any:
    """A Boolean with a binary, which has the name and the place of the user's Boolean."""
    boolean, block = item.data, pyo.ConcreteModel()
    if (binary := boolean.get_associated_binary()) is None:
        binary = block.binary = pyo.Var(within=pyo.Binary)
        inventory.variables.append(item._replace(data=binary))
    if boolean.fixed:
        if boolean.value is None:
            raise InputError(f"'{item.name}' is fixed and has no value")
        if binary.parent_block() is block:
            binary.fix(int(boolean.value))
        else:
            block.held = pyo.Constraint(expr=binary == int(boolean.value))
            inventory.constraints.append(
                Item(item.name, block.held, replace(item.place, when=None))
            )
    block.twin = pyo.BooleanVar()
    block.twin.associate_binary_var(binary)
    inventory.booleans.setdefault(id(binary), []).append(boolean)
    inventory.copies.append(block)
    return block.twin


def _logical(constraint: Any, block: Any, twins: dict[int, Any]) -> None:
    statement = replace_expressions(constraint.expr, twins)
    for variable in identify_variables(statement):
        if variable.ctype is pyo.BooleanVar and variable.get_associated_binary() is None:
            raise ValueError(f"'{variable.name}' is in no active block of the model")
    block.statement = pyo.LogicalConstraint(expr=statement)
    pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(block)


def _disjunction(disjunction: Any, block: Any, _: object) -> None:
    if not disjunction.disjuncts:
        raise ValueError("it has no Disjunct")
    chosen = sum(one.binary_indicator_var for one in disjunction.disjuncts)
    block.row = pyo.Constraint(expr=chosen == 1 if disjunction.xor else chosen >= 1)


def _ordered_set(constraint: Any, block: Any, _: object) -> None:
    """Of the members in the order of their weights, only one run of `level` may be nonzero."""
    members = [pair[0] for pair in sorted(constraint.get_items(), key=lambda pair: pair[1])]
    level, count = constraint.level, len(members)
    if count <= level:
        return
    block.zero, block.rows = gdp.Disjunct(range(count)), pyo.ConstraintList()
    zeros = [one.binary_indicator_var for one in block.zero.values()]
    for member, zero in zip(members, block.zero.values(), strict=True):
        zero.row = pyo.Constraint(expr=member == 0)
    if level == 1:
        block.rows.add(sum(zeros) == count - 1)
        return
    block.run = pyo.Var(range(count - level + 1), within=pyo.Binary)
    runs = list(block.run.values())
    block.rows.add(sum(runs) == 1)
    for place, zero in enumerate(zeros):
        block.rows.add(zero + sum(runs[max(0, place - level + 1) : place + 1]) == 1)


def _complementarity(condition: Any, block: Any, _: object) -> None:
    """Its inequalities hold in every Disjunct, and stated outside them they give bounds."""
    if (sides := getattr(condition, "_args", None)) is None:
        raise ValueError("it has no condition")
    block.always = pyo.ConstraintList()
    for side in sides:
        if isinstance(side, InequalityExpression | RangedExpression):
            block.always.add(side)
    block.condition = mpec.Complementarity(expr=mpec.complements(*sides))
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(block)


_REWRITES: dict[type, Callable[[Any, Any, dict[int, Any]], None]] = {
    pyo.LogicalConstraint: _logical,
    gdp.Disjunction: _disjunction,
    pyo.SOSConstraint: _ordered_set,
    mpec.Complementarity: _complementarity,
}
