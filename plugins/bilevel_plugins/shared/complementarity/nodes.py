"""The nodes of the tree, in use and in storage."""

from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Floats, Ints


class Move(NamedTuple):
    """What a branch does to its parent's point: `column` goes `distance` down (0) or up (1)."""

    column: int
    way: int
    distance: float
    parent_objective: float


class Child(NamedTuple):
    """`bound` is proven, and `estimate` is the objective that its program is expected to have."""

    box: Floats
    bound: float
    estimate: float
    move: Move | None = None


class Stored(NamedTuple):
    """An open node, as its differences from the root's box."""

    changed: Ints
    values: Floats
    move: Move | None

    @classmethod
    def of(cls, child: Child, root: Floats) -> "Stored":
        changed = np.flatnonzero(child.box != root)
        return cls(changed, child.box.take(changed), child.move)

    def box(self, root: Floats) -> Floats:
        box = root.copy()
        box.put(self.changed, self.values)
        return box
