"""Splitting a random problem into its two stages."""

from collections.abc import Iterator
from dataclasses import replace

from bilevel_core._form.arrays import NONE, Bools, lookup, positions
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms

SOLVER_BATCH = 10_000
"""About how many terms go to a solver at once: more costs more than proportionally."""


def batches(problem: Problem, count: int, terms: int) -> Iterator[slice]:
    """Slices of `count` scenarios that hold about this many terms each."""
    each = len(problem.rows.terms) + len(problem.objective) + len(problem.columns) + 1
    step = max(1, terms // each)
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def with_followers(problem: Problem, kept: Bools, rows: Bools) -> Problem:
    """Only these rows and followers. The other followers' columns pass to the leader."""
    if kept.all():
        return replace(problem, rows=problem.rows.take(rows))
    follower = positions(kept)
    chosen = problem.rows.take(rows)
    return problem.changed(
        columns=problem.columns.changed(owner=lookup(follower, problem.columns.owner, NONE)),
        rows=chosen.changed(owner=lookup(follower, chosen.owner, NONE)),
        followers=problem.followers.take(kept),
    )


def first_stage(problem: Problem) -> Problem:
    """The rows and followers that do not wait for the random data, over all the columns."""
    first = with_followers(problem, ~problem.followers.recourse, ~problem.rows.random)
    functions = problem.functions
    early = functions and functions.take(~problem.columns.recourse[functions.column])
    return first.changed(
        objective=Terms.of(1), uncertainty=None, chances=(), functions=early or None
    )


def second_stage(problem: Problem) -> Problem:
    """The rest, in which the first stage's followers have already replied."""
    return with_followers(problem, problem.followers.recourse, problem.rows.random)
