"""Better tariffs near given ones."""

import numpy as np

from bilevel_core.plugin import tolerances

from ..stage.kernel.records import Floats, Integers
from ..stage.solver import Solver
from .box import Box


def raised(
    solver: Solver, root: Box, loads: Floats, trains: Integers, tariffs: Floats, ties: float
) -> Floats:
    """Each tariff in turn, up to the first jump of any of the plans."""
    tariffs = tariffs.copy()
    for i in np.flatnonzero(tariffs < root.high).tolist():
        jump = solver.highest_tariffs(
            loads, trains, tariffs, i, root.high[i], halvings=50, jointly=True, tolerance=ties
        ).min()
        if jump < root.high[i] and root.step is None:
            # Bisection ends within rounding error of the jump, on either side of it.
            short = float(f"{jump:.9g}")
            on_jump = ties == 0 and abs(short - jump) <= tolerances.SHORT_ROUND_OFF * jump
            jump = short if on_jump else jump * (1 - tolerances.SHORT_ROUND_OFF)
        if jump > tariffs[i] * (1 + tolerances.SHORT_ROUND_OFF):
            tariffs[i] = jump
        tariffs = root.nearest(tariffs)
    return tariffs


def descended(solver: Solver, root: Box, loads: Floats, tariffs: Floats) -> Floats:
    """Compass search on the mean loss of a few scenarios."""

    def mean_loss(tariffs: Floats) -> float:
        setting = solver.setting(root.fewest, root.most, tariffs, tariffs)
        answers = solver.solve(setting, loads, tolerance=setting.unit / 3, budget=300)
        return float(answers.upper.mean())

    least, stride = mean_loss(tariffs), 1 / 4
    while stride > 1 / 300:
        start = least
        for move in np.vstack([np.eye(len(tariffs)), -np.eye(len(tariffs))]):
            moved = root.nearest(tariffs + stride * move * (root.high - root.low))
            if np.any(moved != tariffs) and (loss := mean_loss(moved)) < least:
                least, tariffs = loss, moved
        if least == start:
            stride /= 2
    return tariffs
