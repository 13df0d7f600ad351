"""Writing the rows of an event: big-M rows, or mixing inequalities."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Context, Floats, Ints, Rows, Terms
from bilevel_plugins.quantile.scenario_milp.big_m import HOLDS, BigMs, Region
from bilevel_plugins.quantile.scenario_milp.budget import add_switches
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder
from bilevel_plugins.quantile.scenario_milp.events import Event
from bilevel_plugins.quantile.scenario_milp.size import require_room
from bilevel_plugins.quantile.scenario_milp.switching import big_m_rows
from bilevel_plugins.shared.scenarios.probability import quantiles, reaches


def add_textbook_event(
    builder: ProblemBuilder, event: Event, region: Region, place: Ints, context: Context
) -> Ints:
    """A binary per scenario and a big-M row per side. Column j stands at `place[j]`."""
    most = region.ranges(event)[1]
    everywhere = np.ones(len(most), bool)
    switch = add_switches(
        builder, event.name, ~everywhere, everywhere, event.probabilities, event.level
    )
    _add_sides(builder, event, np.ones(most.shape, bool), most, switch, place, context)
    return switch


def add_strong_event(
    builder: ProblemBuilder,
    event: Event,
    region: Region,
    big_ms: BigMs,
    place: Ints,
    context: Context,
) -> Ints:
    """Binaries for the undecided scenarios only. The MILP must keep to the region."""
    weights, most = event.probabilities, big_ms.most
    spare = weights[big_ms.possible].sum() - event.level
    optional = big_ms.undecided & reaches(spare - weights, 0.0)
    forced = big_ms.possible & ~optional
    if reaches(weights[forced].sum(), event.level):
        optional = np.zeros_like(optional)
    switch = add_switches(builder, event.name, forced, optional, weights, event.level)
    kept = forced | optional
    if not reaches(weights[kept].sum(), event.level):
        return switch
    needed = kept[:, None] & event.varying & (region.ranges(event)[1] > 0)
    most = np.where(optional[:, None] & (most > HOLDS), most, 0.0)
    _add_sides(builder, event, needed, most, switch, place, context)
    add_mixing(builder, event, forced, optional, switch, place)
    return switch


def _add_sides(
    builder: ProblemBuilder,
    event: Event,
    needed: Bools,
    most: Floats,
    switch: Ints,
    place: Ints,
    context: Context,
) -> None:
    lengths = np.bincount(event.sides.row, minlength=event.sides.count) + 1
    require_room(int(needed.sum(axis=0) @ lengths), len(needed))
    scenario, side = np.nonzero(needed)
    terms = event.realised(scenario, side).renumbered(place)
    rows = Rows.of(np.array(event.names, object)[side], terms, upper=0.0).changed(scenario=scenario)
    builder.add_rows(big_m_rows(rows, switch[scenario], most[needed], context))


def add_mixing(
    builder: ProblemBuilder, event: Event, forced: Bools, optional: Bools, switch: Ints, place: Ints
) -> None:
    """The mixing inequalities of each side  g(x) + b_k <= 0,  in extended form.

    With b_1 >= b_2 >= ... >= b_T above the value b_(T+1) that g must always allow for,

        g(x) + b_(T+1) + Σ_t (b_t - b_(t+1)) w_t <= 0,    w_t >= w_(t-1),    w_t >= δ_t.
    """
    steady, kept = np.flatnonzero(~event.varying), forced | optional
    constants = event.constants[:, steady].T
    always = np.maximum(
        quantiles(constants[:, kept], event.probabilities[kept], event.level),
        constants[:, forced].max(axis=1, initial=-np.inf),
    )
    side, scenario = np.nonzero(optional & (constants > always[:, None]))
    require_room(5 * len(side), len(kept))
    order = np.lexsort((-constants[side, scenario], side))
    side, scenario = side[order], scenario[order]
    height, last = constants[side, scenario], np.diff(side, append=NONE) != 0
    step = height - np.where(last, always[side], np.roll(height, -1))
    names = np.array(event.names, object)[steady]
    reached = builder.add_columns([f"reaches[{name}]" for name in names[side]], 0, 1)
    bodies = event.bodies.take(steady).renumbered(place)
    inner = np.flatnonzero(~last)
    builder.add_rows(
        Rows.of(names, bodies + Terms.of(len(steady), side, step, reached), upper=-always)
        + Rows.of(names[side], Terms.each(reached) - Terms.each(switch[scenario]), 0.0)
        + Rows.of("mixing", Terms.each(reached[inner + 1]) - Terms.each(reached[inner]), 0.0)
    )
