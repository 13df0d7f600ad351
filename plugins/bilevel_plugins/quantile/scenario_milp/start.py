"""A good first point, by local search over the sets of covered scenarios."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import NONE, Bools, Columns, Context, Floats, Problem, Terms, tolerances
from bilevel_plugins.quantile.scenario_milp.events import Event
from bilevel_plugins.shared.bounds import linear_program
from bilevel_plugins.shared.scenarios.probability import reaches

_FAR = 1e4
_PENALTY = 1e4
_SLACK = tolerances.SOLVER_FEASIBILITY
_MOST_SWAPS = 60
_PEELS = 20
_ROWS_AT_ONCE = 3


@dataclass(frozen=True, eq=False)
class _Point:
    """`prices` has, for each event, what covering each scenario costs at the margin."""

    values: Floats
    merit: float
    feasible: bool
    excesses: list[Floats]
    prices: list[Floats]


class _Covering:
    """The best point that covers given scenarios. Their rows are added as they are violated.

    One penalised slack loosens them all, so that an impossible choice still has prices.
    """

    def __init__(self, certain: Problem, events: list[Event], whole: bool, context: Context):
        box = certain.columns
        sizes = np.abs([*box.lower, *box.upper, *(np.abs(e.constants).max() for e in events)])
        # Bounds that keep the first programs finite. A point near them is not accepted.
        far = self._far = _FAR * sizes[np.isfinite(sizes)].max(initial=100.0)
        near = box.changed(lower=np.maximum(box.lower, -far), upper=np.minimum(box.upper, far))
        cost = certain.objective.scaled(1 / certain.objective.scale)
        penalty = _PENALTY * np.abs(cost.value[cost.first != NONE]).max(initial=1.0)
        cost += Terms.of(1, 0, penalty, len(box))
        program = linear_program(near + Columns.of(["slack"], 0), certain.rows, cost)
        program = program if whole else program.relaxed()
        self._session = context.session(program)
        self._events, self._context, self._program = events, context, program
        self._added = [np.zeros(event.constants.shape, bool) for event in events]
        self._event = self._scenario = np.empty(0, np.int64)
        self._upper = np.empty(0)

    def solve(self, covered: list[Bools]) -> _Point | None:
        program, count = self._program, len(self._program.row_lower)
        active = np.stack(covered)[self._event, self._scenario]
        self._session.set_row_bounds(
            np.append(program.row_lower, np.full(len(active), -np.inf)),
            np.append(program.row_upper, np.where(active, self._upper, np.inf)),
        )
        while self._context.remaining:
            solution = self._session.solve(self._context.remaining)
            if solution.values is None or solution.stopped:
                return None
            values, slack = solution.values[:-1], solution.values[-1]
            excesses = [event.at(values) for event in self._events]
            added = [self._add(e, excesses[e] - slack, mask) for e, mask in enumerate(covered)]
            if not any(added):
                prices = np.zeros((len(covered), len(covered[0])))
                if solution.duals is not None:
                    np.add.at(prices, (self._event, self._scenario), -solution.duals[count:])
                feasible = slack <= tolerances.ZERO and bool((np.abs(values) < self._far / 2).all())
                return _Point(values, solution.objective, feasible, excesses, list(prices))
        return None

    def _add(self, index: int, excess: Floats, covered: Bools) -> bool:
        event, added = self._events[index], self._added[index]
        excess = np.where(covered[:, None] & ~added, excess, 0.0)
        if not (excess > _SLACK).any():
            return False
        depth = min(_ROWS_AT_ONCE, len(excess))
        worst = np.argpartition(-excess, depth - 1, axis=0)[:depth]
        rank, side = np.nonzero(np.take_along_axis(excess, worst, 0) > _SLACK)
        scenario, width = worst[rank, side], len(self._program.cost)
        added[scenario, side] = True
        terms = event.realised(scenario, side) - Terms.each(np.full(len(side), width - 1))
        upper = -terms.constant
        self._session.add_rows(terms.matrix(width), np.full(len(side), -np.inf), upper)
        self._event = np.append(self._event, np.full(len(side), index))
        self._scenario = np.append(self._scenario, scenario)
        self._upper = np.append(self._upper, upper)
        return True


class LocalSearch:
    """`best` is the best feasible point so far of `certain` and the events, or None."""

    def __init__(self, certain: Problem, events: list[Event], context: Context) -> None:
        self._certain, self._events = certain, events
        self._relaxed = _Covering(certain, events, False, context)
        whole = certain.columns.integer.any()
        self._whole = _Covering(certain, events, True, context) if whole else None
        self.best: Floats | None = None
        self.objective = np.inf

    def run(self) -> None:
        point = self._peeled()
        if point is not None:
            self._keep(self._swapped(point))

    def improve(self, values: Floats) -> None:
        """Searches from a point that need not be feasible."""
        point = self._descended([event.at(values) for event in self._events])
        if point is not None:
            self._keep(point)

    def _keep(self, point: _Point | None) -> None:
        if point is not None and self._whole is not None:
            if self._certain.objective.at(point.values)[0] >= self.objective:
                return
            point = self._whole.solve(self._easiest(point.excesses))
        if point is None or not point.feasible:
            return
        objective = float(self._certain.objective.at(point.values)[0])
        reached = all(
            reaches(event.probabilities @ (excess <= 10 * _SLACK).all(axis=1), event.level)
            for event, excess in zip(self._events, point.excesses, strict=True)
        )
        if reached and objective < self.objective:
            self.best, self.objective = point.values, objective

    def _easiest(self, excesses: list[Floats]) -> list[Bools]:
        """For each event, the least violated scenarios that reach its level."""
        covered = []
        for event, excess in zip(self._events, excesses, strict=True):
            order = np.argsort(excess.max(axis=1), kind="stable")
            last = np.argmax(reaches(np.cumsum(event.probabilities[order]), event.level))
            covered.append(np.isin(np.arange(len(order)), order[: last + 1]))
        return covered

    def _peeled(self) -> _Point | None:
        """From covering everything, gives up the dearest scenarios while the levels allow."""
        covered = [np.ones(len(event.probabilities), bool) for event in self._events]
        while (point := self._relaxed.solve(covered)) is not None:
            changed = False
            for index, (event, mask) in enumerate(zip(self._events, covered, strict=True)):
                weights, prices = event.probabilities, point.prices[index]
                spare = weights @ mask - event.level
                dear = np.flatnonzero(
                    mask & (prices > tolerances.ZERO) & reaches(spare - weights, 0.0)
                )
                dear = dear[np.argsort(-prices[dear] / weights[dear])]
                taken = dear[: max(1, np.searchsorted(np.cumsum(weights[dear]), spare / 4))]
                mask[taken], changed = False, changed or bool(len(taken))
                # Few scenarios bind at once, so among very many the nearly binding ones go too.
                if spare > _PEELS * weights.max():
                    near = np.argsort(np.where(mask, -point.excesses[index].max(axis=1), np.inf))
                    mask[near[: np.searchsorted(np.cumsum(weights[near]), spare / _PEELS)]] = False
            if not changed:
                break
        return point

    def _descended(self, excesses: list[Floats]) -> _Point | None:
        best = None
        while (point := self._relaxed.solve(self._easiest(excesses))) is not None:
            if best is not None and not _better(point, best):
                break
            best, excesses = point, point.excesses
        return best

    def _swapped(self, best: _Point) -> _Point:
        """Gives up one binding scenario, and takes in the least violated one instead."""
        tried: set[tuple[int, int]] = set()
        for _ in range(_MOST_SWAPS):
            prices = np.stack(best.prices)
            for place in tried:
                prices[place] = 0
            index, scenario = map(int, np.unravel_index(np.argmax(prices), prices.shape))
            if prices[index, scenario] <= tolerances.ZERO:
                break
            tried.add((index, scenario))
            excesses = [excess.copy() for excess in best.excesses]
            excesses[index][scenario] = np.inf
            point = self._descended(excesses)
            if point is not None and _better(point, best):
                best, tried = point, set()
        return best


def _better(one: _Point, other: _Point) -> bool:
    return one.merit < other.merit - tolerances.ZERO * (1 + abs(other.merit))
