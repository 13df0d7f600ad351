"""Boxes of first-stage decisions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bilevel_core.plugin import tolerances

from ..stage.kernel.records import Floats
from ..stage.rates import Rates

# A continuous tariff is not split finer than this share of its cap.
RESOLUTION = tolerances.ZERO


@dataclass(frozen=True)
class Box:
    fewest: int
    most: int
    low: Floats
    high: Floats
    step: float | None

    def undominated(self, rates: Rates) -> Self:
        """Without the decisions that another one is sure to match.

        Below β·a the carrier loses by undercutting, so a lower tariff only gives revenue away.
        And where upkeep is free, a larger fleet never hurts.
        """
        hub = rates.hub
        unthreatened = hub.rail_preference * (
            rates.road_cost - tolerances.CLEARLY_VIOLATED * rates.max_tariff.max()
        )
        low = self.nearest(unthreatened) if hub.road_capacity else self.high
        return replace(self, fewest=self.fewest if hub.upkeep else self.most, low=low)

    @property
    def is_point(self) -> bool:
        return self.fewest == self.most and bool(np.all(self.low == self.high))

    def nearest(self, tariffs: Floats) -> Floats:
        """The allowed tariffs in the box at or just below `tariffs`."""
        return np.clip(round_down(tariffs, self.step), self.low, self.high)

    def split_fleet(self, at: int) -> tuple[Self, Self]:
        at = min(max(at, self.fewest), self.most - 1)
        return replace(self, most=at), replace(self, fewest=at + 1)

    def split_tariff(self, i: int, at: float) -> tuple[Self, Self]:
        high, low = self.high.copy(), self.low.copy()
        high[i] = low[i] = at
        if self.step is not None:
            high[i] = min(at, self.high[i] - self.step / 2)
            high = self.nearest(high)
            low[i] = high[i] + 1.5 * self.step
            low = self.nearest(low)
        return replace(self, high=high), replace(self, low=low)


def round_down(tariffs: Floats, step: float | None) -> Floats:
    """To a multiple of the step, written as the short decimal that it stands for."""
    if step is None:
        return tariffs
    multiples = np.floor(tariffs / step + tolerances.LAST_PLACES * np.abs(tariffs / step)) * step
    return np.array([float(f"{multiple:.14g}") for multiple in multiples])
