"""Why a problem that is proven infeasible is so. Nothing here changes a status.

Parts of the problem are dropped for as long as the rest is proven infeasible too: scenarios, then
the followers' optimality, then constraints, then bounds. What is left is the conflict.
"""

from dataclasses import replace

import numpy as np

from bilevel_core._errors import BilevelError
from bilevel_core._evaluation.conflicts.deletion import irreducible
from bilevel_core._evaluation.conflicts.parts import Parts
from bilevel_core._evaluation.conflicts.wording import described
from bilevel_core._form.arrays import NONE, Bools, Ints, positions
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.context import Context

_SHARE_OF_TIME = 0.25
"""Of what is left, for one attempt."""
_LARGEST = 1000


def conflict_in(problem: Problem, context: Context) -> str | None:
    """None if the context's time is too short to find a small one."""
    if problem.uncertainty is not None and problem.scenarios is None:
        problem = problem.following(context.sample(problem))
    parts, columns = Parts.of(problem), problem.columns
    if parts.needs_every_scenario:
        parts = _thinned(parts, "scenarios", positions(parts.scenarios), context)
    parts = _thinned(parts, "followers", positions(parts.followers), context)
    parts = _thinned(parts, "rows", _constraints(problem, parts.suspect_rows), context)
    parts = _thinned(parts, "bounds", positions(parts.suspect_bounds), context)
    if parts.suspect_rows.sum() > _LARGEST:
        return None
    if parts.is_whole and not (found := _solved(parts, context)).infeasible:
        # The parts have no objective, and so lack the domains of its functions.
        undefined = found.values is not None and problem.objective.holds(problem.computed)[0]
        return "the objective is undefined wherever the constraints hold" if undefined else None
    # What it would take to make the conflict go away tells its kind.
    if parts.followers.any():
        eased = replace(parts, followers=np.zeros_like(parts.followers))
    elif (columns.integer & parts.in_use).any():
        eased = replace(parts, whole=replace(problem, columns=columns.changed(integer=False)))
    else:
        return described(parts, eased_is_feasible=False)
    return described(parts, _solved(eased, context).values is not None)


def _solved(parts: Parts, context: Context) -> Solution:
    if not context.remaining or (len(parts.scenarios) and not parts.scenarios.any()):
        return Solution()
    try:
        found = context.aside(_SHARE_OF_TIME * context.remaining).solve_problem(parts.problem)
    except BilevelError:
        return Solution()
    if found.stopped == "interrupted":
        raise KeyboardInterrupt
    return found


def _thinned(parts: Parts, field: str, group: Ints, context: Context) -> Parts:
    """Without those groups of the field's entries that the conflict does not need."""

    def keeping(kept: Bools) -> Parts:
        return replace(parts, **{field: kept})  # type: ignore[arg-type]

    def is_infeasible(kept: Bools) -> bool:
        return _solved(keeping(kept), context).infeasible

    return keeping(irreducible(getattr(parts, field), group, is_infeasible, context))


def _constraints(problem: Problem, chosen: Bools) -> Ints:
    """The rows of one constraint share its name."""
    index: dict[str, int] = {}
    pairs = zip(problem.rows.names, chosen, strict=True)
    groups = [index.setdefault(name, len(index)) if own else NONE for name, own in pairs]
    return np.array(groups, np.int64)
