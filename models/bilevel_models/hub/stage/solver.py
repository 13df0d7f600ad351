"""Sets the kernel to work on many scenarios, to a goal."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from bilevel_core.plugin import Engine, tolerances

from ..parameters import Direction, Hub
from .kernel import branching, carrier, records, rows, simplex, threats, tree
from .kernel.records import Answers, Floats, Goal, Integers, Ladder, Market, Railway
from .locomotives import savings
from .memory import Memory
from .rates import Rates

SEMANTICS = ("optimistic", "pessimistic")
# The carrier's profits tie when they are this close, relatively.
TIE_TOLERANCE = tolerances.RESIDUAL
# Nodes between two looks at the clock, which is also when Ctrl-C is heard.
_COMPILED_ALLOWANCE, _INTERPRETED_ALLOWANCE = 4000, 4


@dataclass(frozen=True)
class Setting:
    """A second stage, ready for any demand."""

    market: Market
    ladder: Ladder
    railway: Railway
    unit: float


def rehearse(run: Callable[..., Any]) -> None:
    """Calls each of the kernel's entry points, for the compiler to see their arguments."""
    costs = dict.fromkeys(Direction.model_fields, 1.0) | {"name": "any"}
    hub = Hub(
        train_load=1.0,
        upkeep=0.0,
        max_fleet=0,
        rail_preference=1.0,
        road_capacity=1.0,
        directions=(Direction.model_validate(costs),),
    )
    solver, loads, tariffs = Solver(Rates.of(hub), "optimistic"), np.ones((1, 1, 2)), np.ones(1)
    # The real engine is waiting for this rehearsal, and cannot be asked.
    solver.engine = cast(Engine, SimpleNamespace(run=run, is_compiled=lambda: True))
    trains = solver.solve(solver.setting(0, 0, tariffs, tariffs), loads).trains
    solver.highest_tariffs(loads, trains, tariffs, 0, 1.0, halvings=1)


ENGINE = Engine(rehearse, branching, carrier, records, rows, simplex, threats, tree)


