"""The search tree on Gurobi, with the followers' optimality as lazy constraints."""

from dataclasses import replace
from typing import Any

import numpy as np
from gurobipy import GRB, LinExpr

from bilevel_core.plugin import Floats, Settings, Solution
from bilevel_plugins.followers.branch_and_cut.cuts import Cut, Node, no_good_cut
from bilevel_plugins.followers.branch_and_cut.separation import Separator
from bilevel_plugins.followers.branch_and_cut.turns import Turns
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.search.stopping import reason_for
from bilevel_plugins.solvers.gurobi import GurobiSession


def search(hierarchy: Hierarchy, settings: Settings) -> Solution:
    """Gurobi takes no local cuts and shows no basis, so the linking columns must be binary."""
    separator = Separator(hierarchy, covers=True)
    lazy = {**settings.options, "LazyConstraints": 1, "DualReductions": 0}
    session = GurobiSession(hierarchy.scaled_program, replace(settings, options=lazy))
    session.require_search()
    callback = _Callback(separator, session.variables)
    with hierarchy.clock.deferring_interrupts():
        found = session.solve(hierarchy.context.remaining, callback)
    bound, stopped = found.bound, "numerical trouble" if found.unbounded else found.stopped
    if callback.ending is not None:
        bound, cause = callback.ending
        stopped = reason_for(cause)
    bound = max(bound * hierarchy.unit, callback.turns.bound)
    return separator.candidates.solution(bound, stopped, found.nodes)


class _Callback:
    """`ending` is the bound at which the search was broken off, and the exception that did it."""

    def __init__(self, separator: Separator, variables: list[Any]) -> None:
        self._separator, self._variables = separator, variables
        self._handed_over, self.turns = np.inf, Turns(separator)
        self.ending: tuple[float, BaseException | None] | None = None

    def __call__(self, model: Any, where: int) -> None:
        codes = GRB.Callback
        if self.ending is not None or where not in (codes.MIPSOL, codes.MIPNODE):
            return
        whole, incumbent = where == codes.MIPSOL, self._separator.incumbent
        bound = model.cbGet(codes.MIPSOL_OBJBND if whole else codes.MIPNODE_OBJBND)
        bound = bound if bound > -GRB.INFINITY else -np.inf
        try:
            hierarchy = self._separator.hierarchy
            hierarchy.clock.watch(hierarchy.context)
            if whole:
                self._add(model, self._refuting(np.array(model.cbGetSolution(self._variables))))
            elif model.cbGet(codes.MIPNODE_STATUS) == GRB.OPTIMAL:
                node = self._node(np.array(model.cbGetNodeRel(self._variables)))
                self._add(model, self._separator.from_known_replies(node, lambda: None))
                if incumbent.values is not None and incumbent.objective < self._handed_over:
                    self._handed_over = incumbent.objective
                    model.cbSetSolution(self._variables, incumbent.values.tolist())
                self.turns.take(bound * hierarchy.unit, lambda: 0.0)
                proven = max(bound * hierarchy.unit, self.turns.bound)
                nodes = int(model.cbGet(codes.MIPNODE_NODCNT))
                hierarchy.context.progress(incumbent.objective, proven, nodes)
                if self.turns.bound > -np.inf and incumbent.closes(self.turns.bound):
                    self.ending = (bound, None)
                    model.terminate()
        except BaseException as cause:
            self.ending = (bound, cause)
            model.terminate()

    def _node(self, point: Floats) -> Node:
        """With the root's bounds, a cut that is local to the node holds everywhere."""
        hierarchy = self._separator.hierarchy
        return Node(point, hierarchy.lower, hierarchy.upper)

    def _refuting(self, point: Floats) -> list[Cut]:
        separator, node = self._separator, self._node(point)
        cuts = separator.from_best_replies(node, lambda: None)
        if cuts or separator.accepts(point):
            return cuts
        point = separator.hierarchy.snapped(point)
        separator.candidates.complete(point)
        return [no_good_cut(separator.hierarchy, point)]

    def _add(self, model: Any, cuts: list[Cut]) -> None:
        for cut in cuts:
            model.cbLazy(LinExpr(cut.coefficients.tolist(), self._variables) <= cut.limit)
