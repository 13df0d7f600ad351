"""Checking a decision in the scenario that sets a monotone loss's quantile, and the declaration."""

import numpy as np

from bilevel_core._evaluation.early_replies import with_worst_early_reply
from bilevel_core._evaluation.findings import Checked, CheckFailed, NotMonotone
from bilevel_core._evaluation.losses import fresh_outcomes
from bilevel_core._evaluation.outcomes import outcomes
from bilevel_core._evaluation.plans import planned, same_loss
from bilevel_core._evaluation.recourse import solved_recourse
from bilevel_core._evaluation.stages import own_recourse
from bilevel_core._form.arrays import Floats
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.monotonicity import favourable_scenarios, unfavourable_scenarios
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.context import Context


def check_monotone(
    problem: Problem, values: Floats, solution: Solution, context: Context
) -> Checked:
    data, columns = favourable_scenarios(problem), problem.columns
    proven = solution.objective - solution.bound <= same_loss(problem, solution.objective) < np.inf
    if np.isnan(values[own_recourse(problem)]).any() or not proven:
        values = values.copy()
        values[columns.recourse] = solved_recourse(problem, values, data[:1], context).plans[0]
    critical = outcomes(problem, values, values[None, columns.recourse], data[:1], context)
    alone, given = Discrete.equally_likely(data[:1]), values
    values, losses = with_worst_early_reply(problem, values, alone, critical.losses, context)
    loss = float(losses[0])
    if loss == np.inf:
        cause = critical.cause or "there is no feasible recourse"
        raise CheckFailed(f"{cause} in the scenario that sets the quantile")
    margin = same_loss(problem, loss)

    def refutation(better: Floats, worse: Floats) -> NotMonotone:
        return NotMonotone(
            "the model's loss is not monotone as declared: it is worse with the random data "
            f"{worse.tolist()} than with {better.tolist()}"
        )

    if len(data) > 1:
        others = planned(problem, values, data[1:], loss, context).losses
        if others.max() > loss + margin:
            raise refutation(data[0], data[np.argmax(others) + 1])
    if len(beyond := unfavourable_scenarios(problem)):
        others = fresh_outcomes(problem, given, beyond, context).losses
        lowest, level = beyond[[np.argmin(others)]], critical.losses[0] - margin
        if (
            others.min() < level
            and planned(problem, given, lowest, np.inf, context).losses[0] < level
        ):
            raise refutation(lowest[0], data[0])
    return Checked(values, loss, data[0])
