"""Every criterion as an expected objective over rows that hold with some probability."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import NONE, Columns, Floats, Ints, Problem, Rows, Terms
from bilevel_plugins.quantile.scenario_milp.events import Event, averaged, typical_size, with_one
from bilevel_plugins.shared.scenarios.discrete import scenarios_of


@dataclass(frozen=True, eq=False)
class Epigraph:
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


def epigraph_form(problem: Problem) -> Epigraph:
    scenarios, columns = scenarios_of(problem), problem.columns
    weights, factors = scenarios.probabilities, with_one(problem.factors(scenarios.values))
    problem, level, steerable = _with_epigraph_rows(problem, factors, weights)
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
        side = event.sides.row[event.sides.first == len(columns)][0]
        events.append(replace(event, loss_side=int(side)))
        alone |= hard
    rest = problem.changed(rows=rows.take(~alone))
    found = Epigraph(problem, level, [event for event in events if event.sides.count], rest)
    if found.staged:
        return found
    mean = averaged(rest.objective, factors, weights)
    return replace(found, rest=rest.changed(objective=mean, uncertainty=None, chances=()))


def _with_epigraph_rows(
    problem: Problem, factors: Floats, weights: Floats
) -> tuple[Problem, float, Ints]:
    """A quantile is  min φ  where  loss <= φ  with probability α, and a CVaR is

        min E[φ + e / (1 - α)]  where  e >= loss - φ  and  e >= 0.

    Also returns the probability with which the recourse rows must hold, and the chance
    constraints that the recourse can steer.
    """
    criterion, rows, count = problem.criterion, problem.rows, len(problem.columns)
    steerable = np.unique(rows.chance[rows.terms.holds(problem.planned) & (rows.chance != NONE)])
    if criterion.name == "expectation":
        return problem, np.inf, steerable
    loss, upfront = _random_and_upfront(problem)
    unit = typical_size(loss, factors, weights)[0]
    phi = Terms.of(1, 0, unit, count)
    if criterion.name == "cvar" and criterion.alpha < 1:
        added = Columns.of(["quantile", "excess"], [-np.inf, 0]).changed(recourse=[False, True])
        excess = Terms.of(1, 0, unit, count + 1)
        above = Rows.of("loss", loss - phi - excess, upper=0).changed(recourse=True)
        objective = upfront + phi + Terms.of(1, 0, unit / (1 - criterion.alpha), count + 1)
        return problem.extended(added, above).changed(objective=objective), np.inf, steerable
    above, chances = Rows.of("loss", loss - phi, upper=0).changed(recourse=True), problem.chances
    if len(steerable):
        # A scenario may need a plan for a chance constraint's sake, whatever its loss.
        above, steerable = above.changed(chance=len(chances)), np.append(steerable, len(chances))
        chances += (replace(chances[0], name="quantile", level=criterion.alpha),)
    problem = problem.extended(Columns.of(["quantile"]), above)
    return problem.changed(objective=upfront + phi, chances=chances), criterion.alpha, steerable


def _random_and_upfront(problem: Problem) -> tuple[Terms, Terms]:
    """What is paid in every scenario alike stays out of the rows, and so out of their Ms."""
    loss, recourse = problem.objective, problem.columns.recourse
    random = loss.touching(recourse) | (loss.factor != NONE)
    has_payments = bool(loss.products and len(problem.followers) and random.any())
    random |= not (recourse.any() or has_payments)
    return loss.where(random), loss.where(~random)
