"""The textbook form, where there are functions or curved followers.

A scenario that is given up (δ = 0) must ask nothing of the decision. Its variables rest at a fixed
point r, and

    a row            g <= 0     becomes    g <= M (1 - δ),
    a function       h(a)       becomes    h(δ a + 1 - δ),    if a may leave the domain of h,
    a follower's     min f(y)   becomes    min δ f(y) + (1 - δ) d(y, r).

d is the distance from a bound at which r lies, and its square where there is none. So r is the only
reply, under either semantics, and a follower that was linear or convex in y stays so.
"""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Functions,
    Ints,
    Problem,
    Rows,
    Terms,
    expand,
    propagated,
)
from bilevel_plugins.quantile.scenario_milp.budget import add_switches
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder
from bilevel_plugins.quantile.scenario_milp.dominance import Pruned
from bilevel_plugins.quantile.scenario_milp.epigraph import Epigraph
from bilevel_plugins.quantile.scenario_milp.first_stage_bounds import (
    keep_within,
    scenario_ranges,
    searched_box,
)
from bilevel_plugins.quantile.scenario_milp.size import require_room
from bilevel_plugins.quantile.scenario_milp.switching import add_switched, require_prices_at_rest
from bilevel_plugins.quantile.scenario_milp.two_stage import Stages, resting_point, whole_bounds
from bilevel_plugins.shared.scenarios.discrete import scenarios_of


def nonlinear_stages(form: Epigraph, loss: Terms, later: list[Terms], context: Context) -> Stages:
    """A plan needs the functions of `loss` to be defined, and every scenario those of `later`."""
    problem, scenarios = form.problem, scenarios_of(form.problem)
    rows, weights, count = problem.rows, scenarios.probabilities, len(scenarios)
    require_room(count * (len(rows.terms) + len(problem.objective) + len(problem.columns)), count)
    expansion = expand(problem, scenarios.values)
    written, column = expansion.problem, expansion.column
    objective = expansion.losses.scaled(weights).summed_into(0, 1).merged()
    builder = ProblemBuilder(
        written.changed(rows=written.rows.take(np.empty(0, int)), objective=objective)
    )

    def switches(name: str, level: float) -> Ints:
        forced = np.full(count, level >= 1)
        return add_switches(builder, name, forced, ~forced, weights, min(level, 1.0))

    planned = switches("covered", form.level)
    holds = [switches(chance.name, chance.level) for chance in problem.chances]
    box = propagated(problem.columns, rows.take(~rows.random))
    box = searched_box(problem, box, min(form.level, 1.0), None)
    ranges = scenario_ranges(problem, box, rows.chance == NONE, scenarios.values, None)
    box = ranges.common(box, weights, min(form.level, 1.0))
    keep_within(builder, column[0], box, ~problem.computed)

    hard = Terms.stack([rows.terms.take(rows.chance == NONE), problem.followers.objective, loss])
    users = [(hard, planned), (Terms.stack([problem.objective, *later]), np.full(count, NONE))]
    users += [(rows.terms.take(rows.chance == index), on) for index, on in enumerate(holds)]
    _lift_domains(builder, problem, users, column)

    stages = Stages(builder, column, planned, Pruned.nothing(planned == NONE), box)
    rest, variables = _rest(problem), box.recourse & ~problem.computed
    resting = np.tile(rest, (2, count, 1))
    anywhere = np.stack([np.minimum(ranges.lower, rest), np.maximum(ranges.upper, rest)])
    hard_rows = written.rows.take(written.rows.chance == NONE)
    _add_rows(builder, hard_rows, planned, column[:, variables], resting[..., variables], context)
    for index, on in enumerate(holds):
        own = written.rows.take(written.rows.chance == index)
        _add_rows(builder, own, on, column[:, variables], anywhere[..., variables], context)
        if rows.terms.holds(problem.planned)[rows.chance == index].any():
            builder.add_rows(_at_least(problem.chances[index].name, planned, on))
    if form.level < 1 and problem.followers.recourse.any():
        _rest_when_off(builder, stages.switch_of(written.followers), stages.by_copy(rest, 0.0))
    return stages


def _add_rows(
    builder: ProblemBuilder,
    rows: Rows,
    switch: Ints,
    variables: Ints,
    when_off: Floats,
    context: Context,
) -> None:
    """`switch` is by scenario. Where it is 0, the `variables` have the bounds `when_off`."""
    columns, functions = builder.problem.columns, builder.problem.functions
    ends = np.stack([columns.lower, columns.upper])
    ends[:, variables] = when_off
    ends[1, switch[switch != NONE]] = 0
    off = columns.changed(lower=ends[0], upper=ends[1])
    off = off if functions is None else functions.bounding(off)
    switch = np.where(rows.switch == NONE, np.append(switch, NONE)[rows.scenario], NONE)
    add_switched(builder, rows.changed(chance=NONE), switch, off.lower, off.upper, context)


