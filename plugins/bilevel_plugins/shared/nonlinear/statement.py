"""A problem as symbolic levels, with the ranges that its rows imply."""

import numpy as np

from bilevel_core.plugin import NONE, Columns, Problem, symbolic


def levels_of(problem: Problem) -> symbolic.Levels:
    columns, box = problem.columns, symbolic.level_bounds(problem)
    pinned = (columns.lower == columns.upper) & ~columns.followed & ~problem.computed
    return symbolic.Levels(problem, box, np.where(pinned, columns.lower, np.nan))


def bounds_of(level: symbolic.Level, columns: Columns) -> list[symbolic.Constraint]:
    """The declared bounds of its variables, as constraints."""
    algebra = level.objective.algebra
    return [
        symbolic.Constraint(
            (algebra.atom(j) - float(end)) * sign, f"the bound on {columns.label(j)}"
        )
        for j in level.variables
        for sign, end in ((-1.0, columns.lower[j]), (1.0, columns.upper[j]))
        if np.isfinite(end)
    ]


def why_not_all_convex(problem: Problem) -> str | None:
    columns, levels = problem.columns, levels_of(problem)
    if len(integers := np.flatnonzero(columns.followed & columns.integer)):
        return f"the follower's variable '{columns.label(integers[0])}' is integer"
    reasons = (_why_not_convex(problem, levels, k) for k in range(len(levels.followers)))
    return next(filter(None, reasons), None) or why_no_levels(problem, levels)


def _why_not_convex(problem: Problem, levels: symbolic.Levels, index: int) -> str | None:
    """Why no rule shows a continuous follower convex, unless the model declares it so."""
    level = levels.followers[index]
    own = frozenset(level.variables)
    if problem.followers.names[index] in problem.convex:
        return None
    advice = "if it is, declare the Follower with convex=True"
    if not symbolic.is_convex_in(level.objective, own):
        return f"no rule shows that the objective of '{level.name}' is convex; {advice}"
    for row in level.constraints:
        if not symbolic.is_convex_set(row.body, row.equal, own):
            return f"no rule shows that '{row.name}' is convex for '{level.name}'; {advice}"
    return None


def why_no_levels(problem: Problem, levels: symbolic.Levels) -> str | None:
    columns, rows = problem.columns, problem.rows
    if len(paired := problem.pairs[columns.followed[problem.pairs]]):
        return f"the follower's variable '{columns.label(paired[0])}' is in a complementarity pair"
    for index, level in enumerate(levels.followers):
        if shared := [column for column in seen_by(level) if columns.followed[column]]:
            return f"'{columns.label(min(shared))}' belongs to one follower and reaches another"
        if len(priced := np.flatnonzero((rows.owner == index) & (rows.dual != NONE))):
            name = rows.label(priced[0])
            if problem.semantics == "pessimistic":
                return f"it cannot find the worst shadow price of '{name}'"
            if (reason := _why_not_convex(problem, levels, index)) is not None:
                return f"the shadow price of '{name}' needs a convex follower, and {reason}"
    return None


def seen_by(level: symbolic.Level) -> frozenset[int]:
    """The others' variables that bear on a follower's reply."""
    own = frozenset(level.variables)
    supports = (row.body.support for row in level.constraints if row.body.support & own)
    return level.objective.part(own).support.union(*supports) - own
