"""A method as it runs: reformulations, then an algorithm or a solver, then the way back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.context import Context
from bilevel_core._planning.steps import Algorithm, Preserves, Reduction, Step

_NAMING_ORDER = ("quantile", "semantics")


@dataclass(frozen=True, eq=False)
class Link:
    step: Step
    before: Problem
    reduction: Reduction


@dataclass(frozen=True, eq=False)
class Chain:
    """Reformulations already applied, and the problem left for an algorithm or a solver."""

    problem: Problem
    links: tuple[Link, ...] = ()
    algorithm: Algorithm | None = None

    @property
    def steps(self) -> list[Step]:
        return [link.step for link in self.links] + ([self.algorithm] if self.algorithm else [])

    @property
    def name(self) -> str:
        shown = sorted(
            (step for step in self.steps if not step.implied),
            key=lambda step: step.treats not in _NAMING_ORDER,
        )
        return "+".join(step.name for step in shown) or "direct"

    @property
    def _claims(self) -> list[Reduction | Algorithm]:
        reductions: list[Reduction | Algorithm] = [link.reduction for link in self.links]
        return reductions + ([self.algorithm] if self.algorithm else [])

    @property
    def preserves(self) -> set[Preserves]:
        return {claim.preserves for claim in self._claims}

    @property
    def caveats(self) -> list[str]:
        return [claim.caveat for claim in self._claims if claim.caveat]

    def context_at_end(self, context: Context) -> Context:
        """For work on the problem that is left: it reports what holds for the original too."""
        # A reformulation's guarantee may grow on the way back.
        grows = any(link.reduction.preserves is Preserves.GUARANTEE for link in self.links)
        reporter = context._reporter.keeping(
            values=not grows and Preserves.RELAXATION not in self.preserves,
            bounds=Preserves.RESTRICTION not in self.preserves,
        )
        return replace(context, _reporter=reporter, _subject=self.problem)

    def solve(
        self, context: Context, finish: Callable[[Context], Solution] | None = None
    ) -> Solution:
        """A solution of the original problem, less every claim that the chain cannot carry.

        `finish` solves the problem that is left, in place of an algorithm or a solver.
        """
        assumed = [step.assumes for step in self.steps if step.assumes]
        if self.algorithm is not None and self.problem.evaluator is not None:
            assumed.append("the model's own evaluator is right")
        context._record.assumptions.extend(assumed)
        context = self.context_at_end(context)
        if any(
            link.step.implied
            for link in self.links
            if link.reduction.preserves is Preserves.RELAXATION
        ):
            # The helper that relaxed the problem needs time to repair the point.
            context = replace(context, deadline=context.deadline - min(context.remaining, 1e9) / 4)
        if finish is not None:
            solution = finish(context)
        elif self.algorithm is None:
            reporter = context._reporter
            solution = context._solve(
                self.problem.program(), progress=reporter if reporter.report else None
            )
        else:
            solution = self.algorithm.solve(self.problem, context)
        context._reporter(solution.objective, solution.bound, solution.nodes)
        for link in reversed(self.links):
            solution = link.reduction.inverted(solution, link.before)
        if Preserves.RESTRICTION in self.preserves:
            solution = replace(solution, bound=-np.inf)
        if Preserves.RELAXATION in self.preserves:
            solution = replace(solution, unbounded=False)
        return solution
