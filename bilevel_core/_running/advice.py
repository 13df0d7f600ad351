"""What would help a run that ended without a proof."""

import math
import os

import numpy as np
from numpy.typing import NDArray

from bilevel_core._form.arrays import Bools
from bilevel_core._form.curvature import is_nonlinear
from bilevel_core._form.problem import Problem
from bilevel_core._form.propagation import level_bounds
from bilevel_core._form.terms import Terms
from bilevel_core._planning.options import Options
from bilevel_core._running.verdict import Verdict
from bilevel_core._solving.nonlinear import in_curves

_SMALL_GAP, _LARGE_GAP = 0.02, 0.2
_MANY_SCENARIOS = 50
_MOST_NAMED = 3


def what_would_help(problem: Problem, verdict: Verdict, options: Options) -> str:
    """The remedies that fit this problem and this gap, the likeliest first."""
    columns, remedies = problem.columns, []
    if verdict.gap <= _SMALL_GAP:
        digit = 10.0 ** math.floor(math.log10(verdict.gap))
        remedies.append(f"accept a gap of {math.ceil(verdict.gap / digit) * digit:.1g}")
    endless = columns.names[problem.decided & _unbounded(problem)]
    if len(endless) and verdict.gap > _LARGE_GAP:
        remedies.append(f"bound {_some_of(endless)}")
    if problem.uncertainty is not None and verdict.gap > _SMALL_GAP:
        if problem.scenarios is None:
            if options.samples >= _MANY_SCENARIOS:
                remedies.append(f"draw fewer than {options.samples:,} samples")
        elif len(problem.scenarios) >= (3 if problem.followers.recourse.any() else _MANY_SCENARIOS):
            remedies.append(f"use fewer than {len(problem.scenarios):,} scenarios")
    if verdict.gap > _SMALL_GAP and (problem.decided & ~columns.integer).any():
        remedies.append("narrow the bounds on the leader's variables")
    if options.method != "auto":
        remedies.append("let the method auto try others")
    elif options.threads == 1 and len(problem.followers) and (os.cpu_count() or 1) > 1:
        remedies.append("raise `threads`")
    remedies.append("allow more time")
    return "what would help: " + ", or ".join(remedies)


def lacks_bounds(problem: Problem, verdict: Verdict) -> str | None:
    """A global search relaxes a curve between the bounds of its variables, so it needs them."""
    if verdict.gap <= _SMALL_GAP / 20 or not is_nonlinear(problem):
        return None
    aims = Terms.stack([problem.rows.terms, problem.objective, problem.followers.objective])
    endless = in_curves([aims.products], problem.functions, len(problem.columns))
    if not (endless := endless & _unbounded(problem)).any():
        return None
    names = _some_of(problem.columns.names[endless])
    return f"an unbounded variable in a nonlinear term can block a proof: bound {names}"


def _unbounded(problem: Problem) -> Bools:
    box = level_bounds(problem)
    return np.isinf(box.lower) | np.isinf(box.upper)


def _some_of(names: NDArray[np.object_]) -> str:
    listed = ", ".join(f"'{name}'" for name in names[:_MOST_NAMED])
    return listed + " and the like" * (len(names) > _MOST_NAMED)
