"""The steps that make the strong form's Ms small, in the order in which they feed each other."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Columns,
    Context,
    Floats,
    Problem,
    Rows,
    propagated,
    tolerances,
)
from bilevel_plugins.quantile.scenario_milp.big_m import BigMs, Region, by_bounds, by_pairs
from bilevel_plugins.quantile.scenario_milp.events import Event
from bilevel_plugins.quantile.scenario_milp.first_stage_bounds import within
from bilevel_plugins.quantile.scenario_milp.start import LocalSearch
from bilevel_plugins.quantile.scenario_milp.subdivision import cutoff_of, narrowed
from bilevel_plugins.shared.bounds import is_linear
from bilevel_plugins.shared.scenarios.probability import quantiles


@dataclass(frozen=True, eq=False)
class Strengthened:
    """Every optimum keeps to the region and the Ms, and so does `start`."""

    region: Region
    big_ms: list[BigMs]
    start: Floats | None


def with_floor(region: Region, events: list[Event], strong: bool) -> Region:
    """The quantile is at least that of the scenarios' least losses, and so at least their least."""
    box = region.box
    for event in events:
        if event.loss_side != NONE:
            last = np.arange(len(box)) == len(box) - 1
            at_zero = box.changed(
                lower=np.where(last, 0, box.lower), upper=np.where(last, 0, box.upper)
            )
            least = Region(at_zero, region.rows).ranges(event)[0][:, event.loss_side]
            least = least / -event.sides.value[event.sides.first == len(box) - 1][0]
            floor = quantiles(least, event.probabilities, event.level if strong else 0.0)
            box = within(
                box,
                np.where(last, floor - tolerances.SHORT_ROUND_OFF * abs(floor), -np.inf),
                box.upper,
            )
    return Region(box, region.rows)


def strengthened(
    certain: Problem | None, region: Region, events: list[Event], context: Context
) -> Strengthened:
    """`certain` is the rest of the problem, if the events are all that is random in it."""
    search = None
    if certain is not None and _searchable(certain, events):
        search = LocalSearch(certain.changed(columns=region.box), events, context)
        search.run()
    if certain is None or search is None or search.best is None:
        big_ms = [by_pairs(e, region, by_bounds(e, region), None, context) for e in events]
        return Strengthened(region, big_ms, None)

    def cut_off(box: Columns) -> Region:
        rows = region.rows + Rows.of("start", certain.objective, upper=cutoff_of(search, certain))
        return Region(propagated(box, rows), region.rows)

    tight = with_floor(cut_off(region.box), events, strong=True)
    big_ms = [by_bounds(event, tight) for event in events]
    box, big_ms = narrowed(certain, tight.box, events, big_ms, search, context)
    tight = cut_off(box)
    big_ms = [
        by_pairs(event, tight, known & by_bounds(event, tight), search.best, context)
        for event, known in zip(events, big_ms, strict=True)
    ]
    return Strengthened(tight, big_ms, search.best)


def _searchable(certain: Problem, events: list[Event]) -> bool:
    """With random right-hand sides alone, the mixing inequalities leave a search little to do."""
    if len(certain.followers) or len(certain.pairs) or certain.objective.products:
        return False
    curved = not is_linear(certain.rows).all() or any(event.curved.any() for event in events)
    return not curved and any(event.varying.any() for event in events)
