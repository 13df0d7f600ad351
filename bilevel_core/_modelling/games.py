"""Followers that see each other, as followers that do not.

Each variable y that another follower sees gets a copy ŷ. The others see ŷ, the leader chooses it,
and a coupling row says  ŷ = y.  So each follower replies optimally to the others' replies, which is
a Nash equilibrium, and an optimist takes the best. The optimality conditions of all are then one
system, and the check solves each follower afresh against the others' values.
"""

from dataclasses import replace

import numpy as np

from bilevel_core._errors import quoted
from bilevel_core._form.arrays import NONE, Bools, Ints, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Rows
from bilevel_core._form.terms import Terms


def as_equilibrium(problem: Problem, users: Ints) -> tuple[Problem, list[str]]:
    """Also gives the note that says so, if the followers do play a game.

    `users` are the owners of the rows or objectives in which the problem's functions stand.
    """
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    count = len(followers)
    if count < 2:
        return problem, []

    def player(owner: Ints) -> Ints:
        """A follower's Reply is owned by its index plus the number of followers."""
        return np.where(owner == NONE, NONE, owner % count)

    def foreign(index: Ints, reader: Ints) -> Bools:
        holder = lookup(player(columns.owner), index, NONE)
        return np.asarray((holder != NONE) & (reader != NONE) & (holder != reader))

    costs = followers.objective
    holders = [lookup(columns.owner, index, NONE) for index in (costs.first, costs.second)]
    # What only the others decide is a constant to a follower.
    costs = costs.where(
        np.equal(holders, costs.row).any(axis=0)
        | (np.max(holders, axis=0) == NONE)
        | costs.touching(problem.computed)
    )
    problem = replace(problem, followers=followers.changed(objective=costs))
    views = [(rows.terms, player(rows.owner)[rows.terms.row]), (costs, costs.row)]
    if functions := problem.functions:
        views.append((functions.arguments, player(users)[functions.arguments.row]))
    sights = np.hstack(
        [
            np.stack([index, reader])[:, foreign(index, reader)]
            for terms, reader in views
            for index in (terms.first, terms.second)
        ]
    )
    if not sights.size:
        return problem, []
    seen, place = np.unique(sights[0]), np.arange(len(columns))
    place[seen] = len(columns) + np.arange(len(seen))
    terms, costs, *arguments = (
        terms.changed(
            first=np.where(foreign(terms.first, reader), place[terms.first], terms.first),
            second=np.where(foreign(terms.second, reader), place[terms.second], terms.second),
        )
        for terms, reader in views
    )
    copies = columns.take(seen).changed(
        names=columns.names[seen] + " as the other followers see it",
        owner=NONE,
        hidden=True,
        multiplier_bound=np.inf,
    )
    agreed = Rows.of(
        "the equilibrium in " + columns.names[seen],
        Terms.each(place[seen]) - Terms.each(seen),
        0.0,
        0.0,
    )
    players = quoted(followers.names[np.union1d(sights[1], player(columns.owner[seen]))])
    game = replace(
        problem,
        columns=columns + copies,
        rows=rows.changed(terms=terms) + agreed.changed(recourse=copies.recourse),
        followers=followers.changed(objective=costs),
        functions=functions and replace(functions, arguments=arguments[0]),
        not_pessimistic=f"the followers {players} play a Nash game, and only its best "
        "equilibrium can be found, not its worst",
    )
    example = f"'{followers.label(sights[1, 0])}' sees '{columns.label(sights[0, 0])}'"
    return game, [
        f"{example}, so the followers {players} were read as a Nash game: each replies optimally "
        "to the others' replies, and the leader gets the equilibrium that suits it best"
    ]
