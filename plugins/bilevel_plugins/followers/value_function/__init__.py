"""A sequence of MILPs that close in on the followers' value functions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import (
    Algorithm,
    Context,
    Floats,
    Place,
    Problem,
    Rows,
    Solution,
    Terms,
    tolerances,
)
from bilevel_plugins.shared.integer.applicability import why_no_hierarchy
from bilevel_plugins.shared.integer.candidates import Candidates
from bilevel_plugins.shared.integer.disjunctions import Disjunction, Responder, elsewhere
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.integer.master import Master
from bilevel_plugins.shared.integer.steps import steps_of
from bilevel_plugins.shared.search.best_first import BestFirst
from bilevel_plugins.shared.search.stopping import Ending, Stopped, unstopped

_MARGIN = tolerances.EPSILON
"""The ε, in a scaled row: ten times the tolerance within which the check lets a row hold."""
_MOST_ENDLESS_ROUNDS = 200
"""Where nothing guarantees an end, the search gives up after this many rounds."""
_ROUNDS_BEFORE_STEPS = 3


class ValueFunction(Algorithm):
    """The followers' optimality, f(x, y) <= φ(x), is built up from their replies. A reply y*
    bounds φ wherever it is feasible, so every feasible point satisfies

        f(x, y) <= f(x, y*)    or    g_i(x, y*) > 0 for some row i.

    The master problem holds these disjunctions for the replies seen so far and gives a lower
    bound; the best optimal reply to its decision gives an upper one. For integer x, g_i moves in
    steps, so `> 0` is exact and the method is finite. For continuous x it is taken as `>= ε` to
    find points and as `>= 0` to prove a bound.

    After a few rounds it also learns that no change of one integer column by 1 may improve y.

    The master keeps the leader's functions and products as they are. A function of integer x that
    a follower sees moves in no steps: `>= 0` is used, and a decision that comes back is excluded.
    """

    name = "value-function"
    summary = "mixed-integer linear followers, on any MILP solver"
    treats = "follower"
    order = Place.FOLLOWERS + 30
    handles = frozenset({"nonlinear"})
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        return why_no_hierarchy(problem, context)

    def solve(self, problem: Problem, context: Context) -> Solution:
        hierarchy = Hierarchy(problem, context)
        candidates = Candidates(hierarchy)
        if len(hierarchy.continuous_links):
            return _within_margin(hierarchy, candidates)
        return _Search(hierarchy, candidates, 0.0, context).run()


def _sparing(context: Context, share: float) -> Context:
    """With a share of the remaining time kept for what follows."""
    return replace(context, deadline=context.deadline - share * min(context.remaining, 1e9))


def _within_margin(hierarchy: Hierarchy, candidates: Candidates) -> Solution:
    context = replace(hierarchy.context, strict=True)
    inner = _Search(hierarchy, candidates, _MARGIN, _sparing(context, 0.2))
    first = inner.run()
    if first.unbounded or first.stopped == "interrupted":
        return first
    outer = _Search(hierarchy, candidates, 0.0, context, first.bound)
    for disjunction in inner.disjunctions:
        outer.master.impose(disjunction)
    found = outer.run()
    found = replace(found, nodes=first.nodes + found.nodes)
    if candidates.incumbent.closes(found.bound) or found.stopped == "interrupted":
        return found
    name = hierarchy.problem.columns.label(hierarchy.continuous_links[0])
    reason = (
        f"the continuous '{name}' reaches the follower, so an optimum may not exist; decisions "
        f"within ε = {_MARGIN:g} of a change in the follower's choices were passed over"
    )
    return replace(found, stopped=first.stopped or reason)


_Key = tuple[int, bytes]
"""A follower, and the decision that it has replied to."""


class _Case(NamedTuple):
    """The rows that splitting on these replies' disjunctions has added to the master."""

    rows: Rows
    split: frozenset[_Key]


