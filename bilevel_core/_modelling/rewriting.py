"""Rewriting logic, special ordered sets and complementarity as Disjuncts, on a copy of the model.

Pyomo's transformations do the work where they keep each part in its block, and so with its owner.
Its big-M and hull transformations do not: they would also need a value for the random data.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo import gdp, mpec, network
from pyomo.common.errors import MouseTrap
from pyomo.core.expr import InequalityExpression, RangedExpression

from bilevel_core._errors import InputError
from bilevel_core._modelling.components import RewrittenMark, marked
from bilevel_core._modelling.inventory import Inventory, Item, take_inventory

_ADVICE = {
    "SubModel": "declare it as a bilevel_core.Follower",
    "DerivativeVar": "discretise the model first",
}


@dataclass(frozen=True, eq=False)
class Rewritten:
    """`originals` gives, by the id of a part of the copy, the user's own that it stands for."""

    inventory: Inventory
    originals: dict[int, list[Any]] | None = None
    copy: Any = None
    """Its parts hold it only weakly."""

    def own(self, part: Any) -> list[Any]:
        """A binary may stand for a Boolean too, and one that was added stands for nothing."""
        return [part] if self.originals is None else self.originals.get(id(part), [])


def rewritten(model: Any, inventory: Inventory) -> Rewritten:
    """The inventory of a model that has only blocks, Disjuncts, variables and constraints."""
    if not (inventory.others or inventory.disjuncts):
        return Rewritten(inventory)
    for item in inventory.disjuncts + inventory.others:
        _check(item)
    memo: dict[Any, Any] = {}
    copy = _Copy(model.clone(memo))

    def twin(item: Item) -> Any:
        return memo.get(id(item.data), item.data)

    booleans = [item for item in inventory.others if item.data.ctype is pyo.BooleanVar]
    copy.give_binaries([twin(item) for item in booleans])
    for item in inventory.others:
        if (rewrite := _REWRITES[item.data.ctype]) is not None:
            try:
                rewrite(copy, item.name, twin(item))
            except (MouseTrap, ValueError, KeyError) as error:
                raise InputError(f"'{item.name}' cannot be made linear: {error}") from None
    copy.finish({item.data.ctype for item in inventory.others})
    read = inventory.variables + inventory.constraints + inventory.suffixes
    originals = {id(twin(item)): [item.data] for item in read}
    for item in booleans:
        originals.setdefault(id(twin(item).get_associated_binary()), []).append(item.data)
    linear = take_inventory(copy.model)
    for item in linear.others:
        if item.data.ctype is not pyo.BooleanVar:
            raise InputError(f"'{item.name}' cannot be made linear")
    return Rewritten(linear, originals, copy.model)


def _check(item: Item) -> None:
    kind = item.data.ctype
    if kind not in _REWRITES and kind is not gdp.Disjunct:
        advice = _ADVICE.get(kind.__name__, "write it with variables and constraints")
        raise InputError(f"'{item.name}' is a {kind.__name__}, which is not supported; {advice}")
    if item.place.in_chance and kind is not pyo.BooleanVar:
        raise InputError(
            f"the {kind.__name__} '{item.name}' cannot stand in a Chance block, where its choice "
            "would be made before the draw; put it in a Recourse block, and a constraint on its "
            "outcome in the Chance block"
        )


class _Copy:
    def __init__(self, model: Any) -> None:
        self.model, self._serial = model, itertools.count()

    def give_binaries(self, booleans: list[Any]) -> None:
        """In the Boolean's own block and under its name. Pyomo's would stand where it is used."""
        bare = [boolean for boolean in booleans if boolean.get_associated_binary() is None]
        for _, members in itertools.groupby(bare, key=lambda one: id(one.parent_component())):
            by_key = {member.index(): member for member in members}
            component = next(iter(by_key.values())).parent_component()
            block, name = component.parent_block(), component.local_name
            binaries = pyo.Var(*[list(by_key)] * component.is_indexed(), within=pyo.Binary)
            block.del_component(component)
            block.add_component(name, binaries)
            # Its members hold it only weakly.
            vars(binaries)["_booleans"] = component
            for key, member in by_key.items():
                member.associate_binary_var(binaries[key])
        for boolean in booleans:
            if boolean.fixed and boolean.value is not None:
                boolean.get_associated_binary().fix(int(boolean.value))

    def logical(self, name: str, constraint: Any) -> None:
        block = self._in_place_of(constraint, name)
        block.statement = pyo.LogicalConstraint(expr=constraint.expr)
        pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(block)

    def ordered_set(self, name: str, constraint: Any) -> None:
        """Of the members in the order of their weights, only one run of `level` may be nonzero."""
        members = [pair[0] for pair in sorted(constraint.get_items(), key=lambda pair: pair[1])]
        block, level, count = self._in_place_of(constraint, name), constraint.level, len(members)
        if count <= level:
            return
        block.zero = gdp.Disjunct(range(count))
        block.rows = pyo.ConstraintList()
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

    def complementarity(self, name: str, condition: Any) -> None:
        """Its inequalities hold in every Disjunct, and stated outside them they give bounds."""
        marked(condition.parent_component(), RewrittenMark())
        sides = getattr(condition, "_args", None)
        if sides is None:
            raise ValueError("it has no condition")
        condition.always = pyo.ConstraintList()
        for side in sides:
            if isinstance(side, InequalityExpression | RangedExpression):
                condition.always.add(side)

    def finish(self, kinds: set[type]) -> None:
        for kind, transformation in (
            (mpec.Complementarity, "mpec.simple_disjunction"),
            (network.Arc, "network.expand_arcs"),
        ):
            try:
                if kind in kinds:
                    pyo.TransformationFactory(transformation).apply_to(self.model)
            except (RuntimeError, ValueError, IndexError) as error:
                raise InputError(f"a {kind.__name__} cannot be made linear: {error}") from None
        inventory = take_inventory(self.model)
        for name, disjunction, _ in inventory.others:
            if disjunction.ctype is gdp.Disjunction:
                chosen = sum(one.binary_indicator_var for one in disjunction.disjuncts)
                block = self._in_place_of(disjunction, name)
                block.row = pyo.Constraint(expr=chosen == 1 if disjunction.xor else chosen >= 1)
        for name, disjunct, place in inventory.disjuncts:
            if place.when is not None:
                # Beside the outer Disjunct, since it must hold when that is not chosen.
                block = self._beside(place.when.parent_block(), name)
                block.row = pyo.Constraint(expr=disjunct.binary_indicator_var <= place.when)

    def _in_place_of(self, component: Any, name: str) -> Any:
        component.deactivate()
        return self._beside(component, name)

    def _beside(self, component: Any, name: str) -> Any:
        block = marked(pyo.Block(), RewrittenMark(name))
        component.parent_block().add_component(f"_rewritten_{next(self._serial)}", block)
        return block


_REWRITES: dict[type, Callable[[_Copy, str, Any], None] | None] = {
    pyo.LogicalConstraint: _Copy.logical,
    pyo.SOSConstraint: _Copy.ordered_set,
    mpec.Complementarity: _Copy.complementarity,
    **dict.fromkeys((pyo.BooleanVar, gdp.Disjunction, network.Arc)),
}
