"""One run: plan, solve, check, judge, validate."""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bilevel_core._errors import InputError, NotApplicable, unknown_name
from bilevel_core._evaluation.check import seconds_to_check
from bilevel_core._evaluation.stages import first_stage
from bilevel_core._form.arrays import Floats
from bilevel_core._form.curvature import polished_followers
from bilevel_core._form.monotonicity import why_not_monotone
from bilevel_core._form.problem import Problem, alpha_of, criteria_of, with_reachable_levels
from bilevel_core._form.program import Solution
from bilevel_core._parallel.workers import thread_pools
from bilevel_core._planning.chain import Chain
from bilevel_core._planning.contest import explanation_log
from bilevel_core._planning.context import Context
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import Registry
from bilevel_core._planning.steps import Preserves
from bilevel_core._running.advice import lacks_bounds, what_would_help
from bilevel_core._running.declarations import (
    refuted,
    sparing_declared_bounds,
    with_evaluator_if_right,
)
from bilevel_core._running.inquiry import Inquiry
from bilevel_core._running.opinions import Weighed
from bilevel_core._running.remarks import assumptions_of, notes_on, second_opinion_on
from bilevel_core._running.result import Basis, Result
from bilevel_core._running.scenario_table import ScenarioTable
from bilevel_core._running.verdict import Verdict, judge
from bilevel_core._statistics.replications import statistical_bound
from bilevel_core._statistics.validation import finite, validate
from bilevel_core._tolerances import REPLY_GAP

_MOST_DRAWN = 100_000_000
_NOTABLE_CLIPPING = 1e-3
_MOST_NAMED = 10
_SECONDS_OVER = 0.7
"""How far past the time limit the check may plan to end."""
_MOST_FOR_CHECK = 0.7

