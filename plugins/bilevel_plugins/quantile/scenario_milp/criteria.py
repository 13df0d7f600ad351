"""Every criterion as an expected objective over rows that hold with some probability."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import NONE, Columns, Problem, Rows, Terms
from bilevel_plugins.quantile.scenario_milp.events import Event, averaged, with_one
from bilevel_plugins.shared.scenarios.discrete import scenarios_of


@dataclass(frozen=True, eq=False)
class Levelled:
    """The recourse rows hold with probability `level`: in every scenario if that is infinite.

    `events` are the random rows that need no copy of a second stage, and `rest` is the problem
    without them. New columns follow the original ones.
    """

    problem: Problem
    level: float
    events: list[Event]
    rest: Problem

    @property
    def staged(self) -> bool:
        return bool(self.rest.columns.recourse.any() or self.rest.rows.random.any())


def levelled(problem: Problem) -> Levelled:
    """A quantile is  min φ  where  loss <= φ  with probability α, and a CVaR is

    min E[φ + e / (1 - α)]  where  e >= loss - φ  and  e >= 0.
    """
    scenarios, criterion, columns = scenarios_of(problem), problem.criterion, problem.columns
    weights, factors = scenarios.probabilities, with_one(problem.factors(scenarios.values))
    loss, level, count = problem.objective, np.inf, len(columns)
    steers = problem.rows.terms.holds(problem.planned)
    steerable = np.unique(problem.rows.chance[steers & (problem.rows.chance != NONE)])
    waits = loss.touching(columns.recourse) | (loss.factor != NONE)
    paid = bool(loss.products and len(problem.followers) and waits.any())
    if not (columns.recourse.any() or paid) or criterion.name == "expectation":
        waits[:] = True
    # What is paid in every scenario alike stays out of the rows, and so out of their Ms.
    loss, upfront = loss.where(waits), loss.where(~waits)
    # φ is measured in the loss's own coefficients, which keeps its rows well scaled.
    unit = float(averaged(loss.changed(value=np.abs(loss.value)), abs(factors), weights).scale[0])
    above = Rows.of("loss", loss - Terms.of(1, 0, unit, count), upper=0).changed(recourse=True)
    if criterion.name == "cvar" and criterion.alpha < 1:
        added = Columns.of(["quantile", "excess"], [-np.inf, 0]).changed(recourse=[False, True])
        above = above.with_terms(above.terms - Terms.of(1, 0, unit, count + 1))
        objective = Terms.of(1, 0, [unit, unit / (1 - criterion.alpha)], [count, count + 1])
        problem = problem.extended(added, above).changed(objective=upfront + objective)
    elif criterion.name != "expectation":
        level, chances = criterion.alpha, problem.chances
        if len(steerable):
            # A scenario may need a plan for a chance constraint's sake, whatever its loss.
            above = above.changed(chance=len(chances))
            steerable = np.append(steerable, len(chances))
            chances += (replace(chances[0], name="quantile", level=level),)
        problem = problem.extended(Columns.of(["quantile"]), above)
        problem = problem.changed(objective=upfront + Terms.of(1, 0, unit, count), chances=chances)

    rows = problem.rows
    alone = (rows.chance != NONE) & ~np.isin(rows.chance, steerable)
    events = [
        Event.of(chance.name, chance.level, rows.take(rows.chance == index), factors, weights)
        for index, chance in enumerate(problem.chances)
        if index not in steerable
    ]
    if level <= 1 and not columns.recourse.any():
        hard = rows.recourse & (rows.chance == NONE)
        event = Event.of("covered", level, rows.take(hard), factors, weights)
        side = event.sides.row[event.sides.first == count][0]
        events.append(replace(event, levelled=int(side)))
        alone |= hard
    rest = problem.changed(rows=rows.take(~alone))
    found = Levelled(problem, level, [event for event in events if event.sides.count], rest)
    if found.staged:
        return found
    mean = averaged(rest.objective, factors, weights)
    return replace(found, rest=rest.changed(objective=mean, uncertainty=None, chances=()))
