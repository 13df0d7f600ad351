"""The best plan of each scenario at a decision."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._evaluation.convex.recourse import convex_recourse
from bilevel_core._evaluation.outcomes import outcomes
from bilevel_core._evaluation.stages import (
    ONE_BY_ONE,
    is_solved_singly,
    own_recourse,
    second_stage,
    solver_batches,
    without_chances,
)
from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, lookup, positions
from bilevel_core._form.criterion import Criterion
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.expansion import expand
from bilevel_core._form.problem import Problem
from bilevel_core._form.second_stage import Goal
from bilevel_core._planning.context import Context
from bilevel_core._solving.blocks import solve_blocks

_FAR = 1e9


@dataclass(frozen=True, eq=False)
class Recourse:
    """By scenario: the best plan (NaN if none was found), its loss, and a bound on the loss.

    Where the loss is `endless` there is no best plan, and any plan stands for it.
    """

    plans: Floats
    losses: Floats
    bounds: Floats
    endless: Bools

    @staticmethod
    def unknown(problem: Problem, count: int) -> "Recourse":
        plans = np.full((count, problem.columns.recourse.sum()), np.nan)
        return Recourse.of(plans, np.full(count, np.inf), np.full(count, -np.inf))

    @staticmethod
    def of(plans: Floats, losses: Floats, bounds: Floats) -> "Recourse":
        return Recourse(plans, losses, bounds, np.zeros(len(losses), bool))

    @property
    def infima(self) -> Floats:
        return np.where(self.endless, -np.inf, self.losses)

    def put(self, where: Ints | slice, part: "Recourse") -> None:
        self.plans[where], self.losses[where] = part.plans, part.losses
        self.bounds[where], self.endless[where] = part.bounds, part.endless


_Solve = Callable[[Problem, Floats, Floats, Context], Recourse]


def best_recourse(problem: Problem, values: Floats, data: Floats, context: Context) -> Recourse:
    """Solves the second stage of each scenario at one decision.

    Chance rows that hold recourse variables are met wherever they can be. The bounds ignore that,
    so they are valid only if there is no such row. Further risk measures are ignored.

    Args:
        problem: A problem with random data.
        values: By column. Only the first stage's are read.
        data: A row of random data for each scenario.
        context: The run's, for its solvers and its deadline.

    Returns:
        An object with four arrays by scenario: the `plans` over the recourse columns (NaN where
        none was found), their `losses`, proven lower `bounds`, and whether the loss is `endless`,
        that is unbounded below.
    """
    problem = problem.measuring(None)
    if context.rational:
        return solved_recourse(problem, values, data, context)
    if hasattr(problem.evaluator, "second_stage") and not steerable(problem).any():
        own = problem.following(Discrete.equally_likely(data)).second_stage()
        assert own is not None
        point = values[~problem.columns.recourse]
        bounds = own.bounds(point, point, np.arange(len(data)), Goal())
        if (plans := own.plans(point, bounds)) is not None:
            return Recourse.of(plans, bounds.upper, bounds.lower)
    return _meeting_chances(_without_solver_if_possible, problem, values, data, context)


def solved_recourse(problem: Problem, values: Floats, data: Floats, context: Context) -> Recourse:
    """The same from solvers alone, for the check, which takes no plugin's shortcut."""
    return _meeting_chances(_by_solver, problem.measuring(None), values, data, context)


def steerable(problem: Problem) -> Bools:
    """The rows of chance constraints and risk measures that hold recourse variables."""
    rows = problem.rows
    held: Bools = (rows.chance != NONE) & rows.terms.holds(problem.planned)
    return held


def _meeting_chances(
    solve: _Solve, problem: Problem, values: Floats, data: Floats, context: Context
) -> Recourse:
    rows, enforced = problem.rows, steerable(problem)
    if not enforced.any():
        return solve(problem, values, data, context)
    hard = rows.changed(chance=np.where(enforced, NONE, rows.chance), recourse=rows.random)
    found = solve(replace(problem, rows=hard, evaluator=None), values, data, context)
    if len(failed := np.flatnonzero(np.isposinf(found.losses))):
        found.put(failed, solve(problem, values, data[failed], context))
    return found


def derived_recourse(
    problem: Problem, values: Floats, data: Floats, context: Context
) -> tuple[Floats, Floats] | None:
    """The plans and losses that need no solver, and NaN for the others."""
    derived = context._registry.recourse(problem, values, data)
    if derived is None and is_solved_singly(problem):
        return convex_recourse(problem, values, data)
    return derived


def _without_solver_if_possible(
    problem: Problem, values: Floats, data: Floats, context: Context
) -> Recourse:
    derived = derived_recourse(problem, values, data, context)
    if derived is None:
        return _by_solver(problem, values, data, context)
    found = Recourse.of(*derived, derived[1].copy())
    if len(left := np.flatnonzero(np.isnan(found.losses))):
        found.put(left, _by_solver(problem, values, data[left], context))
    return found


