"""A leader with nonlinear functions: the search runs on secants of them, which are then renewed."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Context, Floats, Functions, Rows, Solution, Terms, tolerances
from bilevel_plugins.followers.local_search.search import Search
from bilevel_plugins.shared.bounds import implied_box
from bilevel_plugins.shared.kkt.system import Kkt

_REACHES = 4.0 ** -np.arange(1, 7)
"""By round, how far a secant's ends are from the point, as a share of the argument's range."""
_SHARE_OF_TIME, _SECONDS_FOR_A_PIECE = 0.5, 2.0


def on_secants(kkt: Kkt, start: Floats | None, reach: float = _REACHES[0]) -> Kkt:
    """Each function h(a) becomes  h(a*) + s (a - a*),  with a* at the start or amid the box.

    The slope s is a secant's, which is finite where a tangent's is not, as for a root at 0.
    """
    problem, relaxation = kkt.original, kkt.relaxation
    functions, rewritten = problem.functions, relaxation.functions
    assert functions is not None
    assert rewritten is not None
    box = implied_box(problem.columns, problem.rows, functions)
    if start is None:
        near = np.clip(0.0, box.lower, box.upper)
        ends = np.array([box.lower, box.upper])
        start = np.where(np.isinf(ends), [near - 1, near + 1], ends).mean(axis=0)
    at = np.nan_to_num(functions.arguments.at(problem.filled(start)))
    low, high = functions.arguments.ranges(box.lower, box.upper)
    step = reach * np.where(np.isinf(high - low), 1 + np.abs(at), high - low)
    inner = np.clip([at - step, at, at + step], np.minimum(low, at), np.maximum(high, at))
    count = np.arange(len(functions))
    plain = Functions(
        len(count) + count, functions.operation, functions.exponent, Terms.each(count)
    )
    values = plain.filled(np.tile(inner, 2))[:, len(count) :]
    inner, values = (np.where(np.isnan(values), some[1], some) for some in (inner, values))
    with np.errstate(invalid="ignore", divide="ignore"):
        slope = np.nan_to_num((values[2] - values[0]) / (inner[2] - inner[0]), posinf=0, neginf=0)
    level = np.nan_to_num(values[1]) - slope * at
    lines = Terms.each(functions.column) - rewritten.arguments.scaled(slope)
    # A secant may leave its function's range.
    lower, upper = np.where(
        relaxation.computed,
        [[-np.inf], [np.inf]],
        [relaxation.columns.lower, relaxation.columns.upper],
    )
    linear = relaxation.extended(rows=Rows.of("secant", lines, level, level)).changed(
        columns=relaxation.columns.changed(lower=lower, upper=upper), functions=None
    )
    return replace(kkt, relaxation=linear)


def search_on_secants(kkt: Kkt, start: Floats | None, context: Context) -> Solution:
    """Each round ends with the true optimum of the piece that it has reached."""
    best = Solution()
    for reach in _REACHES:
        hurried = context.aside(_SHARE_OF_TIME * context.remaining)
        found = Search(on_secants(kkt, start, reach), hurried).run(hurried, start)
        if found.values is not None and found.stopped != "interrupted":
            start = found.values[: len(kkt.original.columns)]
            found = _in_its_piece(kkt, found.values, context.aside(_SECONDS_FOR_A_PIECE))
            gain = best.objective - found.objective if found.values is not None else 0.0
            best = Solution(found.values, found.objective) if gain > 0 else best
            if best.values is not None and gain <= context.options.gap * abs(best.objective):
                break
        elif found.stopped == "interrupted":
            return replace(best, stopped=found.stopped)
        if not context.remaining:
            return replace(best, stopped="time limit")
    return best


def _in_its_piece(kkt: Kkt, point: Floats, context: Context) -> Solution:
    relaxation = kkt.relaxation
    point = point[: len(relaxation.columns)]
    loose = ~kkt.equality & (
        -kkt.sides.at(point) > np.maximum(point[kkt.multiplier], 0) + tolerances.ZERO
    )
    held = np.where(relaxation.columns.integer, np.round(point), np.nan)
    held[kkt.multiplier[loose]] = 0
    tight = Rows.of("tight", kkt.sides.take(~kkt.equality & ~loose), lower=0.0)
    return context.solve(relaxation.extended(rows=tight).fixing(held).program(), tolerances.EPSILON)
