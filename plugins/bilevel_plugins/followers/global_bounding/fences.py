"""Removing points that meet a cut only because its strict inequalities are taken as weak.

The set  g >= 0  may have points that are no limit of  g > 0.  Where no feasible point in a box has
g > 0,  the cut holds with "outside the box" in the place of that case.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from bilevel_core.plugin import Context, symbolic, tolerances
from bilevel_plugins.followers.global_bounding.cuts import Box, Case, Cut
from bilevel_plugins.followers.global_bounding.master import Master
from bilevel_plugins.followers.global_bounding.rules import Point

_REACHES = (1 / 32, 1 / 4, math.inf)
"""Of a box, in widths of each variable's range. None is small, so that no tolerance empties it."""
_MOST_TRIED = 4


def fence(
    master: Master,
    point: Point,
    variables: list[int],
    context: Context,
    removes: Callable[[Point], bool],
) -> bool:
    """Whether a cut was added. `removes` tries to cut off a point that is in a box's way."""
    blocked = [(cut, cases) for cut in master.cuts if (cases := cut.met_only_weakly(point))]
    for cut, cases in blocked[::-1][:_MOST_TRIED]:
        algebra, walls, witness = cases[0].body.algebra, None, None
        for reach in _REACHES:
            box = _box(algebra, point, variables, reach)
            found = (_witness(master, case, point, box, context) for case in cases)
            if (witness := next((one for one in found if one is not None), None)) is not None:
                break
            walls = box
        if walls is not None:
            fenced = Cut(point, [replace(case) for case in cut.cases if case not in cases])
            fenced.add_outside(algebra, walls)
            master.add(fenced)
            return True
        if witness and removes(witness):
            return True
    return False


def _box(algebra: symbolic.Algebra, point: Point, variables: list[int], reach: float) -> Box:
    box = {}
    for j in variables if reach < math.inf else ():
        low, high = algebra.ranges[j]
        width = high - low if high - low < math.inf else 2 + 2 * abs(point[j])
        radius = math.floor(reach * width) if algebra.integer[j] else reach * width
        box[j] = max(low, point[j] - radius), min(high, point[j] + radius)
    return box


def _witness(master: Master, case: Case, point: Point, box: Box, context: Context) -> Point | None:
    """None if it is proven that the case holds nowhere in the box. Empty if nothing is known."""
    algebra = case.body.algebra
    corners = ({**point, **{j: ends[side] for j, ends in box.items()}} for side in (0, 1))
    size = max(algebra.at([case.body], corner)[0][1] for corner in corners) if box else case.size
    if not 0 < size < math.inf:
        size = case.size
    found, witness = master.least(case.body * (1 / size), box, context.aside(1.0))
    return None if found.bound >= -10 * tolerances.STRICT else witness
