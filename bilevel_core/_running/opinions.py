"""One chain's answer once it is checked, and what several of them prove together."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._errors import SolverError
from bilevel_core._evaluation.check import check, check_first_stage
from bilevel_core._evaluation.findings import Checked, CheckFailed, Endless, NotMonotone
from bilevel_core._form.arrays import NONE
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.chain import Chain
from bilevel_core._planning.context import Context
from bilevel_core._planning.steps import Preserves, Step
from bilevel_core._running.result import PROVEN, Basis
from bilevel_core._running.risks import beyond_precision
from bilevel_core._running.verdict import Verdict, judge, refutes
from bilevel_core._tolerances import DATA_ROUND_OFF, ROUND_OFF


@dataclass(frozen=True, eq=False)
class Opinion:
    """`checked` is the point that passed the check, or the reason why it did not."""

    problem: Problem
    chain: Chain
    solver: str | None
    rational: bool
    assumptions: list[str]
    solution: Solution
    caveats: list[str]
    checked: Checked | str
    not_monotone: bool = False

    @property
    def is_exact(self) -> bool:
        return self.rational and not self.solution.stopped

    @property
    def name(self) -> str:
        if self.rational:
            return f"{self.chain.name} in rational arithmetic"
        return self.chain.name + (f" on {self.solver}" if self.solver else "")


def opinion_of(
    problem: Problem,
    chain: Chain,
    basis: Basis,
    solution: Solution,
    context: Context,
    earlier: list[Opinion],
) -> Opinion:
    """Checks what the chain found, and strikes out the claims that do not carry over."""
    record, caveats = context._record, chain.caveats
    solver = record.solver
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
        if same := [one.checked for one in earlier if _reaches(one.checked, solution)]:
            checked = same[0]
        elif basis == "guarantee":
            checked = Checked(check_first_stage(problem, solution, context), solution.objective)
        else:
            checked = check(problem, solution, context)
    except Endless:
        checked = Checked(np.zeros(len(problem.columns)), -np.inf)
    except (CheckFailed, SolverError) as failure:
        checked, not_monotone = str(failure), isinstance(failure, NotMonotone)
    if context.rational and solution.values is not None and isinstance(checked, str):
        # Round-off in the data can put an exact optimum where nothing holds up.
        solution = replace(solution, bound=-np.inf, stopped=solution.stopped or "no verdict")
    return Opinion(
        problem,
        chain,
        solver,
        context.rational,
        list(dict.fromkeys(record.assumptions)),
        solution,
        caveats,
        checked,
        not_monotone,
    )


def _reaches(checked: Checked | str, solution: Solution) -> bool:
    """Whether a point that was checked before is as good as this optimum, or this stopped run."""
    if isinstance(checked, str) or np.isinf(checked.objective):
        return False
    if solution.stopped == "time limit" and solution.values is not None:
        return checked.objective - solution.objective <= ROUND_OFF * abs(checked.objective)
    apart = np.abs(checked.objective - np.array([solution.objective, solution.bound]))
    return bool(apart.max() <= DATA_ROUND_OFF * abs(checked.objective))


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


def weighed(problem: Problem, opinions: list[Opinion], gap: float, named: list[Step]) -> Weighed:
    """The best checked point beats every proof, and rational arithmetic beats floating point.

    Once the first proof has turned out wrong, no other counts unless it is confirmed. A method that
    the user has `named` is never credited with another's proof.
    """
    best = _best_point(problem, opinions)
    verdicts = {one: judge(problem, one.solution, best, one.caveats, gap) for one in opinions}
    if isinstance(best, Checked) and best.objective == -np.inf:
        return Weighed(verdicts[opinions[0]], opinions[0], opinions[:1], [])
    wrong = [
        one
        for one in opinions
        if isinstance(best, Checked) and refutes(problem, best, one.solution)
    ]
    finder = next(one for one in opinions if one.checked is best)
    if any(one.rational for one in wrong) and _spends_tolerance(finder):
        doubt = "rational arithmetic finds no point this good, so it holds only within tolerances"
        return Weighed(judge(problem, Solution(), best, [doubt], gap), opinions[0], [], [])
    standing = [one for one in opinions if one not in wrong]
    proving = [one for one in standing if verdicts[one].status in PROVEN]

    def agreeing(opinion: Opinion) -> list[Opinion]:
        return [one for one in proving if verdicts[one].status == verdicts[opinion].status]

    if exact := [one for one in standing if one.is_exact]:
        decisive = exact[0]
    elif proving:
        decisive = max(proving, key=lambda one: len(agreeing(one)))
    else:
        decisive = max(standing or opinions, key=lambda one: one.solution.bound)
    wrong += [one for one in proving if one not in agreeing(decisive)]
    own = [one for one in opinions if one not in wrong and set(named) <= set(one.chain.steps)]
    lead = next((one for one in own if one in agreeing(decisive)), decisive)
    found = Weighed(verdicts[decisive], lead, agreeing(decisive), wrong)
    if own and lead not in own:
        lead = max(own, key=lambda one: one.solution.bound)
        found = Weighed(verdicts[lead], lead, [], wrong)
    if not own or (opinions[0] in wrong and found.agreeing and not found.confirmed):
        doubt = f"the proof by {wrong[0].name} was contradicted, and no other is confirmed"
        return Weighed(judge(problem, Solution(), best, [doubt], gap), opinions[0], [], wrong)
    return found


def _spends_tolerance(opinion: Opinion) -> bool:
    """Whether its point breaks a row by more than round-off."""
    problem, checked = opinion.problem, opinion.checked
    if isinstance(checked, str):
        return False
    rows = problem.rows.take((problem.rows.chance == NONE) & (problem.rows.switch == NONE))
    points, data = (
        checked.values[None],
        None if checked.critical is None else checked.critical[None],
    )
    if checked.plans is not None and problem.scenarios is not None:
        points, data = np.repeat(points, len(checked.plans), axis=0), problem.scenarios.values
        points[:, problem.columns.recourse] = checked.plans
    factors = None if data is None else problem.factors(data)
    points = problem.filled(points, factors)
    activity, size = rows.terms.at(points, factors), rows.terms.magnitude(points, factors)
    excess = np.maximum(rows.lower - activity, activity - rows.upper)
    return bool((excess > ROUND_OFF * (size + rows.terms.scale)).any())


def _best_point(problem: Problem, opinions: list[Opinion]) -> Checked | str:
    """One that beats an exact optimum, but too narrowly to refute it, only spends a tolerance."""
    finder = functools.reduce(better, opinions)
    for exact in (one for one in opinions if one.is_exact):
        if isinstance(exact.checked, Checked) and isinstance(finder.checked, Checked):
            narrowly = not refutes(problem, finder.checked, exact.solution)
            finder = exact if narrowly and better(exact, finder) is finder else finder
    return finder.checked


def better(one: Opinion, other: Opinion) -> Opinion:
    """The first, unless the other has a better point."""
    old, new = one.checked, other.checked
    if isinstance(new, str):
        return other if isinstance(old, str) and one.solution.values is None else one
    gains = isinstance(old, str) or new.objective + ROUND_OFF * abs(old.objective) < old.objective
    return other if gains else one
