"""Branching on what the followers see, with the check as the judge of each decision."""

from dataclasses import replace

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Algorithm,
    Context,
    Floats,
    Ints,
    Place,
    Problem,
    Solution,
    Terms,
    completed,
    curved_followers,
    tolerances,
)
from bilevel_plugins.shared.bounds import implied_box, linear_program
from bilevel_plugins.shared.decisions import (
    decisions_of,
    leaves_no_choice,
    lists_decisions,
    why_no_decisions,
)
from bilevel_plugins.shared.scenarios.discrete import is_decided
from bilevel_plugins.shared.search.best_first import BestFirst
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import Ending, uninterrupted


class DecisionSearch(Algorithm):
    """For a box X of the leader's integer columns that reach a follower, the linear program

        min F(x, y)    subject to    all linear rows,    x in X,

    in which a function may take any value that it has on the box, bounds the objective under either
    semantics. Boxes are halved down to single decisions, whose
    replies are found as the check finds them. No row has to tell a tie from a preference, so the
    data may be as fine as it likes. With several scenarios there is no bound, and all are tried.
    """

    name = "decision-search"
    summary = (
        "any followers of an integer leader, decision by decision; slow, but exact on fine data"
    )
    treats = "follower"
    order = Place.SCENARIOS + 9.25
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    baseline = rational = True
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if problem.uncertainty is not None and is_decided(problem):
            return "the first stage is fixed"
        if context.rational and problem.functions is not None:
            return "nonlinear functions have no rational values"
        return why_no_decisions(problem)

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        if leaves_no_choice(problem):
            return None
        if problem.functions is not None and curved_followers(problem).any():
            return "global-bounding learns more from each nonlinear reply"
        if (context.rational or problem.semantics == "pessimistic") and lists_decisions(problem):
            return None
        return "the other methods for followers are faster"

    def solve(self, problem: Problem, context: Context) -> Solution:
        return _Search(problem, context).run()


class _Search:
    def __init__(self, problem: Problem, context: Context) -> None:
        self._problem, self._context, self._decisions = problem, context, decisions_of(problem)
        self._tree: BestFirst[Floats] = BestFirst(Incumbent.of(problem, context))
        self._doubt: str | None = None
        self._bounds: dict[bytes, float] = {}
        searches = problem.uncertainty is None and self._decisions.count > 1
        self._relaxation = _Relaxation(problem, context) if searches else None

    def run(self) -> Solution:
        lower, upper = self._decisions.box
        if (lower <= upper).all():
            self._tree.add(-np.inf, self._decisions.box)
        with Ending() as ending:
            self._tree.run(self._context, self._branch)
        return self._tree.solution(ending.reason or self._doubt)

    def _branch(self, bound: float, box: Floats) -> None:
        tree, aim, linking = self._tree, box.mean(axis=0), self._decisions.linking
        if self._relaxation is not None:
            relaxed = self._relaxation.solve(linking, box)
            bound = max(bound, relaxed.bound)
            aim = aim if relaxed.values is None else np.clip(relaxed.values[linking], *box)
        if tree.prunes(bound):
            return
        if (box[0] == box[1]).all():
            tree.close(max(bound, self._tried(box[0])))
            return
        open_ = box[0] < box[1]
        fraction = np.where(open_, np.abs(aim - np.round(aim)), 0.0)
        if fraction.max() <= tolerances.SOLVER_INTEGRALITY:
            self._tried(np.where(open_, np.round(aim), box[0]))
            fraction = box[1] - box[0]
        column, halves = int(np.argmax(fraction)), np.stack([box, box])
        last = min(np.floor(aim[column]), box[1, column] - 1)
        halves[0, 1, column], halves[1, 0, column] = last, last + 1
        for half in halves:
            tree.add(bound, half)

    def _tried(self, decision: Floats) -> float:
        """A bound on the decision's objective, which is that objective unless a solve stopped."""
        if (key := (decision + 0.0).tobytes()) not in self._bounds:
            problem, values = self._problem, np.full(len(self._problem.columns), np.nan)
            values[self._decisions.linking] = decision
            if problem.uncertainty is None:
                found = completed(problem, values, self._context)
            else:
                found = self._context.solve_problem(problem.fixing(values))
            self._tree.incumbent.offer(uninterrupted(found))
            self._bounds[key], self._doubt = found.bound, found.stopped or self._doubt
        return self._bounds[key]


class _Relaxation:
    """The linear rows, and the objective with its products at their least in the box."""

    def __init__(self, problem: Problem, context: Context) -> None:
        objective = problem.objective
        self._unit = float(objective.scale[0])
        linear = objective.where((objective.second == NONE) & (objective.first != NONE))
        self._rest: Terms = objective.where((objective.second != NONE) | (objective.first == NONE))
        program = linear_program(problem.columns, problem.rows, linear.scaled(1 / self._unit))
        program = program.relaxed()
        self._box, self._context = np.stack([program.lower, program.upper]), context
        self._session, self._problem = context.session(program), problem

    def solve(self, linking: Ints, box: Floats) -> Solution:
        self._box[:, linking] = box
        ends, problem = self._box, self._problem
        if problem.functions is not None:
            columns = problem.columns.changed(lower=ends[0], upper=ends[1])
            columns = implied_box(columns, problem.rows, problem.functions)
            ends = np.where(problem.computed, [columns.lower, columns.upper], ends)
        self._session.set_bounds(*ends)
        found = self._session.solve(self._context.remaining)
        if found.infeasible:
            return found
        return replace(found, bound=found.bound * self._unit + self._rest.ranges(*ends)[0][0])
