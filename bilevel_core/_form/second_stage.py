"""What a model implements to solve its own second stage."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel_core._form.arrays import Floats, Ints


@dataclass(frozen=True)
class Goal:
    """When work on a scenario may stop. Ignoring it costs time and nothing else.

    Attributes:
        enough: A plan that loses no more than this will do.
        cutoff: So will a lower bound that reaches this.
        tolerance: So will a plan and a bound that are this near each other.
        effort: About how many nodes a search may take. 0 asks for a bound that costs next to
            nothing.
        watch: To be called now and then in long work. It raises TimeoutError when the time is up.
    """

    enough: float = -np.inf
    cutoff: float = np.inf
    tolerance: float = 0.0
    effort: float = np.inf
    watch: Callable[[], None] = lambda: None


@dataclass(frozen=True, eq=False)
class Bounds:
    """What is known of the losses over a box of decisions, by scenario.

    Attributes:
        lower: No decision in the box loses less.
        upper: More work on the box would not raise `lower` beyond this. At a single decision it is
            the loss of a plan.
        memo: An array with a row for each scenario, which only the model reads.
    """

    lower: Floats
    upper: Floats
    memo: Any = None


class SecondStage(ABC):
    """A model's own solver of its second stage, on the scenarios of one problem.

    Losses are minimised, and include what the first stage costs. A decision, and each corner
    `lower` and `upper` of a box of decisions, has an entry for each first-stage column. Every
    method must give the same answer whenever it is asked the same, because several processes may
    share the work. Only `bounds` is required.
    """

    @abstractmethod
    def bounds(self, lower: Floats, upper: Floats, scenarios: Ints, goal: Goal) -> Bounds:
        """Bounds on the losses over a box, in the `scenarios` with these indices.

        As the box shrinks to a decision, they must rise to its losses.
        """

    def plans(self, decision: Floats, bounds: Bounds) -> Floats | None:
        """By scenario, the recourse columns of the plans that lose `bounds.upper`.

        None leaves them to the core, and a follower's values may be NaN.
        """
        return None

    def narrowed(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The whole problem's box, without decisions that another one is sure to match."""
        return lower, upper

    def starts(self, lower: Floats, upper: Floats) -> list[Floats]:
        """Decisions to try first."""
        return []

    def advice(
        self, lower: Floats, upper: Floats, bounds: Bounds, goal: Goal
    ) -> tuple[list[tuple[Floats, Floats]], list[Floats]] | None:
        """How to branch on a box whose bound has not reached `goal.cutoff`.

        Returns:
            Boxes that cover it, of which there are none if it is too small to split, and decisions
            that may come within `goal.tolerance` of the cutoff. None leaves both to the search.
        """
        return None

    def improved(self, decision: Floats, bounds: Bounds, goal: Goal) -> Floats | None:
        """A decision that may be better, or None.

        A `goal.effort` of 0 asks for a step from this decision's plans, of which those that lose at
        most `goal.enough` set a quantile. Any other effort asks for a search.
        """
        return None
