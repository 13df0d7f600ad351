"""The carrier as linear programs, so that the KKT methods apply to the hub."""

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import bilevel_core as bl
from bilevel_core.plugin import (
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Solution,
    compile_model,
)
from bilevel_models.hub.evaluator import demand_keys, hub_of
from bilevel_models.hub.parameters import WAYS, Direction, Hub

if TYPE_CHECKING:
    from bilevel_models.hub.railway import Railway

_MOST_LPS = 20_000


class CarrierLps(Reformulation):
    """Let V_S be the carrier's best profit when it undercuts on the set S of directions.

    Optimistically, a train plan is feasible exactly when V_∅ >= V_S for every S. V_∅ is a
    follower in primal form, with the trains on its right-hand side. Each other V_S is a
    follower in dual form, with the tariffs on its right-hand side.
    """

    name = "carrier-lps"
    summary = "writes the hub's carrier as a linear program per set of undercut directions"
    treats = "carrier"
    order = Place.SECOND_STAGE + 7
    handles = frozenset({"random", "pessimistic"})
    implied = True
    assumes = "the hub's own linear programs describe its carrier"

    def concerns(self, problem: Problem) -> bool:
        return hub_of(problem) is not None

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if hub_of(problem) is None or not len(problem.followers):
            return "the model is not a railway hub with a carrier"
        return None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        hub, uncertainty, scenarios = hub_of(problem), problem.uncertainty, problem.scenarios
        if hub is None or uncertainty is None:
            raise ValueError("the model is not a railway hub")
        if problem.semantics == "pessimistic":
            raise bl.NotApplicable("against a pessimistic carrier, use hub-search")
        count = 2 ** len(hub.directions) * (len(scenarios) if scenarios else 1)
        if count > _MOST_LPS or len(hub.directions) > 8:
            raise bl.NotApplicable(
                f"the carrier would be {count:,} linear programs, one per scenario and set of "
                f"directions; the limit is {_MOST_LPS:,} and 8 directions. Use hub-search"
            )
        idle = [marginal.constant == 0 for marginal in uncertainty.marginals]
        lps = compile_model(_as_linear_programs(hub, idle))
        # Both models declare the hub's own variables first, and alike.
        own = np.flatnonzero(~problem.columns.followed)
        columns = problem.columns.take(own) + lps.columns.take(
            np.arange(len(own), len(lps.columns))
        )
        kept, absent = problem.columns.recourse[own].sum(), problem.columns.followed.sum()

        def invert(solution: Solution) -> Solution:
            values, plans = solution.values, solution.recourse
            return replace(
                solution,
                values=None if values is None else np.append(values[own], np.full(absent, np.nan)),
                recourse=None
                if plans is None
                else np.pad(plans[:, :kept], ((0, 0), (0, absent)), constant_values=np.nan),
            )

        return Reduction(
            lps.changed(columns=columns, uncertainty=uncertainty, criterion=problem.criterion),
            invert,
        )


def _as_linear_programs(hub: Hub, idle: list[bool]) -> Any:
    """`idle` marks the ways that never have demand."""
    import pyomo.environ as pyo

    from bilevel_models.hub.railway import Railway

    railway = Railway(hub, dict.fromkeys(demand_keys(hub), 0), with_carrier=True)
    period = railway.model.period
    loaded = [way for way, empty in zip(railway.ways, idle, strict=True) if not empty]
    trips: list[_Trip] = [(name, (way,)) for name, way in loaded] + [
        (name, WAYS) for name in railway.directions if all((name, w) in loaded for w in WAYS)
    ]
    trips = [t for t in trips if _trip_profit(railway.directions[t[0]], t[1], None) > 0]
    names = list(dict.fromkeys(name for name, _ in trips))
    sets = [s for size in range(1, len(names) + 1) for s in itertools.combinations(names, size)]

    period.rest = bl.Follower()
    kept = _add_rest(period.rest, railway, trips)
    period.undercut = bl.Follower(range(len(sets)))
    period.no_undercutting = pyo.ConstraintList()
    for follower, undercut in zip(period.undercut.values(), sets, strict=True):
        tempting = _add_undercutting(follower, railway, trips, undercut)
        period.no_undercutting.add(kept >= tempting)
    railway.model.loss = bl.Quantile(railway.loss())
    return railway.model


_Trip = tuple[str, tuple[str, ...]]
"""A direction, and the ways on which a truck runs loaded."""


def _trip_profit(direction: Direction, ways: tuple[str, ...], price: Any) -> Any:
    """The profit on a trainload of truck capacity. A price of None is the cap."""
    margin = (direction.max_tariff if price is None else price) - direction.road_cost
    return 2 * margin if len(ways) == 2 else margin - direction.road_empty_cost


def _ways_of(trips: list[_Trip]) -> list[tuple[str, str]]:
    return list(dict.fromkeys((name, way) for name, ways in trips for way in ways))


def _add_rest(follower: Any, railway: "Railway", trips: list[_Trip]) -> Any:
    """V_∅: a knapsack of trips within the capacity and what the trains leave."""
    import pyomo.environ as pyo

    hub, trains = railway.hub, railway.model.period.trains
    follower.trips = pyo.Var(range(len(trips)), within=pyo.NonNegativeReals)
    amounts = list(zip(trips, follower.trips.values(), strict=True))
    follower.limits = pyo.ConstraintList()
    if not trips:
        # A carrier who cannot profit is still a follower, with one trip that it never makes.
        follower.idle = pyo.Var(bounds=(0, 1))
        follower.profit = pyo.Objective(expr=-follower.idle, sense=pyo.maximize)
        return 0
    follower.limits.add(sum(follower.trips.values()) <= hub.road_capacity / hub.train_load)
    for name, way in _ways_of(trips):
        carried = sum(amount for (on, ways), amount in amounts if on == name and way in ways)
        follower.limits.add(carried <= railway.loads[name, way] - trains[name, way])
    profit = sum(
        _trip_profit(railway.directions[n], ways, None) * amount for (n, ways), amount in amounts
    )
    follower.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return profit


def _add_undercutting(
    follower: Any, railway: "Railway", trips: list[_Trip], undercut: tuple[str, ...]
) -> Any:
    """V_S as the least value of its resources at rents that cover every trip's profit."""
    import pyomo.environ as pyo

    hub, period, ways_used = railway.hub, railway.model.period, _ways_of(trips)
    follower.truck_rent = pyo.Var(within=pyo.NonNegativeReals)
    follower.load_rent = pyo.Var(ways_used, within=pyo.NonNegativeReals)
    follower.covers = pyo.ConstraintList()
    for name, ways in trips:
        profit = _trip_profit(
            railway.directions[name], ways, railway.price[name] if name in undercut else None
        )
        rents = follower.truck_rent + sum(follower.load_rent[name, way] for way in ways)
        follower.covers.add(rents >= profit)
    value = hub.road_capacity / hub.train_load * follower.truck_rent
    for way in ways_used:
        by_rail = 0 if way[0] in undercut else period.trains[way]
        value += (railway.loads[way] - by_rail) * follower.load_rent[way]
    follower.value = pyo.Objective(expr=value)
    # Some optimal rents are at most the best trip's profit. As the hub's own rows, these bounds
    # add no multipliers to the follower.
    dearest = max(_trip_profit(railway.directions[name], ways, None) for name, ways in trips)
    for rent in (follower.truck_rent, *follower.load_rent.values()):
        period.no_undercutting.add(rent <= dearest)
    return value
