"""The way from a search's figures to the run's, on which those that do not carry over are lost."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

Report = Callable[[float, float, int], None]
"""Takes a minimisation's best objective, its proven bound and the nodes searched so far."""


@dataclass(frozen=True)
class Reporter:
    """Passes on to `report` what one problem's figures say about the user's problem.

    A point of a relaxation says nothing, nor does a bound of a restriction. `unit` is the factor
    by which the objective was divided.
    """

    report: Report | None = None
    values: bool = True
    bounds: bool = True
    unit: float = 1.0

    def __call__(self, objective: float, bound: float, nodes: int) -> None:
        if self.report is not None:
            self.report(
                self.unit * objective if self.values else math.inf,
                self.unit * bound if self.bounds else -math.inf,
                nodes,
            )

    def keeping(self, values: bool = True, bounds: bool = True) -> "Reporter":
        return replace(self, values=self.values and values, bounds=self.bounds and bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process cannot reach the run."""
        return Reporter, ()


SILENT = Reporter()
