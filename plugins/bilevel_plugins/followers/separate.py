"""Solving the independent parts of a problem one by one."""

import weakref
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Algorithm, Context, Place, Problem, Solution, tolerances
from bilevel_plugins.shared.parts import Parts, independent_parts
from bilevel_plugins.shared.search.stopping import Ending, uninterrupted

_FEW_TERMS = 60
"""A whole problem with no more is solved before its parts would be set up."""
_FIRST_TURN, _GROWTH = 3.0, 6.0
_MANY_PARTS, _SECONDS_PER_PART = 64, 2e-3
_TRIED_WHOLE: weakref.WeakSet[Problem] = weakref.WeakSet()


class Separate(Algorithm):
    """Where no row, product, function or follower's constraint joins two sets of columns, and the
    objective is a sum or a mean of sums,

        min Σ F_k(x_k, y_k)  =  Σ min F_k(x_k, y_k),

    under either semantics. One search tree over all the parts would be the product of their trees.
    """

    name = "separate"
    summary = "solves the parts of a problem that share nothing, such as unlinked hours, one by one"
    treats = "parts"
    order = Place.SECOND_STAGE + 0.75
    handles = frozenset({"random", "pessimistic", "nonlinear"})

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if not len(problem.followers):
            return "the problem has no follower"
        if problem.uncertainty is not None:
            if problem.scenarios is None:
                return "the distribution must be sampled first"
            joined = problem.criterion.name != "expectation" or problem.chances
            if joined and len(problem.scenarios) > 1:
                return "a quantile, a CVaR or a chance constraint joins all the parts"
        return None if independent_parts(problem).count > 1 else "the problem is all of one piece"

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        if problem.evaluator is not None or problem.replies is not None:
            return "the model's own declarations are about the whole"
        if problem in _TRIED_WHOLE:
            return "the whole is being tried first"
        if len(problem.rows.terms) + len(problem.followers.objective) <= _FEW_TERMS:
            return "the whole is small"
        return None

    def solve(self, problem: Problem, context: Context) -> Solution:
        parts, whole = independent_parts(problem), Solution(stopped="time limit")
        if parts.count > _MANY_PARTS:
            # Very many parts are often so easy that one relaxation settles them all.
            seconds = min(_SECONDS_PER_PART * parts.count, context.remaining / 2)
            _TRIED_WHOLE.add(problem := replace(problem))
            whole = _within(seconds, context.options.gap, context).solve_problem(problem)
            if whole.stopped != "time limit":
                return whole
        parts = parts.in_groups(_MANY_PARTS)
        found = [Solution(stopped="time limit")] * parts.count
        with Ending() as ending:
            _solve_in_turns(problem, parts, found, context)
        best = _better(whole, _joined(problem, parts, found))
        return replace(best, stopped=ending.reason or best.stopped)


def _solve_in_turns(
    problem: Problem, parts: Parts, found: list[Solution], context: Context
) -> None:
    """Parts that stay open get longer turns. A solver with options of its own is not run again."""
    turn, gap, waiting = _FIRST_TURN, context.options.gap, list(range(parts.count))
    once = bool(context.options.solver_options)
    while waiting:
        for place, part in enumerate(waiting):
            if not context.remaining:
                return
            left, own = len(waiting) - place, parts.problem(problem, part)
            seconds = min(context.remaining * 2 / (left + 1), np.inf if left == 1 or once else turn)
            if own.uncertainty is None:
                own = replace(own, start=found[part].values)
            found[part] = _better(found[part], _within(seconds, gap, context).solve_problem(own))
            if uninterrupted(found[part]).infeasible:
                return
            objective, bound = sum(one.objective for one in found), sum(one.bound for one in found)
            context.progress(objective, bound, sum(one.nodes for one in found))
        turn *= _GROWTH
        waiting = [part for part in waiting if found[part].stopped == "time limit" and not once]
        if not waiting and not once and gap > (finer := _needed_gap(found, context.options.gap)):
            gap = finer * (gap == context.options.gap)
            waiting = [part for part, one in enumerate(found) if one.objective > one.bound]


def _within(seconds: float, gap: float, context: Context) -> Context:
    options = context.options.model_copy(update={"gap": gap})
    return replace(context, options=options, deadline=context.aside(seconds).deadline)


def _better(earlier: Solution, later: Solution) -> Solution:
    best = later if later.unbounded or later.objective <= earlier.objective else earlier
    bound, nodes = max(earlier.bound, later.bound), earlier.nodes + later.nodes
    return replace(best, bound=bound, stopped=later.stopped, nodes=nodes)


def _needed_gap(found: list[Solution], gap: float) -> float:
    """Where the parts' objectives cancel, each must be closer than the whole has to be."""
    total, bound = sum(one.objective for one in found), sum(one.bound for one in found)
    if not np.isfinite(total - bound) or total - bound <= gap * abs(total):
        return np.inf
    size = sum(abs(one.objective) for one in found)
    return tolerances.INSIDE_GAP * gap * abs(total) / size if size else np.inf


def _joined(problem: Problem, parts: Parts, found: list[Solution]) -> Solution:
    if any(one.infeasible for one in found):
        return Solution(bound=np.inf)
    whole = Solution(
        bound=sum(-np.inf if one.unbounded else one.bound for one in found),
        stopped=next((one.stopped for one in found if one.stopped), None),
        nodes=sum(one.nodes for one in found),
    )
    if any(one.values is None and not one.unbounded for one in found):
        return whole
    if any(one.unbounded for one in found):
        return replace(whole, unbounded=True)
    values, later = np.empty(len(problem.columns)), problem.columns.recourse
    plans = np.empty((len(problem.scenarios or ()), later.sum()))
    for part, one in enumerate(found):
        own = parts.of_column == part
        values[own] = one.values
        plans[:, own[later]] = values[own & later] if one.recourse is None else one.recourse
    planned = any(one.recourse is not None for one in found)
    return replace(
        whole,
        values=values,
        objective=sum(one.objective for one in found),
        recourse=plans if planned else None,
        best_plans=all(one.best_plans for one in found),
    )
