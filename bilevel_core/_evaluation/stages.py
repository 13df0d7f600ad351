"""Splitting a random problem into its two stages."""

from collections.abc import Iterator
from dataclasses import replace

from bilevel_core._form.arrays import NONE, Bools, lookup, positions
from bilevel_core._form.curvature import has_curved_replies
from bilevel_core._form.functions import in_use
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms

SOLVER_BATCH = 10_000
"""About how many terms go to a solver at once: more costs more than proportionally."""
ONE_BY_ONE = 10
"""How many scenarios make a task, where each is solved by itself."""


def batches(problem: Problem, count: int, terms: int) -> Iterator[slice]:
    """Slices of `count` scenarios that hold about this many terms each."""
    each = len(problem.rows.terms) + len(problem.objective) + len(problem.columns) + 1
    step = max(1, terms // each)
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def is_solved_singly(problem: Problem) -> bool:
    """Whether the second stage is too curved for a solver to take many scenarios at once."""
    return bool(problem.computed[problem.planned].any()) or has_curved_replies(
        second_stage(problem)
    )


def solver_batches(stage: Problem, count: int) -> Iterator[slice]:
    """Curved replies are found one at a time, and a batch shares the time for breaking ties."""
    if has_curved_replies(stage):
        return (slice(start, start + ONE_BY_ONE) for start in range(0, count, ONE_BY_ONE))
    return batches(stage, count, SOLVER_BATCH)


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


def without_chances(problem: Problem) -> Problem:
    """Only the rows that a plan must meet, and the functions in whose domains it must stay."""
    rows = problem.rows.take(problem.rows.chance == NONE)
    functions = problem.functions
    if functions is not None:
        terms = Terms.stack([rows.terms, problem.objective, problem.followers.objective])
        functions = in_use(functions, terms, len(problem.columns))
    return replace(problem, rows=rows, chances=(), functions=functions)


def own_recourse(problem: Problem) -> Bools:
    """The columns that the leader sets once the data is known."""
    own: Bools = problem.columns.recourse & ~problem.columns.followed & ~problem.computed
    return own


def second_stage(problem: Problem) -> Problem:
    """The rest, in which the first stage's followers have already replied."""
    return with_followers(problem, problem.followers.recourse, problem.rows.random)
