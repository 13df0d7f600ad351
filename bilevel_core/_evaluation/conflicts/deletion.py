"""The deletion filter, which shrinks an infeasible set of parts to an irreducible one."""

from collections.abc import Callable

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Ints, lookup
from bilevel_core._planning.context import Context


def irreducible(
    kept: Bools, group: Ints, is_infeasible: Callable[[Bools], bool], context: Context
) -> Bools:
    """Drops ever shorter runs of groups while the rest stays infeasible, until the time is up.

    The entries of one `group` go together, and those of the group NONE stay.
    """
    count = int(group.max(initial=NONE)) + 1
    runs = [np.arange(count)] if count else []
    while runs and context.remaining:
        run = runs.pop()
        fewer = kept & ~lookup(np.isin(np.arange(count), run), group, False)
        if is_infeasible(fewer):
            kept = fewer
        elif len(run) > 1:
            runs += np.array_split(run, 2)
    return kept
