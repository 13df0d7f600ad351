"""The problems whose second stages bound, or complete, that of a given one."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import NONE, Bools, Followers, Problem, Rows, Terms


def replied_early(problem: Problem) -> Bools:
    """The first-stage columns that followers choose: their replies and their shadow prices."""
    return np.asarray(problem.replied & ~problem.columns.recourse)


def replying_late(problem: Problem) -> Problem:
    """With the first-stage followers replying in each scenario, as suits the leader there.

    That is a relaxation under either semantics.
    """
    if problem.followers.recourse.all():
        return problem
    early, rows = replied_early(problem), problem.rows
    return problem.changed(
        columns=problem.columns.changed(recourse=problem.columns.recourse | early),
        rows=rows.changed(recourse=rows.recourse | (rows.owner != NONE) | rows.terms.holds(early)),
        followers=problem.followers.changed(recourse=True),
        semantics="optimistic",
    )


def _first_stage_only(problem: Problem, rows: Rows, objective: Terms) -> Problem:
    first, early = ~problem.columns.recourse, ~problem.followers.recourse
    place, follower = np.cumsum(first) - 1, np.append(np.cumsum(early) - 1, NONE)
    columns, followers = problem.columns.take(first), problem.followers.take(early)
    return problem.changed(
        columns=columns.changed(owner=follower[columns.owner]),
        rows=rows.renumbered(place).changed(owner=follower[rows.owner], chance=NONE),
        objective=objective.renumbered(place),
        followers=followers.changed(objective=followers.objective.renumbered(place)),
        chances=(),
    )


def early_replies_alone(problem: Problem) -> Problem:
    """Its second stage is the first-stage followers' reply, with the loss that this causes."""
    loss = problem.objective.where(~problem.objective.touching(problem.columns.recourse))
    return replying_late(_first_stage_only(problem, problem.rows.take(~problem.rows.random), loss))


def measured(problem: Problem) -> list[Problem]:
    """For each further risk measure, the problem whose loss is the least that its own can be."""
    return [problem.measuring(index) for index in range(len(problem.measures))]


def is_steered(problem: Problem, chance: int) -> bool:
    """Whether it depends on the second stage, so that meeting it may raise a scenario's loss."""
    rows = problem.rows
    return bool(rows.terms.holds(problem.columns.recourse)[rows.chance == chance].any())


def meeting(problem: Problem, chances: list[int]) -> Problem:
    """Its loss is infinite where these chance constraints cannot hold, and else the least loss
    at which they do. If the second stage has no part in them, that is left out.
    """
    rows = problem.rows
    own = np.isin(rows.chance, chances)
    if any(is_steered(problem, chance) for chance in chances):
        hard = rows.changed(chance=np.where(own, NONE, rows.chance), recourse=rows.random)
        return problem.changed(rows=hard)
    alone = _first_stage_only(problem, rows.take(own).changed(recourse=True), Terms.of(1))
    return replace(alone, columns=alone.columns.changed(owner=NONE), followers=Followers.of())
