"""Mixing inequalities for a second stage, through its dual."""

from collections import Counter

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import NONE, Context, Floats, Ints, Problem, Rows, Terms
from bilevel_plugins.quantile.scenario_milp.draft import Draft
from bilevel_plugins.quantile.scenario_milp.events import Event, with_one
from bilevel_plugins.quantile.scenario_milp.one_stage import add_mixing
from bilevel_plugins.quantile.scenario_milp.two_stage import Stages
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.scenarios.pieces import Piece, SecondStage, why_not_polyhedral

_ROUNDS = 4
_PIECES_PER_ROUND = 10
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
    stage, draft = SecondStage(relaxed, factors.shape[1], context), Draft(milp)
    known: set[bytes] = set()
    for _ in range(_ROUNDS):
        point = context.solve(draft.problem.program().relaxed()).values
        if point is None:
            break
        pieces = _commonest(stage, point[place], factors[optional][:_SCENARIOS_PER_ROUND], known)
        if not pieces:
            break
        sides = Terms.stack([_side(piece, place, milp.objective) for piece in pieces])
        rows, level = Rows.of("recourse cut", sides, upper=0.0), problem.criterion.alpha
        event = Event.of("covered", level, rows, with_one(factors), scenarios.probabilities)
        everywhere = np.arange(len(milp.columns))
        add_mixing(draft, event, stages.chosen.forced, optional, stages.planned, everywhere)
    return draft.problem


def _commonest(stage: SecondStage, point: Floats, data: Floats, known: set[bytes]) -> list[Piece]:
    try:
        tight = [piece for factors in data if (piece := stage.piece(point, factors)) is not None]
    except NotApplicable:
        return []
    new = {piece.key: piece for piece in tight if piece.key not in known}
    counts = Counter(piece.key for piece in tight if piece.key in new)
    chosen = [key for key, _ in counts.most_common(_PIECES_PER_ROUND)]
    known.update(chosen)
    return [new[key] for key in chosen]


def _side(piece: Piece, place: Ints, objective: Terms) -> Terms:
    column, factor = np.nonzero(piece.matrix)
    factors = np.append(np.arange(piece.matrix.shape[1] - 1), NONE)
    side = Terms.of(
        1, 0, piece.matrix[column, factor], np.append(place, NONE)[column], factor=factors[factor]
    )
    return side - objective if piece.bounds_loss else side
