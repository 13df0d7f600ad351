"""Writing out a copy of the second stage for each scenario."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, positions
from bilevel_core._form.problem import Problem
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
    count = len(data)
    factors = np.column_stack([problem.factors(data), np.ones(count)])
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    column = _places(columns.recourse, count)
    follower = _places(followers.recourse, count)

    def placed(places: Ints, scenario: Ints, index: Ints) -> Ints:
        return np.column_stack([places, np.full(count, NONE)])[scenario, index]

    def realised(terms: Terms, scenario: Ints) -> Terms:
        own = scenario[terms.row]
        return terms.changed(
            first=placed(column, own, terms.first),
            second=placed(column, own, terms.second),
            value=terms.value * factors[own, terms.factor],
            factor=NONE,
        )

    origin, scenario = _copies(columns.recourse, count)
    new_columns = columns.take(origin).changed(
        owner=placed(follower, scenario, columns.owner[origin]), scenario=scenario, recourse=False
    )
    origin, scenario = _copies(rows.random, count)
    new_rows = rows.take(origin).changed(
        owner=placed(follower, scenario, rows.owner[origin]),
        dual=placed(column, scenario, rows.dual[origin]),
        switch=placed(column, scenario, rows.switch[origin]),
        scenario=scenario,
        recourse=False,
    )
    new_rows = new_rows.with_terms(realised(new_rows.terms, scenario))
    origin, scenario = _copies(followers.recourse, count)
    new_followers = followers.take(origin).changed(
        objective=realised(followers.objective.take(origin), scenario).merged(),
        scenario=scenario,
        recourse=False,
    )
    losses = realised(problem.objective.take(np.zeros(count, np.int64)), np.arange(count)).merged()
    functions = problem.functions
    if functions is not None:
        origin, scenario = _copies(columns.recourse[functions.column], count)
        functions = functions.take(origin)
        functions = replace(
            functions,
            column=placed(column, scenario, functions.column),
            arguments=realised(functions.arguments, scenario).merged(),
        )
    written = Problem(
        new_columns,
        new_rows,
        losses.summed_into(0, 1),
        new_followers,
        problem.sign,
        problem.semantics,
        pairs=np.unique(column[:, problem.pairs].reshape(-1, 2), axis=0),
        functions=functions,
        convex=problem.convex,
    )
    return Expansion(written, losses, column)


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
