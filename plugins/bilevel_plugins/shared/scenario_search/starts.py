"""Decisions that are worth trying before anything is known."""

from collections.abc import Iterator

import numpy as np

from bilevel_core.plugin import Bools, Context, Floats, Problem, tolerances
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.solved import in_one_scenario
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.search.stopping import check_time

_SHARE_OF_TIME, _MOST_SECONDS = 0.15, 5.0
"""For one scenario's own problem."""
_SCENARIOS = 2
_JUST_BELOW, _NEARBY = tolerances.FEASIBILITY, 1e-4


def plain_starts(box: Box) -> list[Floats]:
    return [box.lower + share * 2 * box.radius for share in (0.5, 0.0, 0.25, 0.75, 1.0)]


def scenario_starts(
    problem: Problem, space: FirstStage, box: Box, context: Context
) -> Iterator[Floats]:
    """The best decisions for the mean data and for single scenarios, and for each a few that keep
    a margin: the other scenarios fall on both sides of the ties on which it sits.
    """
    scenarios, numbers = scenarios_of(problem), context.generator("starts")
    drawn = scenarios.transform(numbers.random((_SCENARIOS, 1)))
    for data in (scenarios.probabilities @ scenarios.values, *drawn):
        check_time(context)
        hurried = context.aside(min(_MOST_SECONDS, _SHARE_OF_TIME * context.remaining))
        values = in_one_scenario(problem, space, box, data, hurried).values
        if values is not None:
            point = values[space.first]
            yield point
            for share in (_JUST_BELOW, 0.05, 0.15) * (not space.integer.all()):
                yield point + share * (box.lower - point) * ~space.integer


def around(point: Floats, box: Box, integer: Bools, context: Context) -> list[Floats]:
    """A solver's optimum sits on ties, which a pessimist must leave on the right side."""
    numbers = context.generator("around")
    ways = [box.lower - point, box.upper - point]
    ways += list(numbers.normal(size=(4 * min(len(point), 4), len(point))) * box.radius)
    steps = [
        share * way * ~integer for share in (_NEARBY, _NEARBY / 20, _NEARBY / 200) for way in ways
    ]
    return [point, *(point + step for step in steps)]


def retreats(point: Floats, box: Box, integer: Bools) -> Iterator[Floats]:
    """Ever further towards either end of the box."""
    for share in np.geomspace(_JUST_BELOW / 10, 10 * _NEARBY, 9):
        yield from (point + share * (end - point) * ~integer for end in box)
