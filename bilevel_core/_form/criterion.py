"""How the losses of all scenarios become one objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._tolerances import least_mass

CriterionName = Literal["quantile", "expectation", "cvar"]


def quantile(losses: Floats, probabilities: Floats, alpha: float) -> float:
    """The quantile min{φ : P(loss ≤ φ) ≥ alpha} of losses with these probabilities."""
    if alpha == 1:
        return float(losses.max())  # certainty leaves out no scenario, however rare
    order = np.argsort(losses)
    reached = np.searchsorted(np.cumsum(probabilities[order]), least_mass(alpha))
    return float(losses[order[min(int(reached), len(order) - 1)]])


@dataclass(frozen=True)
class Criterion:
    name: CriterionName | Literal["blend"] = "expectation"
    alpha: float = 1.0

    @property
    def parts(self) -> tuple[tuple[float, "Criterion"], ...]:
        """The quantiles, means and CVaRs that this is a weighted mean of."""
        return ((1.0, self),)

    @property
    def is_quantile(self) -> bool:
        """A CVaR at level 1 is one too."""
        return self.name == "quantile" or (self.name == "cvar" and self.alpha == 1)

    def with_levels(self, level: Callable[["Criterion"], float]) -> "Criterion":
        """With a new `alpha` for each quantile and CVaR."""
        return self if self.name == "expectation" else replace(self, alpha=level(self))

    def threshold(self, losses: Floats, probabilities: Floats) -> float:
        """No loss below this counts."""
        return min(
            -np.inf if part.name == "expectation" else quantile(losses, probabilities, part.alpha)
            for _, part in self.parts
        )

    def of(self, losses: Floats, probabilities: Floats) -> float:
        """The criterion's value. An infinite loss is a scenario with no feasible recourse."""
        if self.name == "quantile":
            return quantile(losses, probabilities, self.alpha)
        if np.isposinf(losses).any():
            return np.inf
        if self.name == "expectation":
            return float(probabilities @ losses)
        level = quantile(losses, probabilities, self.alpha)
        beyond = losses > level
        if self.alpha == 1 or not beyond.any():
            return level
        if level == -np.inf:
            whole = probabilities[beyond].sum() >= least_mass(1 - self.alpha)
            return (
                float(np.average(losses[beyond], weights=probabilities[beyond])) if whole else level
            )
        return level + float(probabilities[beyond] @ (losses[beyond] - level)) / (1 - self.alpha)


@dataclass(frozen=True)
class Blend(Criterion):
    """A weighted mean of criteria of one loss. Like each of them, it never falls as a loss rises,
    and a certain cost adds to it in full.
    """

    name: Literal["blend"] = "blend"
    weighted: tuple[tuple[float, Criterion], ...] = ()

    @property
    def parts(self) -> tuple[tuple[float, Criterion], ...]:
        return self.weighted

    def with_levels(self, level: Callable[[Criterion], float]) -> Criterion:
        return Blend(weighted=tuple((share, one.with_levels(level)) for share, one in self.parts))

    def of(self, losses: Floats, probabilities: Floats) -> float:
        values = [share * part.of(losses, probabilities) for share, part in self.parts]
        return np.inf if np.inf in values else sum(values)


@dataclass(frozen=True)
class ChanceConstraint:
    """The rows that point to this must hold together with probability `level` or more."""

    name: str
    level: float
