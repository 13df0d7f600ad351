"""The joint law of a problem's random quantities."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._form.distributions import Discrete, Law, Marginal, Normal

Sampling = Literal["random", "sobol"]

_MOST_COMBINATIONS = 100_000
_EDGE = 2.0**-53
_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Named random quantities. A draw outside `lower` and `upper` is moved onto them."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    lower: Floats
    upper: Floats

    @cached_property
    def _laws(self) -> list[Law]:
        varying = (marginal for marginal in self.marginals if marginal.constant is None)
        return list(dict.fromkeys(marginal.law for marginal in varying))

    @cached_property
    def scenarios(self) -> Discrete | None:
        """Every scenario, or None if there are too many to list."""
        tables = [law for law in self._laws if isinstance(law, Discrete)]
        sizes = [len(table) for table in tables]
        if len(tables) < len(self._laws) or math.prod(sizes) > max([_MOST_COMBINATIONS, *sizes]):
            return None
        count = math.prod(sizes)
        probabilities = np.ones(count)
        draws: dict[Law, Floats] = {}
        for table, chosen in zip(tables, np.indices(sizes).reshape(-1, count), strict=True):
            probabilities *= table.probabilities[chosen]
            draws[table] = table.values[chosen]
        rows = tables[0].rows if len(tables) == 1 else None
        return Discrete(self._assembled(draws, count), probabilities, rows=rows)

    @cached_property
    def normal(self) -> Normal | None:
        """The joint law before clipping, if every quantity is normal or constant."""
        if not all(isinstance(law, Normal) for law in self._laws):
            return None
        mean = np.array([marginal.constant or 0.0 for marginal in self.marginals])
        root = np.zeros((len(mean), self.dimension))
        start = 0
        for law in self._laws:
            for index, marginal in enumerate(self.marginals):
                if marginal.law is law and isinstance(law, Normal):
                    mean[index] = law.mean[marginal.position]
                    root[index, start : start + law.dimension] = law.root[marginal.position]
            start += law.dimension
        return Normal(mean, root)

    @property
    def dimension(self) -> int:
        return sum(law.dimension for law in self._laws)

    def sample(
        self, count: int, generator: np.random.Generator, sampling: Sampling = "random"
    ) -> Discrete:
        if sampling == "sobol" and self.dimension:
            from scipy.stats import qmc

            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="The balance properties")
                uniform = qmc.Sobol(self.dimension, rng=generator).random(count)
        else:
            uniform = generator.random((count, self.dimension))
        return Discrete.equally_likely(self.transform(uniform))

    def transform(self, uniform: Floats) -> Floats:
        """The random data that each row of `dimension` uniform numbers stands for."""
        uniform, draws, start = np.clip(uniform, _EDGE, 1 - _EDGE), {}, 0
        for law in self._laws:
            draws[law] = law.transform(uniform[:, start : start + law.dimension])
            start += law.dimension
        return self._assembled(draws, len(uniform))

    def clipped(self, least: float) -> dict[str, float]:
        """By quantity, the share of its law that lies outside its bounds, if above `least`."""
        shares = {
            name: _tail(marginal, lower, -1, least / 10) + _tail(marginal, upper, 1, least / 10)
            for name, marginal, lower, upper in zip(
                self.names, self.marginals, self.lower, self.upper, strict=True
            )
            if not isinstance(marginal.law, Discrete)
        }
        return {name: share for name, share in shares.items() if share > least}

    def following(self, scenarios: Discrete) -> "Uncertainty":
        """The same quantities, with these scenarios as their law."""
        marginals = tuple(Marginal(scenarios, index) for index in range(len(self.names)))
        discrete = replace(self, marginals=marginals)
        # Keeps the scenarios as given even if they are all alike, so that rows stay aligned.
        vars(discrete)["scenarios"] = scenarios
        return discrete

    def _assembled(self, draws: dict[Law, Floats], count: int) -> Floats:
        values = np.empty((count, len(self.names)))
        for index, marginal in enumerate(self.marginals):
            constant = marginal.constant
            values[:, index] = (
                draws[marginal.law][:, marginal.position] if constant is None else constant
            )
        return np.clip(values, self.lower, self.upper, out=values)


def _tail(marginal: Marginal, bound: float, side: int, least: float) -> float:
    """The probability beyond a bound, or 0 below `least`. A law offers only its quantiles."""

    def beyond(share: float) -> bool:
        level = share if side < 0 else 1 - share
        return bool(side * marginal.quantiles(np.array([level]))[0] > side * bound)

    if math.isinf(bound) or not beyond(least):
        return 0.0
    low, high = least, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if beyond(middle) else (low, middle)
    return low
