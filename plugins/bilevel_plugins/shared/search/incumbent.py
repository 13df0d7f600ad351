"""The best feasible point that a search has found, and the bound that would prove it."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import Context, Floats, Problem, Solution, tolerances


def cutoff_of(objective: float, gap: float, unit: float, constant: float = 0.0) -> float:
    """The bound from which the core calls this objective optimal, with a little to spare.

    `unit` is the objective's typical coefficient, which the gap is relative to near zero.
    """
    if abs(objective) == np.inf:
        return objective
    near_zero = min(1.0, unit)
    allowed = max(gap * abs(objective), min(gap, tolerances.NEGLIGIBLE) * near_zero)
    least = tolerances.NO_GAP / 2 * (min(abs(objective), abs(objective - constant)) + near_zero)
    return objective - max(tolerances.INSIDE_GAP * allowed, least)


class Incumbent:
    """`objective` is infinite without a point, and minus infinity once the problem is shown to be
    unbounded. A node is of no use unless its bound is below `cutoff`.
    """

    def __init__(self, gap: float, unit: float, constant: float = 0.0) -> None:
        self._sizes = gap, unit, constant
        self.best = Solution()
        self.objective = self.cutoff = np.inf

    @classmethod
    def of(cls, problem: Problem, context: Context) -> "Incumbent":
        objective = problem.objective
        return cls(context.options.gap, float(objective.scale[0]), float(objective.constant[0]))

    @property
    def values(self) -> Floats | None:
        return self.best.values

    def offer(self, found: Solution) -> bool:
        """Takes a feasible point if it is better. True if so."""
        objective = -np.inf if found.unbounded else found.objective
        is_point = found.unbounded or found.values is not None
        if not (is_point and objective < self.objective):
            return False
        self.best, self.objective = found, objective
        self.cutoff = cutoff_of(objective, *self._sizes)
        return True

    def closes(self, bound: float) -> bool:
        """Whether nothing at or above this bound improves on the incumbent by the run's gap."""
        return bound >= self.cutoff

    def solution(self, bound: float, stopped: str | None, nodes: int) -> Solution:
        """The search's answer, where `bound` holds for every point that beats the incumbent."""
        # A proof needs no excuse, but the caller must still hear of Ctrl-C.
        stopped = None if self.closes(bound) and stopped != "interrupted" else stopped
        bound = float(min(bound, self.objective))
        return replace(self.best, bound=bound, stopped=stopped, nodes=nodes)
