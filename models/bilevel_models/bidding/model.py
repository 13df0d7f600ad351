"""A producer bids for its generators, and is paid the prices at which the market clears."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

import bilevel_core as bl
from bilevel_core.plugin import Marginal
from bilevel_models.power import BASE_POWER, Line, check_network
from bilevel_models.schema import Name, NonNegative, Positive, Table, require_distinct

SUMMARY = "a producer chooses its bids in an electricity market and is paid the clearing prices"

Profile = Annotated[tuple[NonNegative, ...], Field(min_length=1)]
Hour = tuple[int, ...]
"""The end of an index: empty in a market without hours."""


class Zone(Table):
    name: Name
    demand: NonNegative
    profile: Profile | None = None


class Generator(Table):
    name: Name
    zone: Name
    capacity: Positive
    cost: NonNegative
    strategic: bool = False
    ramp: Positive | None = None


class Market(Table):
    price_cap: Positive
    zones: Annotated[tuple[Zone, ...], Field(min_length=1)]
    generators: Annotated[tuple[Generator, ...], Field(min_length=1)]
    lines: tuple[Line, ...] = ()
    profile: Profile | None = None
    unserved_cost: Positive | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        zones = [zone.name for zone in self.zones]
        require_distinct("zones", zones)
        require_distinct("generators", (generator.name for generator in self.generators))
        check_network("zone", zones, self.lines, (generator.zone for generator in self.generators))
        if not any(generator.strategic for generator in self.generators):
            raise ValueError("no generator has `strategic = true`")
        for line in self.lines:
            if self.is_dc and not line.reactance:
                raise ValueError(
                    f"the line '{line.label}' has no reactance; give one for all lines or for none"
                )
        for zone in self.zones:
            if zone.profile and len(zone.profile) != len(self.hours):
                raise ValueError(
                    f"the profile of zone '{zone.name}' has {len(zone.profile)} hours, "
                    f"and another has {len(self.hours)}"
                )
        return self

    @property
    def is_dc(self) -> bool:
        return any(line.reactance for line in self.lines)

    @property
    def hours(self) -> list[Hour]:
        profile = next(filter(None, (self.profile, *(zone.profile for zone in self.zones))), ())
        return [(hour,) for hour in range(len(profile))] or [()]


def build(parameters: Market, uncertainty: Mapping[str, Marginal] | None = None) -> Any:
    import pyomo.environ as pyo

    hours, unserved_cost = parameters.hours, parameters.unserved_cost or parameters.price_cap
    generators = {(g.name, *hour): (g, hour) for g in parameters.generators for hour in hours}
    own = {key: value for key, value in generators.items() if value[0].strategic}

    model = stage = pyo.ConcreteModel()
    model.bid = pyo.Var(list(own), bounds=(0, parameters.price_cap))
    demand = _demand(model, parameters, uncertainty or {})
    if uncertainty:
        stage = model.day = bl.Recourse()
    market = stage.market = bl.Follower()
    _dispatch(market, parameters, demand)
    offer = {key: model.bid[key] if key in own else g.cost for key, (g, _) in generators.items()}
    market.cost = pyo.Objective(
        expr=sum(offer[key] * market.output[key] for key in generators)
        + unserved_cost * sum(market.unserved.values())
    )
    # Loop flows and ramps push prices out of this range, and a pessimist must fear every price.
    in_range = not (parameters.is_dc or len(market.ramp) or uncertainty)
    stage.price = bl.Dual(market.balance, bounds=(0, unserved_cost) if in_range else None)
    profit = sum(
        (stage.price[g.zone, *hour] - g.cost) * market.output[key] for key, (g, hour) in own.items()
    )
    objective = bl.Quantile if uncertainty else pyo.Objective
    model.profit = objective(expr=profit, sense=pyo.maximize)
    return model


def _demand(
    model: Any, parameters: Market, uncertainty: Mapping[str, Marginal]
) -> dict[tuple[Any, ...], Any]:
    """By zone and hour. Declares the random factors on the model."""
    demand, factors = {}, {}
    for zone in parameters.zones:
        shares = zone.profile or parameters.profile or [1] * len(parameters.hours)
        for hour, share in zip(parameters.hours, shares, strict=True):
            key = (zone.name, *hour)
            demand[key] = zone.demand * share
            names = (f"load[{','.join(map(str, key))}]", f"load[{zone.name}]", "load")
            factors[key] = [name for name in names if name in uncertainty]
    laws = {name: uncertainty[name] for names in factors.values() for name in names}
    if uncertainty and not laws:
        name = next(iter(uncertainty))
        raise bl.InputError(
            f"uncertainty: '{name}' is no factor on demand; "
            "those are `load`, `load[<zone>]` and `load[<zone>,<hour>]`",
            key=f"uncertainty.{name}",
        )
    if laws:
        model.factor = bl.Random(list(laws), data=laws, bounds=(0, None))
    return {
        key: usual * model.factor[factors[key][0]] if factors[key] else usual
        for key, usual in demand.items()
    }


def _dispatch(market: Any, parameters: Market, demand: Mapping[tuple[Any, ...], Any]) -> None:
    """The market's variables and constraints."""
    import pyomo.environ as pyo

    hours = parameters.hours
    sizes = {(g.name, *hour): (0, g.capacity) for g in parameters.generators for hour in hours}
    limits = {
        (*line.key, *hour): (-line.capacity, line.capacity)
        for line in parameters.lines
        for hour in hours
    }
    market.output = pyo.Var(list(sizes), bounds=lambda _, *key: sizes[key])
    market.flow = pyo.Var(
        pyo.Set(initialize=list(limits), dimen=None), bounds=lambda _, *key: limits[key]
    )
    # In a DC network, shedding more than a zone's demand would relieve lines like a generator.
    market.unserved = pyo.Var(
        list(demand), bounds=lambda _, *key: (0, demand[key] if parameters.is_dc else None)
    )
    supply = {key: market.unserved[key] for key in demand}
    market.ramp = pyo.ConstraintList()
    for g in parameters.generators:
        for hour in hours:
            supply[g.zone, *hour] += market.output[g.name, *hour]
        if g.ramp:
            for t in range(1, len(hours)):
                step = market.output[g.name, t] - market.output[g.name, t - 1]
                market.ramp.add((-g.ramp, step, g.ramp))
    for line in parameters.lines:
        for hour in hours:
            supply[line.origin, *hour] -= market.flow[*line.key, *hour]
            supply[line.destination, *hour] += market.flow[*line.key, *hour]
    market.balance = pyo.Constraint(list(demand), rule=lambda _, *key: supply[key] == demand[key])
    if parameters.is_dc:
        _kirchhoff(market, parameters)


def _kirchhoff(market: Any, parameters: Market) -> None:
    import pyomo.environ as pyo

    market.angle = pyo.Var(market.balance.index_set())
    market.kirchhoff = pyo.ConstraintList()
    island = {zone.name: zone.name for zone in parameters.zones}
    for line in parameters.lines:
        kept, merged = island[line.origin], island[line.destination]
        island = {zone: kept if first == merged else first for zone, first in island.items()}
    for hour in parameters.hours:
        for reference in dict.fromkeys(island.values()):
            market.kirchhoff.add(market.angle[reference, *hour] == 0)
        for line in parameters.lines:
            drop = market.angle[line.origin, *hour] - market.angle[line.destination, *hour]
            market.kirchhoff.add(
                market.flow[*line.key, *hour] == BASE_POWER * drop / line.reactance
            )
