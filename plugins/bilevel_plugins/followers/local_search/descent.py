"""From any point to a piece, and on through neighbouring pieces for as long as that gains."""

from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import Context, Floats
from bilevel_plugins.shared.complementarity.climbing import Climber
from bilevel_plugins.shared.complementarity.form import ZERO, Form
from bilevel_plugins.shared.complementarity.multipliers import Multipliers
from bilevel_plugins.shared.complementarity.programs import Relaxation
from bilevel_plugins.shared.kkt.system import Kkt

_ROUNDS, _PENALTY_GROWTH, _LARGEST_PENALTY = 24, 1.5, 1e4


class Point(NamedTuple):
    objective: float
    values: Floats


class Descent:
    def __init__(self, kkt: Kkt, form: Form, context: Context) -> None:
        self._kkt, self._form = kkt, form
        self.relaxation, self._multipliers = Relaxation(form, context), Multipliers(form, context)

    def heed(self, context: Context) -> None:
        self.relaxation.context = self._multipliers.context = context

    def from_start(self, start: Floats) -> Point | None:
        climber = self._climber()
        climber.start_from(start)
        return self._reached(climber)

    def from_relaxed(self, point: Floats) -> Point | None:
        climber = self._climber()
        climber.repair(point)
        return self._reached(climber)

    def from_pairs(self, point: Floats | None) -> Point | None:
        if point is None:
            return None
        climber = self._climber()
        climber.offer(point)
        return self._reached(climber)

    def from_decision(self, point: Floats) -> Point | None:
        """The point need not meet any row: its decision alone sets the optimal multipliers."""
        form = self._form
        priced = self._multipliers.at_costs(point, -self._kkt.sides.at(point), form.box)
        if priced is None:
            return None
        away = form.away(priced)
        tight = away[0] < away[1]
        tight[: form.own] = away[1, : form.own] > ZERO
        climber = self._climber()
        climber.climb(priced, tight)
        return self._reached(climber)

    def by_alternating(self, point: Floats, box: Floats, penalty: float) -> Point | None:
        """Minimises the penalised objective, with the pairs' products linearised at the point.

        Goes on with a growing penalty until the pairs hold.
        """
        form, own = self._form, self._form.own
        inwards = np.where(form.at[0, :own] < form.box[1, form.column[0, :own]], 1.0, -1.0)
        for _ in range(_ROUNDS):
            if (priced := self._priced(point)) is None:
                return None
            slack, multiplier = form.away(priced)[:, :own]
            slopes = np.zeros(len(point))
            np.add.at(slopes, form.column[0, :own], inwards * multiplier)
            slopes[form.column[1, :own]] = slack
            relaxed = self.relaxation.tilted(box, penalty * slopes)
            if relaxed.solution.values is not None:
                point = relaxed.point
                slack, held = form.away(point)[:, :own]
                if slack @ (multiplier if form.apart else held) <= ZERO:
                    break
            penalty *= _PENALTY_GROWTH
        # Other multipliers may fit the reply too, and pay the leader other prices.
        kept = None if form.private else self.from_pairs(point)
        return kept or self.from_relaxed(point)

    def penalty(self, point: Floats, gap: float) -> float:
        """One at which the broken pairs of a relaxed point weigh as much as the gap."""
        form, priced = self._form, self._priced(point)
        broken = 0.0 if priced is None else form.away(priced)[:, : form.own].prod(axis=0).sum()
        return float(min(gap / (broken + ZERO), _LARGEST_PENALTY))

    def _priced(self, point: Floats) -> Floats | None:
        """With the multipliers that suit it best, unless the leader has a say in them."""
        form = self._form
        if not form.private:
            return point
        return self._multipliers.cheapest(point, form.away(point)[0, : form.own], form.box)

    def _climber(self) -> Climber:
        return Climber(self._form, self.relaxation, self._multipliers, gap=0.0)

    @staticmethod
    def _reached(climber: Climber) -> Point | None:
        values = climber.incumbent.values
        return None if values is None else Point(climber.objective, values)
