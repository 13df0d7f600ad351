"""Variables that a follower names, though they are declared elsewhere."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numvalue import NumericValue

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE
from bilevel_core._modelling.components import mark_of
from bilevel_core._modelling.places import Item


def hand_over(followers: list[Item], *lists: list[Item]) -> None:
    """Each such variable in the lists becomes as if it were declared in its follower."""
    found = {id(item.data): (items, k) for items in lists for k, item in enumerate(items)}
    for index, follower in enumerate(followers):
        for variable in _named_by(follower):
            start = f"the follower '{follower.name}' names '{variable.name}', which"
            if id(variable) not in found or not variable.is_variable_type():
                raise InputError(f"{start} is no variable in an active block of the model")
            items, position = found[id(variable)]
            place = items[position].place
            if place.follower not in (NONE, index):
                raise InputError(
                    f"{start} belongs to '{followers[place.follower].name}'; each variable has "
                    "one owner, so indexed followers need `variables` as a dict or a rule"
                )
            if place.recourse and not follower.place.recourse:
                raise InputError(f"{start} is decided later, in a Recourse block")
            place = replace(place, follower=index, recourse=follower.place.recourse)
            items[position] = items[position]._replace(place=place)


def _named_by(follower: Item) -> Iterator[Any]:
    pending, whose = [_variables_argument(follower)], f"the `variables` of '{follower.name}'"
    while pending:
        if isinstance(entry := pending.pop(), ComponentBase):
            yield from entry.values() if entry.is_indexed() else [entry]
        elif isinstance(entry, str | NumericValue) or not np.iterable(entry):
            raise InputError(f"{whose} hold {entry}, which is no variable")
        else:
            pending.extend(entry.values() if isinstance(entry, dict) else entry)


def _variables_argument(follower: Item) -> Any:
    named, key = mark_of(follower.data).variables, follower.data.index()
    component = follower.data.parent_component()
    if isinstance(named, dict) and component.is_indexed():
        if strays := [other for other in named if other not in component.index_set()]:
            raise InputError(
                f"the `variables` of '{component.name}' have no follower {strays[0]!r}"
            )
        return named.get(key, ())
    if callable(named) and not isinstance(named, ComponentBase | NumericValue):
        index = key if isinstance(key, tuple) else [key] * component.is_indexed()
        try:
            named = named(follower.data, *index)
        except (AttributeError, KeyError, TypeError) as error:
            raise InputError(
                f"the rule for the `variables` of '{follower.name}', which is given the follower "
                f"and its index, failed: {error}"
            ) from error
    return () if named is None else named
