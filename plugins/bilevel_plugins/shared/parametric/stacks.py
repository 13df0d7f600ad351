"""A matrix for each of many items, of which few may be distinct."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints

_BATCH = 2_000_000


@dataclass(frozen=True, eq=False)
class Stack:
    """Item i has `matrices[which[i]]`."""

    matrices: Floats
    which: Ints

    @staticmethod
    def of(matrices: Floats, items: Ints) -> "Stack":
        """A first axis of length 1 stands for all items alike."""
        return Stack(matrices, items * (len(matrices) > 1))

    def take(self, items: Ints | Bools) -> "Stack":
        return Stack(self.matrices, self.which[items])

    @property
    def T(self) -> "Stack":
        return Stack(self.matrices.transpose(0, 2, 1), self.which)

    def __abs__(self) -> "Stack":
        return Stack(np.abs(self.matrices), self.which)

    def rows(self, index: Ints) -> Floats:
        """One row of each item's matrix."""
        return self.matrices[self.which, index]

    def __matmul__(self, operands: Floats) -> Floats:
        """Each item's matrix times its vector, or its matrix. One operand may stand for all."""
        if operands.ndim == 2:
            return (self @ operands[:, :, None])[:, :, 0]
        if len(operands) == 1 and len(self.matrices) <= len(self.which):
            return np.asarray((self.matrices @ operands)[self.which])
        if len(self.matrices) == 1:
            count, width, channels = operands.shape
            flat = operands.transpose(0, 2, 1).reshape(count * channels, width) @ self.matrices[0].T
            return np.asarray(flat.reshape(count, channels, flat.shape[1]).transpose(0, 2, 1))
        found = np.empty((len(self.which), self.matrices.shape[1], operands.shape[2]))
        step = 1 + _BATCH // (1 + self.matrices[:1].size)
        for start in range(0, len(found), step):
            batch = slice(start, start + step)
            own = operands if len(operands) == 1 else operands[batch]
            found[batch] = self.matrices[self.which[batch]] @ own
        return found
