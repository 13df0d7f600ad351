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

    The new objective must have the old one's value, with no scaling or offset, because bounds are
    carried back as they are.

    Attributes:
        problem: The reformulated problem.
        invert: Maps a solution of `problem` to one of the original. It is called only if there is a
            point. Without it, the original's columns are taken to come first.
        preserves: Which of the new problem's points and bounds hold for the original.
        caveat: Why the reduction is not exact, for the result's `reason`.
    """

    problem: Problem
    invert: Callable[[Solution], Solution] | None = None
    preserves: Preserves = Preserves.EXACT
    caveat: str | None = None

    def inverted(self, solution: Solution, original: Problem) -> Solution:
        """The solution in terms of the `original` problem."""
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
    """A part of a method. Subclass `Reformulation` or `Algorithm`.

    A method runs as a chain of steps, each of which is given the problem that the one before has
    left.

    Attributes:
        name: What `--method` and a result call it.
        summary: One line for `bilevel list`.
        treats: What it removes: `follower`, `quantile`, or a word of your own. A chain holds at
            most one step for each.
        order: Its `Place` in a chain. `auto` tries lower orders first.
        handles: What it may be shown: `random` data, a `pessimistic` follower, sums and limits of
            `risks`, and `nonlinear` functions. It never sees a problem with any other of these.
        implied: Whether it is a helper, which is added when needed and left out of a method's name.
        prepares: The name of a step that it serves. It is then tried only when that one is named,
            it need not be exact, and a `NotApplicable` from its `apply` is final.
        baseline: Whether `compare` runs it only when it is named.
        assumes: What its proof takes on trust, for the result's `assumptions`.
        uses_declared_bounds: Whether a step for followers needs the model's multiplier bounds.
        rational: Whether it adds no tolerance of its own, so that a second opinion in rational
            arithmetic may take it.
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
        """Whether this step can take the problem.

        Returns:
            None if it can, or else the reason why not. Name a variable or a row in single quotes:
            such a reason comes first when no method applies.
        """

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        """A reason for `auto` to pass this step over although it accepts the problem.

        An algorithm is still taken if no other chain can be finished.
        """
        return None

    def contends(self, problem: Problem, context: Context) -> bool:
        """Whether `auto` should give this step for followers a turn beside other methods.

        That happens when `auto`'s first choice contends too, and does not end quickly. The best
        point so far is then the problem's `start`. An algorithm that is a restriction serves as a
        heuristic.
        """
        return False

    def concerns(self, problem: Problem) -> bool:
        """False if this is another model's own method, which `auto` passes over in silence."""
        return True


class Reformulation(Step):
    """A step that turns its problem into another, for later steps or a solver."""

    @abstractmethod
    def apply(self, problem: Problem, context: Context) -> Reduction:
        """Reformulates a problem that `accepts` has taken.

        Returns:
            The new problem, and the way back.

        Raises:
            NotApplicable: For a reason that only the work itself reveals.
        """


class Algorithm(Step):
    """A step that ends the chain by solving the problem itself.

    Attributes:
        preserves: `RESTRICTION` for a heuristic, and `RELAXATION` if its points may fail the check.
        caveat: Why it is not exact, for the result's `reason`.
    """

    preserves: Preserves = Preserves.EXACT
    caveat: str | None = None

    @abstractmethod
    def solve(self, problem: Problem, context: Context) -> Solution:
        """Solves a problem that `accepts` has taken, within `context.remaining` seconds.

        Returns:
            The best point, a proven bound, and why the search stopped if it did not finish. The
            core checks the point and awards the status.
        """


def shown_to(step: Step, problem: Problem) -> Problem | None:
    """What every call of the step is given. None if it would drop a nonlinear function."""
    return problem if "nonlinear" in step.handles else without_functions(problem)
