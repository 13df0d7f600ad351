"""What the check finds: a point with its objective, or the reason why there is none."""

from dataclasses import dataclass

from bilevel_core._form.arrays import Floats


class CheckFailed(Exception):
    """Why a point is not feasible."""


class NotMonotone(CheckFailed):
    """The scenarios refute the model's declaration."""


class Endless(CheckFailed):
    """The decision is feasible, and its objective has no lower bound."""


@dataclass(frozen=True, eq=False)
class Checked:
    """`critical` is the random data of the scenario that sets the quantile.

    `plans` has each scenario's recourse and replies, where all were checked. If the
    objective is not `settled`, the search for better plans was cut short.
    """

    values: Floats
    objective: float
    critical: Floats | None = None
    plans: Floats | None = None
    settled: bool = True
