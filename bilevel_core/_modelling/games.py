"""Followers that see each other, as followers that do not.

Each variable y that another follower sees gets a copy ŷ. The others see ŷ, the leader chooses it,
and a coupling row says  ŷ = y.  So each follower replies optimally to the others' replies, which is
a Nash equilibrium, and an optimist takes the best. The optimality conditions of all are then one
system, and the check solves each follower afresh against the others' values.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_core._errors import quoted
from bilevel_core._form.arrays import NONE, Bools, Ints, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Rows
from bilevel_core._form.terms import Terms


class _View(NamedTuple):
    """Terms, with the follower that reads each, and the follower that owns each column."""

    terms: Terms
    reader: Ints
    owner: Ints

    def is_foreign(self, column: Ints) -> Bools:
        """For the terms' first or second columns."""
        owner = lookup(self.owner, column, NONE)
        return np.asarray((owner != NONE) & (self.reader != NONE) & (owner != self.reader))

    def sights(self) -> Ints:
        """The foreign columns in one row, and who sees each in the next."""
        both = self.terms.first, self.terms.second
        return np.hstack([np.stack([j, self.reader])[:, self.is_foreign(j)] for j in both])

    def through(self, copy: Ints) -> Terms:
        """With each foreign column replaced by its copy."""
        both = self.terms.first, self.terms.second
        first, second = (np.where(self.is_foreign(j), copy[j], j) for j in both)
        return self.terms.changed(first=first, second=second)


def as_equilibrium(problem: Problem, users: Ints) -> tuple[Problem, list[str]]:
    """Also gives the note that says so, if the followers do play a game.

    `users` are the owners of the rows or objectives in which the problem's functions stand.
    """
    if len(problem.followers) < 2:
        return problem, []
    problem = _without_others_costs(problem)
    views, followers = _views(problem, users), problem.followers
    seen, viewer = np.hstack([view.sights() for view in views])
    if not len(seen):
        return problem, []
    players = quoted(followers.names[np.union1d(viewer, views[0].owner[seen])])
    game = replace(
        _with_copies(problem, views, np.unique(seen)),
        not_pessimistic=f"the followers {players} play a Nash game, and only its best "
        "equilibrium can be found, not its worst",
    )
    example = f"'{followers.label(viewer[0])}' sees '{problem.columns.label(seen[0])}'"
    return game, [
        f"{example}, so the followers {players} were read as a Nash game: each replies optimally "
        "to the others' replies, and the leader gets the equilibrium that suits it best"
    ]


def _without_others_costs(problem: Problem) -> Problem:
    """What only the others decide is a constant to a follower."""
    costs = problem.followers.objective
    owners = [lookup(problem.columns.owner, index, NONE) for index in (costs.first, costs.second)]
    own, leaders = np.equal(owners, costs.row).any(axis=0), np.max(owners, axis=0) == NONE
    costs = costs.where(own | leaders | costs.touching(problem.computed))
    return replace(problem, followers=problem.followers.changed(objective=costs))


def _views(problem: Problem, users: Ints) -> list[_View]:
    """Of the rows, the followers' objectives and, if there are any, the functions' arguments."""

    def player(owner: Ints) -> Ints:
        """A follower's Reply is owned by its index plus the number of followers."""
        return np.where(owner == NONE, NONE, owner % len(problem.followers))

    parts = [
        (problem.rows.terms, problem.rows.owner),
        (problem.followers.objective, np.arange(len(problem.followers))),
    ]
    if problem.functions:
        parts.append((problem.functions.arguments, users))
    owner = player(problem.columns.owner)
    return [_View(terms, player(readers)[terms.row], owner) for terms, readers in parts]


def _with_copies(problem: Problem, views: list[_View], seen: Ints) -> Problem:
    columns, functions = problem.columns, problem.functions
    copy = np.arange(len(columns))
    copy[seen] = len(columns) + np.arange(len(seen))
    terms, costs, *arguments = (view.through(copy) for view in views)
    copies = columns.take(seen).changed(
        names=columns.names[seen] + " as the other followers see it",
        owner=NONE,
        hidden=True,
        multiplier_bound=np.inf,
    )
    differences = Terms.each(copy[seen]) - Terms.each(seen)
    agreed = Rows.of("the equilibrium in " + columns.names[seen], differences, 0.0, 0.0)
    return replace(
        problem,
        columns=columns + copies,
        rows=problem.rows.changed(terms=terms) + agreed.changed(recourse=copies.recourse),
        followers=problem.followers.changed(objective=costs),
        functions=functions and replace(functions, arguments=arguments[0]),
    )
