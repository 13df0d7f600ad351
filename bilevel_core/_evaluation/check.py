"""The independent check of an answer against the problem as the user stated it.

It takes the leader's values on trust and nothing else. It proves that a decision reaches an
objective; that no decision does better is the chain's to prove.
"""

import contextlib
import time
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._errors import BilevelError, SolverError
from bilevel_core._evaluation.early_replies import NoWorstReply, early_replies, worst_early_reply
from bilevel_core._evaluation.feasibility import columns_hold, is_data, rows_hold, tidied
from bilevel_core._evaluation.losses import fresh_outcomes
from bilevel_core._evaluation.outcomes import Outcomes, outcomes
from bilevel_core._evaluation.recourse import best_recourse, solved_recourse, steerable
from bilevel_core._evaluation.semantics import careful, settle
from bilevel_core._evaluation.stages import SOLVER_BATCH, first_stage
from bilevel_core._form.arrays import NONE, Floats
from bilevel_core._form.criterion import quantile
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.monotonicity import (
    favourable_scenarios,
    unfavourable_scenarios,
    why_not_monotone,
)
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._form.units import in_units, natural_units
from bilevel_core._planning.context import Context
from bilevel_core._tolerances import DATA_ROUND_OFF, SAME_LOSS, least_mass

_TRIAL = 40
_SECONDS_TO_REPLAN = 2.0


class CheckFailed(Exception):
    """Why a point is not feasible."""


class NotMonotone(CheckFailed):
    """The scenarios refute the model's declaration."""


class Endless(CheckFailed):
    """The decision is feasible, and its objective has no lower bound."""


@dataclass(frozen=True, eq=False)
class Checked:
    """`critical` is the random data of the scenario that sets the quantile.

    `plans` has each scenario's recourse and replies, where all were checked. If the
    objective is not `settled`, the search for better plans was cut short.
    """

    values: Floats
    objective: float
    critical: Floats | None = None
    plans: Floats | None = None
    settled: bool = True


def check(problem: Problem, solution: Solution, context: Context) -> Checked:
    """A random problem must have listed scenarios or a monotone loss."""
    values = check_first_stage(problem, solution, context)
    if problem.uncertainty is None:
        return Checked(values, float(problem.objective.at(values)[0]))
    unhurried, scenarios = careful(context, strict=context.strict), problem.scenarios
    if scenarios is None or (solution.recourse is None and why_not_monotone(problem) is None):
        return _check_monotone(problem, values, solution, unhurried)
    return _check_scenarios(problem, scenarios, values, solution, unhurried)


def seconds_to_check(problem: Problem, context: Context) -> float:
    """An estimate from a few scenarios at an arbitrary decision, where followers make it long."""
    if problem.uncertainty is None or not problem.followers.recourse.any():
        return 0.0
    count = len(problem.scenarios or ()) or context.options.samples
    if count * len(problem.rows.terms) < SOLVER_BATCH or why_not_monotone(problem) is None:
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
        begun = time.monotonic()
        with contextlib.suppress(BilevelError):
            outcomes(problem, values, plans[:some], data.values[:some], context.aside())
        return time.monotonic() - begun

    # Loading the solver, and whatever else is done once, must not count for every scenario.
    once = min(seconds(1), seconds(1))
    return max(0.0, seconds(len(data)) - once) * count / (len(data) - 1)


def checked(problem: Problem, solution: Solution, context: Context) -> Solution | None:
    """The solution with the replies and the objective that the check finds, or None if it fails."""
    try:
        found = check(problem, replace(solution, best_plans=True), context)
    except (CheckFailed, SolverError):
        return None
    return replace(solution, values=found.values, objective=found.objective)


def _with_worst_early_reply(
    problem: Problem, values: Floats, scenarios: Discrete, losses: Floats, context: Context
) -> tuple[Floats, Floats]:
    if problem.semantics != "pessimistic" or not early_replies(problem).any():
        return values, losses
    try:
        return worst_early_reply(problem, values, scenarios, losses, context)
    except NoWorstReply as why:
        raise CheckFailed(str(why)) from None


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
    values = tidied(columns, values)
    given = ~columns.recourse & ~columns.followed
    if problem.semantics == "pessimistic":
        given[problem.rows.dual[problem.rows.dual != NONE]] = False
    _require(problem, ~columns_hold(columns, values) & given)
    stage = problem if certain else first_stage(problem)
    if len(stage.followers):
        known = np.where(columns.recourse, 0.0, values)
        settled = settle(stage, known, stage.objective, context, keep_given=not certain)
        if settled.failures:
            own = stage.rows.take(~stage.rows.terms.holds(columns.followed))
            _require_rows(replace(stage, rows=own), known)
            raise (Endless if settled.endless else CheckFailed)(settled.failures[0])
        values = np.where(columns.recourse, values, tidied(columns, settled.point))
    _require(problem, ~columns_hold(columns, values) & ~columns.recourse)
    _require_rows(stage, values)
    return values


def _require_rows(problem: Problem, values: Floats) -> None:
    if not (holds := rows_hold(problem.rows, values, integer=problem.columns.integer)).all():
        raise CheckFailed(f"'{problem.rows.label(int(np.argmin(holds)))}' is violated")


def _require(problem: Problem, outside: np.ndarray) -> None:
    if outside.any():
        name = problem.columns.label(int(np.argmax(outside)))
        raise CheckFailed(f"'{name}' is outside its bounds or domain")


