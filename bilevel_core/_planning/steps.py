"""The two kinds of step in a method: reformulations and algorithms."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from bilevel_core._form.curvature import without_functions
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Solution
from bilevel_core._planning.context import Context


class Place(enum.IntEnum):
    """Where in a chain a step stands, by what it is shown there.

    A step's `order` is its place, plus a number to be tried after others of that place.
    """

    DISTRIBUTION = 10
    """The law of the random data."""
    SAMPLING = 20
    """Where a distribution is replaced by a sample."""
    SECOND_STAGE = 21
    """One copy of the second stage, and a list of scenarios."""
    SCENARIOS = 30
    """The same, for the steps that write the scenarios out."""
    FOLLOWERS = 40
    """Followers, and no random data."""
    SINGLE_LEVEL = 90
    """No followers."""


class Preserves(enum.Enum):
    """What a step keeps of its problem. The core derives the status and the bound from it."""

    EXACT = "exact"
    """The same optimum."""
    RESTRICTION = "restriction"
    """Its points are feasible, but it may miss the optimum: its bounds are discarded."""
    RELAXATION = "relaxation"
    """Its bounds are valid, but its points may fail the check."""
    SAMPLE = "sample"
    """Exact for the run's sample of the random data."""
    GUARANTEE = "guarantee"
    """Its objective is a safe bound on its decision's true objective; its bounds are valid."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reformulated problem and the way back.

    `invert` maps a solution of `problem` to one of the original. It is called only if there
    is a point. By default the original's columns are taken to come first. `caveat` says why
    the reduction is not exact.
    """

    problem: Problem
    invert: Callable[[Solution], Solution] | None = None
    preserves: Preserves = Preserves.EXACT
    caveat: str | None = None

    def inverted(self, solution: Solution, original: Problem) -> Solution:
        if solution.values is None:
            return solution
        if self.invert is not None:
            return self.invert(solution)
        recourse = solution.recourse
        return replace(
            solution,
            values=solution.values[: len(original.columns)],
            recourse=None if recourse is None else recourse[:, : original.columns.recourse.sum()],
        )


class Step(ABC):
    """A part of a method, registered under `name`.

    A chain holds at most one step per `treats`, in increasing `order` (see `Place`), and `auto`
    tries lower orders first. A step is never shown random data, a pessimistic follower, composed
    risk measures or nonlinear functions unless `handles` says so.

    An `implied` step is added when needed and left out of the method's name.
    A step that `prepares` another is tried only when that one is named. It need not be exact,
    and a NotApplicable from its `apply` is final. A `baseline` exists to be measured against,
    and `compare` runs it only when it is named.

    `assumes` is what its proof takes on trust, for the result to list. A step for followers is
    not shown the model's multiplier bounds unless it `uses_declared_bounds`. A `rational` step
    adds no tolerance of its own, so a second opinion in rational arithmetic may take it.
    """

    name: str
    summary: str
    treats: str
    order: float
    handles: frozenset[Literal["random", "pessimistic", "risks", "nonlinear"]] = frozenset()
    implied: bool = False
    prepares: str | None = None
    baseline: bool = False
    assumes: str | None = None
    uses_declared_bounds: bool = True
    rational: bool = False

    @abstractmethod
    def accepts(self, problem: Problem, context: Context) -> str | None:
        """None if this step can take the problem, else the reason why not."""

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        """A reason for `auto` to pass this step over although it accepts the problem.

        An algorithm is still taken if no other chain can be finished.
        """
        return None

    def contends(self, problem: Problem, context: Context) -> bool:
        """Whether `auto` should probe this step for followers, and others beside it.

        That happens when its first choice contends and does not end quickly. The best point so
        far is then the problem's `start`. An algorithm that is a restriction serves as a heuristic.
        """
        return False

    def concerns(self, problem: Problem) -> bool:
        """False if this is another model's own method, which `auto` passes over in silence."""
        return True


class Reformulation(Step):
    @abstractmethod
    def apply(self, problem: Problem, context: Context) -> Reduction:
        """May raise NotApplicable for a reason that only the work itself reveals."""


class Algorithm(Step):
    """A step that ends the chain by solving the problem itself."""

    preserves: Preserves = Preserves.EXACT
    caveat: str | None = None

    @abstractmethod
    def solve(self, problem: Problem, context: Context) -> Solution: ...


def shown_to(step: Step, problem: Problem) -> Problem | None:
    """What every call of the step is given. None if it would drop a nonlinear function."""
    return problem if "nonlinear" in step.handles else without_functions(problem)