def _at_least(name: str, switch: Ints, other: Ints) -> Rows:
    """The switch NONE is always 1."""
    kept = switch != NONE
    return Rows.of(name, Terms.each(switch[kept]) - Terms.each(other[kept]), 0.0)


def _rest(problem: Problem) -> Floats:
    """A follower's variable rests at its bound nearest to 0, if it has one."""
    columns, (low, high) = problem.columns, whole_bounds(problem.columns)
    nearer = np.where(np.abs(low) <= np.abs(high), low, high)
    return np.where(columns.followed & np.isfinite(nearer), nearer, resting_point(columns))


def _lift_domains(
    builder: ProblemBuilder, problem: Problem, users: list[tuple[Terms, Ints]], column: Ints
) -> None:
    """Each of the `users` has terms, and by scenario the switch under which they count."""
    functions = builder.problem.functions
    if functions is None or problem.functions is None:
        return
    box = functions.bounding(builder.problem.columns)
    low, high = functions.arguments.ranges(box.lower, box.upper)
    root, log = functions.exponent % 1 != 0, functions.operation == "log"
    pole = (functions.exponent < 0) & (low <= 0) & (high >= 0)
    at_risk = np.zeros(len(box), bool)
    at_risk[functions.column] = pole | (root & (low < 0)) | (log & (low <= 0))
    used = np.array([problem.functions.used_by(terms, len(problem.columns)) for terms, _ in users])
    switch = np.full(len(box), NONE)
    for j in np.flatnonzero(problem.computed & problem.columns.recourse & at_risk[column].any(0)):
        needing = [on for (_, on), uses in zip(users, used[:, j], strict=True) if uses]
        if not needing or any((on == NONE).all() for on in needing):
            continue
        defined, name = needing[0], f"defined[{problem.columns.names[j]}]"
        if len(needing) > 1:
            defined = builder.add_columns([name] * len(column), 0, 1, integer=True)
            for on in needing:
                builder.add_rows(_at_least(name, defined, on))
        switch[column[:, j]] = np.where(at_risk[column[:, j]], defined, NONE)
    on = switch[functions.column]
    lifted = np.flatnonzero(on != NONE)
    arguments = _times(builder, functions.arguments, on)
    arguments += Terms.of(len(on), lifted) - Terms.of(len(on), lifted, 1.0, on[lifted])
    assert builder.problem.functions is not None
    nested = builder.problem.functions.take(np.arange(len(on), len(builder.problem.functions)))
    joined = replace(functions, arguments=arguments.merged()) + nested
    builder.problem = builder.problem.changed(functions=joined.in_order())


def _times(builder: ProblemBuilder, terms: Terms, switch: Ints) -> Terms:
    """Each expression times its switch. A third factor is nested in a function's column, with the
    one of the other two that is no reply.
    """
    on, problem = switch[terms.row], builder.problem
    cubic, linear = (on != NONE) & (terms.second != NONE), (on != NONE) & (terms.second == NONE)
    replied = np.append(problem.depending_on(problem.columns.followed), False)[terms.first]
    nested, kept = np.where(replied, [terms.second, terms.first], [terms.first, terms.second])
    first, second = terms.first.copy(), np.where(linear, on, terms.second)
    if cubic.any():
        pairs, which = np.unique(np.stack([nested, on])[:, cubic], axis=1, return_inverse=True)
        names = ["*".join(problem.columns.names[pair]) for pair in pairs.T]
        each, added = np.arange(len(names)), Columns.of(names).changed(hidden=True)
        column = len(problem.columns) + each
        power = np.full(len(names), "power", object), np.ones(len(names))
        products = Functions(column, *power, Terms.of(len(names), each, 1.0, *pairs))
        functions = products if problem.functions is None else problem.functions + products
        builder.problem = problem.extended(added).changed(functions=functions)
        first[cubic], second[cubic] = column[which], kept[cubic]
    return terms.changed(first=first, second=second)


def _rest_when_off(builder: ProblemBuilder, switch: Ints, rest: Floats) -> None:
    """`switch` is by follower, and `rest` by column."""
    columns, followers = builder.problem.columns, builder.problem.followers
    optional: Bools = np.append(switch != NONE, False)
    require_prices_at_rest(builder.problem, switch, rest)
    own = np.flatnonzero(optional[columns.owner])
    lower, upper = whole_bounds(columns.take(own))
    free, unit = np.isinf(lower) & np.isinf(upper), followers.objective.scale[columns.owner[own]]
    slope = np.where(free | (rest[own] == lower), unit, -unit)
    distance = Terms.of(len(followers), columns.owner[own], slope, own, np.where(free, own, NONE))
    costs = _times(builder, followers.objective - distance, switch) + distance
    builder.problem = builder.problem.changed(followers=followers.changed(objective=costs.merged()))
