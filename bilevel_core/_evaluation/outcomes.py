"""What a decision and its plans really cost in each scenario."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._evaluation.feasibility import columns_hold, rows_hold, tidied
from bilevel_core._evaluation.semantics import Settled, settle
from bilevel_core._evaluation.stages import batches, second_stage, solver_batches, without_chances
from bilevel_core._form.arrays import NONE, Bools, Floats, first_true
from bilevel_core._form.expansion import expand
from bilevel_core._form.problem import Problem
from bilevel_core._planning.context import Context

_ARITHMETIC_BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class Outcomes:
    """By scenario: the loss, which chance constraints hold, and the plan with its replies.

    Where a plan fails, the loss is infinite and the plan NaN. `cause` says why that of the
    scenario `failed` did. A risk measure among the chance constraints counts as holding. In an
    `unfinished` scenario, another optimal reply may lose less.
    """

    losses: Floats
    chances_hold: Bools
    plans: Floats
    cause: str | None = None
    failed: int = NONE
    unfinished: tuple[int, ...] = ()

    @property
    def failure(self) -> str | None:
        return self.cause and f"{self.cause} in scenario {self.failed + 1}"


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
    failing = next((part for part in parts if part.cause), parts[0])
    return Outcomes(
        np.concatenate([part.losses for part in parts]),
        np.concatenate([part.chances_hold for part in parts]),
        np.concatenate([part.plans for part in parts]),
        failing.cause,
        failing.failed,
        tuple(scenario for part in parts for scenario in part.unfinished),
    )


def _of_batch(
    stage: Problem, values: Floats, task: tuple[int, Floats, Floats], context: Context
) -> Outcomes:
    """A task is the index of its first scenario, the plans and the random data."""
    first, plans, data = task
    columns, rows, factors = stage.columns, stage.rows, stage.factors(data)
    points = np.tile(values, (len(data), 1))
    points[:, columns.recourse] = plans
    points = stage.filled(tidied(columns, points), factors)
    # A function that is undefined breaks only the chance constraint that uses it.
    needed = without_chances(stage).computed if stage.functions else stage.computed
    missing = np.isnan(points) & ~_left_to_followers(stage)
    has_plan, undefined = ~missing[:, ~stage.computed].any(axis=1), missing & needed

    causes: dict[int, str] = {}
    unfinished: tuple[int, ...] = ()
    if len(stage.followers) and len(asked := np.flatnonzero(has_plan & ~undefined.any(axis=1))):
        points[asked], settled = _with_replies(stage, points[asked], data[asked], context)
        points = stage.filled(points, factors)
        causes = {int(asked[index]): cause for index, cause in settled.failures.items()}
        unfinished = tuple((first + asked[settled.unfinished]).tolist())

    holds = rows_hold(rows, points, factors, columns.integer, stage.functions)
    inside = columns_hold(columns, points)
    inside[:, stage.computed] = ~(np.isnan(points) & needed)[:, stage.computed]
    hard = holds | (rows.chance != NONE)
    feasible = hard.all(axis=1) & inside.all(axis=1)
    if not causes and (broken := first_true(has_plan & ~feasible)) is not None:
        causes[broken] = _violation(stage, undefined[broken], hard[broken], inside[broken])
    failed = next(iter(causes), NONE)
    return Outcomes(
        np.where(feasible, stage.objective.at(points, factors)[:, 0], np.inf),
        _chances_hold(stage, points, data, holds, feasible, context),
        np.where(feasible[:, None], points[:, columns.recourse], np.nan),
        causes.get(failed),
        first + failed if causes else NONE,
        unfinished,
    )


def _left_to_followers(stage: Problem) -> Bools:
    """The columns that a plan need not give. An optimist's plan does give the shadow prices."""
    pessimistic = stage.semantics == "pessimistic"
    return stage.depending_on(stage.replied if pessimistic else stage.columns.followed)


def _violation(stage: Problem, undefined: Bools, rows_met: Bools, bounds_met: Bools) -> str:
    if (column := first_true(undefined)) is not None:
        return f"'{stage.columns.label(column)}' is undefined"
    table, met = (stage.columns, bounds_met) if rows_met.all() else (stage.rows, rows_met)
    return f"'{table.label(int(np.argmin(met)))}' is violated"


def _chances_hold(
    stage: Problem, points: Floats, data: Floats, holds: Bools, feasible: Bools, context: Context
) -> Bools:
    """By scenario and chance constraint. A pessimist's must hold for every optimal reply."""
    rows, chances_hold = stage.rows, np.ones((len(data), len(stage.chances)), bool)
    for chance in range(stage.measures.first):
        own = rows.chance == chance
        # A plan that is infeasible meets no chance constraint on its variables.
        met = holds[:, own].all(axis=1) & (feasible | ~rows.terms.holds(stage.planned)[own].any())
        doubted = stage.semantics == "pessimistic" and met.any()
        if doubted and rows.terms.holds(_left_to_followers(stage))[own].any():
            enforced = rows.changed(chance=np.where(own, NONE, rows.chance), recourse=True)
            worst = _with_replies(replace(stage, rows=enforced), points[met], data[met], context)[1]
            met[np.flatnonzero(met)[np.fromiter(worst.failures, np.int64)]] = False
        chances_hold[:, chance] = met
    return chances_hold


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
