"""A retailer sets a price for each hour, and consumers shift their load to the cheapest hours."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

import bilevel_core as bl
from bilevel_core.plugin import Marginal, tolerances
from bilevel_models.schema import Name, NonNegative, Number, Positive, Table, require_distinct

SUMMARY = "a retailer sets hourly electricity prices, and consumers shift their load"

_ONE_OR_MANY = BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value)


class Consumer(Table):
    name: Name
    energy: Positive
    max_load: Annotated[tuple[NonNegative, ...], _ONE_OR_MANY]
    min_load: Annotated[tuple[NonNegative, ...], _ONE_OR_MANY] = (0.0,)
    discomfort: Annotated[tuple[Number, ...], _ONE_OR_MANY] = (0.0,)

    def hourly(self, key: str, hours: int) -> tuple[float, ...]:
        values: tuple[float, ...] = getattr(self, key)
        if len(values) not in (1, hours):
            raise ValueError(
                f"`{key}` of '{self.name}' has {len(values)} hours, and `wholesale` has {hours}"
            )
        return values * (hours // len(values))

    def limits(self, hours: int) -> list[tuple[float, float]]:
        lows, highs = self.hourly("min_load", hours), self.hourly("max_load", hours)
        return list(zip(lows, highs, strict=True))


class Tariff(Table):
    wholesale: Annotated[tuple[Number, ...], Field(min_length=1)]
    max_price: Number
    consumers: Annotated[tuple[Consumer, ...], Field(min_length=1)]
    min_price: Number = 0.0
    max_mean_price: Number | None = None
    whole_prices: bool = False

    @model_validator(mode="after")
    def _some_prices_are_allowed(self) -> Self:
        lowest = math.ceil(self.min_price) if self.whole_prices else self.min_price
        for key, cap in (("max_price", self.max_price), ("max_mean_price", self.max_mean_price)):
            if cap is not None and cap < lowest:
                raise ValueError(f"{key} = {cap:g} is below the lowest allowed price, {lowest:g}")
        return self

    @model_validator(mode="after")
    def _each_consumer_has_a_schedule(self) -> Self:
        require_distinct("consumers", (consumer.name for consumer in self.consumers))
        for consumer in self.consumers:
            consumer.hourly("discomfort", len(self.wholesale))
            limits = consumer.limits(len(self.wholesale))
            for hour, (low, high) in enumerate(limits):
                if low > high:
                    raise ValueError(
                        f"`min_load` of '{consumer.name}' is above its `max_load` in hour {hour}"
                    )
            least, most = map(sum, zip(*limits, strict=True))
            slack = tolerances.SHORT_ROUND_OFF * consumer.energy
            if not least - slack <= consumer.energy <= most + slack:
                raise ValueError(
                    f"'{consumer.name}' needs an energy of {consumer.energy:g}, "
                    f"and its loads allow from {least:g} to {most:g}"
                )
        return self


def build(parameters: Tariff, uncertainty: Mapping[str, Marginal] | None = None) -> Any:
    import pyomo.environ as pyo

    hours = range(len(parameters.wholesale))
    model = pyo.ConcreteModel()
    model.price = pyo.Var(
        hours,
        bounds=(parameters.min_price, parameters.max_price),
        within=pyo.Integers if parameters.whole_prices else pyo.Reals,
    )
    if parameters.max_mean_price is not None:
        most = len(hours) * parameters.max_mean_price
        model.mean = pyo.Constraint(expr=sum(model.price.values()) <= most)

    model.consumer = bl.Follower([consumer.name for consumer in parameters.consumers])
    for consumer in parameters.consumers:
        home, discomfort = model.consumer[consumer.name], consumer.hourly("discomfort", len(hours))
        home.demand = pyo.Var(hours, bounds=dict(enumerate(consumer.limits(len(hours)))))
        home.energy = pyo.Constraint(expr=sum(home.demand.values()) == consumer.energy)
        home.cost = pyo.Objective(
            expr=sum((model.price[t] + discomfort[t]) * home.demand[t] for t in hours)
        )

    cost: dict[int, Any] = dict(enumerate(parameters.wholesale))
    if uncertainty:
        laws = {t: uncertainty[name] for t in hours if (name := f"wholesale[{t}]") in uncertainty}
        if not laws:
            name = next(iter(uncertainty))
            raise bl.InputError(
                f"uncertainty: '{name}' is no wholesale price; "
                f"those are `wholesale[0]` to `wholesale[{hours[-1]}]`",
                key=f"uncertainty.{name}",
            )
        model.wholesale = bl.Random(list(laws), data=laws)
        cost |= {t: model.wholesale[t] for t in laws}
    profit = sum(
        (model.price[t] - cost[t]) * home.demand[t]
        for home in model.consumer.values()
        for t in hours
    )
    objective = bl.Quantile if uncertainty else pyo.Objective
    model.profit = objective(expr=profit, sense=pyo.maximize)
    return model
