"""The independent check of an answer against the problem as the user stated it.

It takes the leader's values on trust and nothing else. It proves that a decision reaches an
objective; that no decision does better is the chain's to prove.
"""

import contextlib
import time
from dataclasses import replace

import numpy as np

from bilevel_core._errors import BilevelError, SolverError
from bilevel_core._evaluation.early_replies import with_worst_early_reply
from bilevel_core._evaluation.feasibility import columns_hold, is_data, rows_hold, tidied
from bilevel_core._evaluation.findings import Checked, CheckFailed, Endless
from bilevel_core._evaluation.measured import added_to_objective
from bilevel_core._evaluation.monotone import check_monotone
from bilevel_core._evaluation.outcomes import outcomes
from bilevel_core._evaluation.plans import planned, same_loss, with_best_plans
from bilevel_core._evaluation.recourse import steerable
from bilevel_core._evaluation.semantics import careful, settle
from bilevel_core._evaluation.stages import SOLVER_BATCH, first_stage, is_solved_singly
from bilevel_core._form.arrays import Bools, Floats, first_true
from bilevel_core._form.criterion import quantile
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.monotonicity import why_not_monotone
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._form.units import in_units, natural_units
from bilevel_core._planning.context import Context
from bilevel_core._tolerances import least_mass

_TRIAL = 40
_CURVED_TERMS = 300
"""A curved scenario takes about as long as so many linear terms."""
_SECONDS_TO_REPLAN = 2.0
_LEAST_GRACE = 10.0


def check(problem: Problem, solution: Solution, context: Context) -> Checked:
    """A random problem must have finitely many scenarios or a monotone loss."""
    values = check_first_stage(problem, solution, context)
    if problem.uncertainty is None:
        return Checked(values, float(problem.objective.at(values)[0]))
    unhurried, scenarios = careful(context, strict=context.strict), problem.scenarios
    if scenarios is None or (solution.recourse is None and why_not_monotone(problem) is None):
        return check_monotone(problem, values, solution, unhurried)
    return _check_scenarios(problem, scenarios, values, solution, unhurried)


