"""Theorem 1 of Kibzun, Naumov and Ivanov, for any model."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core import NotApplicable, SolverError
from bilevel_core.plugin import (
    NONE,
    Context,
    Discrete,
    Floats,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Solution,
    favourable_scenarios,
    tolerances,
    why_not_monotone,
)
from bilevel_plugins.shared.kkt.system import why_no_kkt
from bilevel_plugins.shared.search.incumbent import Incumbent

_STEEPEST = 1e-3
"""Relative to the loss: a greater fall over one small step is another jump, and no slope."""
_JUMP = (
    "the loss may jump at the scenario that sets the quantile, so the objective is only a safe "
    "value; a slightly lower alpha avoids the jump"
)


class Monotone(Reformulation):
    """If the loss Φ(u, X) never rises with the one random quantity X, then for every u

        min {φ : P(Φ(u, X) <= φ) >= α} = Φ(u, x_α),    x_α = max {v : P(X >= v) >= α},

    and likewise, with the upper quantile, if it never falls. One scenario is left, and the
    answer is exact for the distribution itself.

    Unless x_α is an atom, this needs Φ not to drop just beyond x_α. Where the followers do not
    rule that out, the bound comes from the problem a small step beyond.
    """

    name = "monotone"
    summary = "a quantile of a loss that is declared monotone in its one random quantity"
    treats = "quantile"
    order = Place.DISTRIBUTION
    handles = frozenset({"random", "pessimistic", "nonlinear"})
    assumes = "the loss is monotone as declared"
    rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_not_monotone(problem)) is not None:
            return reason
        if not np.isfinite(favourable_scenarios(problem)[0]).all():
            return "with alpha = 1 the worst case of an unbounded distribution is infinite"
        return None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        def invert(solution: Solution) -> Solution:
            if solution.values is None or solution.recourse is None:
                return solution
            values = solution.values.copy()
            values[problem.columns.recourse] = solution.recourse[0]
            return replace(solution, values=values, recourse=None)

        critical = _in_scenario(problem, favourable_scenarios(problem)[0])
        if _has_closed_replies(problem) or (step := _step_beyond(problem)) is None:
            return Reduction(critical, invert)
        return _AllowingForAJump(critical, invert, step=step, context=context)


def _in_scenario(problem: Problem, data: Floats) -> Problem:
    return problem.following(Discrete.equally_likely(data[None]))


def _has_closed_replies(problem: Problem) -> bool:
    """Whether the leader may count on any limit of optimal replies. Φ then cannot drop."""
    if not len(problem.followers):
        return True
    if problem.semantics == "pessimistic":
        return False
    if problem.replies is not None and problem.replies.declared.all():
        return True
    rows = problem.rows
    own = rows.terms.where(rows.terms.touching(problem.columns.followed))
    own = own.where(rows.owner[own.row] != NONE)
    fixed_matrix = (own.second == NONE).all() and (own.factor == NONE).all()
    return bool(fixed_matrix) and why_no_kkt(problem) is None


def _step_beyond(problem: Problem) -> Floats | None:
    """A change of the data for the better, just large enough to be seen. None at an atom."""
    criterion, data = problem.criterion, favourable_scenarios(problem)
    lower = replace(criterion, alpha=criterion.alpha * (1 - 10 * tolerances.PROBABILITY_TOLERANCE))
    if (favourable_scenarios(replace(problem, criterion=lower))[0] == data[0]).all():
        return None
    spread = data[-1] - data[0]
    size = tolerances.EPSILON * np.maximum(np.abs(data[0]), np.abs(spread))
    return np.asarray(np.sign(spread) * np.minimum(size, np.abs(spread) / 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class _AllowingForAJump(Reduction):
    """The optimum one `step` beyond x_α is a bound. What the loss falls over the next step is
    taken for its slope, and given back.
    """

    step: Floats
    context: Context

    def inverted(self, solution: Solution, original: Problem) -> Solution:
        solution = super().inverted(solution, original)
        if solution.stopped in ("time limit", "interrupted"):
            self.context.note("the bound assumes that the loss has no jump at its quantile")
            return solution
        incumbent = Incumbent.of(original, self.context)
        incumbent.offer(solution)
        near = self._solved(original, 1)
        bound = near.bound
        if np.isfinite(bound) and not incumbent.closes(bound) and near.stopped != "interrupted":
            far = self._solved(original, 2)
            fall = bound - far.bound
            bound += fall if 0 < fall < _STEEPEST * abs(bound) and not far.stopped else 0.0
        if bound >= solution.bound:
            return solution
        stopped = None if incumbent.closes(bound) else solution.stopped or near.stopped or _JUMP
        return replace(solution, bound=bound, stopped=stopped)

    def _solved(self, original: Problem, steps: int) -> Solution:
        aside = self.context.aside()
        finer = aside.options.model_copy(update={"gap": self.context.options.gap / 16})
        beyond = _in_scenario(original, favourable_scenarios(original)[0] + steps * self.step)
        try:
            return replace(aside, options=finer).solve_problem(beyond)
        except (NotApplicable, SolverError):
            return Solution()
