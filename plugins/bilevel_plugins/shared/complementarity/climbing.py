"""Feasible points, from the pieces of the problem and their neighbours."""

import numpy as np

from bilevel_core.plugin import Bools, Floats, Solution
from bilevel_plugins.shared.complementarity.form import ZERO, Form
from bilevel_plugins.shared.complementarity.multipliers import Multipliers
from bilevel_plugins.shared.complementarity.programs import Relaxation, Relaxed
from bilevel_plugins.shared.search.incumbent import Incumbent


class Climber:
    """Every point comes from a piece: the linear program with one member of each pair held.

    `objective` and `cutoff` are the incumbent's, in the form's unit.
    """

    def __init__(
        self, form: Form, relaxation: Relaxation, multipliers: Multipliers, gap: float
    ) -> None:
        self._form, self._relaxation, self._multipliers = form, relaxation, multipliers
        self.incumbent = Incumbent(gap, form.unit, form.program.offset * form.unit)
        self.solves = 0

    @property
    def objective(self) -> float:
        return self.incumbent.objective / self._form.unit

    @property
    def cutoff(self) -> float:
        return self.incumbent.cutoff / self._form.unit

    def offer(self, point: Floats, far: bool = False) -> None:
        """Tries the piece that a point nearly lies in. A `far` point may lie on an endless ray."""
        away = self._form.away(point)
        self.climb(point, away[0] < away[1], far)

    def start_from(self, start: Floats) -> None:
        """From values for the first columns, of which those that are NaN are left to be found."""
        box, known = self._form.box.copy(), np.flatnonzero(~np.isnan(start))
        box[:, known] = start[known]
        if (relaxed := self._solve(box)).solution.values is not None:
            self.repair(relaxed.point)

    def repair(self, point: Floats) -> None:
        """Rounds any point, and tries the piece in which the followers' replies to it lie."""
        form = self._form
        whole = np.round(point[form.integer])
        if np.abs(whole - point[form.integer]).max(initial=0) > ZERO:
            box = form.box.copy()
            box[:, form.integer] = whole
            relaxed = self._solve(box)
            if not -np.inf < relaxed.objective < self.cutoff:
                return
            point = relaxed.point
        away = form.away(point)
        priced = self._multipliers.cheapest(point, away[0, : form.own], form.box)
        if priced is not None:
            tight = away[0] < away[1]
            tight[: form.own] = form.away(priced)[1, : form.own] > ZERO
            self.climb(priced, tight)

    def climb(self, point: Floats, tight: Bools, far: bool = False) -> None:
        """Goes on to neighbouring pieces for as long as that gains.

        At a piece's optimum other multipliers may prove the same reply optimal. The next piece
        is that of the ones which least need the sides that cost the leader most.
        """
        form = self._form
        while (relaxed := self._improvement(point, tight, far)) is not None:
            point, far = relaxed.point, False
            cost = self._relaxation.reduced_costs(relaxed)[form.column[0, : form.own]]
            box = form.box.copy()
            box[1, form.column[1, : form.own][form.away(point)[0, : form.own] > ZERO]] = 0
            priced = self._multipliers.cheapest(point, np.abs(cost), box)
            if priced is None:
                return
            needed = form.away(priced)[1, : form.own] > ZERO
            if (needed == tight[: form.own]).all():
                return
            tight = np.append(needed, tight[form.own :])

    def _improvement(self, point: Floats, tight: Bools, far: bool) -> Relaxed | None:
        form = self._form
        piece = form.box.copy()
        form.hold(piece, (~tight).astype(np.intp), np.arange(len(tight)))
        box = piece.copy()
        whole = np.round(point[form.integer])
        box[0, form.integer] = np.maximum(box[0, form.integer], whole)
        box[1, form.integer] = np.minimum(box[1, form.integer], whole)
        if (box[0] > box[1]).any():
            return None
        relaxed = self._solve(box)
        objective = (
            relaxed.objective if relaxed.solution.values is None else relaxed.solution.objective
        )
        # With rational data, a piece with a whole point is unbounded if its relaxation is.
        if far and objective < np.inf and self._solve(piece).objective == -np.inf:
            objective = -np.inf
        if not objective + ZERO / max(1.0, form.unit) < self.objective:
            return None
        found: Floats | None = relaxed.point
        if form.apart:
            found = self._multipliers.cheapest(relaxed.point, np.zeros(form.own), box)
        if found is None:
            return None
        if objective == -np.inf:
            self.incumbent.offer(Solution(found, unbounded=True))
            return None
        self.incumbent.offer(Solution(found, objective * form.unit))
        return relaxed

    def _solve(self, box: Floats) -> Relaxed:
        self.solves += 1
        return self._relaxation.solve(box)