class Solver:
    engine = ENGINE

    def __init__(self, rates: Rates, semantics: str) -> None:
        if semantics not in SEMANTICS:
            raise ValueError(f"semantics is '{semantics}', not 'optimistic' or 'pessimistic'")
        self.rates = rates
        self.pessimistic = semantics == "pessimistic"
        self.watch: Callable[[], None] = lambda: None
        self._rest_value = rates.trip_values(rates.max_tariff)
        self._memory = Memory(len(rates.max_tariff))

    def setting(
        self, fewest: int, most: int, low: Floats, high: Floats, ties: float = TIE_TOLERANCE
    ) -> Setting:
        """The second stage with upkeep, relaxed over a box of decisions.

        Each scenario chooses its fleet in [fewest, most]. Trains earn the tariffs `high`, and the
        carrier answers the tariffs `low`. On a single decision nothing is relaxed.
        """
        rates, market = self.rates, self._market(low, ties)
        margin = rates.margin(high)
        unit = float(margin.max()) if margin.max() > 0 else 1.0
        saving = savings(rates.hire_cost, rates.empty_run_cost) / unit
        cost = np.zeros(3 * len(high) + 1)
        cost[: 2 * len(high)] = np.repeat(margin - rates.hire_cost, 2) / unit
        cost[-1] = -1
        order = np.argsort(-saving.ravel(), kind="stable").astype(np.int64)
        railway = Railway(cost, saving, order, rates.hub.upkeep / unit, float(fewest), float(most))
        return Setting(market, _ladder(market), railway, unit)

    def solve(
        self,
        setting: Setting,
        loads: Floats,
        *,
        enough: float = -math.inf,
        cutoff: float = math.inf,
        tolerance: float = 0.0,
        budget: int = 2**62,
    ) -> Answers:
        """Bounds on each scenario's loss, and trains that reach the upper one.

        The bounds meet unless a keyword lets work stop sooner; `Goal` says how.
        """
        count, unit, memory = len(loads), setting.unit, self._memory
        demands = loads.reshape(count, 2 * loads.shape[1])
        answers = Answers(np.empty(count), np.empty(count), np.zeros(demands.shape, np.int64))
        goal = Goal(float(enough / unit), float(cutoff / unit), float(tolerance / unit), budget)
        cursor = memory.tree.cursor
        cursor[:] = 0
        while cursor[tree.SCENARIO] < count:
            self.watch()
            if cursor[tree.DEPTH] == len(memory.tree.saved_bound):
                memory.deepen()
            self.engine.run(
                tree.advance,
                *(setting.market, setting.ladder, setting.railway, demands, goal),
                _COMPILED_ALLOWANCE if self.engine.is_compiled() else _INTERPRETED_ALLOWANCE,
                *(memory.node, memory.threats, memory.subsets, memory.tree, answers),
            )
        return Answers(
            answers.lower * unit, answers.upper * unit, answers.trains.reshape(loads.shape)
        )

    def highest_tariffs(
        self,
        loads: Floats,
        trains: Integers,
        tariffs: Floats,
        raised: int,
        ceiling: float,
        *,
        halvings: int,
        jointly: bool = False,
        tolerance: float = TIE_TOLERANCE,
    ) -> Floats:
        """How far tariff `raised` can rise, up to `ceiling`, before each plan is undercut.

        Bisection gives a safe value from below. `jointly` asks only for the least of them, which
        is much quicker; no entry is then below it, and one equals it.
        """
        market, beta = self._market(tariffs, tolerance), self.rates.hub.rail_preference
        # A little beyond the ceiling, so that rounding cannot stop short of the cap.
        room = (
            float(ceiling - tariffs[raised]) / beta + tolerances.LAST_PLACES / 10 * market.top_price
        )
        rises = self._rises(market, loads, trains, raised, room, halvings, jointly)
        highest: Floats = np.where(rises == room, ceiling, tariffs[raised] + beta * rises)
        return np.minimum(highest, ceiling)

    def _rises(
        self,
        market: Market,
        loads: Floats,
        trains: Integers,
        raised: int,
        room: float,
        halvings: int,
        jointly: bool,
    ) -> Floats:
        demands = loads.reshape(len(loads), 2 * loads.shape[1])
        rests = demands - trains.reshape(demands.shape)
        rises, start = np.full(len(loads), room), 0
        while start < len(loads):
            self.watch()
            end = start + (2000 if self.engine.is_compiled() else 1)
            self.engine.run(
                carrier.highest_prices,
                *(market, demands[start:end], rests[start:end], raised),
                float(rises.min()) if jointly else room,
                *(halvings, self._memory.subsets, rises[start : start + 1 if jointly else end]),
            )
            start = end
        return rises

    def _market(self, tariffs: Floats, tolerance: float) -> Market:
        rates, top_price = self.rates, float(self.rates.max_tariff.max())
        best_value = max(float(self._rest_value.max()), top_price / 10)
        return Market(
            rest_value=self._rest_value,
            cheap_value=rates.trip_values(rates.undercutting_price(tariffs)),
            capacity=float(rates.hub.road_capacity / rates.hub.train_load),
            pessimistic=self.pessimistic,
            tolerance=tolerance,
            price_tolerance=tolerance * best_value,
            top_price=top_price,
        )


def _ladder(market: Market) -> Ladder:
    values = np.maximum([market.rest_value, market.cheap_value], 0)
    levels = np.unique(np.append(values, 0))
    surplus = np.maximum(values[..., None] - levels, 0)
    weights = np.stack([surplus, np.sign(surplus)], axis=1)
    ranks = np.searchsorted(levels, values).astype(np.int64)
    return Ladder(levels, weights[0], weights[1], ranks[0], ranks[1])


def warm_up() -> None:
    """Switch to the compiled kernel now, waiting for the compiler if need be."""
    while not ENGINE.is_compiled(expected_seconds=math.inf):
        time.sleep(0.1)
