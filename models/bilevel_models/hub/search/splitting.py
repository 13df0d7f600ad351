"""Where a surveyed box's bound is too hopeful, and so where to split it and what to try."""

from dataclasses import dataclass

import numpy as np

from ..stage.kernel.records import Floats, Integers
from ..stage.locomotives import Roster
from ..stage.rates import Rates
from ..stage.solver import Solver
from .box import RESOLUTION, Box

_CRITICAL_SCENARIOS = 24
# Even a side without trains counts a little, so that a box that stays open shrinks to a point.
_TRAINS_AT_LEAST = 1e-4


@dataclass(frozen=True)
class Diagnosis:
    children: tuple[Box, ...]  # none once the box is too small to split
    fleet: int  # a promising decision in the box
    tariffs: Floats
    error: float  # about how far that decision lies above the bound


@dataclass(frozen=True)
class Survey:
    """A box's bounds by scenario, and the trains that reach `upper` where that is finite.

    A quantile rests on the scenarios just below `level`, and a mean or a CVaR on all above it.
    """

    box: Box
    loads: Floats
    lower: Floats
    upper: Floats
    trains: Integers
    level: float
    is_quantile: bool

    def critical(self, unit: float) -> Integers:
        solved = np.isfinite(self.upper)
        if self.is_quantile:
            # One that could lose a round trip and stay below the quantile does not hold it down.
            near = solved & (self.lower <= self.level) & (self.upper >= self.level - 2 * unit)
            found = np.flatnonzero(near)
            found = found[np.argsort(-self.lower[found], kind="stable")[:_CRITICAL_SCENARIOS]]
        else:
            found = np.flatnonzero(solved & (self.upper >= self.level))
            found = found[:: 1 + len(found) // (2 * _CRITICAL_SCENARIOS)]
        return found if len(found) else np.argsort(np.abs(self.lower - self.level))[:1]


def diagnose(solver: Solver, survey: Survey, *, by_width: bool) -> Diagnosis:
    """Study the plans of the scenarios that set the bound.

    A plan is credited with the box's highest tariff but is undercut above some threshold. The
    revenue between the two is the error on that side. Disagreement on the fleet is the other.

    That misses tariffs which are undercut only together, and scenarios further from the quantile.
    `by_width` counts all the revenue that a side spans, and so misses nothing.
    """
    box, rates, hub = survey.box, solver.rates, solver.rates.hub
    critical = survey.critical(float(rates.margin(box.high).max()))
    loads, trains = survey.loads[critical], survey.trains[critical]
    widths = box.high - box.low
    open_sides = np.flatnonzero(widths > (0 if box.step else RESOLUTION * rates.max_tariff))

    thresholds = np.tile(box.high, (len(critical), 1))
    for i in open_sides.tolist():
        thresholds[:, i] = solver.highest_tariffs(
            loads, trains, box.low, i, box.high[i], halvings=6
        )
    shortfalls = box.high - thresholds
    worst = shortfalls.max(axis=0) if survey.is_quantile else shortfalls.mean(axis=0)
    worst = widths if by_width else worst
    tonnes = _tonnes_at_stake(survey, hub.train_load, worst)
    scores = tonnes * shortfalls.mean(axis=0)
    if by_width:
        scores += widths * (tonnes + hub.train_load * _TRAINS_AT_LEAST)

    fleet, fleet_error, fleet_cut = _fleet_choice(rates, box, trains)
    fleet_score = -1.0
    if box.fewest < box.most:
        fleet_score = fleet_error + by_width * hub.upkeep * (box.most - box.fewest)

    children: tuple[Box, ...] = ()
    if len(open_sides) and scores[open_sides].max() > fleet_score:
        i = int(open_sides[scores[open_sides].argmax()])
        children = box.split_tariff(i, _tariff_cut(solver, box, i, loads, trains, thresholds[:, i]))
    elif box.fewest < box.most:
        children = box.split_fleet(fleet_cut)
    tariffs = box.nearest(thresholds[0] if survey.is_quantile else np.median(thresholds, axis=0))
    return Diagnosis(children, fleet, tariffs, float(tonnes @ worst) + fleet_error)


def _fleet_choice(rates: Rates, box: Box, trains: Integers) -> tuple[int, float, int]:
    """The median of the fleets that these plans want, their mean regret at it, and where to cut."""
    if box.fewest >= box.most:
        return box.most, 0.0, box.most
    roster, upkeep = Roster(rates, box.high, trains.astype(float), optional=False), rates.hub.upkeep
    wanted = np.clip(roster.wanted(upkeep), box.fewest, box.most)
    fleet = int(np.sort(wanted)[len(wanted) // 2])
    regret = float(
        np.mean(roster.losses(fleet) - roster.losses(wanted) + upkeep * (fleet - wanted))
    )
    ends = (wanted.min(), wanted.max()) if regret > 0 else (box.fewest, box.most)
    return fleet, regret, int(sum(ends) // 2)


def _tariff_cut(
    solver: Solver, box: Box, i: int, loads: Floats, trains: Integers, thresholds: Floats
) -> float:
    """The middle or, with one jump left, just beyond that: the lower part is then all but exact."""
    width, jumping = box.high[i] - box.low[i], np.flatnonzero(thresholds < box.high[i])
    if len(jumping) != 1 or not 0.05 < (thresholds[jumping[0]] - box.low[i]) / width < 0.9:
        return float(box.low[i] + width / 2)
    jump = solver.highest_tariffs(
        loads[jumping], trains[jumping], box.low, i, box.high[i], halvings=36
    )
    return float(jump[0] + min(RESOLUTION * solver.rates.max_tariff[i] / 2, width / 20))


def _tonnes_at_stake(survey: Survey, train_load: float, cuts: Floats) -> Floats:
    """The mean freight, by direction, of the scenarios that tariff `cuts` would lift to the bound.

    A side on which none of them runs a train cannot move the bound, however wide it is.
    """
    ceiling = survey.level if survey.is_quantile else np.inf
    below = np.flatnonzero(np.isfinite(survey.upper) & (survey.lower <= ceiling))
    tonnes = train_load * survey.trains[below].sum(axis=2)
    lifted = tonnes[survey.upper[below] + tonnes @ cuts >= survey.level]
    mean: Floats = lifted.sum(axis=0) / max(len(lifted), 1)
    return mean
