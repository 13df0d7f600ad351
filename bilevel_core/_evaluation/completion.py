"""The best point that agrees with a decision on all that the followers see."""

from dataclasses import replace

import numpy as np

from bilevel_core._errors import SolverError, Stopped
from bilevel_core._evaluation.choice import Choice
from bilevel_core._evaluation.feasibility import columns_hold, rows_hold, sides_round_off, tidied
from bilevel_core._evaluation.nonlinear.response import Response
from bilevel_core._evaluation.reply_sets import at_decision, reply_sets
from bilevel_core._evaluation.semantics import careful, settle, worst_for
from bilevel_core._form.arrays import NONE, Bools, Floats, lookup
from bilevel_core._form.curvature import has_curved_replies
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._form.tables import Followers, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._planning.context import Context
from bilevel_core._solving.blocks import solve_blocks
from bilevel_core._solving.stops import TROUBLE


def completed(problem: Problem, values: Floats, context: Context) -> Solution:
    """Completes a decision with the followers' replies, as precisely as the check does.

    Args:
        problem: A problem without random data or shadow prices.
        values: By column. The leader's columns that are NaN are chosen too. None of them may reach
            a follower's problem, multiply a follower's column, be a switch or be in a pair.
        context: The run's, for its solvers and its deadline.

    Returns:
        The best point under the problem's semantics. It is `infeasible` if there is none.
    """
    if problem.functions is not None or has_curved_replies(problem):
        return responses(problem, values, context, context.remaining)[0]
    # Scenarios that were written out are one problem here.
    columns, rows = problem.columns.changed(scenario=NONE), problem.rows.changed(scenario=NONE)
    followers = problem.followers.changed(scenario=NONE)
    problem = replace(problem, columns=columns, rows=rows, followers=followers)
    free, deadline = np.isnan(values) & ~columns.followed, context.deadline
    values = np.where(columns.followed, np.nan, values)
    known = rows.take(~rows.terms.holds(np.isnan(values)))
    if not rows_hold(known, values, integer=columns.integer).all():
        return Solution(bound=np.inf)
    try:
        if free.any() and problem.semantics == "pessimistic":
            found = _against_worst_replies(
                problem, values, free, replace(careful(context), deadline=deadline)
            )
            if found.values is None:
                return found
            values = found.values
        elif free.any():
            # An optimist chooses these columns as it does among replies that cost the same.
            owner = np.where(free, len(problem.followers), columns.owner)
            followers = problem.followers + Followers.of(["the leader"])
            problem = replace(problem, columns=columns.changed(owner=owner), followers=followers)
        settled = settle(problem, values, problem.objective, context, deadline=deadline)
    except SolverError as error:
        return _failed(error, context)
    if settled.failures:
        return Solution(unbounded=True) if settled.endless else Solution(bound=np.inf)
    return _judged(problem, settled.point, bool(settled.unfinished), context)


def responses(
    problem: Problem, values: Floats, context: Context, seconds: float
) -> tuple[Solution, list[Floats]]:
    """What `completed` gives for any problem without random data, and the replies met on the way.

    Args:
        problem: It may be nonlinear, and have shadow prices.
        values: As for `completed`. The followers' values are tried first, and prices may be given.
        context: The run's, for its solvers and its deadline.
        seconds: How long an optimist looks for a better reply than a valid one.

    Returns:
        The solution, and points whose replies are optimal or NaN. The first has any such reply, and
        the rest have a pessimist's worst.
    """
    exacting = replace(careful(context), deadline=context.deadline)
    unknown = problem.depending_on(np.isnan(values) & ~problem.computed | problem.columns.followed)
    values = problem.filled(np.where(np.isnan(values), np.nan, tidied(problem.columns, values)))
    rows = problem.rows.take(~problem.rows.terms.holds(unknown))
    rows = rows.take(~lookup(unknown, rows.switch, False))
    broken = not rows_hold(rows, values, None, problem.columns.integer, problem.functions).all()
    if np.isnan(values[~unknown]).any():
        return Solution(bound=np.inf), []
    response = None
    try:
        response = Response(problem, values, exacting)
        if not broken:
            response.settle(seconds)
    except SolverError as error:
        return _failed(error, context), response.seen if response else []
    if broken or response.failures:
        endless = len(response.endless) == len(response.failures) and not broken
        return Solution(unbounded=True) if endless else Solution(bound=np.inf), response.seen
    return _judged(problem, response.point, bool(response.unfinished), context), response.seen


def _failed(error: SolverError, context: Context) -> Solution:
    if isinstance(error, Stopped) and error.reason == "interrupted":
        raise KeyboardInterrupt from None
    return Solution(stopped=f"{TROUBLE}: {error}" if context.remaining else "time limit")


def _judged(problem: Problem, point: Floats, unfinished: bool, context: Context) -> Solution:
    columns, objective = problem.columns, float(problem.objective.at(point)[0])
    inside = columns_hold(columns, point) | problem.computed
    holds = rows_hold(problem.rows, point, None, columns.integer, problem.functions)
    if not (holds.all() and inside.all()):
        return Solution(stopped=TROUBLE)
    if np.isnan(objective):
        return Solution(bound=np.inf)
    if unfinished:
        return Solution(point, objective, stopped=TROUBLE if context.remaining else "time limit")
    return Solution(point, objective, objective)


def _against_worst_replies(
    problem: Problem, values: Floats, free: Bools, context: Context
) -> Solution:
    """Each side of a leader's row has its own worst reply, whatever the free columns are."""
    columns, followed = problem.columns, problem.columns.followed
    point = np.where(free, 0.0, values)
    sets = reply_sets(problem, point, context)
    if sets.failures:
        return Solution(bound=np.inf)
    choice, own = Choice(problem, point, sets, 1), problem.rows.take(problem.rows.owner == NONE)
    excess, origin = own.take(own.terms.holds(free)).excesses()
    aims = Terms.stack([excess, problem.objective])
    harms, worst = choice.over_replies(aims.where(aims.touching(followed))), np.zeros(aims.count)
    for aim in np.unique(harms.row):
        harm = harms.take(np.array([aim]))
        reply = worst_for(choice, harm, np.ones(1, bool), context)
        if reply.failures:
            return Solution(bound=np.inf)
        worst[aim] = harm.at(reply.values)[0]
    aims = aims.where(~aims.touching(followed))
    rows = Rows.of("row", aims.take(np.arange(len(origin))), upper=-worst[:-1])
    give = sides_round_off(rows, point, ~free & ~followed, columns.integer)
    rows = rows.with_terms(at_decision(rows.terms, point, free))
    loss = at_decision(aims.take(np.array([len(origin)])), point, free)
    program = Problem(columns.take(free), rows, loss).program()
    one = np.zeros(free.sum(), np.int64), np.zeros(len(rows), np.int64)
    best = solve_blocks(program, *one, context.solve, give=give)
    if (why := best.failures.get(0)) is None:
        point[free] = best.values
        return Solution(point)
    if why == "infeasible":
        return Solution(bound=np.inf)
    if why != "unbounded":
        return Solution(stopped=why)
    others = replace(problem, rows=problem.rows.take(~problem.rows.terms.holds(free)))
    failed = settle(others, point, Terms.of(1), context).failures
    return Solution(bound=np.inf) if failed else Solution(unbounded=True)
