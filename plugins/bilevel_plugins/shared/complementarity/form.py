"""A bilevel problem as a convex program with complementarity pairs."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Ints,
    Problem,
    Program,
    Terms,
    is_convex,
    propagated,
    tolerances,
)
from bilevel_plugins.shared.complementarity.values import Values, with_values
from bilevel_plugins.shared.kkt.pair_bounds import derived_box
from bilevel_plugins.shared.kkt.slacks import slacked
from bilevel_plugins.shared.kkt.system import Kkt, kkt_system, why_no_kkt
from bilevel_plugins.shared.products.linearising import linearised
from bilevel_plugins.shared.products.switches import by_switches

ZERO = tolerances.ZERO


@dataclass(frozen=True, eq=False)
class Form:
    """`program`, with `integer` columns whole and, in each pair k, `column[0, k]` or
    `column[1, k]` equal to its `at`. The objective is in multiples of `unit`.

    The first `own` pairs are the KKT system's, as (slack, multiplier), and `norm` is the length
    of their sides' gradients. `dual` marks the multipliers, and `stationarity` their rows.
    They are `private` if nothing else needs them, so that any which fit a point will do. They
    are `apart` if also the followers' gradients are constant, and they need no point at all.
    """

    program: Program
    unit: float
    integer: Ints
    column: Ints
    at: Floats
    own: int
    norm: Floats
    dual: Bools
    stationarity: Bools
    private: bool
    apart: bool
    values: Values | None

    @functools.cached_property
    def box(self) -> Floats:
        return np.stack([self.program.lower, self.program.upper])

    def away(self, point: Floats) -> Floats:
        """How far each member of each pair is from satisfying it."""
        away: Floats = np.abs(point[self.column] - self.at)
        return away

    def hold(self, box: Floats, member: Ints, pair: Ints) -> None:
        np.maximum.at(box[0], self.column[member, pair], self.at[member, pair])
        np.minimum.at(box[1], self.column[member, pair], self.at[member, pair])


@functools.lru_cache(maxsize=1)
def form_of(kkt: Kkt) -> Form:
    """Raises NotApplicable if a product cannot be made linear."""
    relaxation = kkt.relaxation
    box = propagated(relaxation.columns, relaxation.rows, rounds=3)
    upper = relaxation.columns.upper.copy()
    upper[kkt.multiplier[kkt.never_tight(box)]] = 0
    form = slacked(kkt, relaxation.columns.changed(upper=upper), at_zero=False)
    problem = form.problem
    if relaxation.rows.terms.products or relaxation.objective.products:
        problem = _convex(problem, derived_box(kkt)[0])
    problem = _without_switches(problem)

    rows = problem.rows
    dual = np.isin(np.arange(len(problem.columns)), kkt.multiplier)
    first = len(kkt.original.rows) - (np.unique(kkt.row[form.side]) != NONE).sum()
    stationarity = np.isin(np.arange(len(rows)), first + np.arange(kkt.followed.sum()))
    needed = rows.terms.holds(dual) & ~stationarity
    private = not (needed.any() or problem.objective.holds(dual)[0])
    apart = private and bool(dual.any()) and not rows.terms.holds(~dual)[stationarity].any()
    values = None
    if apart and (kkt.gradient.first == NONE).all():
        problem, values = with_values(problem, kkt, box)
    elif not apart:
        problem = problem.extended(rows=kkt.duality_cuts(box))
    dual = np.pad(dual, (0, len(problem.columns) - len(dual)))
    stationarity = np.pad(stationarity, (0, len(problem.rows) - len(rows)))

    column = np.hstack([[form.column, kkt.multiplier[form.side]], problem.pairs.T])
    at = np.zeros(column.shape)
    at[0, : len(form.at)] = form.at
    slopes = kkt.sides.where(kkt.sides.touching(kkt.followed))
    norm = np.sqrt(np.bincount(slopes.row, slopes.value**2, slopes.count))[form.side]
    unit = float(problem.objective.scale[0])
    return Form(
        program=_scaled(problem, unit),
        unit=unit,
        integer=np.flatnonzero(problem.columns.integer),
        column=column,
        at=at,
        own=len(form.side),
        norm=np.where(norm > 0, norm, 1.0),
        dual=dual,
        stationarity=stationarity,
        private=private,
        apart=apart,
        values=values,
    )


def why_no_form(problem: Problem, context: Context) -> str | None:
    if (reason := why_no_kkt(problem)) is not None:
        return reason
    try:
        return context.why_no_solver(form_of(kkt_system(problem)).program.needs)
    except NotApplicable as refusal:
        return str(refusal)


def _scaled(problem: Problem, unit: float) -> Program:
    rows, size = problem.rows, problem.rows.terms.scale
    scaled = rows.changed(
        terms=rows.terms.scaled(1 / size), lower=rows.lower / size, upper=rows.upper / size
    )
    program = problem.changed(rows=scaled, objective=problem.objective.scaled(1 / unit)).program()
    return replace(
        program.relaxed(),
        lower=np.where(program.integer, np.ceil(program.lower - tolerances.ZERO), program.lower),
        upper=np.where(program.integer, np.floor(program.upper + tolerances.ZERO), program.upper),
    )


def _convex(problem: Problem, box: Columns) -> Problem:
    """With linear rows, and an objective that is linear or at least convex."""
    columns = problem.columns
    products = problem.rows.terms.products + problem.objective.products.changed(
        count=len(problem.rows)
    )
    factor = np.isin(np.arange(len(box)), [products.first, products.second])
    lower, upper = columns.lower.copy(), columns.upper.copy()
    lower[: len(box)][factor], upper[: len(box)][factor] = box.lower[factor], box.upper[factor]
    problem = problem.changed(columns=columns.changed(lower=lower, upper=upper))
    problem = by_switches(problem)
    try:
        return linearised(problem)
    except NotApplicable:
        if not is_convex(problem.objective.products.merged()):
            raise
    if not problem.rows.terms.products:
        return problem
    return linearised(problem.changed(objective=Terms.of(1))).changed(objective=problem.objective)


def _without_switches(problem: Problem) -> Problem:
    """A switched row gets a free column, which makes a pair with the switch."""
    rows = problem.rows
    switched = np.flatnonzero(rows.switch != NONE)
    if not len(switched):
        return problem
    excess = len(problem.columns) + np.arange(len(switched))
    loosened = rows.terms + Terms.of(len(rows), switched, rows.terms.scale[switched], excess)
    return problem.changed(
        columns=problem.columns + Columns.of(rows.names[switched]),
        rows=rows.changed(terms=loosened, switch=NONE),
        pairs=np.vstack([problem.pairs, np.column_stack([excess, rows.switch[switched]])]),
    )
