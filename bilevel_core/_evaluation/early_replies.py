"""A pessimist's worst reply, where it is made before the random data is known.

It is one reply for all the scenarios, so it is the worst for the criterion and not for each loss.
"""

from dataclasses import replace

import numpy as np

from bilevel_core._evaluation.findings import CheckFailed
from bilevel_core._evaluation.prices import with_prices_as_replies
from bilevel_core._evaluation.reply_sets import reply_sets
from bilevel_core._evaluation.semantics import settle
from bilevel_core._evaluation.stages import first_stage
from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, positions
from bilevel_core._form.criterion import Criterion
from bilevel_core._form.curvature import has_curved_replies, variables_in
from bilevel_core._form.distributions import Discrete, Marginal
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Program
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._form.uncertainty import Uncertainty
from bilevel_core._planning.context import Context
from bilevel_core._tolerances import FEASIBILITY, least_mass


def early_replies(problem: Problem) -> Bools:
    """The first-stage columns that followers choose, and that the scenarios depend on."""
    columns, rows = problem.columns, problem.rows
    later = Terms.stack([rows.terms.take(rows.random), problem.objective])
    later = Terms.stack([later, problem.followers.objective.take(problem.followers.recourse)])
    early: Bools = problem.replied & ~columns.recourse & variables_in(problem, later)
    return early


def with_worst_early_reply(
    problem: Problem, values: Floats, scenarios: Discrete, losses: Floats, context: Context
) -> tuple[Floats, Floats]:
    """From values with some optimal reply and their losses, to the same with the worst one."""
    if problem.semantics != "pessimistic" or not early_replies(problem).any():
        return values, losses
    context, count = replace(context, strict=True), len(values)
    stage, point = first_stage(problem), np.nan_to_num(values)
    if has_curved_replies(stage):
        return _with_worst_curved_reply(problem, values, scenarios, losses, context)
    if (stage.rows.dual != NONE).any():
        stage, point = with_prices_as_replies(stage, point, context)
    followed, sets = stage.columns.followed, reply_sets(stage, point, context)
    optimal = Problem(
        sets.columns.changed(owner=NONE), (sets.rows + sets.caps).changed(owner=NONE), Terms.of(1)
    )
    place = positions(followed)[:count]
    moving = _moving(optimal, place, early_replies(problem) & followed[:count], context)
    if not moving.any():
        return values, losses
    loss, factors = _moved_loss(problem, moving), problem.factors(scenarios.values)
    rest = losses - loss.at(np.nan_to_num(values), factors)[:, 0]
    loss = loss.fixed(np.where(moving, np.nan, values)).renumbered(place)
    drawn = Discrete(np.column_stack([factors, rest]), scenarios.probabilities)
    worst = _worst(optimal, loss, drawn, problem.criterion, context)
    values = np.where(followed[:count], worst[place], values)
    return values, rest + loss.at(worst, factors)[:, 0]


def _moved_loss(problem: Problem, moving: Bools) -> Terms:
    """The lines of the loss that these replies move, which must be all that they do."""
    reached, rows, followers = problem.depending_on(moving), problem.rows, problem.followers
    loss = problem.objective.where(problem.objective.touching(reached))
    later = Terms.stack(
        [rows.terms.take(rows.random), followers.objective.take(followers.recourse)]
    )
    if later.touching(reached).any() or loss.touching(problem.columns.recourse).any():
        raise _several(problem, moving, "the recourse or a random constraint depends on it")
    if len(problem.criterion.parts) > 1 or 0 in problem.measures.total:
        raise _several(problem, moving, "the worst for a sum of risk measures cannot be found")
    return loss


def _several(problem: Problem, moving: Bools, why: str) -> CheckFailed:
    name = problem.columns.label(int(np.argmax(moving)))
    return CheckFailed(f"'{name}' has several optimal values before the draw, and {why}")