class _Search:
    """Best first over cases. A case splits only where a disjunction has no derived bound."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        candidates: Candidates,
        margin: float,
        context: Context,
        bound: float = -np.inf,
    ) -> None:
        self._hierarchy, self._candidates, self._context = hierarchy, candidates, context
        self._responders = [Responder(hierarchy, k) for k in range(len(hierarchy.followers))]
        self.master = Master(hierarchy, margin)
        self.disjunctions: list[Disjunction] = []
        self._imposed: set[_Key] = set()
        self._tree: BestFirst[_Case] = BestFirst(candidates.incumbent)
        self._tree.add(bound, _Case(Rows.of("case", Terms.of(0)), frozenset()))
        if margin:
            # Each disjunction may then lose points, so only the bound before them all is proven.
            self._tree.close(-np.inf)
        self._endless_rounds = 0
        # The search that only proves a bound ends at the first point that it cannot cut off.
        self._rounds_before_steps = (
            0 if len(hierarchy.continuous_links) and not margin else _ROUNDS_BEFORE_STEPS
        )
        self._has_steps = False

    def run(self) -> Solution:
        with Ending() as ending:
            self._tree.run(self._context, self._round)
        return self._candidates.solution(self._tree.bound, ending.reason, self._tree.nodes)

    def _round(self, bound: float, case: _Case) -> None:
        hierarchy, candidates, tree = self._hierarchy, self._candidates, self._tree
        found = self._solve_master(case)
        endless = found.unbounded or found.stopped == "unbounded relaxation"
        tree.tighten(bound := max(bound, found.bound))
        if not self.disjunctions:
            tree.floor = bound
        if found.values is None:
            if not unstopped(found).infeasible:
                raise Stopped("numerical trouble")
            return
        point = hierarchy.snapped(found.values)
        unsatisfied = candidates.unsatisfied(point)
        if unsatisfied or endless:
            candidates.complete(point)
        else:
            candidates.offer(point)
        if not endless:
            unstopped(found)
        self._count_if_endless(endless)
        if candidates.incumbent.closes(bound) or not (unsatisfied or endless):
            tree.close(bound)
        else:
            self._separate(point, unsatisfied, case, bound)

    def _solve_master(self, case: _Case) -> Solution:
        if self._rounds_before_steps <= 0 and not self._has_steps:
            each, self._has_steps = enumerate(self._responders), True
            self.master.close_single_steps(steps_of(self._hierarchy, k, r.links) for k, r in each)
        program = self.master.problem.extended(rows=case.rows).program()
        context = self._hierarchy.clock.hurried(self._context)
        if self._tree.incumbent.values is None:
            # If this master is the last, its decision still needs replies to become a point.
            context = _sparing(context, 0.1)
        found = context.solve(program)
        self._tree.nodes += max(0, found.nodes - 1)
        return found

    def _count_if_endless(self, unbounded: bool) -> None:
        hierarchy = self._hierarchy
        width = (hierarchy.upper - hierarchy.lower)[hierarchy.linking]
        if np.isinf(width).any() or len(hierarchy.continuous_links):
            self._endless_rounds += unbounded or np.isinf(self._context.deadline)
        if self._endless_rounds > _MOST_ENDLESS_ROUNDS:
            raise Stopped(
                "unbounded relaxation; give the leader's variables bounds"
                if unbounded
                else "round limit; set a time limit to search for longer"
            )

    def _separate(self, point: Floats, unsatisfied: list[int], case: _Case, bound: float) -> None:
        """Cuts the point off, and adds the cases that take the place of its own."""
        hierarchy, master, split = self._hierarchy, self.master, case.split
        fresh: dict[_Key, Disjunction] = {}
        for index in unsatisfied:
            follower = hierarchy.followers[index]
            decision = point[follower.linking]
            key, reply = (index, decision.tobytes()), follower.reply(decision)
            if key in self._imposed or key in split:
                continue
            if reply.values is not None:
                fresh[key] = self._responders[index].disjunction(decision, reply.values)
            elif reply.cost == -np.inf and not follower.in_product.any():
                return  # its ray is there at every decision
        if not fresh:
            # The decision has been completed, so nothing is lost by excluding it.
            if len(hierarchy.continuous_links):
                self._tree.close(bound)
                return
            key = (-1, point[hierarchy.linking].tobytes())
            if key in split:
                raise Stopped("numerical trouble")
            fresh[key] = elsewhere(hierarchy, hierarchy.linking, point)
        self.disjunctions += fresh.values()
        self._rounds_before_steps -= 1
        imposed = {
            key for key, one in fresh.items() if key not in self._imposed and master.impose(one)
        }
        self._imposed |= imposed
        if imposed:
            self._tree.add(bound, case)
            return
        key, disjunction = next(iter(fresh.items()))
        for rows in master.branches(disjunction):
            self._tree.add(bound, _Case(case.rows + rows, split | {key}))
