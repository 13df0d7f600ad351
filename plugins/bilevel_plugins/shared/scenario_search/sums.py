"""Bounding a box where risk measures are added up, in the objective or in limits."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Bools, Context, Floats, Ints, Problem, Program, tolerances
from bilevel_plugins.shared.parametric.summands import Planes
from bilevel_plugins.shared.scenario_search.criteria import Risk, room_in_limits
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.surveys import BoxView, Survey

_ROUNDS = 3
_WORTH_A_ROUND = 0.1
"""Of what halving the box may gain, what a further plane must."""


class SumsView:
    """Each sum lies above the sum of its measures' planes, whichever point they are taken at.

    A linear program minimises the objective's plane where no limit's is above 0, and planes are
    added at its solution (Kelley). Its multipliers give the bound by arithmetic.
    """

    def __init__(
        self, problem: Problem, planes: Sequence[Planes], box: Box, free: Bools, space: FirstStage
    ) -> None:
        """`planes` are those of the objective's own loss, and then of each further measure's."""
        measures = problem.measures
        sums = [(0, problem.criterion), *((one.total, one.criterion) for one in measures.each)]
        self._terms = [
            (total, share, BoxView(own, box, free, space, Risk(problem, part)))
            for own, (total, criterion) in zip(planes, sums, strict=True)
            for share, part in criterion.parts
        ]
        self._box, self._space, self._room = box, space, room_in_limits(problem)

    def survey(self, context: Context) -> Survey:
        box, count = self._box, len(self._room)
        least = np.zeros(count)
        with np.errstate(invalid="ignore"):
            for total, share, view in self._terms:
                least[total] += share * view.least
        bound = np.inf if not (least[1:] <= self._room[1:]).all() else least[0]
        survey = Survey(
            np.inf if np.isnan(bound) else float(bound),
            box.centre,
            self._terms[0][2].lows,
            np.zeros(len(box.lower)),
        )
        if survey.bound == np.inf or not box.radius.any():
            return survey
        cuts, totals, prices = np.empty((0, 1 + len(box.lower))), np.empty(0, np.int64), None
        planes, scores = self._planes_at(survey.point)
        for _ in range(_ROUNDS):
            known = np.flatnonzero(np.isfinite(planes[:, 0]))
            cuts, totals = np.vstack([cuts, planes[known]]), np.append(totals, known)
            bound, point, prices = self._lowest(cuts, totals, context)
            survey.bound = max(survey.bound, bound)
            if point is None:
                break
            survey.point = point
            planes, scores = self._planes_at(point)
            excess = planes[:, 0] + planes[:, 1:] @ (point - box.centre)
            excess[0] -= bound
            if not (excess > _WORTH_A_ROUND * scores.sum(axis=1)).any():
                break
        survey.scores = self._weighed(scores, planes, prices)
        return survey

    def _planes_at(self, point: Floats) -> tuple[Floats, Floats]:
        """By sum: its plane's value at the centre and its slopes, and the columns' scores."""
        planes, scores = (np.zeros((len(self._room), len(point) + more)) for more in (1, 0))
        for total, share, view in self._terms:
            middle, slopes, own = view.plane_at(point)
            planes[total] += share * np.append(middle, slopes)
            scores[total] += share * own
        return planes, scores

    def _lowest(
        self, cuts: Floats, totals: Ints, context: Context
    ) -> tuple[float, Floats | None, Floats | None]:
        """A bound, about where it is reached, and each limit's price in it."""
        box, (matrix, limits) = self._box, self._space.rows
        middles = np.append(cuts[:, 0], matrix @ box.centre - limits)
        slopes = np.vstack([cuts[:, 1:], matrix]) * box.radius
        totals = np.append(totals, np.full(len(limits), len(self._room)))
        aims, reach = totals == 0, np.abs(slopes).sum(axis=1)
        slack = np.append(self._room / 100, tolerances.ZERO)[totals]
        middles -= np.where(aims, 0.0, slack)
        kept = aims | ((middles + reach > 0) & (reach > 0))
        middles, slopes, totals, aims, reach = (
            a[kept] for a in (middles, slopes, totals, aims, reach)
        )
        if len(aims) == 1 and aims[0]:
            return float(middles[0] - reach[0]), box.centre - np.sign(slopes[0]) * box.radius, None
        # In units of the box, and of what each row changes on it.
        level, unit = middles[aims].max(initial=-np.inf), reach[aims].max(initial=0.0) or 1.0
        size, count = np.where(aims, unit, reach), len(box.lower)
        program = Program(
            np.append(np.zeros(count), float(aims.any())),
            sparse.csr_array(np.column_stack([slopes / size[:, None], -1.0 * aims])),
            np.full(len(size), -np.inf),
            (np.where(aims, level, 0.0) - middles) / size,
            np.append(-np.ones(count), -np.inf),
            np.append(np.ones(count), np.inf),
            np.zeros(count + 1, bool),
        )
        found = context.aside().solve(program)
        if found.infeasible:
            return np.inf, None, None
        if found.values is None or found.duals is None:
            return -np.inf, None, None
        point = box.centre + box.radius * found.values[:count]
        weights = np.maximum(-found.duals, 0) / size
        if not weights[aims].sum() > 0:
            return -np.inf, point, None
        weights /= weights[aims].sum()
        bound = weights @ middles - np.abs(weights @ slopes).sum()
        return float(bound), point, np.bincount(totals, weights, len(self._room)).astype(float)

    def _weighed(self, scores: Floats, planes: Floats, prices: Floats | None) -> Floats:
        """A limit that may be broken counts at its price, or else as much as the objective."""
        weighed: Floats = scores[0].copy()
        highest = planes[:, 0] + np.abs(planes[:, 1:]) @ self._box.radius + scores.sum(axis=1)
        for total in np.flatnonzero(~(highest <= 0) | np.isinf(highest)):
            if total and (own := scores[total]).any():
                price = 0.0 if prices is None else prices[total]
                weighed += own * max(price, (scores[0].sum() or 1.0) / own.sum())
        return weighed