Describe = Callable[..., dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Run:
    """`values` is the checked point, a value per column of the problem."""

    result: Result
    values: Floats | None
    chain: Chain
    scenarios: Callable[[], Any] | None = None


def run(
    problem: Problem,
    options: Options,
    registry: Registry,
    describe: Describe | None = None,
    on_search: Callable[[bool], None] = lambda _: None,
    on_plan: Callable[[Chain], None] = lambda _: None,
    rivals: bool = False,
) -> Run:
    """`on_search` is told when a search, which must keep the time limit, starts and ends."""
    # numpy's BLAS would otherwise take every core, whatever `threads` says.
    with thread_pools().limit(limits=options.threads, user_api="blas"):
        return _run(problem, options, registry, describe, on_search, on_plan, rivals)


def _run(
    problem: Problem,
    options: Options,
    registry: Registry,
    describe: Describe | None,
    on_search: Callable[[bool], None],
    on_plan: Callable[[Chain], None],
    rivals: bool,
) -> Run:
    started, alpha = time.perf_counter(), alpha_of(problem)
    deadline = time.monotonic() + (options.time_limit or np.inf)
    context = Context(options, registry, deadline, _sign=problem.sign)
    check_names(options, registry)
    check_sample_sizes(problem, options)
    if options.solver != "auto" and (obstacle := context.why_no_solver(())) is not None:
        raise NotApplicable(obstacle)
    _note_clipping(problem, context)
    effort = {"build_seconds": 0.0, "solve_seconds": 0.0, "nodes": 0}

    def inquire(problem: Problem) -> tuple[Inquiry, Weighed]:
        begun, searching = time.perf_counter(), _leaving_time_to_check(problem, context)
        chain = registry.plan(problem, searching, explanation_log.debug)
        problem, chain = sparing_declared_bounds(problem, chain, searching, registry)
        effort["build_seconds"] += time.perf_counter() - begun
        on_plan(chain)
        context._record.assumptions.clear()
        inquiry = Inquiry(
            problem,
            _basis(problem, chain),
            context,
            registry,
            searching.deadline,
            on_search,
            rivals,
        )
        found = inquiry.run(chain)
        effort["solve_seconds"] += inquiry.seconds
        effort["nodes"] += sum(opinion.solution.nodes for opinion in inquiry.opinions)
        return inquiry, found

    inquiry, found = _without_false_declarations(with_reachable_levels(problem), inquire)
    problem, basis = inquiry.problem, inquiry.basis
    verdict, first = found.verdict, inquiry.opinions[0]
    for note in notes_on(found, first) + context._record.remarks:
        context.note(note)
    if basis == "sample":
        verdict = _as_about_a_sample(problem, verdict, context)
    if verdict.status in ("feasible", "unknown") and first.solution.stopped == "time limit":
        advice = what_would_help(problem, verdict, options)
        verdict = replace(verdict, reason=f"{verdict.reason}; {advice}")
    if verdict.status in ("feasible", "unknown") and (blocked := lacks_bounds(problem, verdict)):
        verdict = replace(verdict, reason=f"{blocked}; {verdict.reason}")
    tolerance = max([REPLY_GAP, *context._record.reply_gaps])
    shown = found.lead if found.agreeing else first
    chain = shown.chain

    checked, validation, details = verdict.checked, None, None
    if checked is not None and basis != "exact":
        trusted = (
            with_evaluator_if_right(problem, checked, context) if basis == "sample" else problem
        )
        validation = validate(trusted, checked.values, context)
        if options.replications is not None:
            validation["optimum_bound"] = statistical_bound(problem, context, options.replications)
        if basis == "guarantee" and _contradicts(validation, problem.sign, checked.objective):
            checked = None
            verdict = Verdict("unknown", "fresh samples contradict the method's guarantee")
    decision = {} if checked is None else problem.decision(checked.values)
    if describe and checked and checked.critical is not None and problem.uncertainty:
        scenario = dict(zip(problem.uncertainty.names, checked.critical.tolist(), strict=True))
        wanted = "validation" in inspect.signature(describe).parameters
        extra = {"validation": validation} if wanted else {}
        details = describe(problem, decision, scenario, **extra) or None
    result = Result(
        status=verdict.status,
        reason=verdict.reason,
        objective=None if checked is None else finite(problem.sign * checked.objective),
        bound=finite(problem.sign * verdict.bound),
        gap=finite(verdict.gap),
        decision=decision,
        basis=basis,
        validation=validation,
        verified=checked is not None,
        method=chain.name,
        solver=shown.solver or "none",
        semantics=problem.semantics,
        seconds=time.perf_counter() - started,
        alpha=alpha,
        size=_size(chain.problem),
        effort=effort,
        notes=context._record.notes,
        details=details,
        assumptions=assumptions_of(found),
        second_opinion=second_opinion_on(found, inquiry.opinions),
        follower_tolerance=tolerance if checked and polished_followers(problem).any() else None,
    )
    if checked is None:
        return Run(result, None, chain)
    table = ScenarioTable(problem, checked, context).frame if problem.uncertainty else None
    return Run(result, checked.values, chain, table)


def _leaving_time_to_check(problem: Problem, context: Context) -> Context:
    if context.options.time_limit is None:
        return context
    needed = max(0.0, seconds_to_check(problem, context) - _SECONDS_OVER)
    kept = min(needed, _MOST_FOR_CHECK * context.options.time_limit)
    return replace(context, deadline=context.deadline - kept)


def check_names(options: Options, registry: Registry) -> None:
    """Refuses an unknown method or solver before any work is done."""
    registry.method(options.method)
    if options.solver != "auto":
        registry.solver(options.solver)
    for name in options.solver_options:
        if name.partition(":")[0] not in registry.solvers:
            raise InputError(f"solver_options: {unknown_name('solver', name, registry.solvers)}")


def check_sample_sizes(problem: Problem, options: Options) -> None:
    """Refuses a sample that would not fit in memory before it is drawn."""
    quantities = len(problem.uncertainty.names) if problem.uncertainty else 0
    for key in ("samples", "validation_samples"):
        count = getattr(options, key) or 0
        if count * quantities > _MOST_DRAWN and problem.scenarios is None:
            raise InputError(
                f"{key}: {count:,} draws of {quantities:,} quantities are more than the limit of "
                f"{_MOST_DRAWN:,} numbers; use at most {_MOST_DRAWN // quantities:,}"
            )


def _note_clipping(problem: Problem, context: Context) -> None:
    shares = problem.uncertainty.clipped(_NOTABLE_CLIPPING) if problem.uncertainty else {}
    largest = sorted(shares, key=lambda name: -shares[name])[:_MOST_NAMED]
    for name in largest:
        context.note(
            f"{100 * shares[name]:.3g}% of the distribution of '{name}' lies outside its bounds, "
            "and is moved onto them"
        )
    if more := len(shares) - len(largest):
        context.note(f"the bounds of {more} more random quantities clip smaller shares")


def _basis(problem: Problem, chain: Chain) -> Basis:
    if problem.uncertainty is None or problem.scenarios is not None:
        return "exact"
    if Preserves.SAMPLE in chain.preserves:
        return "sample"
    if Preserves.GUARANTEE in chain.preserves:
        return "guarantee"
    return "exact" if why_not_monotone(problem) is None else "sample"


def _without_false_declarations(
    problem: Problem, inquire: Callable[[Problem], tuple[Inquiry, Weighed]]
) -> tuple[Inquiry, Weighed]:
    """A method that needs a refuted declaration keeps its point, if that passed, and no bound."""
    inquiry, found = inquire(problem)
    context, first = inquiry.context, inquiry.opinions[0]
    if (refutation := refuted(problem, first, found)) is None:
        return inquiry, found
    without, how = refutation
    try:
        again = _without_false_declarations(without, inquire)
    except NotApplicable:
        unproven, why = Solution(first.solution.values), [] if first.not_monotone else [how]
        verdict = judge(problem, unproven, first.checked, why, context.options.gap)
        return inquiry, Weighed(verdict, first, [], [])
    context.note(f"{how}, so that declaration was set aside")
    return again


def _as_about_a_sample(problem: Problem, verdict: Verdict, context: Context) -> Verdict:
    """A sample that has no optimum says little about the distribution."""
    count, criteria = context.options.samples, criteria_of(problem)
    if verdict.status == "unbounded":
        return Verdict(
            "unknown",
            f"the problem is unbounded for this sample of {count}; more samples may bound it",
        )
    if any(one.name != "expectation" and one.alpha == 1 for one in criteria):
        context.note("with alpha = 1 the true worst case may be far beyond the sample's")
    levels = [chance.level for chance in problem.chances]
    levels += [one.alpha for one in criteria if one.name == "quantile"]
    robust = min(levels, default=1) == 1 and not problem.measures.total.any()
    if verdict.status != "infeasible" or robust:
        return verdict
    if context.aside().solve_problem(first_stage(problem)).infeasible:
        return verdict
    return Verdict(
        "unknown",
        f"no decision is feasible for this sample of {count}; the true problem may have one",
    )


def _contradicts(validation: dict[str, Any], sign: float, guarantee: float) -> bool:
    if validation["objective"] is None:
        return True
    best_case = validation["low" if sign > 0 else "high"]
    # Twice the interval's reach, so that chance alone almost never rejects a sound guarantee.
    return best_case is not None and sign * (2 * best_case - validation["objective"]) > guarantee


def _size(problem: Problem) -> dict[str, int]:
    return {
        "variables": len(problem.columns),
        "integers": int(problem.columns.integer.sum()),
        "constraints": len(problem.rows) + len(problem.pairs),
        "nonzeros": len(problem.rows.terms),
    }
