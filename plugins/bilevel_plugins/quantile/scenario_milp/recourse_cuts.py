"""Mixing inequalities for a second stage, through its dual."""

from collections import Counter

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import NONE, Context, Floats, Ints, Problem, Rows, Terms
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder
from bilevel_plugins.quantile.scenario_milp.events import Event, with_one
from bilevel_plugins.quantile.scenario_milp.one_stage import add_mixing
from bilevel_plugins.quantile.scenario_milp.two_stage import Stages
from bilevel_plugins.shared.scenarios.benders import BendersCut, SecondStage, why_not_polyhedral
from bilevel_plugins.shared.scenarios.discrete import scenarios_of

_ROUNDS = 4
_CUTS_PER_ROUND = 10
_SCENARIOS_PER_ROUND = 200


def with_recourse_cuts(
    problem: Problem, milp: Problem, stages: Stages, context: Context
) -> Problem:
    """A dual vertex of the relaxed second stage gives  g(x) + b_k <= objective  in each covered
    scenario k. If only right-hand sides are random, g is the same in all, and mixing applies.

    The vertices are those that are most often tight at the optimum of the linear relaxation.
    """
    optional, columns = stages.planned != NONE, problem.columns
    relaxed = problem.changed(columns=columns.changed(integer=False))
    terms = Terms.stack([problem.rows.terms, problem.objective])
    random_coefficients = ((terms.first != NONE) & (terms.factor != NONE)).any()
    if not optional.any() or random_coefficients or terms.products or why_not_polyhedral(relaxed):
        return milp
    scenarios, place = scenarios_of(problem), stages.column[0, : len(columns)]
    factors = problem.factors(scenarios.values)
    stage, builder = SecondStage(relaxed, factors.shape[1], context), ProblemBuilder(milp)
    known: set[bytes] = set()
    for _ in range(_ROUNDS):
        point = context.solve(builder.problem.program().relaxed()).values
        if point is None:
            break
        cuts = _commonest(stage, point[place], factors[optional][:_SCENARIOS_PER_ROUND], known)
        if not cuts:
            break
        sides = Terms.stack([_side(cut, place, milp.objective) for cut in cuts])
        rows, level = Rows.of("recourse cut", sides, upper=0.0), problem.criterion.alpha
        event = Event.of("covered", level, rows, with_one(factors), scenarios.probabilities)
        everywhere = np.arange(len(milp.columns))
        add_mixing(builder, event, stages.chosen.forced, optional, stages.planned, everywhere)
    return builder.problem


def _commonest(
    stage: SecondStage, point: Floats, data: Floats, known: set[bytes]
) -> list[BendersCut]:
    try:
        tight = [cut for factors in data if (cut := stage.cut(point, factors)) is not None]
    except NotApplicable:
        return []
    new = {cut.key: cut for cut in tight if cut.key not in known}
    counts = Counter(cut.key for cut in tight if cut.key in new)
    chosen = [key for key, _ in counts.most_common(_CUTS_PER_ROUND)]
    known.update(chosen)
    return [new[key] for key in chosen]


def _side(cut: BendersCut, place: Ints, objective: Terms) -> Terms:
    column, factor = np.nonzero(cut.matrix)
    factors = np.append(np.arange(cut.matrix.shape[1] - 1), NONE)
    side = Terms.of(
        1, 0, cut.matrix[column, factor], np.append(place, NONE)[column], factor=factors[factor]
    )
    return side - objective if cut.is_optimality else side