def seconds_to_check(problem: Problem, context: Context) -> float:
    """An estimate from a few scenarios at an arbitrary decision, where followers make it long."""
    if problem.uncertainty is None or not problem.followers.recourse.any():
        return 0.0
    count = len(problem.scenarios or ()) or context.options.samples
    each = _CURVED_TERMS if is_solved_singly(problem) else len(problem.rows.terms)
    if count * each < SOLVER_BATCH or why_not_monotone(problem) is None:
        return 0.0
    data = problem.uncertainty.sample(max(2, min(count // 20, _TRIAL)), context.generator("trial"))
    lower, upper = problem.columns.lower, problem.columns.upper
    with np.errstate(invalid="ignore"):
        middle = np.where(
            problem.columns.recourse, 0.0, np.nan_to_num((lower + upper) / 2, posinf=0, neginf=0)
        )
    values = np.clip(np.where(problem.columns.integer, np.floor(middle), middle), lower, upper)
    plans = np.tile(values[problem.columns.recourse], (len(data), 1))
    plans[:, problem.columns.followed[problem.columns.recourse]] = np.nan

    def seconds(some: int) -> float:
        begun = time.perf_counter()
        with contextlib.suppress(BilevelError):
            outcomes(problem, values, plans[:some], data.values[:some], context.aside())
        return time.perf_counter() - begun

    # Loading the solver, and whatever else is done once, must not count for every scenario.
    once = min(seconds(1), seconds(1))
    return max(0.0, seconds(len(data)) - once) * count / (len(data) - 1)


def checked(problem: Problem, solution: Solution, context: Context) -> Solution | None:
    """Runs the core's check on a solution, whose plans are taken as the best ones.

    Returns:
        The solution with the replies and the objective that the check finds, or None if it fails.
    """
    try:
        found = check(problem, replace(solution, best_plans=True), context)
    except (CheckFailed, SolverError):
        return None
    return replace(solution, values=found.values, objective=found.objective)


def check_first_stage(problem: Problem, solution: Solution, context: Context) -> Floats:
    """The point with the first stage's replies settled. This is all of a certain problem."""
    if solution.values is None:
        raise CheckFailed("there is no point")
    certain = problem.uncertainty is None
    units = natural_units(problem) if certain and len(problem.followers) else None
    if units is None:
        return _first_stage_settled(problem, solution.values, context)
    units = np.where(is_data(solution.values) & ~problem.columns.followed, 1.0, units)
    values = units * _first_stage_settled(
        in_units(problem, units), solution.values / units, context
    )
    _require_rows(problem, values)
    return values


def _first_stage_settled(problem: Problem, values: Floats, context: Context) -> Floats:
    columns, certain = problem.columns, problem.uncertainty is None
    values = problem.filled(tidied(columns, values))
    given = ~columns.recourse & ~problem.depending_on(columns.followed)
    if problem.semantics == "pessimistic":
        given &= ~problem.depending_on(problem.replied)
    _require(problem, ~columns_hold(columns, values) & given)
    stage = problem if certain else first_stage(problem)
    if len(stage.followers):
        known = np.where(columns.recourse, 0.0, values)
        deadline = _end_of_grace(stage, context)
        settled = settle(stage, known, stage.objective, context, not certain, deadline)
        if settled.failures:
            own = stage.rows.take(~stage.rows.terms.holds(problem.depending_on(columns.followed)))
            _require_rows(replace(stage, rows=own), known)
            raise (Endless if settled.endless else CheckFailed)(settled.failures[0])
        if settled.unfinished:
            context._record.remarks.append(
                "the reply is optimal, but time or precision ran out before it was proven the "
                "leader's best"
            )
        values = np.where(columns.recourse, values, problem.filled(tidied(columns, settled.point)))
    _require(problem, ~columns_hold(columns, values) & ~columns.recourse)
    _require_rows(stage, values)
    return values


def _end_of_grace(problem: Problem, context: Context) -> float:
    """An integer follower may take a solver for ever, so a time limit also limits its check."""
    limit, columns = context.options.time_limit, problem.columns
    if limit is None or not columns.integer[columns.followed].any():
        return np.inf
    return max(context.deadline, time.monotonic()) + max(limit, _LEAST_GRACE)


def _require_rows(problem: Problem, values: Floats) -> None:
    holds = rows_hold(problem.rows, values, None, problem.columns.integer, problem.functions)
    if not holds.all():
        raise CheckFailed(f"'{problem.rows.label(int(np.argmin(holds)))}' is violated")


def _require(problem: Problem, outside: Bools) -> None:
    if (column := first_true(outside)) is not None:
        fault = "undefined" if problem.computed[column] else "outside its bounds or domain"
        raise CheckFailed(f"'{problem.columns.label(column)}' is {fault}")


def _with_best_steering(problem: Problem, checked: Checked, context: Context) -> Checked:
    """Where a chance constraint ties the plans together, they are chosen in one problem."""
    decision = np.where(problem.decided, checked.values, np.nan)
    try:
        best = context.aside(_SECONDS_TO_REPLAN).solve_problem(problem.fixing(decision))
        again = check(problem, replace(best, best_plans=True), context)
    except (BilevelError, CheckFailed):
        return replace(checked, settled=False)
    return replace(min(checked, again, key=lambda one: one.objective), settled=not best.stopped)


def _check_scenarios(
    problem: Problem, scenarios: Discrete, values: Floats, solution: Solution, context: Context
) -> Checked:
    data, probabilities = scenarios.values, scenarios.probabilities
    if solution.recourse is not None:
        found = outcomes(problem, values, solution.recourse, data, context)
    else:
        wanted = solution.objective if len(data) == 1 else np.inf
        found = planned(problem, values, data, wanted, context)
    for chance, holds in zip(problem.chances, found.chances_hold.T, strict=True):
        share = probabilities @ holds
        if share < least_mass(chance.level) or (chance.level == 1 and not holds.all()):
            raise CheckFailed(f"'{chance.name}' holds with probability {share:.12g} only")
    steered, own = steerable(problem).any(), problem.columns.recourse & ~problem.columns.followed
    replan = solution.recourse is not None and not solution.best_plans
    if replan and not steered and (own.any() or np.isinf(found.losses).any()):
        with_best_plans(problem, values, found, context)
    values, losses = with_worst_early_reply(problem, values, scenarios, found.losses, context)
    objective = problem.criterion.of(losses, probabilities)
    if objective < np.inf:
        added = added_to_objective(problem, values, found, context)
        objective = np.inf if added == np.inf else objective + added
    if objective == np.inf:
        unplanned = "too many scenarios have no feasible recourse, or an unbounded one"
        raise CheckFailed(found.failure or unplanned)
    if objective == -np.inf:
        raise Endless("the recourse lowers the loss without end")
    level = quantile(losses, probabilities, problem.criterion.alpha)
    result = Checked(values, objective, data[np.argmax(losses == level)], found.plans)
    if replan and steered and objective - solution.bound > same_loss(problem, objective):
        return _with_best_steering(problem, result, context)
    return result
