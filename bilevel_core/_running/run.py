"""One run: plan, solve, check, judge, validate."""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bilevel_core._errors import InputError, NotApplicable, unknown_name
from bilevel_core._evaluation.check import seconds_to_check
from bilevel_core._evaluation.findings import Checked
from bilevel_core._evaluation.stages import first_stage
from bilevel_core._form.arrays import Floats
from bilevel_core._form.curvature import polished_followers
from bilevel_core._form.monotonicity import why_not_monotone
from bilevel_core._form.problem import Problem, alpha_of, criteria_of, with_reachable_levels
from bilevel_core._form.program import Solution
from bilevel_core._parallel.pools import thread_pools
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
from bilevel_core._running.progress import Progress, Stage
from bilevel_core._running.remarks import assumptions_of, notes_on, second_opinion_on
from bilevel_core._running.result import Basis, Result
from bilevel_core._running.risks import beyond_precision
from bilevel_core._running.scenario_table import ScenarioTable
from bilevel_core._running.verdict import Verdict, judge
from bilevel_core._running.wording import CRITERIA, Aim
from bilevel_core._solving.reporter import Reporter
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
    aim: Aim | None = None


def run(
    problem: Problem,
    options: Options,
    registry: Registry,
    progress: Progress,
    describe: Describe | None = None,
    on_plan: Callable[[Chain], None] = lambda _: None,
    rivals: bool = False,
) -> Run:
    """`on_plan` is shown the chain before it is solved. `rivals` is set in a comparison."""
    # numpy's BLAS would otherwise take every core, whatever `threads` says.
    with thread_pools.limit(options.threads):
        progress.start(problem.sign)
        deadline = time.monotonic() + (options.time_limit or np.inf)
        context = Context(options, registry, deadline, _sign=problem.sign)
        return _Stages(context, registry, progress, on_plan, rivals).run(problem, describe)


