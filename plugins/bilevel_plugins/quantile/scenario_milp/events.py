"""Random inequalities in the first stage alone, which must hold with some probability."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Rows, Terms


def with_one(factors: Floats) -> Floats:
    """A last column of ones, where the factor NONE finds it."""
    return np.column_stack([factors, np.ones(len(factors))])


def realised(terms: Terms, expression: Ints, factors: Floats, scenario: Ints) -> Terms:
    """Each chosen expression in its scenario. `factors` ends with a column of ones."""
    chosen = terms.take(expression)
    value = chosen.value * factors[scenario[chosen.row], chosen.factor]
    return chosen.changed(value=value, factor=NONE).merged()


def averaged(terms: Terms, factors: Floats, probabilities: Floats) -> Terms:
    """The expressions' means. `factors` ends with a column of ones."""
    mean = probabilities @ factors
    return terms.changed(value=terms.value * mean[terms.factor], factor=NONE).merged()


def typical_size(terms: Terms, factors: Floats, probabilities: Floats) -> Floats:
    """Of each expression's coefficients. A column in this unit keeps its rows well scaled."""
    return averaged(terms.changed(value=np.abs(terms.value)), np.abs(factors), probabilities).scale


@dataclass(frozen=True, eq=False)
class Event:
    """All `sides` are <= 0 together in scenarios of probability `level` or more.

    `factors` has a row per scenario and ends with a column of ones. The sides are scaled, so
    their values can be compared with each other and with a tolerance. In the quantile's own
    event, the side `loss_side` is the loss less the quantile, which is the problem's last column.
    """

    name: str
    level: float
    sides: Terms
    names: list[str]
    factors: Floats
    probabilities: Floats
    loss_side: int = NONE

    @staticmethod
    def of(name: str, level: float, rows: Rows, factors: Floats, probabilities: Floats) -> "Event":
        sides, origin = rows.excesses()
        size = typical_size(sides, factors, probabilities)
        names = [str(label) for label in rows.names[origin]]
        return Event(name, level, sides.scaled(1 / size), names, factors, probabilities)

    @cached_property
    def varying(self) -> Bools:
        """The sides with a random coefficient. The others have a random right-hand side only."""
        sides = self.sides
        random = (sides.first != NONE) & (sides.factor != NONE)
        return np.bincount(sides.row[random], minlength=sides.count) > 0

    @cached_property
    def curved(self) -> Bools:
        return np.bincount(self.sides.products.row, minlength=self.sides.count) > 0

    @cached_property
    def constants(self) -> Floats:
        """By scenario and side: the part that holds no column."""
        sides = self.sides.where(self.sides.first == NONE)
        return self._by_scenario(sides.row, sides.factor, sides.value, sides.count)

    @cached_property
    def bodies(self) -> Terms:
        """The sides without their constants."""
        return self.sides.where(self.sides.first != NONE)

    def at(self, point: Floats) -> Floats:
        """By scenario and side."""
        sides, extended = self.sides, np.append(point, 1.0)
        value = sides.value * extended[sides.first] * extended[sides.second]
        return self._by_scenario(sides.row, sides.factor, value, sides.count)

    def coefficients(self, side: int) -> tuple[Ints, Floats]:
        """The columns of a linear side, and their coefficients by scenario."""
        own = self.bodies.where(self.bodies.row == side)
        columns, place = np.unique(own.first, return_inverse=True)
        return columns, self._by_scenario(place, own.factor, own.value, len(columns))

    def realised(self, scenario: Ints, side: Ints) -> Terms:
        return realised(self.sides, side, self.factors, scenario)

    def _by_scenario(self, group: Ints, factor: Ints, value: Floats, count: int) -> Floats:
        width = self.factors.shape[1]
        if count * width <= 10_000:
            dense = np.bincount(factor % width * count + group, value, width * count)
            return self.factors @ dense.reshape(width, count)
        weights = sparse.csr_array((value, (group, factor % width)), (count, width))
        return np.asarray(weights @ self.factors.T).T
