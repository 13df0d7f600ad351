"""The laws that random quantities follow. Each turns uniform numbers into its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import Floats, Ints
from bilevel_core._tolerances import ZERO


@dataclass(frozen=True, eq=False)
class Discrete:
    """A distribution with finitely many scenarios. `len` counts them.

    Attributes:
        values: A row for each scenario, and a column for each random quantity.
        probabilities: That of each scenario, which is positive.
        where: Names the place that a scenario was read from, given its index.
        rows: The scenarios' positions in the user's table, which may also hold impossible ones.
    """

    values: Floats
    probabilities: Floats
    where: Callable[[int], str] | None = None
    rows: Ints | None = None

    @staticmethod
    def equally_likely(values: Floats) -> "Discrete":
        """One scenario for each row of values."""
        return Discrete(values, np.full(len(values), 1 / len(values)))

    @property
    def dimension(self) -> int:
        """How many uniform numbers a draw takes."""
        return 1

    def __len__(self) -> int:
        return len(self.probabilities)

    def transform(self, uniform: Floats) -> Floats:
        """The scenario that each row of uniform numbers in [0, 1] stands for."""
        chosen = np.searchsorted(np.cumsum(self.probabilities), uniform[:, 0])
        return self.values[np.minimum(chosen, len(self) - 1)]


@dataclass(frozen=True, eq=False)
class Normal:
    """`mean + root @ z` for independent standard normal z."""

    mean: Floats
    root: Floats

    @staticmethod
    def with_covariance(mean: Floats, covariance: Floats) -> "Normal":
        deviation = np.sqrt(np.diag(covariance))
        unit = np.where(deviation > 0, deviation, 1.0)
        spectrum, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        if spectrum.min() < -ZERO:
            raise InputError("the correlations contradict each other (not positive semidefinite)")
        # The symmetric root is unique, so a seed gives the same sample on every machine.
        root = (axes * np.sqrt(np.maximum(spectrum, 0))) @ axes.T
        return Normal(mean, deviation[:, None] * root)

    @property
    def dimension(self) -> int:
        return int(self.root.shape[1])

    def transform(self, uniform: Floats) -> Floats:
        from scipy.special import ndtri

        values: Floats = self.mean + ndtri(uniform) @ self.root.T
        return values


@dataclass(frozen=True, eq=False)
class Univariate:
    """Any one-dimensional law, given by its quantile function."""

    inverse_cdf: Callable[[Floats], Any]

    @property
    def dimension(self) -> int:
        return 1

    def transform(self, uniform: Floats) -> Floats:
        return np.asarray(self.inverse_cdf(uniform), dtype=float)


Law = Discrete | Normal | Univariate


@dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of one random quantity.

    Attributes:
        law: The joint distribution that it is part of. Quantities of different ones are
            independent.
        position: Its coordinate in that distribution.
    """

    law: Law
    position: int = 0

    @property
    def constant(self) -> float | None:
        """The value, if there can be only one."""
        if isinstance(self.law, Discrete) and np.ptp(self.law.values[:, self.position]) == 0:
            return float(self.law.values[0, self.position])
        if isinstance(self.law, Normal) and not self.law.root[self.position].any():
            return float(self.law.mean[self.position])
        return None

    def quantiles(self, levels: Floats) -> Floats:
        """The values below which these shares lie. The `law` must not be `Discrete`."""
        law = self.law
        if isinstance(law, Normal):
            deviation = np.linalg.norm(law.root[self.position])
            law = Normal(law.mean[[self.position]], np.array([[deviation]]))
        return law.transform(levels[:, None])[:, 0]
