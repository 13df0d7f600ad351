"""What a decision and its plans really cost in each scenario."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._evaluation.feasibility import columns_hold, rows_hold, tidied
from bilevel_core._evaluation.semantics import Settled, settle
from bilevel_core._evaluation.stages import batches, second_stage, solver_batches, without_chances
from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.expansion import expand
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context

_ARITHMETIC_BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class Outcomes:
    """By scenario: the loss, which chance constraints hold, and the plan with its replies.

    Where a plan fails, the loss is infinite and the plan NaN. `failure` says why the first did.
    A risk measure among the chance constraints counts as holding. In an `unfinished` scenario,
    another optimal reply may lose less.
    """

    losses: Floats
    chances_hold: Bools
    plans: Floats
    failure: str | None = None
    unfinished: tuple[int, ...] = ()


def outcomes(
    problem: Problem, values: Floats, plans: Floats, data: Floats, context: Context
) -> Outcomes:
    """Checks a plan per row of random data, solving that scenario's followers afresh."""
    stage = second_stage(problem)
    slices = batches(stage, len(data), _ARITHMETIC_BATCH)
    if len(stage.followers):
        slices = solver_batches(stage, len(data))
    tasks = [(part.start, plans[part], data[part]) for part in slices]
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
        tuple(scenario for part in parts for scenario in part.unfinished),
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
    # A function that is undefined breaks only the chance constraint that uses it.
    needed = without_chances(stage).computed if stage.functions else stage.computed
    missing = np.isnan(points) & ~replied
    planned = ~missing[:, ~stage.computed].any(axis=1)
    failures: dict[int, str] = {}
    unfinished: tuple[int, ...] = ()
    if len(stage.followers) and (asked := planned & ~missing[:, needed].any(axis=1)).any():
        points[asked], settled = _with_replies(stage, points[asked], data[asked], context)
        points, failures = stage.filled(points, factors), settled.failures
        unfinished = tuple((first + np.flatnonzero(asked)[settled.unfinished]).tolist())
    holds = rows_hold(rows, points, factors, columns.integer, stage.functions)
    inside = columns_hold(columns, points)
    inside[:, stage.computed] = ~(np.isnan(points) & needed)[:, stage.computed]
    hard = holds | (rows.chance != NONE)
    fine = hard.all(axis=1) & inside.all(axis=1)
    losses = np.where(fine, stage.objective.at(points, factors)[:, 0], np.inf)

    chances_hold = np.ones((len(data), len(stage.chances)), bool)
    for chance in range(stage.measures.first):
        own = rows.chance == chance
        # A plan that is infeasible meets no chance constraint on its variables.
        met = holds[:, own].all(axis=1) & (fine | ~rows.terms.holds(stage.planned)[own].any())
        if pessimistic and rows.terms.holds(replied)[own].any() and met.any():
            enforced = rows.changed(chance=np.where(own, NONE, rows.chance), recourse=True)
            worst = _with_replies(replace(stage, rows=enforced), points[met], data[met], context)[1]
            met[np.flatnonzero(met)[np.fromiter(worst.failures, np.int64)]] = False
        chances_hold[:, chance] = met

    failure = next(iter(failures.values()), None)
    if failure is None and (broken := np.flatnonzero(planned & ~fine)).size:
        table, ok = (columns, inside) if hard[broken[0]].all() else (rows, hard)
        cause = f"'{table.label(int(np.argmin(ok[broken[0]])))}' is violated"
        for column in np.flatnonzero(missing[broken[0]] & needed)[:1]:
            cause = f"'{columns.label(column)}' is undefined"
        failure = f"{cause} in scenario {first + broken[0] + 1}"
    plans = np.where(fine[:, None], points[:, recourse], np.nan)
    return Outcomes(losses, chances_hold, plans, failure, unfinished)


def _with_replies(
    stage: Problem, points: Floats, data: Floats, context: Context
) -> tuple[Floats, Settled]:
    expansion = expand(without_chances(stage), data)
    point = np.empty(len(expansion.problem.columns))
    point[expansion.column] = np.where(stage.computed & np.isnan(points), 0.0, points)
    rows = stage.rows
    # A reply that was chosen to meet a chance constraint must not be traded for a cheaper one.
    keep_given = bool(
        rows.terms.holds(stage.depending_on(stage.columns.followed))[rows.chance != NONE].any()
    )
    settled = settle(expansion.problem, point, expansion.losses, context, keep_given)
    replied: Floats = settled.point[expansion.column]
    replied[np.ix_(np.fromiter(settled.failures, np.int64), stage.columns.followed)] = np.nan
    return replied, settled
