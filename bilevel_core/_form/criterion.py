"""How the losses of all scenarios become one objective."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._tolerances import least_mass

CriterionName = Literal["quantile", "expectation", "cvar"]


def quantile(losses: Floats, probabilities: Floats, alpha: float) -> float:
    """min{φ : P(loss <= φ) >= alpha}."""
    if alpha == 1:
        return float(losses.max())  # certainty leaves out no scenario, however rare
    order = np.argsort(losses)
    reached = np.searchsorted(np.cumsum(probabilities[order]), least_mass(alpha))
    return float(losses[order[min(int(reached), len(order) - 1)]])


@dataclass(frozen=True)
class Criterion:
    name: CriterionName = "expectation"
    alpha: float = 1.0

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
class ChanceConstraint:
    """The rows that point to this must hold together with probability `level` or more."""

    name: str
    level: float
