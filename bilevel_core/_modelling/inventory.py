"""Walking a Pyomo model to find each component and the level and stage that it stands in."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo import dae, gdp, network
from pyomo.core.base.component import ComponentBase

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE
from bilevel_core._form.criterion import ChanceConstraint
from bilevel_core._modelling.components import (
    BlockMark,
    RandomMark,
    RewrittenMark,
    mark_of,
    number_of,
    probability_of,
)

_PASSIVE = (
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, pyo.BuildAction, pyo.BuildCheck),
    *(dae.ContinuousSet, network.Port),
)
_READ = (pyo.Block, gdp.Disjunct, pyo.Var, pyo.Constraint, pyo.Objective)
_MULTIPLIER_SUFFIX = "multiplier_bound"


@dataclass(frozen=True)
class Place:
    follower: int = NONE
    recourse: bool = False
    reply: bool = False
    chance: int = NONE
    level_of_each: float | None = None
    """Set inside a Chance block whose constraints count one by one."""
    when: Any = field(default=None, compare=False)
    """Inside a Disjunct, its binary."""
    rewritten: str | None = None
    """The name of the component that this is a part of the linear form of."""
    hidden: bool = False

    @property
    def in_chance(self) -> bool:
        return self.chance != NONE or self.level_of_each is not None


class Item(NamedTuple):
    name: str
    data: Any
    place: Place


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

    def hand_over_variables(self) -> None:
        """A variable that a follower names is as if it were declared there."""
        position = {id(item.data): index for index, item in enumerate(self.variables)}
        for index, follower in enumerate(self.followers):
            for named in _named_by(follower):
                logical = named.ctype is pyo.BooleanVar
                if (variable := named.get_associated_binary() if logical else named) is None:
                    continue  # it gets one when the model is rewritten
                if id(variable) not in position:
                    raise InputError(
                        f"the follower '{follower.name}' names '{variable.name}', which is no "
                        "variable in an active block of the model"
                    )
                item = self.variables[position[id(variable)]]
                self._check_free(item, index)
                place = replace(item.place, follower=index, recourse=follower.place.recourse)
                self.variables[position[id(variable)]] = item._replace(place=place)

    def _check_free(self, variable: Item, index: int) -> None:
        follower, owner = self.followers[index], variable.place.follower
        start = f"the follower '{follower.name}' names '{variable.name}', which"
        if owner not in (NONE, index):
            raise InputError(
                f"{start} belongs to '{self.followers[owner].name}'; each variable has one owner, "
                "so indexed followers need `variables` as a dict or a rule"
            )
        if variable.place.recourse and not follower.place.recourse:
            raise InputError(f"{start} is decided later, in a Recourse block")

    def _add(self, kind: type, item: Item) -> None:
        if id(item.data) in self._seen or (kind is not pyo.Var and not item.data.active):
            return
        self._seen.add(id(item.data))
        place = item.place
        if kind not in _READ:
            self.others.append(item)
        elif kind is pyo.Block:
            inside = self._inside(item)
            named = inside.rewritten if inside.rewritten != place.rewritten else item.name
            self.walk(item.data, f"{named}.", inside)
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
        if isinstance(mark, RewrittenMark):
            return replace(place, rewritten=place.rewritten or mark.name or block.name, hidden=True)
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


def _named_by(follower: Item) -> Iterator[Any]:
    named, key = mark_of(follower.data).variables, follower.data.index()
    if isinstance(named, dict):
        named = named.get(key)
    elif callable(named) and not isinstance(named, ComponentBase) and not np.iterable(named):
        named = named(
            follower.data, *(key if isinstance(key, tuple) else [key] * (key is not None))
        )
    pending = [] if named is None else [named]
    while pending:
        if isinstance(entry := pending.pop(), ComponentBase):
            yield from entry.values() if entry.is_indexed() else [entry]
        elif isinstance(entry, str) or not np.iterable(entry):
            raise InputError(f"the `variables` of '{follower.name}' hold {entry!r}, no variable")
        else:
            pending += entry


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
    inventory.hand_over_variables()
    return inventory
