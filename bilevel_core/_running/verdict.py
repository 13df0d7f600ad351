"""The one place that awards a status."""

from dataclasses import dataclass

import numpy as np

from bilevel_core._evaluation.findings import Checked
from bilevel_core._form.arrays import NONE
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._running.result import Status
from bilevel_core._tolerances import (
    DATA_ROUND_OFF,
    LAST_PLACES,
    NEGLIGIBLE,
    NO_GAP,
    REFUTED,
    ROUND_OFF,
)


@dataclass(frozen=True, eq=False)
class Verdict:
    """In the minimising sense."""

    status: Status
    reason: str | None
    checked: Checked | None = None
    bound: float = -np.inf
    gap: float = np.inf

    @property
    def objective(self) -> float:
        return np.inf if self.checked is None else self.checked.objective


def judge(
    problem: Problem, solution: Solution, checked: Checked | str, caveats: list[str], gap: float
) -> Verdict:
    """`checked` is the point that passed the check, or the reason why it did not."""
    why = [*caveats, *([_stop(solution.stopped)] if solution.stopped else [])]
    if isinstance(checked, Checked) and checked.objective == -np.inf:
        solution = Solution(unbounded=True)
    if solution.infeasible and isinstance(checked, str):
        return Verdict("infeasible", "no decision is feasible")
    if solution.unbounded:
        return Verdict("unbounded", "feasible decisions reach any objective")
    if isinstance(checked, str):
        found = "no feasible point was found"
        if solution.values is not None:
            found = f"the point that was found failed the check: {checked}"
        return Verdict("unknown", "; ".join([found, *why]), bound=solution.bound)

    objective, bound = checked.objective, solution.bound
    if refutes(problem, checked, solution):
        why.append("the check found a better objective than the solver's bound allows")
        bound = -np.inf
    varying, near_zero = _sizes(problem, checked)
    # Terms that cancel leave their round-off behind.
    round_off = DATA_ROUND_OFF * (abs(objective) + near_zero) + LAST_PLACES * _terms(
        problem, checked
    )
    bound = objective if objective - bound <= round_off else bound
    difference = objective - bound
    floor = near_zero if difference <= NEGLIGIBLE * near_zero else NEGLIGIBLE * near_zero
    reached = difference / max(abs(objective), floor)
    if reached <= gap or difference <= NO_GAP * (varying + near_zero):
        return Verdict("optimal", None, checked, bound, reached)
    reason = "; ".join(why) or f"the checked objective is {reached:.2g} from the bound, relatively"
    return Verdict("feasible", reason, checked, bound, reached)


def refutes(problem: Problem, checked: Checked, solution: Solution) -> bool:
    """Whether the point is better than the solution's bound allows."""
    if checked.objective == -np.inf:
        return solution.bound > -np.inf
    margin = REFUTED * sum(_sizes(problem, checked)) + ROUND_OFF * _terms(problem, checked)
    return solution.bound > checked.objective + margin


def _sizes(problem: Problem, checked: Checked) -> tuple[float, float]:
    """The objective's size, which a constant does not add to, and what stands for it near 0."""
    objective = checked.objective
    varying = min(abs(objective), abs(objective - float(problem.objective.constant[0])))
    return varying, min(1.0, float(problem.objective.scale[0]))


def _terms(problem: Problem, checked: Checked) -> float:
    factors = None if checked.critical is None else problem.factors(checked.critical[None])[0]
    terms = (
        problem.objective
        if factors is not None
        else problem.objective.where(problem.objective.factor == NONE)
    )
    return float(terms.magnitude(np.nan_to_num(checked.values), factors)[0])


def _stop(cause: str) -> str:
    return f"the search stopped ({cause})"