@dataclass(eq=False)
class _Stages:
    context: Context
    registry: Registry
    progress: Progress
    on_plan: Callable[[Chain], None]
    rivals: bool
    effort: dict[str, float] = field(
        default_factory=lambda: {"build_seconds": 0.0, "solve_seconds": 0.0, "nodes": 0}
    )

    def run(self, problem: Problem, describe: Describe | None) -> Run:
        self._check_request(problem)
        inquiry, found = self._solve_without_false_declarations(with_reachable_levels(problem))
        verdict = self._explained_verdict(inquiry, found)
        self.progress.correct(verdict.objective, verdict.bound)
        verdict, validation = self._validated(inquiry, verdict)
        details = _details(describe, inquiry.problem, verdict.checked, validation)
        return self._finished(inquiry, found, verdict, validation, details, alpha_of(problem))

    def _check_request(self, problem: Problem) -> None:
        context, options = self.context, self.context.options
        check_names(options, self.registry)
        check_sample_sizes(problem, options)
        if options.solver != "auto" and (obstacle := context.why_no_solver(())) is not None:
            raise NotApplicable(obstacle)
        _note_clipping(problem, context)

    def _solve_without_false_declarations(self, problem: Problem) -> tuple[Inquiry, Weighed]:
        """A method that needs a refuted declaration keeps a point that passed, and no bound."""
        inquiry, found = self._plan_and_solve(problem)
        context, first = self.context, inquiry.opinions[0]
        if (refutation := refuted(problem, first, found)) is None:
            return inquiry, found
        without, how = refutation
        self.progress.correct(found.verdict.objective, -np.inf)
        try:
            again = self._solve_without_false_declarations(without)
        except NotApplicable:
            unproven, why = Solution(first.solution.values), [] if first.not_monotone else [how]
            verdict = judge(problem, unproven, first.checked, why, context.options.gap)
            return inquiry, Weighed(verdict, first, [], [])
        context.note(f"{how}, so that declaration was set aside")
        return again

    def _plan_and_solve(self, problem: Problem) -> tuple[Inquiry, Weighed]:
        context, registry, progress = self.context, self.registry, self.progress
        progress.enter(Stage.PLANNING)
        begun = progress.seconds
        reporter = Reporter(progress.report, bounds=beyond_precision(problem) is None)
        searching = replace(_leaving_time_to_check(problem, context), _reporter=reporter)
        chain = registry.plan(problem, searching, explanation_log.debug)
        problem, chain = sparing_declared_bounds(problem, chain, searching, registry)
        self.effort["build_seconds"] += progress.seconds - begun
        self.on_plan(chain)

        context._record.assumptions.clear()
        basis = _basis(problem, chain)
        reporter = reporter.keeping(bounds=basis != "sample" or Preserves.SAMPLE in chain.preserves)
        inquiry = Inquiry(
            problem, basis, context, registry, searching.deadline, progress, reporter, self.rivals
        )
        found = inquiry.run(chain)
        self.effort["solve_seconds"] += inquiry.seconds
        self.effort["nodes"] += sum(opinion.solution.nodes for opinion in inquiry.opinions)
        return inquiry, found

    def _explained_verdict(self, inquiry: Inquiry, found: Weighed) -> Verdict:
        """With notes on how it came about, and advice if it is no proof."""
        context, problem, first = self.context, inquiry.problem, inquiry.opinions[0]
        for note in notes_on(found, first) + context._record.remarks:
            context.note(note)
        verdict = found.verdict
        if inquiry.basis == "sample":
            verdict = _as_about_a_sample(problem, verdict, context)
        if verdict.status not in ("feasible", "unknown"):
            return verdict
        reasons = [lacks_bounds(problem, verdict), verdict.reason]
        if first.solution.stopped == "time limit":
            reasons.append(what_would_help(problem, verdict, context.options))
        return replace(verdict, reason="; ".join(filter(None, reasons)))

    def _validated(
        self, inquiry: Inquiry, verdict: Verdict
    ) -> tuple[Verdict, dict[str, Any] | None]:
        """Tries the decision on fresh samples, unless its objective is exact."""
        context, problem, checked = self.context, inquiry.problem, verdict.checked
        if checked is None or inquiry.basis == "exact":
            return verdict, None
        self.progress.enter(Stage.VALIDATING)
        sampled = inquiry.basis == "sample"
        trusted = with_evaluator_if_right(problem, checked, context) if sampled else problem
        validation = validate(trusted, checked.values, context)
        if (replications := context.options.replications) is not None:
            self.progress.enter(Stage.REPLICATING)
            validation["optimum_bound"] = statistical_bound(problem, context, replications)
        if not sampled and _contradicts(validation, problem.sign, checked.objective):
            verdict = Verdict("unknown", "fresh samples contradict the method's guarantee")
            self.progress.correct(verdict.objective, verdict.bound)
        return verdict, validation

    def _finished(
        self,
        inquiry: Inquiry,
        found: Weighed,
        verdict: Verdict,
        validation: dict[str, Any] | None,
        details: dict[str, Any] | None,
        alpha: float | None,
    ) -> Run:
        problem, checked, record = inquiry.problem, verdict.checked, self.context._record
        credited = found.lead if found.agreeing else inquiry.opinions[0]
        polished = checked is not None and polished_followers(problem).any()
        result = Result(
            status=verdict.status,
            reason=verdict.reason,
            objective=finite(problem.sign * verdict.objective),
            bound=finite(problem.sign * verdict.bound),
            gap=finite(verdict.gap),
            decision={} if checked is None else problem.decision(checked.values),
            basis=inquiry.basis,
            validation=validation,
            verified=checked is not None,
            method=credited.chain.name,
            solver=credited.solver or "none",
            semantics=problem.semantics,
            seconds=self.progress.seconds,
            alpha=alpha,
            size=_size(credited.chain.problem),
            effort=self.effort,
            notes=record.notes,
            details=details,
            assumptions=assumptions_of(found),
            second_opinion=second_opinion_on(found, inquiry.opinions),
            follower_tolerance=max([REPLY_GAP, *record.reply_gaps]) if polished else None,
        )
        if checked is None:
            return Run(result, None, credited.chain)
        table = ScenarioTable(problem, checked, self.context).frame if problem.uncertainty else None
        aim = Aim(criterion_name(problem), self.context.options.samples)
        return Run(result, checked.values, credited.chain, table, aim)


def criterion_name(problem: Problem) -> str | None:
    if problem.uncertainty is None:
        return None
    criterion, *others = criteria_of(problem, in_limits=False)
    return "sum of risk measures" if others else CRITERIA[criterion.name]


def _details(
    describe: Describe | None,
    problem: Problem,
    checked: Checked | None,
    validation: dict[str, Any] | None,
) -> dict[str, Any] | None:
    """The model's own account of the decision, in the scenario that sets the quantile."""
    if not describe or not checked or checked.critical is None or not problem.uncertainty:
        return None
    scenario = dict(zip(problem.uncertainty.names, checked.critical.tolist(), strict=True))
    wanted = "validation" in inspect.signature(describe).parameters
    extra = {"validation": validation} if wanted else {}
    return describe(problem, problem.decision(checked.values), scenario, **extra) or None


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
            cause = unknown_name("solver", name, registry.solvers)
            raise InputError(f"solver_options: {cause}", key=f"solver_options.{name}")


def check_sample_sizes(problem: Problem, options: Options) -> None:
    """Refuses a sample that would not fit in memory before it is drawn."""
    quantities = len(problem.uncertainty.names) if problem.uncertainty else 0
    for key in ("samples", "validation_samples"):
        count = getattr(options, key) or 0
        if count * quantities > _MOST_DRAWN and problem.scenarios is None:
            raise InputError(
                f"{key}: {count:,} draws of {quantities:,} quantities are more than the limit of "
                f"{_MOST_DRAWN:,} numbers; use at most {_MOST_DRAWN // quantities:,}",
                key=key,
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
