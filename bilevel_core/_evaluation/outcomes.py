"""What a decision and its plans really cost in each scenario."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._evaluation.feasibility import columns_hold, rows_hold, tidied
from bilevel_core._evaluation.semantics import settle
from bilevel_core._evaluation.stages import SOLVER_BATCH, batches, second_stage
from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.expansion import expand
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context

_ARITHMETIC_BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class Outcomes:
    """By scenario: the loss, which chance constraints hold, and the plan with its replies.

    Where a plan fails, the loss is infinite and the plan NaN. `failure` says why the first did.
    A risk measure among the chance constraints counts as holding.
    """

    losses: Floats
    chances_hold: Bools
    plans: Floats
    failure: str | None = None


def outcomes(
    problem: Problem, values: Floats, plans: Floats, data: Floats, context: Context
) -> Outcomes:
    """Checks a plan per row of random data, solving that scenario's followers afresh."""
    stage = second_stage(problem)
    size = SOLVER_BATCH if len(stage.followers) else _ARITHMETIC_BATCH
    tasks = [(part.start, plans[part], data[part]) for part in batches(stage, len(data), size)]
    if len(tasks) == 1 or not len(stage.followers):
        parts = [_of_batch(stage, values, task, context) for task in tasks]
    else:
        with context.workers(functools.partial(_of_batch, stage, values)) as checked:
            parts = checked(tasks)
    return Outcomes(
        np.concatenate([part.losses for part in parts]),
        np.concatenate([part.chances_hold for part in parts]),
        np.concatenate([part.plans for part in parts]),
        next((part.failure for part in parts if part.failure), None),
    )


def _of_batch(
    stage: Problem, values: Floats, task: tuple[int, Floats, Floats], context: Context
) -> Outcomes:
    first, plans, data = task
    columns, rows, recourse = stage.columns, stage.rows, stage.columns.recourse
    pessimistic = stage.semantics == "pessimistic"
    replied = columns.followed.copy()
    replied[rows.dual[rows.dual != NONE]] = pessimistic
    points = np.tile(values, (len(data), 1))
    points[:, recourse] = plans
    factors, replied = stage.factors(data), stage.depending_on(replied)
    points = stage.filled(tidied(columns, points), factors)
    planned = ~np.isnan(points[:, ~replied]).any(axis=1)
    failures: dict[int, str] = {}
    if len(stage.followers) and planned.any():
        points[planned], failures = _with_replies(stage, points[planned], data[planned], context)
        points = stage.filled(points, factors)
    holds = rows_hold(rows, points, factors, columns.integer)
    inside = columns_hold(columns, points)
    hard = holds | (rows.chance != NONE)
    fine = hard.all(axis=1) & inside.all(axis=1)
    losses = np.where(fine, stage.objective.at(points, factors)[:, 0], np.inf)

    chances_hold = np.ones((len(data), len(stage.chances)), bool)
    for chance in range(stage.measures.first):
        own = rows.chance == chance
        # A plan that is infeasible meets no chance constraint on its variables.
        met = holds[:, own].all(axis=1) & (fine | ~rows.terms.holds(recourse)[own].any())
        if pessimistic and rows.terms.holds(replied)[own].any() and met.any():
            enforced = rows.changed(chance=np.where(own, NONE, rows.chance), recourse=True)
            unmet = _with_replies(replace(stage, rows=enforced), points[met], data[met], context)[1]
            met[np.flatnonzero(met)[np.fromiter(unmet, np.int64)]] = False
        chances_hold[:, chance] = met

    failure = next(iter(failures.values()), None)
    if failure is None and (broken := np.flatnonzero(planned & ~fine)).size:
        table, ok = (columns, inside) if hard[broken[0]].all() else (rows, hard)
        name = table.label(int(np.argmin(ok[broken[0]])))
        failure = f"'{name}' is violated in scenario {first + broken[0] + 1}"
    plans = np.where(fine[:, None], points[:, recourse], np.nan)
    return Outcomes(losses, chances_hold, plans, failure)


def _with_replies(
    stage: Problem, points: Floats, data: Floats, context: Context
) -> tuple[Floats, dict[int, str]]:
    expansion = expand(stage, data)
    point = np.empty(len(expansion.problem.columns))
    point[expansion.column] = points
    rows = stage.rows
    # A reply that was chosen to meet a chance constraint must not be traded for a cheaper one.
    keep_given = bool(
        rows.terms.holds(stage.depending_on(stage.columns.followed))[rows.chance != NONE].any()
    )
    settled = settle(expansion.problem, point, expansion.losses, context, keep_given)
    replied: Floats = settled.point[expansion.column]
    replied[np.ix_(np.fromiter(settled.failures, np.int64), stage.columns.followed)] = np.nan
    return replied, settled.failures
