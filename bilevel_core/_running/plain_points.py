"""A decision that needs no search, for a run that would otherwise end without a point."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bilevel_core._errors import NotApplicable, SolverError
from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.curvature import variables_in
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._planning.context import Context


def plain_points(problem: Problem, context: Context) -> Iterator[Solution]:
    """The decisions nearest to the middle of the bounds, to zero and to their top, completed.

    None has a bound.
    """
    columns, chosen = problem.columns, _chosen(problem)
    if not (chosen & (columns.lower < columns.upper)).any():
        return
    least, tried = np.clip(0.0, columns.lower, columns.upper), []
    lower, upper = (np.where(np.isinf(end), least, end) for end in (columns.lower, columns.upper))
    for aim in ((lower + upper) / 2, least, upper):
        with contextlib.suppress(NotApplicable, SolverError):
            decision = _nearest(problem, chosen, aim, context)
            if decision is None or not context.remaining:
                return
            if decision.tobytes() not in tried:
                tried.append(decision.tobytes())
                found = context.solve_problem(problem.fixing(decision))
                if found.values is not None:
                    yield replace(found, bound=-np.inf, unbounded=False, stopped="time limit")


def _chosen(problem: Problem) -> Bools:
    """With no random data, a column that no follower sees is left to suit the replies."""
    if problem.uncertainty is not None:
        return problem.decided
    rows = problem.rows
    seen = Terms.stack([rows.terms.take(rows.owner != NONE), problem.followers.objective])
    return problem.decided & variables_in(problem, seen)


def _nearest(problem: Problem, chosen: Bools, aim: Floats, context: Context) -> Floats | None:
    """Under the rows on the leader's own first stage. NaN for the columns that are not chosen."""
    own, rows, count = problem.decided, problem.rows, len(problem.columns)
    later = problem.depending_on(~own & ~problem.computed)
    rows = rows.take(~rows.terms.holds(later) & ~rows.random & (rows.switch == NONE))
    moved = np.flatnonzero(chosen)
    step, distance = Terms.each(moved) - Terms.constants(aim[moved]), count + np.arange(len(moved))
    limits = Terms.stack([step - Terms.each(distance), -step - Terms.each(distance)])
    columns = problem.columns.changed(integer=problem.columns.integer & own)
    nearest = Problem(
        columns + Columns.of(["distance"] * len(moved), 0.0),
        rows + Rows.of("distance", limits, upper=0.0),
        Terms.of(1, 0, 1.0, distance),
        functions=problem.functions,
    )
    found = context.solve(nearest.program(), gap=0.5).values
    return None if found is None else np.where(chosen, found[:count], np.nan)
