"""The hub's own part of the model: fleet, tariffs and trains, equations (1) to (7)."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

import bilevel_core as bl
from bilevel_core.plugin import tolerances
from bilevel_models.hub.evaluator import demand_keys
from bilevel_models.hub.parameters import WAYS, Hub

_WHOLE = 1 + tolerances.SHORT_ROUND_OFF
"""Keeps a quotient that is a whole number from being rounded down."""


class Railway:
    """A Pyomo model without the carrier, and the expressions that a carrier's model needs.

    Volumes are in trainloads. `loads` is the demand, and `price` the most that the carrier can
    charge where it undercuts: min(tariff / β, cap).
    """

    def __init__(self, hub: Hub, demand: Mapping[str, Any], with_carrier: bool) -> None:
        self.hub = hub
        self.directions = {direction.name: direction for direction in hub.directions}
        self.ways = [(name, way) for name in self.directions for way in WAYS]
        model = self.model = pyo.ConcreteModel()
        model.demand = bl.Random(demand_keys(hub), data=demand, bounds=(0, None))
        self.loads = {(n, w): model.demand[f"{n}_{w}"] / hub.train_load for n, w in self.ways}
        self._add_first_stage()
        self.price = {name: model.tariff[name] / hub.rail_preference for name in self.directions}
        if with_carrier and hub.rail_preference < 1:
            self._cap_prices()
        self._add_trains()

    def _add_first_stage(self) -> None:
        model, step, directions = self.model, self.hub.tariff_step, self.directions
        model.fleet = pyo.Var(within=pyo.Integers, bounds=(0, self.hub.max_fleet))
        model.tariff = pyo.Var(list(directions), bounds=lambda _, n: (0, directions[n].max_tariff))
        if step is not None:
            model._steps = pyo.Var(
                list(directions),
                within=pyo.Integers,
                bounds=lambda _, n: (0, int(directions[n].max_tariff / step * _WHOLE)),
            )
            model.tariff_step = pyo.Constraint(
                list(directions), rule=lambda _, n: model.tariff[n] == step * model._steps[n]
            )

    def _cap_prices(self) -> None:
        model, uncapped = self.model, self.price
        model._price = pyo.Var(
            list(self.directions), bounds=lambda _, n: (0, self.directions[n].max_tariff)
        )
        model._capped = pyo.Var(list(self.directions), within=pyo.Binary)
        model.price_cap = pyo.ConstraintList()
        for name, direction in self.directions.items():
            price, capped, cap = model._price[name], model._capped[name], direction.max_tariff
            headroom = cap / self.hub.rail_preference - cap
            model.price_cap.add(price <= uncapped[name])
            model.price_cap.add(price >= uncapped[name] - headroom * capped)
            model.price_cap.add(price >= cap * capped)
        self.price = {name: model._price[name] for name in self.directions}

    def _add_trains(self) -> None:
        """Own trains may be fractional: given whole trains, a whole number of them is best."""
        period = self.model.period = bl.Recourse()
        period.trains = pyo.Var(self.ways, within=pyo.NonNegativeIntegers)
        period.own = pyo.Var(self.ways, within=pyo.NonNegativeReals)
        period.locomotives = pyo.Var(list(self.directions), within=pyo.NonNegativeReals)
        period.full_trains = pyo.Constraint(
            self.ways, rule=lambda _, *w: period.trains[w] <= pyo.floor(self.loads[w] * _WHOLE)
        )
        period.own_trains = pyo.Constraint(
            self.ways, rule=lambda _, *w: period.own[w] <= period.trains[w]
        )
        period.own_locomotives = pyo.Constraint(
            self.ways, rule=lambda _, n, w: period.own[n, w] <= period.locomotives[n]
        )
        period.fleet = pyo.Constraint(expr=sum(period.locomotives.values()) <= self.model.fleet)

    def loss(self) -> Any:
        hub, model, period = self.hub, self.model, self.model.period
        total = hub.upkeep * model.fleet
        for name, direction in self.directions.items():
            # On a grid, the product with the trains is made linear through the tariff's digits.
            tariff = (
                model.tariff[name]
                if hub.tariff_step is None
                else hub.tariff_step * model._steps[name]
            )
            trains, own = (sum(part[name, w] for w in WAYS) for part in (period.trains, period.own))
            total += (direction.train_cost - hub.train_load * tariff) * trains
            total += direction.hire_cost * (trains - own)
            total += direction.empty_run_cost * (2 * period.locomotives[name] - own)
        return total
