"""A good decision first, for nonlinear scenarios that are too many to write out with any hope."""

import time
from dataclasses import replace

import numpy as np

from bilevel_core import NotApplicable, SolverError
from bilevel_core.plugin import Algorithm, Context, Place, Problem, Solution
from bilevel_plugins.shared.decisions import decisions_of, why_no_decisions
from bilevel_plugins.shared.scenarios.discrete import (
    is_decided,
    is_nonlinear,
    scenarios_of,
    why_not_appraised,
    why_not_discrete,
)

_FEW_SCENARIOS, _FEW_DECISIONS = 4, 300
_SHARE_TO_PROVE = 0.8
"""Of the time that is left. With many followers it takes a while to stop."""
_SECONDS_TO_PROVE = 60.0
_UNPROVEN = "time limit: a minute did not prove the decision; set one to try for longer"


class SearchAndProve(Algorithm):
    """Quasi-gradient finds a decision x, and scenario-milp a bound b and perhaps a better x:

        b <= optimum <= objective(x).

    Where the decisions are few, decision-search takes the place of scenario-milp.
    """

    name = "search-and-prove"
    summary = "quasi-gradient for a decision, then scenario-milp for a bound, on nonlinear models"
    treats = "quantile"
    order = Place.SECOND_STAGE + 7
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_not_discrete(problem)) is not None:
            return reason
        if is_decided(problem):
            return "the first stage is fixed"
        if not is_nonlinear(problem):
            return "the problem has no nonlinear function and no curved follower"
        return context.why_no_solver(["nonlinear"])

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        few = len(scenarios_of(problem)) <= _FEW_SCENARIOS
        return (
            "the scenarios are few enough for scenario-milp" if few else why_not_appraised(problem)
        )

    def solve(self, problem: Problem, context: Context) -> Solution:
        def attempt(method: str, seconds: float) -> Solution:
            try:
                hurried = replace(context, deadline=time.monotonic() + seconds)
                return hurried.solve_problem(problem, method)
            except (NotApplicable, SolverError) as error:
                return Solution(stopped=f"{method}: {error}")

        found = attempt("quasi-gradient", context.remaining)
        if found.unbounded or found.stopped == "interrupted":
            return found
        if not context.remaining:
            return replace(found, stopped="time limit")
        limited = context.deadline < np.inf or found.values is None
        seconds = _SHARE_TO_PROVE * context.remaining if limited else _SECONDS_TO_PROVE
        proof = attempt(
            "decision-search" if _has_few_decisions(problem) else "scenario-milp", seconds
        )
        stopped = _UNPROVEN if proof.stopped == "time limit" and not limited else proof.stopped
        # The search may know its objective from a few of the scenarios only.
        proven = proof.unbounded or (proof.values is not None and not proof.stopped)
        best = proof if proven or proof.objective <= found.objective else found
        return replace(best, bound=proof.bound, stopped=stopped, nodes=proof.nodes)


def _has_few_decisions(problem: Problem) -> bool:
    """Each is then evaluated, so no chance constraint may tie the scenarios together."""
    separable = not problem.chances and why_no_decisions(problem) is None
    return separable and decisions_of(problem).count <= _FEW_DECISIONS
