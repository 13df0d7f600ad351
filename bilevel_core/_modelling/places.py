"""Where in a model a component stands."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bilevel_core._form.arrays import NONE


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
