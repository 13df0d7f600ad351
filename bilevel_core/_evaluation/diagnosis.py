"""Why a decision that is proven infeasible is so. Nothing here changes a status."""

from dataclasses import replace

import numpy as np

from bilevel_core._errors import BilevelError
from bilevel_core._evaluation.check import check, check_first_stage
from bilevel_core._evaluation.conflicts.deletion import irreducible
from bilevel_core._evaluation.feasibility import rows_hold
from bilevel_core._evaluation.findings import CheckFailed
from bilevel_core._evaluation.outcomes import outcomes
from bilevel_core._evaluation.recourse import best_recourse, solved_recourse
from bilevel_core._form.arrays import NONE, Bools, Floats, first_true, positions
from bilevel_core._form.monotonicity import favourable_scenarios, why_not_monotone
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.context import Context

_SECONDS = 5.0
_MOST_NAMED = 4


def why_infeasible(problem: Problem, context: Context) -> str | None:
    """For a problem whose decision is fixed. None if no cause is found."""
    columns, rows = problem.columns, problem.rows
    own = ~columns.recourse & ~columns.followed & ~problem.computed
    values = problem.filled(np.where(own & (columns.lower == columns.upper), columns.lower, np.nan))
    certain = (rows.owner == NONE) & (rows.switch == NONE) & ~rows.random
    known = rows.take(certain & ~rows.terms.holds(np.isnan(values)))
    holds = rows_hold(known, values, None, columns.integer, problem.functions)
    if (row := first_true(~holds)) is not None:
        return f"'{known.label(row)}' is violated"
    if np.isnan(values[own]).any():
        return None  # shadow prices are not given, and the check does not find them
    try:
        return _found_by_solving(problem, values, context.aside(_SECONDS))
    except CheckFailed as failure:
        return str(failure)
    except BilevelError:
        return None


def _found_by_solving(problem: Problem, values: Floats, context: Context) -> str | None:
    values = check_first_stage(problem, Solution(values), context)
    if problem.uncertainty is None:
        return None
    names = problem.uncertainty.names
    if problem.scenarios is not None:
        data = problem.scenarios.values
    elif why_not_monotone(problem) is None:
        data = favourable_scenarios(problem)[:1]
    else:
        sample = context.sample(problem)
        problem, data = problem.following(sample), sample.values
    found = best_recourse(problem, values, data, context)
    scenario = first_true(found.bounds == np.inf)
    if scenario is not None and (cause := _in_scenario(problem, values, data[[scenario]], context)):
        pairs = zip(names, data[scenario], strict=True)
        where = _first_few([f"{name} = {value:.8g}" for name, value in pairs])
        return f"too many scenarios have no feasible recourse; with {where}, {cause}"
    if problem.chances and context.remaining:
        check(problem, Solution(values, recourse=found.plans), context)
    return None


def _in_scenario(problem: Problem, values: Floats, data: Floats, context: Context) -> str | None:
    """Drops each of the leader's rows without which the scenario is still infeasible."""
    columns, rows = problem.columns, problem.rows
    suspects = (rows.owner == NONE) & rows.random & (rows.chance == NONE)

    def only(kept: Bools) -> Problem:
        # An evaluator stands for the model with all its rows.
        return replace(problem, rows=rows.take(~suspects | kept), evaluator=None)

    def infeasible(kept: Bools) -> bool:
        return bool(solved_recourse(only(kept), values, data, context).bounds[0] == np.inf)

    none = np.zeros_like(suspects)
    if infeasible(none):
        plan = np.clip(0.0, columns.lower, columns.upper)[None, columns.recourse]
        return outcomes(only(none), values, plan, data, context).cause
    needed = irreducible(suspects, positions(suspects), infeasible, context)
    if not context.remaining:
        return None
    names = list(dict.fromkeys(f"'{name}'" for name in rows.names[needed]))
    replies = ""
    if rows.terms.holds(problem.depending_on(columns.followed & columns.recourse))[needed].any():
        replies = f" for {'every' if problem.semantics == 'pessimistic' else 'any'} optimal reply"
    return f"{_first_few(names)} cannot hold{' together' * (len(names) > 1)}{replies}"


def _first_few(items: list[str]) -> str:
    more = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