def _same_loss(problem: Problem, loss: float) -> float:
    """How far a loss may be off by a solver's tolerance. A constant adds only its last places."""
    varying = min(abs(loss), abs(loss - problem.objective.constant[0]))
    return float(
        SAME_LOSS * (varying + min(1.0, problem.objective.scale[0])) + DATA_ROUND_OFF * abs(loss)
    )


def _planned(
    problem: Problem, values: Floats, data: Floats, wanted: float, context: Context
) -> Outcomes:
    """Tries the plan in `values` everywhere, and solves afresh where it loses more than wanted."""
    plans = np.tile(values[problem.columns.recourse], (len(data), 1))
    found = outcomes(problem, values, plans, data, context)
    short = np.flatnonzero(~(found.losses <= wanted + _same_loss(problem, wanted)))
    if not np.isfinite(wanted):
        short = np.arange(len(data))
    if len(short) and plans.size:
        better = solved_recourse(problem, values, data[short], context).plans
        again = outcomes(problem, values, better, data[short], context)
        found.losses[short], found.chances_hold[short] = again.losses, again.chances_hold
        found.plans[short] = again.plans
        return replace(found, failure=again.failure or found.failure)
    return found


def _check_monotone(
    problem: Problem, values: Floats, solution: Solution, context: Context
) -> Checked:
    data, columns = favourable_scenarios(problem), problem.columns
    proven = solution.objective - solution.bound <= _same_loss(problem, solution.objective) < np.inf
    if np.isnan(values[columns.recourse & ~columns.followed]).any() or not proven:
        values = values.copy()
        values[columns.recourse] = solved_recourse(problem, values, data[:1], context).plans[0]
    critical = outcomes(problem, values, values[None, columns.recourse], data[:1], context)
    alone, given = Discrete.equally_likely(data[:1]), values
    values, losses = _with_worst_early_reply(problem, values, alone, critical.losses, context)
    loss = float(losses[0])
    if loss == np.inf:
        raise CheckFailed(critical.failure or "the quantile's scenario has no feasible recourse")
    margin = _same_loss(problem, loss)

    def refute(better: Floats, worse: Floats) -> None:
        raise NotMonotone(
            "the model's loss is not monotone as declared: it is worse with the random data "
            f"{worse.tolist()} than with {better.tolist()}"
        )

    if len(data) > 1:
        others = _planned(problem, values, data[1:], loss, context).losses
        if others.max() > loss + margin:
            refute(data[0], data[np.argmax(others) + 1])
    if len(beyond := unfavourable_scenarios(problem)):
        others = fresh_outcomes(problem, given, beyond, context).losses
        lowest, level = beyond[[np.argmin(others)]], critical.losses[0] - margin
        if (
            others.min() < level
            and _planned(problem, given, lowest, np.inf, context).losses[0] < level
        ):
            refute(lowest[0], data[0])
    return Checked(values, loss, data[0])


def _with_best_plans(problem: Problem, values: Floats, found: Outcomes, context: Context) -> None:
    """Plans afresh each scenario that counts, for a search may leave it a poor plan or none."""
    scenarios, criterion = problem.scenarios, problem.criterion
    assert scenarios is not None
    done = np.zeros(len(scenarios), bool)
    while True:
        level = quantile(found.losses, scenarios.probabilities, criterion.alpha)
        due = np.flatnonzero(~done & ((found.losses >= level) | (criterion.name == "expectation")))
        if not len(due):
            return
        done[due] = True
        best = best_recourse(problem, values, scenarios.values[due], context)
        found.losses[due[best.endless]] = -np.inf
        with np.errstate(invalid="ignore"):
            gains = best.losses + DATA_ROUND_OFF * np.abs(best.losses) < found.losses[due]
        if gains.any():
            again = outcomes(
                problem, values, best.plans[gains], scenarios.values[due[gains]], context
            )
            better = again.losses < found.losses[due[gains]]
            replanned = due[gains][better]
            found.losses[replanned], found.plans[replanned] = (
                again.losses[better],
                again.plans[better],
            )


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
        found = _planned(problem, values, data, wanted, context)
    for chance, holds in zip(problem.chances, found.chances_hold.T, strict=True):
        share = probabilities @ holds
        if share < least_mass(chance.level) or (chance.level == 1 and not holds.all()):
            raise CheckFailed(f"'{chance.name}' holds with probability {share:.12g} only")
    steered, own = steerable(problem).any(), problem.columns.recourse & ~problem.columns.followed
    replan = solution.recourse is not None and not solution.best_plans
    if replan and not steered and (own.any() or np.isinf(found.losses).any()):
        _with_best_plans(problem, values, found, context)
    values, losses = _with_worst_early_reply(problem, values, scenarios, found.losses, context)
    objective = problem.criterion.of(losses, probabilities)
    if objective == np.inf:
        unplanned = "too many scenarios have no feasible recourse, or an unbounded one"
        raise CheckFailed(found.failure or unplanned)
    if objective == -np.inf:
        raise Endless("the recourse lowers the loss without end")
    level = quantile(losses, probabilities, problem.criterion.alpha)
    result = Checked(values, objective, data[np.argmax(losses == level)], found.plans)
    if replan and steered and objective - solution.bound > _same_loss(problem, objective):
        return _with_best_steering(problem, result, context)
    return result
