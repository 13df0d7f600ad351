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
    """Scenarios: a row of `values` for each, with a positive probability."""

    values: Floats
    probabilities: Floats
    where: Callable[[int], str] | None = None
    """Names the place that a scenario was read from."""
    rows: Ints | None = None
    """The scenarios' rows in the user's table, which may also hold impossible ones."""

    @staticmethod
    def equally_likely(values: Floats) -> "Discrete":
        return Discrete(values, np.full(len(values), 1 / len(values)))

    @property
    def dimension(self) -> int:
        return 1

    def __len__(self) -> int:
        return len(self.probabilities)

    def transform(self, uniform: Floats) -> Floats:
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
    """One coordinate of a law. Marginals of different laws are independent."""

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
        """For a law that is not Discrete: the values below which these shares lie."""
        law = self.law
        if isinstance(law, Normal):
            deviation = np.linalg.norm(law.root[self.position])
            law = Normal(law.mean[[self.position]], np.array([[deviation]]))
        return law.transform(levels[:, None])[:, 0]
