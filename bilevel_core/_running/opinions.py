"""One chain's answer once it is checked, and what several of them prove together."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._errors import SolverError
from bilevel_core._evaluation.check import (
    Checked,
    CheckFailed,
    Endless,
    NotMonotone,
    check,
    check_first_stage,
)
from bilevel_core._evaluation.stages import first_stage
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.chain import Chain
from bilevel_core._planning.context import Context
from bilevel_core._planning.steps import Preserves
from bilevel_core._running.result import Basis
from bilevel_core._running.risks import beyond_precision
from bilevel_core._running.verdict import Verdict, judge, refutes
from bilevel_core._tolerances import ROUND_OFF

PROVEN = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True, eq=False)
class Opinion:
    """`checked` is the point that passed the check, or the reason why it did not."""

    chain: Chain
    solver: str | None
    rational: bool
    assumptions: list[str]
    solution: Solution
    caveats: list[str]
    checked: Checked | str
    not_monotone: bool = False

    @property
    def name(self) -> str:
        if self.rational:
            return f"{self.chain.name} in rational arithmetic"
        return self.chain.name + (f" on {self.solver}" if self.solver else "")


def opinion_of(
    problem: Problem, chain: Chain, basis: Basis, solution: Solution, context: Context
) -> Opinion:
    """Checks what the chain found, and strikes out the claims that do not carry over."""
    record, caveats = context._record, chain.caveats
    assumptions, solver = list(dict.fromkeys(record.assumptions)), record.solver
    if not context.rational and (doubt := beyond_precision(problem)) is not None:
        solution, caveats = replace(solution, bound=-np.inf, unbounded=False), [*caveats, doubt]
    if basis == "sample":
        problem = problem.following(context.sample(problem))
        if Preserves.SAMPLE not in chain.preserves:
            # The chain's bound and plans are not about the sample that the check uses.
            solution = replace(solution, bound=-np.inf, recourse=None)
    checked: Checked | str
    not_monotone = False
    try:
        if basis == "guarantee":
            checked = Checked(check_first_stage(problem, solution, context), solution.objective)
        else:
            checked = check(problem, solution, context)
    except Endless:
        checked = Checked(np.zeros(len(problem.columns)), -np.inf)
    except (CheckFailed, SolverError) as failure:
        checked, not_monotone = str(failure), isinstance(failure, NotMonotone)
    return Opinion(
        chain, solver, context.rational, assumptions, solution, caveats, checked, not_monotone
    )


@dataclass(frozen=True, eq=False)
class Weighed:
    """The verdict rests on `lead`. The `agreeing` prove the same, the `wrong` something else."""

    verdict: Verdict
    lead: Opinion
    agreeing: list[Opinion]
    wrong: list[Opinion]

    @property
    def confirmed(self) -> bool:
        return len(self.agreeing) > 1 or any(opinion.rational for opinion in self.agreeing)


def weighed(problem: Problem, opinions: list[Opinion], gap: float) -> Weighed:
    """The best checked point beats every proof, and rational arithmetic beats floating point.

    Once a proof has turned out wrong, no other counts unless it is confirmed.
    """
    finder = opinions[0]
    for opinion in opinions[1:]:
        if _improves(opinion, finder):
            finder = opinion
    best = finder.checked
    wrong = [
        one
        for one in opinions
        if isinstance(best, Checked) and refutes(problem, best, one.solution)
    ]
    standing = [one for one in opinions if one not in wrong]
    verdicts = {one: judge(problem, one.solution, best, one.caveats, gap) for one in opinions}
    exact = [one for one in standing if one.rational and not one.solution.stopped]

    def agreeing(opinion: Opinion) -> list[Opinion]:
        status = verdicts[opinion].status
        return [one for one in standing if status in PROVEN and verdicts[one].status == status]

    lead = max(exact or standing or opinions, key=lambda one: len(agreeing(one)))
    if not agreeing(lead) and not exact:
        lead = max(standing or opinions, key=lambda one: one.solution.bound)
    verdict = verdicts[lead]
    wrong += [
        one
        for one in standing
        if verdicts[one].status in PROVEN and verdicts[one].status != verdict.status
    ]
    by_check = isinstance(best, Checked) and best.objective == -np.inf
    found = Weighed(verdict, lead, agreeing(lead), wrong)
    if wrong and verdict.status in PROVEN and not found.confirmed and not by_check:
        doubt = [f"a proof by {wrong[0].name} was contradicted, and no other is confirmed"]
        found = Weighed(judge(problem, Solution(), best, doubt, gap), lead, [], wrong)
    return found


def _improves(opinion: Opinion, other: Opinion) -> bool:
    new, old = opinion.checked, other.checked
    if isinstance(new, str):
        return isinstance(old, str) and other.solution.values is None
    return isinstance(old, str) or new.objective < old.objective - ROUND_OFF * abs(old.objective)


def true_of_the_sample_only(problem: Problem, status: str, context: Context) -> str | None:
    """A sample that has no optimum says little about the distribution."""
    count = context.options.samples
    if status == "unbounded":
        return f"the problem is unbounded for this sample of {count}; more samples may bound it"
    levels = [chance.level for chance in problem.chances]
    levels += [problem.criterion.alpha] if problem.criterion.name == "quantile" else []
    if status != "infeasible" or min(levels, default=1) == 1:
        return None
    if context.aside().solve_problem(first_stage(problem)).infeasible:
        return None
    return f"no decision is feasible for this sample of {count}; the true problem may have one"
