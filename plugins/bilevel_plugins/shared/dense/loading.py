"""The kernel as machine code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bilevel_core.plugin import machine_code
from bilevel_plugins.shared.dense import kernel


def loaded_kernel() -> Callable[..., Any] | None:
    """What runs the kernel's functions. None while they are being compiled."""
    return machine_code(_rehearse, kernel, fastmath={"reassoc"})


def _rehearse(run: Callable[..., Any]) -> None:
    table, (basic, resting) = np.zeros((2, 1)), np.array([[1], [0]], np.int64)
    box, at = np.zeros((2, 2)), np.zeros(1)
    state = table, basic, resting, np.zeros(2), at
    run(kernel.solve, np.zeros((1, 1)), np.zeros(2), box, *state, np.zeros(2))
    run(kernel.move_costs, table, basic, resting, box, at, np.zeros((2, 1)))
