"""Walking a Pyomo model to find each component and the level and stage that it stands in."""

from dataclasses import dataclass, field, replace
from typing import Any

import pyomo.environ as pyo
from pyomo import dae, gdp, network

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE
from bilevel_core._form.criterion import ChanceConstraint
from bilevel_core._modelling.components import (
    BlockMark,
    RandomMark,
    mark_of,
    number_of,
    probability_of,
)
from bilevel_core._modelling.ownership import hand_over
from bilevel_core._modelling.places import Item, Place

_PASSIVE = (
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.BuildAction, pyo.BuildCheck),
    *(dae.ContinuousSet, network.Port),
)
_READ = (pyo.Block, gdp.Disjunct, pyo.Var, pyo.Constraint, pyo.Objective)
_MULTIPLIER_SUFFIX = "multiplier_bound"


@dataclass
class Inventory:
    variables: list[Item] = field(default_factory=list)
    constraints: list[Item] = field(default_factory=list)
    objectives: list[Item] = field(default_factory=list)
    followers: list[Item] = field(default_factory=list)
    randoms: list[Item] = field(default_factory=list)
    suffixes: list[Item] = field(default_factory=list)
    disjuncts: list[Item] = field(default_factory=list)
    others: list[Item] = field(default_factory=list)
    """What must be rewritten, or else refused."""
    borrowed: list[Item] = field(default_factory=list)
    """References, inside a follower, to variables that are declared elsewhere."""
    booleans: dict[int, list[Any]] = field(default_factory=dict)
    """By the id of the binary that stands for them."""
    copies: list[Any] = field(default_factory=list)
    """The blocks of what was rewritten, which their parts hold only weakly."""
    replying: set[int] = field(default_factory=set)
    chances: list[ChanceConstraint] = field(default_factory=list)
    multiplier_bounds: dict[int, float] = field(default_factory=dict)
    """By the id of a constraint or variable."""
    _seen: set[int] = field(default_factory=set)
    _references: list[tuple[type, Item]] = field(default_factory=list)

    def walk(self, block: Any, prefix: str, place: Place) -> None:
        for component in block.component_objects(active=True, descend_into=False):
            name, kind = prefix + component.local_name, component.ctype
            if kind is pyo.Param:
                if isinstance(mark_of(component), RandomMark):
                    self.randoms.append(Item(name, component, place))
            elif kind is pyo.Suffix:
                self.suffixes.append(Item(name, component, place))
                if component.local_name == _MULTIPLIER_SUFFIX:
                    self._add_multiplier_bounds(component)
            elif not hasattr(component, "items"):
                self.others += [Item(name, component, place)] * (kind not in _PASSIVE)
            elif kind not in _PASSIVE:
                for key, data in component.items():
                    item = Item(member_name(name, key), data, place)
                    if component.is_reference():
                        self._references.append((kind, item))
                    else:
                        self._add(kind, item)

    def follow_references(self) -> None:
        """A component belongs where it was declared, unless that is outside the model."""
        while self._references:
            references, self._references = self._references, []
            for kind, item in references:
                if kind is pyo.Var and item.place.follower != NONE and id(item.data) in self._seen:
                    self.borrowed.append(item)
                self._add(kind, item)

    def add_rewritten(self, block: Any, name: str, place: Place) -> None:
        """Adds a block outside the model, which stands for the component of this name and place."""
        self.copies.append(block)
        self.walk(block, f"{name}.", replace(place, rewritten=place.rewritten or name, hidden=True))

    def _add(self, kind: type, item: Item) -> None:
        if id(item.data) in self._seen or (kind is not pyo.Var and not item.data.active):
            return
        self._seen.add(id(item.data))
        place = item.place
        if kind not in _READ:
            self.others.append(item)
        elif kind is pyo.Block:
            self.walk(item.data, f"{item.name}.", self._inside(item))
        elif kind is gdp.Disjunct:
            self.disjuncts.append(item)
            binary = item.data.binary_indicator_var
            hidden = replace(place, hidden=True)
            self._add(pyo.Var, Item(f"{item.name}.{binary.local_name}", binary, hidden))
            self._seen.add(id(item.data.indicator_var))
            self.walk(item.data, f"{item.name}.", replace(place, when=binary))
        elif kind is pyo.Var:
            self.variables.append(item)
        elif kind is pyo.Objective:
            if place.when is not None:
                raise InputError(f"the objective '{item.name}' cannot stand inside a Disjunct")
            self.objectives.append(item)
        else:
            name = place.rewritten if place.hidden and place.rewritten else item.name
            if place.level_of_each is not None:
                place = replace(place, chance=self._new_chance(name, place.level_of_each))
            self.constraints.append(Item(name, item.data, place))

    def _inside(self, block: Item) -> Place:
        mark, place = mark_of(block.data), block.place
        if isinstance(block.data.parent_component(), pyo.Piecewise):
            # The other forms' variables have always been part of a decision.
            weighted = block.data.component("SOS2_y") is not None
            return replace(place, rewritten=block.name, hidden=weighted)
        if not isinstance(mark, BlockMark):
            return place
        if mark.role == "reply":
            if place.follower == NONE:
                raise InputError(f"the Reply '{block.name}' must stand inside a Follower")
            self.replying.add(place.follower)
            return replace(place, reply=True)
        if place.follower != NONE or place.in_chance:
            outer = "a Follower" if place.follower != NONE else "a Chance block"
            raise InputError(f"the {mark.role} block '{block.name}' cannot stand inside {outer}")
        if mark.role == "recourse":
            return replace(place, recourse=True)
        if mark.role == "follower":
            if place.when is not None:
                raise InputError(f"the follower '{block.name}' cannot stand inside a Disjunct")
            self.followers.append(block)
            return replace(place, follower=len(self.followers) - 1)
        level, key = mark.level, block.data.index()
        if isinstance(level, pyo.Param) and level.is_indexed() and key in level:
            level = level[key]
        level = probability_of(f"the level of '{block.name}'", level)
        if mark.joint:
            return replace(place, chance=self._new_chance(block.name, level))
        return replace(place, level_of_each=level)

    def _new_chance(self, name: str, level: float) -> int:
        self.chances.append(ChanceConstraint(name, level))
        return len(self.chances) - 1

    def _add_multiplier_bounds(self, suffix: Any) -> None:
        for component, value in suffix.items():
            bound = number_of(f"the multiplier bound of '{component.name}'", value)
            if not bound >= 0:
                raise InputError(
                    f"the multiplier bound of '{component.name}' is {bound:g}; it bounds an "
                    "absolute value, so it cannot be negative"
                )
            for data in component.values() if component.is_indexed() else [component]:
                self.multiplier_bounds[id(data)] = bound


def member_name(name: str, key: Any) -> str:
    """Like Pyomo's name, but with the user's text unquoted."""
    if key is None:
        return name
    return f"{name}[{','.join(map(str, key)) if isinstance(key, tuple) else key}]"


def take_inventory(model: Any) -> Inventory:
    if not isinstance(model, pyo.Block) or not model.is_constructed():
        raise InputError(f"expected a constructed Pyomo model, not {type(model).__name__}")
    inventory = Inventory()
    inventory.walk(model, "", Place())
    inventory.follow_references()
    hand_over(inventory.followers, inventory.variables, inventory.others)
    return inventory