def _by_solver(problem: Problem, values: Floats, data: Floats, context: Context) -> Recourse:
    stage, own = _at_decision(problem, values), own_recourse(problem)
    found, left = Recourse.unknown(problem, len(data)), np.arange(len(data))
    if problem.functions is not None:
        points = problem.filled(np.tile(values, (len(data), 1)), problem.factors(data))
        given = without_chances(second_stage(problem)).computed & ~problem.planned
        undefined = np.isnan(points[:, given]).any(axis=1)
        found.bounds[undefined], left = np.inf, left[~undefined]
    if problem.semantics == "pessimistic":
        own[stage.rows.dual[stage.rows.dual != NONE]] = False
    slices = solver_batches(stage, len(left))
    if not (len(stage.followers) or len(stage.pairs) or (stage.computed & stage.planned).any()):
        solve = _all_at_once
    elif not own.any():
        solve = _replies_alone
    else:
        solve = _each_alone
        slices = (slice(start, start + ONE_BY_ONE) for start in range(0, len(left), ONE_BY_ONE))
    parts = [left[part] for part in slices]
    with context.workers(functools.partial(solve, stage)) as solved:
        for part, answer in zip(parts, solved([data[part] for part in parts]), strict=True):
            found.put(part, answer)
    return found


def _at_decision(problem: Problem, values: Floats) -> Problem:
    """The second stage that a plan must meet. The functions that it does not work out are fixed."""
    recourse, stage = problem.columns.recourse, without_chances(second_stage(problem))
    known = np.where(recourse, np.nan, problem.filled(values))
    if (functions := stage.functions) is not None:
        stage = replace(stage, functions=functions.take(recourse[functions.column]) or None)
    known = np.where(problem.computed & ~stage.computed, np.nan_to_num(known), known)
    rows = stage.rows.changed(recourse=True)
    return replace(stage.fixing(known), rows=rows, criterion=Criterion(), monotone=None)


def _replies_alone(stage: Problem, data: Floats, context: Context) -> Recourse:
    found, columns = Recourse.unknown(stage, len(data)), stage.columns
    if not context.remaining:
        return found
    values = np.where(columns.lower == columns.upper, columns.lower, np.nan)
    found.plans[:] = np.where(stage.replied, np.nan, values)[columns.recourse]
    replied = outcomes(stage, values, found.plans, data, context)
    found = Recourse.of(replied.plans, replied.losses, replied.losses.copy())
    found.bounds[list(replied.unfinished)] = -np.inf
    # An infinite loss is no proof: the best of the optimal replies may be unbounded.
    if stage.semantics == "optimistic" and len(failed := np.flatnonzero(np.isinf(found.losses))):
        found.put(failed, _each_alone(stage, data[failed], context))
    return found


def _all_at_once(stage: Problem, data: Floats, context: Context) -> Recourse:
    expansion = expand(stage, data)
    written = expansion.problem
    later = written.columns.scenario != NONE
    known = written.filled(np.where(later, np.nan, written.columns.lower))
    free = later & ~written.computed
    column = positions(free)
    rows = written.rows.take(lookup(known, written.rows.switch, 1.0) != 0)
    rows = rows.with_terms(rows.terms.fixed(known)).renumbered(column)
    columns, losses = written.columns.take(free), expansion.losses.fixed(known).renumbered(column)
    program = Problem(columns, rows, losses.summed_into(0, 1)).program()
    blocks = solve_blocks(program, columns.scenario, rows.scenario, context.solve)
    values, bound = blocks.values, losses.at(blocks.values)
    for scenario, why in blocks.failures.items():
        bound[scenario] = np.inf if why == "infeasible" else -np.inf
    endless = np.isin(
        np.arange(len(data)), [k for k, why in blocks.failures.items() if why == "unbounded"]
    )
    if endless.any():
        # There is no best plan, so a very good one stands for it.
        far = replace(
            program, lower=np.maximum(program.lower, -_FAR), upper=np.minimum(program.upper, _FAR)
        )
        blocks = solve_blocks(far, columns.scenario, rows.scenario, context.solve)
        values = np.where(np.isnan(values), blocks.values, values)
    loss = losses.at(values)
    loss[list(blocks.failures)] = np.inf
    known[free] = values
    return Recourse(known[expansion.column[:, stage.columns.recourse]], loss, bound, endless)


def _each_alone(stage: Problem, data: Floats, context: Context) -> Recourse:
    recourse = stage.columns.recourse
    found = Recourse.unknown(stage, len(data))
    for index, scenario in enumerate(data):
        if not context.remaining:
            break
        solution = context.solve_problem(stage.following(Discrete.equally_likely(scenario[None])))
        found.bounds[index], found.endless[index] = solution.bound, solution.unbounded
        if solution.values is not None:
            plan = solution.values[recourse] if solution.recourse is None else solution.recourse[0]
            found.plans[index], found.losses[index] = plan, solution.objective
    return found
