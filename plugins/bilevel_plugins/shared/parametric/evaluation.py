"""A decision's plans and losses in all scenarios."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bilevel_core.plugin import NONE, Floats, Problem, tolerances
from bilevel_plugins.shared.parametric.frames import frame_of
from bilevel_plugins.shared.parametric.tables import Tabulator

AS_THE_CHECK = tolerances.TIE
"""The check takes a preference or a violation below this, relatively, for none."""
_SAME_LOSS = tolerances.ZERO
_BATCH = 20_000
_FAR_OUT = 1e9


def derived_recourse(
    problem: Problem,
    values: Floats,
    data: Floats,
    tolerance: float = AS_THE_CHECK,
    watch: Callable[[], None] = lambda: None,
) -> tuple[Floats, Floats]:
    """By scenario, the best plan with its replies, and its loss, or NaN if that takes a solver.

    Chance constraints are left out.
    """
    columns, recourse, rows = problem.columns, problem.columns.recourse, problem.rows
    plans, losses = np.full((len(data), len(values)), np.nan), np.full(len(data), np.nan)
    point = values[~recourse]
    endless = recourse & ~columns.followed & np.isinf(columns.upper - columns.lower)
    if len(problem.pairs) or (rows.switch[rows.recourse] != NONE).any() or np.isnan(point).any():
        return plans[:, recourse], losses
    for start in range(0, len(data), _BATCH):
        batch = slice(start, start + _BATCH)
        frame = replace(
            frame_of(problem, point, point, data[batch], tolerance), with_plans=True, watch=watch
        )
        found = Tabulator(problem, frame).table(frame).bound.planes(frame.span)
        own = plans[batch]
        own[:, ~recourse] = point
        for where, plan in found.plans:
            own[:, where] = np.where(np.isnan(plan), own[:, where], plan)
        # A mixture of replies and prices can promise a product that no plan has.
        reached = problem.objective.at(own, frame.factors[:, :-1])[:, 0]
        room = _SAME_LOSS * problem.objective.magnitude(own, frame.factors[:, :-1])[:, 0]
        kept = np.abs(reached - found.middle) <= room + tolerances.SHORT_ROUND_OFF
        kept &= ~np.isnan(own).any(axis=1)
        # A plan this far out stands at a cap that was put on a column without bounds.
        kept &= ~((np.abs(own) >= _FAR_OUT) & endless).any(axis=1)
        losses[batch] = np.where(kept, reached, np.where(found.middle == np.inf, np.inf, np.nan))
        own[~kept] = np.nan
    return plans[:, recourse], losses
