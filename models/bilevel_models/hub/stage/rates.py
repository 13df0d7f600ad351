"""A hub's parameters as arrays over its directions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bilevel_core.plugin import tolerances

from ..parameters import Hub
from .kernel.records import Floats


@dataclass(frozen=True)
class Rates:
    hub: Hub
    max_tariff: Floats
    train_cost: Floats
    hire_cost: Floats
    empty_run_cost: Floats
    road_cost: Floats
    road_empty_cost: Floats

    @classmethod
    def of(cls, hub: Hub) -> Self:
        columns = [
            (
                d.max_tariff,
                d.train_cost,
                d.hire_cost,
                d.empty_run_cost,
                d.road_cost,
                d.road_empty_cost,
            )
            for d in hub.directions
        ]
        return cls(hub, *np.array(columns, dtype=float).T.copy())

    def margin(self, tariffs: Floats) -> Floats:
        """m·u − s: what a train earns before its locomotive is paid for."""
        return self.hub.train_load * tariffs - self.train_cost

    def undercutting_price(self, tariffs: Floats) -> Floats:
        """min(u/β, ū). A tariff of β·ū reaches the cap however the division rounds."""
        price = tariffs / self.hub.rail_preference
        return np.where(
            price >= self.max_tariff * (1 - tolerances.LAST_PLACES), self.max_tariff, price
        )

    def trip_values(self, price: Floats) -> Floats:
        """The carrier's profit per tonne of capacity on round and one-way trips, shape (n, 2)."""
        values = np.empty((len(price), 2))
        values[:, 0] = 2 * (price - self.road_cost)
        values[:, 1] = price - self.road_cost - self.road_empty_cost
        return values

    def is_uncontested(self, tariffs: Floats) -> bool:
        """Whether the carrier has no trucks, or would lose on every tonne that it undercuts."""
        losing = (
            self.undercutting_price(tariffs)
            < self.road_cost - tolerances.ZERO * self.max_tariff.max()
        )
        return self.hub.road_capacity == 0 or bool(losing.all())

    def trainloads(self, demand: ArrayLike) -> Floats:
        """Demand in trainloads, shape (S, n, 2). A whole number survives the division."""
        tonnes = np.asarray(demand, dtype=float)
        if tonnes.ndim != 3 or tonnes.shape[1:] != (len(self.max_tariff), 2):
            raise ValueError(
                f"demand has shape {tonnes.shape}, not (scenarios, {len(self.max_tariff)}, 2)"
            )
        if not np.all(np.isfinite(tonnes) & (tonnes >= 0)):
            raise ValueError("demand must be finite and non-negative")
        loads = tonnes / self.hub.train_load
        return np.ascontiguousarray(
            np.maximum(loads, np.floor(loads * (1 + tolerances.SHORT_ROUND_OFF)))
        )
