"""What a model declares about itself, and a proof may then take on trust."""

from dataclasses import replace

import numpy as np

from bilevel_core._errors import NotApplicable
from bilevel_core._evaluation.findings import Checked
from bilevel_core._evaluation.losses import scenario_losses
from bilevel_core._form.problem import Problem
from bilevel_core._planning.chain import Chain
from bilevel_core._planning.context import Context
from bilevel_core._planning.registry import Registry
from bilevel_core._running.opinions import Opinion, Weighed
from bilevel_core._tolerances import SAME_OBJECTIVE

MULTIPLIER_BOUNDS = "the declared multiplier bounds hold"


def declares_bounds(problem: Problem) -> bool:
    bounds = np.append(problem.rows.multiplier_bound, problem.columns.multiplier_bound)
    return bool(np.isfinite(bounds).any())


def without_declared_bounds(problem: Problem) -> Problem:
    if not declares_bounds(problem):
        return problem
    rows = problem.rows.changed(multiplier_bound=np.inf)
    return replace(problem, rows=rows, columns=problem.columns.changed(multiplier_bound=np.inf))


def without_declarations(problem: Problem) -> Problem:
    """Monotonicity stays where the answer is about a distribution, which nothing else can take."""
    monotone = problem.monotone if problem.scenarios is None else None
    return without_declared_bounds(problem).changed(monotone=monotone)


def sparing_declared_bounds(
    problem: Problem, chain: Chain, context: Context, registry: Registry
) -> tuple[Problem, Chain]:
    """The same chain without the model's multiplier bounds, if it can do without them."""
    uses = any(step.treats == "follower" and step.uses_declared_bounds for step in chain.steps)
    if uses or not declares_bounds(problem):
        return problem, chain
    plain = without_declared_bounds(problem)
    try:
        again = registry.plan(plain, context)
    except NotApplicable:
        return problem, chain
    return (plain, again) if again.name == chain.name else (problem, chain)


def refuted(problem: Problem, first: Opinion, found: Weighed) -> tuple[Problem, str] | None:
    """The problem without a declaration that the check contradicts, and how it does."""
    solution, checked = first.solution, first.checked
    if first.not_monotone:
        return replace(problem, monotone=None), str(checked)
    used = any(
        link.before.replies and link.step.assumes and link.step.treats == "follower"
        for link in first.chain.links
    )
    if not used or solution.values is None or solution.stopped or found.agreeing:
        return None
    margin = SAME_OBJECTIVE * (1 + abs(solution.objective))
    if isinstance(checked, str) or abs(checked.objective - solution.objective) > margin:
        return replace(problem, replies=None), "a follower does not reply as the model declares"
    return None


def with_evaluator_if_right(problem: Problem, checked: Checked, context: Context) -> Problem:
    """Validation relies on the evaluator, so it must give what the check found on the sample."""
    if problem.evaluator is None or problem.chances or not checked.settled:
        return problem
    sample, unhurried = context.sample(problem), replace(context, deadline=np.inf).aside()
    losses = scenario_losses(problem, checked.values, sample.values, unhurried)
    claimed = problem.criterion.of(losses, sample.probabilities)
    if abs(claimed - checked.objective) <= SAME_OBJECTIVE * (1 + abs(checked.objective)):
        return problem
    context.note(
        f"the model's evaluator gives {problem.sign * claimed:.8g} on the sample, and the check "
        f"{problem.sign * checked.objective:.8g}, so the validation does without it"
    )
    return replace(problem, evaluator=None)
