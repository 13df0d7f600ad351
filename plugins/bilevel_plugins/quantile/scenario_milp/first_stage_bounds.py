"""Bounds on the columns that every feasible point keeps, from which the big-Ms follow."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Followers,
    Ints,
    Problem,
    Program,
    Terms,
    expand,
    propagated,
    tolerances,
)
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder
from bilevel_plugins.shared.bounds import BoundingLps, is_linear, linear_program
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.scenarios.probability import ceilings, quantiles

_CLEARANCE = tolerances.CLEARLY_VIOLATED
_MOST_PROPAGATED = 200_000


def _bounded_sides(program: Program, wanted: Bools, context: Context) -> Floats:
    """Bounds on -x and then on x, where `wanted`, for the program's leading columns x."""
    unit = sparse.eye_array(len(wanted) // 2, len(program.cost))
    forms = sparse.csr_array(sparse.vstack([-unit, unit]))[np.flatnonzero(wanted)]
    return BoundingLps(program, context).maxima(forms, context.remaining)


def within(box: Columns, lower: Floats, upper: Floats) -> Columns:
    """The box cut to these bounds. Where they cross, nothing is feasible and any box is valid."""
    lower = np.where(box.integer, np.ceil(lower - tolerances.SOLVER_INTEGRALITY), lower)
    upper = np.where(box.integer, np.floor(upper + tolerances.SOLVER_INTEGRALITY), upper)
    lower, upper = np.maximum(box.lower, lower), np.minimum(box.upper, upper)
    empty, inside = (lower == np.inf) | (upper == -np.inf), np.clip(0.0, box.lower, box.upper)
    ends = (np.clip(end(lower, upper), box.lower, box.upper) for end in (np.minimum, np.maximum))
    lower, upper = (np.where(empty, inside, end) for end in ends)
    return box.changed(lower=lower, upper=upper)


def keep_within(
    builder: ProblemBuilder, place: Ints, box: Columns, among: Bools | bool = True
) -> None:
    """Bounds the leader's first stage. A bound on a follower's column would change its problem."""
    columns, own = builder.problem.columns, ~box.recourse & ~box.followed & among
    lower, upper = columns.lower.copy(), columns.upper.copy()
    # A derived bound that was almost binding would put its round-off into the answer.
    for side, derived, sign in ((lower, box.lower, -1), (upper, box.upper, 1)):
        loose = derived + sign * np.where(box.integer, 0, _CLEARANCE * (1 + np.abs(derived)))
        side[place[own]] = sign * np.minimum(sign * side[place[own]], sign * loose[own])
    builder.problem = builder.problem.changed(columns=columns.changed(lower=lower, upper=upper))


def _tightened(box: Columns, program: Program, wanted: Bools, context: Context) -> Columns:
    """The `wanted` sides, lower ones first, by a linear program each. The box's columns lead."""
    reach = np.append(-box.lower, box.upper)
    if wanted.any():
        reach[wanted] = _bounded_sides(program, wanted, context)
    return within(box, -reach[: len(box)], reach[len(box) :])


def _open_sides(box: Columns, chosen: Bools) -> Bools:
    return np.isinf(np.append(box.lower, box.upper)) & np.tile(chosen, 2)


@dataclass(frozen=True, eq=False)
class Ranges:
    """By scenario and column: bounds wherever that scenario's rows hold, if they ever do."""

    lower: Floats
    upper: Floats
    possible: Bools

    def common(self, box: Columns, probabilities: Floats, level: float) -> Columns:
        """The first stage's bounds, if scenarios of probability `level` hold."""
        lower = quantiles(np.where(self.possible, self.lower.T, np.inf), probabilities, level)
        upper = ceilings(np.where(self.possible, self.upper.T, -np.inf), probabilities, level)
        first = ~box.recourse
        return within(box, np.where(first, lower, -np.inf), np.where(first, upper, np.inf))


def scenario_ranges(
    problem: Problem, box: Columns, chosen: Bools, data: Floats, context: Context | None
) -> Ranges:
    """From the `chosen` rows, with a first stage of its own for each scenario.

    With a context, linear programs look for the bounds that propagation leaves infinite.
    """
    rows = problem.rows.take(chosen)
    alone = problem.changed(
        columns=box.changed(recourse=True, owner=NONE),
        rows=rows.changed(recourse=True, owner=NONE, chance=NONE, dual=NONE),
        followers=Followers.of(),
        objective=Terms.of(1),
    )
    copies = expand(alone, data).problem
    bounds = propagated(copies.columns, copies.rows)
    if copies.functions is not None:
        bounds = propagated(copies.functions.bounding(bounds), copies.rows)
    shape = len(data), len(box)
    reach = np.hstack([-bounds.lower.reshape(shape), bounds.upper.reshape(shape)])
    possible = np.ones(len(data), bool)
    used = np.isin(np.arange(len(box)), [rows.terms.first, rows.terms.second])
    wanted = np.isinf(reach) & np.tile(used, 2)
    if context is not None and wanted.any():
        whole = linear_program(bounds, copies.rows)
        starts = np.searchsorted(
            copies.rows.scenario[is_linear(copies.rows)], np.arange(len(data) + 1)
        )
        for k in np.flatnonzero(wanted.any(axis=1)):
            if not context.remaining:
                break
            own = _block(whole, slice(*starts[k : k + 2]), slice(k * len(box), (k + 1) * len(box)))
            found = _bounded_sides(own, wanted[k], context)
            possible[k] = not np.isneginf(found).any()
            reach[k, wanted[k]] = found
    return Ranges(-reach[:, : len(box)], reach[:, len(box) :], possible)


def _block(program: Program, rows: slice, columns: slice) -> Program:
    return replace(
        program,
        cost=program.cost[columns],
        matrix=program.matrix[rows, columns],
        row_lower=program.row_lower[rows],
        row_upper=program.row_upper[rows],
        lower=program.lower[columns],
        upper=program.upper[columns],
        integer=program.integer[columns],
    )


def searched_box(problem: Problem, box: Columns, level: float, context: Context | None) -> Columns:
    """Looks for the first stage's infinite bounds: with linear programs, if there is a context.

    It tries the certain rows, then the quantile argument on the recourse rows, which hold with
    probability `level`, and on each chance constraint.
    """
    rows, scenarios = problem.rows, scenarios_of(problem)
    certain, first = ~rows.random, ~box.recourse
    if context is not None:
        box = _tightened(
            box, linear_program(box, rows.take(certain)), _open_sides(box, first), context
        )
    elif len(scenarios) * len(rows.terms) > _MOST_PROPAGATED:
        return box
    hard = rows.recourse & (rows.chance == NONE)
    groups = [(hard, level)] if hard.any() else []
    steerable = rows.terms.holds(problem.planned)
    for index, chance in enumerate(problem.chances):
        own = rows.chance == index
        groups.append((own | (hard & steerable[own].any()), chance.level))
    missing = np.inf
    while 0 < (left := _open_sides(box, first).sum()) < missing:
        missing = left
        for chosen, needed in groups:
            ranges = scenario_ranges(problem, box, chosen | certain, scenarios.values, context)
            box = ranges.common(box, scenarios.probabilities, needed)
    return box
