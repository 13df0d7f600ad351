"""Writing out a copy of the second stage for each scenario."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, positions
from bilevel_core._form.functions import Functions
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Followers, Rows
from bilevel_core._form.terms import Terms


@dataclass(frozen=True, eq=False)
class Expansion:
    """A problem without random data, in which every scenario's rows must hold.

    Its objective is the sum of `losses`, which has an expression per scenario. `column[k, j]`
    is where column j of the original stands for scenario k. Rows keep their `chance` marks.
    """

    problem: Problem
    losses: Terms
    column: Ints


def expand(problem: Problem, data: Floats) -> Expansion:
    """The extensive form: the first stage, and a copy of the second for each scenario.

    Args:
        problem: A problem with random data.
        data: A row of random data for each scenario.

    Returns:
        An object with three fields. `problem` has no random data, and all its rows must hold,
        though they keep their `chance` marks. `losses` has an expression for each scenario, and
        their sum is the objective. `column[k, j]` is where column j stands for scenario k.
    """
    copier = _Copier(problem, data)
    losses = copier.losses(problem.objective)
    written = Problem(
        copier.columns(problem.columns),
        copier.rows(problem.rows),
        losses.summed_into(0, 1),
        copier.followers(problem.followers),
        problem.sign,
        problem.semantics,
        pairs=np.unique(copier.column[:, problem.pairs].reshape(-1, 2), axis=0),
        functions=None if problem.functions is None else copier.functions(problem.functions),
        convex=problem.convex,
    )
    return Expansion(written, losses, copier.column)


class _Copier:
    """Copies each of a problem's tables, with the columns and the data of each copy's scenario."""

    def __init__(self, problem: Problem, data: Floats) -> None:
        self._count, self._recourse = len(data), problem.columns.recourse
        self._factors = np.column_stack([problem.factors(data), np.ones(len(data))])
        self.column = _places(problem.columns.recourse, len(data))
        self._follower = _places(problem.followers.recourse, len(data))

    def columns(self, columns: Columns) -> Columns:
        origin, scenario = _copies(columns.recourse, self._count)
        owner = _placed(self._follower, scenario, columns.owner[origin])
        return columns.take(origin).changed(owner=owner, scenario=scenario, recourse=False)

    def rows(self, rows: Rows) -> Rows:
        origin, scenario = _copies(rows.random, self._count)
        copies = rows.take(origin).changed(
            owner=_placed(self._follower, scenario, rows.owner[origin]),
            dual=_placed(self.column, scenario, rows.dual[origin]),
            switch=_placed(self.column, scenario, rows.switch[origin]),
            scenario=scenario,
            recourse=False,
        )
        return copies.with_terms(self._realised(copies.terms, scenario))

    def followers(self, followers: Followers) -> Followers:
        origin, scenario = _copies(followers.recourse, self._count)
        costs = self._realised(followers.objective.take(origin), scenario).merged()
        return followers.take(origin).changed(objective=costs, scenario=scenario, recourse=False)

    def losses(self, objective: Terms) -> Terms:
        copies = objective.take(np.zeros(self._count, np.int64))
        return self._realised(copies, np.arange(self._count)).merged()

    def functions(self, functions: Functions) -> Functions:
        origin, scenario = _copies(self._recourse[functions.column], self._count)
        copies = functions.take(origin)
        arguments = self._realised(copies.arguments, scenario).merged()
        column = _placed(self.column, scenario, copies.column)
        return replace(copies, column=column, arguments=arguments)

    def _realised(self, terms: Terms, scenario: Ints) -> Terms:
        own = scenario[terms.row]
        return terms.changed(
            first=_placed(self.column, own, terms.first),
            second=_placed(self.column, own, terms.second),
            value=terms.value * self._factors[own, terms.factor],
            factor=NONE,
        )


def _placed(places: Ints, scenario: Ints, index: Ints) -> Ints:
    return np.column_stack([places, np.full(len(places), NONE)])[scenario, index]


def _places(repeated: Bools, count: int) -> Ints:
    """The new index of each item in each scenario."""
    start = (~repeated).sum() + repeated.sum() * np.arange(count)[:, None]
    return np.where(repeated, start + positions(repeated), positions(~repeated))


def _copies(repeated: Bools, count: int) -> tuple[Ints, Ints]:
    """The original and the scenario of each new item."""
    once, each = np.flatnonzero(~repeated), np.flatnonzero(repeated)
    origin = np.concatenate([once, np.tile(each, count)])
    scenario = np.concatenate([np.full(len(once), NONE), np.repeat(np.arange(count), len(each))])
    return origin, scenario
