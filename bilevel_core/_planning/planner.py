"""Completing the steps that a user named into a chain that ends at a solver."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_core._errors import NotApplicable
from bilevel_core._form.problem import Problem
from bilevel_core._planning.chain import Chain, Link
from bilevel_core._planning.context import Context
from bilevel_core._planning.refusals import DeadEnd, OutOfScope, refusal
from bilevel_core._planning.steps import Algorithm, Preserves, Reformulation, Step, shown_to

_PROOF_KEEPING = (Preserves.EXACT, Preserves.SAMPLE)


@dataclass
class _Search:
    """Depth first over the steps in order, going back where a chain cannot be finished."""

    context: Context
    steps: list[Step]
    named: list[Step]
    log: Callable[[str], None]
    dead_ends: list[DeadEnd] = field(default_factory=list)
    refusals: dict[Step, str] = field(default_factory=dict)
    """By the steps that accepted a problem and gave up on it: often the real obstacle."""
    last_resort: Chain | None = None
    """The first chain that ends with an algorithm which advised against itself."""

    def complete(self, chain: Chain) -> Chain | None:
        problem, done = chain.problem, chain.steps
        pending = [step for step in self.named if step not in done]
        declined: dict[Step, str] = {}
        for step in self._candidates(done, pending):
            if problem.uncertainty is not None and "random" not in step.handles:
                continue
            shown = shown_to(step, problem)
            if step not in pending and shown and not step.concerns(shown):
                continue
            outcome = self._attempt(step, chain, pending)
            indent = "  " * len(done)
            if isinstance(outcome, str):
                declined[step] = outcome
                self.log(f"{indent}{step.name}: no, {outcome}")
                continue
            self.log(f"{indent}{step.name}: yes")
            finished = outcome if outcome.algorithm else self.complete(outcome)
            if finished is not None:
                return finished
        for step in pending:
            if step in declined:
                why = f"{step.name} does not apply: {declined[step]}"
                self.dead_ends.append(DeadEnd((True, len(done)), why, declined, step))
                return None
        obstacle, treats = self._obstacle(problem, pending)
        if obstacle is None:
            return chain
        concerned = {
            step: reason
            for step, reason in declined.items()
            if not isinstance(reason, OutOfScope) and self._might_serve(step, problem, treats)
        }
        self.dead_ends.append(DeadEnd((not pending, len(done)), obstacle, concerned))
        return None

    def _candidates(self, done: list[Step], pending: list[Step]) -> list[Step]:
        treated = {step.treats for step in done + pending}
        after = done[-1].order if done else -np.inf
        until = min((step.order for step in pending), default=np.inf)
        steps = [
            step
            for step in self.steps
            if after <= step.order <= until and (step in pending or step.treats not in treated)
        ]
        return sorted(steps, key=lambda step: (step.order, step not in pending))

    def _attempt(self, step: Step, chain: Chain, pending: list[Step]) -> Chain | str:
        """The chain with one more step, or the reason why not."""
        problem, context, chosen = chain.problem, self.context, step in pending
        if step.prepares is not None:
            if all(other.name != step.prepares for other in pending):
                return f"it only prepares for {step.prepares}"
            chosen = True
        if context.rational and not step.rational:
            return "it has tolerances of its own"
        if not chosen and step.name in context._avoided:
            return "it gave the first opinion"
        pessimistic = problem.semantics == "pessimistic" and len(problem.followers)
        if pessimistic and "pessimistic" not in step.handles:
            return OutOfScope("it does not solve the pessimistic problem")
        if (shown := shown_to(step, problem)) is None:
            function = problem.columns.names[problem.computed][-1]
            return OutOfScope(f"it does not take the nonlinear {function}")
        problem, chain = shown, replace(chain, problem=shown)
        if problem.composes_risks and "risks" not in step.handles:
            return "it does not take a sum of risk measures, or a limit on a mean or a CVaR"
        if isinstance(step, Algorithm) and any(other is not step for other in pending):
            return "it would end the chain before the method that was asked for"
        if (reason := step.accepts(problem, context)) is not None:
            return reason
        if not chosen and (reason := step.advises_against(problem, context)) is not None:
            if isinstance(step, Algorithm) and step.preserves in _PROOF_KEEPING:
                self.last_resort = self.last_resort or replace(chain, algorithm=step)
            return reason
        if isinstance(step, Algorithm):
            if not chosen and step.preserves not in _PROOF_KEEPING:
                return step.caveat or "it proves no optimum"
            return replace(chain, algorithm=step)
        return self._applied(step, chain, chosen)

    def _applied(self, step: Step, chain: Chain, chosen: bool) -> Chain | str:
        """The chain after a reformulation that accepts its problem, or the reason why not."""
        if not isinstance(step, Reformulation):
            raise TypeError(f"'{step.name}' is neither a Reformulation nor an Algorithm")
        try:
            reduction = step.apply(chain.problem, chain.context_at_end(self.context))
        except NotApplicable as error:
            if step.prepares is not None:
                raise NotApplicable(f"{step.prepares} does not apply: {error}") from None
            self.refusals[step] = str(error)
            return str(error)
        # A helper's relaxation keeps the bound, and the helper may still close the gap.
        helps = step.implied and reduction.preserves is Preserves.RELAXATION
        if not chosen and not helps and reduction.preserves not in _PROOF_KEEPING:
            return reduction.caveat or "it is not exact here"
        return Chain(reduction.problem, (*chain.links, Link(step, chain.problem, reduction)))

    def _obstacle(self, problem: Problem, pending: list[Step]) -> tuple[str | None, str]:
        """What keeps a solver from taking the problem as it is, and what a step would treat."""
        if problem.uncertainty is not None:
            return "no method takes this problem's random data", "quantile"
        if len(problem.followers):
            return "no method takes this follower", "follower"
        if pending:
            return f"{pending[0].name} cannot follow the steps before it", ""
        return self.context.why_no_solver(problem.program().needs), "products"

    def _might_serve(self, step: Step, problem: Problem, treats: str) -> bool:
        """Whether the step's reason can be the cause, and not just that it is for other work."""
        if step.treats == "semantics":
            return bool(treats and problem.semantics == "pessimistic" and len(problem.followers))
        inexact = isinstance(step, Algorithm) and step.preserves not in _PROOF_KEEPING
        return step.treats == treats and not (inexact or step.baseline or step.prepares)


def plan(
    problem: Problem,
    context: Context,
    steps: list[Step],
    named: list[Step],
    log: Callable[[str], None],
) -> Chain:
    """The first chain of `steps`, in their order, that holds the `named` ones. Others stay exact.

    `log` is told of the chain, and then of each step that was taken or passed over.
    """
    if problem.semantics == "pessimistic" and len(problem.followers) and problem.not_pessimistic:
        raise NotApplicable(f"pessimistic semantics does not apply: {problem.not_pessimistic}")
    lines: list[str] = []
    search = _Search(context, steps, named, lines.append)
    try:
        chain = search.complete(Chain(problem)) or search.last_resort
        if chain is not None:
            added = ", ".join(step.name for step in chain.steps if step.implied)
            log(f"the chain is {chain.name}" + f", with {added}" * bool(added))
    finally:
        for line in lines:
            log(line)
    if chain is None:
        raise NotApplicable(refusal(search.dead_ends, search.refusals))
    return chain
