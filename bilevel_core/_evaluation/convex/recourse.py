"""The plans and losses of a second stage that is convex but for a few whole numbers."""

from dataclasses import replace

import numpy as np

from bilevel_core._evaluation.convex.decider import Decider
from bilevel_core._evaluation.feasibility import rows_hold
from bilevel_core._evaluation.stages import own_recourse, second_stage, without_chances
from bilevel_core._form.arrays import NONE, Floats
from bilevel_core._form.functions import Functions
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns
from bilevel_core._form.terms import Terms
from bilevel_core._symbolic.levels import Levels
from bilevel_core._tolerances import CLEARLY_VIOLATED


def convex_recourse(problem: Problem, values: Floats, data: Floats) -> tuple[Floats, Floats] | None:
    """NaN where that takes a solver. A reply counts only if it is unique, so under any semantics.

    It takes either followers or the leader's own recourse. Chance constraints are left out.
    """
    stage, factors = without_chances(second_stage(problem)), problem.factors(data)
    columns, rows, followed = stage.columns, stage.rows, bool(len(stage.followers))
    fixed = np.where(columns.lower == columns.upper, columns.lower, np.nan)
    known = np.where(columns.recourse, fixed, problem.filled(values))
    known[problem.computed & columns.recourse] = np.nan
    free = np.isnan(known) & columns.recourse & ~problem.computed
    special = len(stage.pairs) or (rows.switch != NONE).any() or (rows.dual != NONE).any()
    if special or not len(data) or (followed and (own_recourse(problem) & free).any()):
        return None
    certain = _with_factors_as_columns(stage, factors)
    points = np.hstack([np.tile(known, (len(data), 1)), factors])
    padded = np.pad(known, (0, len(certain.columns) - len(known)), constant_values=np.nan)
    levels, unknown = Levels(certain, known=padded), frozenset(np.flatnonzero(free).tolist())
    hopeless = np.zeros(len(data), bool)
    for level in levels.followers or [levels.leader]:
        if (decider := Decider.of(level, unknown, level.name in stage.convex)) is None:
            return None
        points[:, decider.variables], infeasible = decider.best(points, unique=followed)
        hopeless |= infeasible
    points = problem.filled(points[:, : len(columns)], factors)
    solved = np.asarray(~np.isnan(points[:, free | stage.computed]).any(axis=1))
    excess, _ = rows.excesses()
    margin = CLEARLY_VIOLATED * (excess.magnitude(points, factors) + excess.scale)
    broken = solved & (excess.at(points, factors) > margin).any(axis=1)
    solved &= rows_hold(rows, points, factors, columns.integer, stage.functions).all(axis=1)
    losses = np.where(solved, stage.objective.at(points, factors)[:, 0], np.nan)
    plans = np.where(solved[:, None], points[:, columns.recourse], np.nan)
    return plans, np.where(hopeless | (broken & ~solved), np.inf, losses)


def _with_factors_as_columns(stage: Problem, factors: Floats) -> Problem:
    """They follow the others, within their ranges. Where one multiplies two columns, its product
    with the second is a function.
    """
    count, nested = len(stage.columns), list[tuple[int, int]]()
    columns = stage.columns + Columns.of(
        ["data"] * factors.shape[1], factors.min(0), factors.max(0)
    )

    def rewritten(terms: Terms) -> Terms:
        second = np.where(terms.factor == NONE, terms.second, count + terms.factor)
        for line in np.flatnonzero((terms.factor != NONE) & (terms.second != NONE)):
            nested.append((terms.second[line], second[line]))
            second[line] = len(columns) + len(nested) - 1
        return terms.changed(second=second, factor=NONE)

    rows, followers, own = stage.rows, stage.followers, stage.functions
    rows, objective = rows.changed(terms=rewritten(rows.terms)), rewritten(stage.objective)
    followers = followers.changed(objective=rewritten(followers.objective))
    own = own and replace(own, arguments=rewritten(own.arguments))
    each, pairs = np.arange(len(nested)), np.array(nested, np.int64).reshape(-1, 2).T
    power = np.full(len(each), "power", object), np.ones(len(each))
    functions = Functions(len(columns) + each, *power, Terms.of(len(each), each, 1.0, *pairs))
    if own is not None:
        functions = (own + functions).in_order()
    columns += Columns.of(["product"] * len(each))
    return Problem(columns, rows, objective, followers, functions=functions or None)