def _with_worst_curved_reply(
    problem: Problem, values: Floats, scenarios: Discrete, losses: Floats, context: Context
) -> tuple[Floats, Floats]:
    """Only a mean, or a loss that moves alike in all scenarios, leaves one aim to be worst for."""
    stage, recourse = first_stage(problem), problem.columns.recourse

    def worst(aim: Terms) -> Floats:
        settled = settle(stage, np.where(recourse, 0.0, values), aim, context)
        if settled.failures:
            raise CheckFailed("no reply before the draw is the worst")
        return np.where(recourse, values, settled.point)

    early = early_replies(problem)
    weights = context.generator("replies").uniform(1, 2, early.sum())
    along = Terms.of(1, 0, weights, np.flatnonzero(early))
    high, low = worst(along), worst(-along)
    moving = early & (np.abs(high - low) > FEASIBILITY * (1 + np.abs(low)))
    if not moving.any():
        return values, losses
    loss, factors = _moved_loss(problem, moving), problem.factors(scenarios.values)
    if (loss.factor != NONE).any() and problem.criterion.name != "expectation":
        raise _several(problem, moving, "the worst for a quantile or a CVaR cannot be found")
    mean = np.append(scenarios.probabilities @ factors, 1.0)
    point = worst(loss.changed(value=loss.value * mean[loss.factor], factor=NONE).merged())
    return point, losses + (loss.at(point, factors) - loss.at(values, factors))[..., 0]


def _moving(optimal: Problem, place: Ints, among: Bools, context: Context) -> Bools:
    """Which of these columns differ between optimal replies."""

    def spread(weights: Floats) -> bool:
        along = Terms.of(1, 0, weights[among], place[among])
        low, high = (
            context.solve(replace(optimal, objective=a).program()) for a in (along, -along)
        )
        return not -high.bound - low.bound <= FEASIBILITY * (1 + abs(low.objective))

    if not spread(context.generator("replies").uniform(1, 2, len(among))):
        return np.zeros_like(among)
    return np.array([held and spread(np.arange(len(among)) == j) for j, held in enumerate(among)])


def _worst(
    optimal: Problem, loss: Terms, drawn: Discrete, criterion: Criterion, context: Context
) -> Floats:
    """The last column of `drawn` is the rest of each loss, and the others are the factors."""
    lost, width = np.isinf(drawn.values[:, -1]), drawn.values.shape[1]
    data, weights = drawn.values[~lost], drawn.probabilities[~lost]
    loss = loss + Terms.of(1, 0, factor=width - 1)
    # The quantile is at least φ where more than 1 - α of the probability loses that much.
    needed = 1 + criterion.alpha - 2 * least_mass(criterion.alpha) - drawn.probabilities[lost].sum()
    if needed <= 0 or (lost.any() and criterion.name != "quantile"):
        found = context.solve(optimal.program())
    elif criterion.name == "cvar" and criterion.alpha < 1:
        found = context.solve(_worst_tail(optimal, loss, data, weights / (1 - criterion.alpha)))
    else:
        law, endless = Discrete(data, weights / weights.sum()), np.full(width, np.inf)
        marginals = tuple(Marginal(law, index) for index in range(width))
        uncertainty = Uncertainty(tuple(map(str, range(width))), marginals, -endless, endless)
        if criterion.name != "expectation":
            criterion = Criterion("quantile", min(1.0, needed / weights.sum()))
        opposed = replace(optimal, objective=-loss, uncertainty=uncertainty, criterion=criterion)
        found = context.solve_problem(opposed.following(law), "scenario-milp")
    if found.values is None or found.unbounded or found.stopped:
        raise CheckFailed("no reply before the draw is the worst")
    return found.values[: len(optimal.columns)]


def _worst_tail(optimal: Problem, loss: Terms, data: Floats, most: Floats) -> Program:
    """A CVaR is the greatest mean under weights of at most `most`. Each line of the loss gets a
    column for its mean coefficient, and one for its product of the reply's columns.
    """
    first, lines = len(optimal.columns), np.arange(len(loss))
    weight = first + np.arange(len(data))
    mean, product = (first + len(data) + offset + lines for offset in (0, len(loss)))
    coefficients = np.column_stack([data, np.ones(len(data))])[:, loss.factor] * loss.value
    columns = Columns.of(["weight"] * len(data), 0, most)
    columns += Columns.of(["mean"] * len(loss), coefficients.min(axis=0), coefficients.max(axis=0))
    columns += Columns.of(["product"] * len(loss))
    means = Terms.of(len(loss), lines, coefficients, weight[:, None]) - Terms.each(mean)
    products = Terms.of(len(loss), lines, 1.0, loss.first, loss.second) - Terms.each(product)
    rows = Rows.of("weights", Terms.of(1, 0, 1.0, weight), 1, 1)
    rows += Rows.of("mean", means, 0, 0) + Rows.of("product", products, 0, 0)
    objective = Terms.of(1, 0, -1.0, mean, product)
    return replace(optimal.extended(columns, rows), objective=objective).program()
