"""One search tree over the high-point relaxation, cut down to the followers' optimal replies."""

import functools
import importlib
from collections.abc import Callable

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import Algorithm, Context, Place, Problem, Solution
from bilevel_plugins.followers.branch_and_cut import knapsacks
from bilevel_plugins.followers.branch_and_cut.interdiction.game import as_game
from bilevel_plugins.followers.branch_and_cut.interdiction.search import search, takes
from bilevel_plugins.shared.integer.applicability import why_no_hierarchy
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.knapsack import greatest_on_box

_TREES = {
    "scip": "bilevel_plugins.followers.branch_and_cut.scip_tree",
    "gurobi": "bilevel_plugins.followers.branch_and_cut.gurobi_tree",
}

_Search = Callable[[Context], Solution]
_accepted: dict[Problem, _Search] = {}
"""What `accepts` has worked out is kept for the `solve` that follows."""


def _search_for(problem: Problem, context: Context) -> _Search | str:
    """An interdiction game's own search or else the general tree, or why neither applies."""
    if reason := why_no_hierarchy(problem, context) or context.why_no_solver((), list(_TREES)):
        return reason
    if (game := as_game(problem)) is not None:
        if (knapsack := knapsacks.as_knapsack(game)) is not None:
            return functools.partial(knapsacks.search, knapsack)
        # A solver that the run names is meant to hold the tree.
        if context.options.solver == "auto" and takes(game):
            return functools.partial(
                search, game, general=lambda turn: _in_general(Hierarchy(problem, turn), turn)
            )
    hierarchy = Hierarchy(problem, context)
    return _why_no_tree(hierarchy) or functools.partial(_in_general, hierarchy)


def _why_no_tree(hierarchy: Hierarchy) -> str | None:
    label, linking = hierarchy.problem.columns.label, hierarchy.linking
    if len(continuous := hierarchy.continuous_links):
        return (
            f"the continuous '{label(continuous[0])}' reaches the follower, so an optimum may not "
            "exist; value-function solves this to a stated ε"
        )
    seen = np.union1d(linking, hierarchy.seen)
    if len(endless := seen[np.isinf(hierarchy.upper - hierarchy.lower)[seen]]):
        return f"'{label(endless[0])}' reaches the follower and has no bounds; try value-function"
    if _may_be_unbounded(hierarchy):
        return "the relaxation that it starts from is unbounded; try value-function"
    wide = linking[~hierarchy.binary[linking] & hierarchy.varies[linking]]
    if hierarchy.context.options.solver == "gurobi" and len(wide):
        return (
            f"on gurobi all that reaches the follower must be binary, and "
            f"'{label(wide[0])}' is not; set the solver to scip, or try value-function"
        )
    return None


def _may_be_unbounded(hierarchy: Hierarchy) -> bool:
    cost, box = hierarchy.program.cost, (hierarchy.lower, hierarchy.upper)
    least_of_products = hierarchy.relaxation.objective.products.ranges(*box)[0][0]
    most_gain = float(greatest_on_box(-cost, *box))
    if most_gain == np.inf:
        most_gain = hierarchy.maximum(np.arange(len(cost)), -cost)
    return bool(most_gain - least_of_products == np.inf)


def _in_general(hierarchy: Hierarchy, context: Context) -> Solution:
    hierarchy.run_in(context)
    if (hierarchy.lower > hierarchy.upper).any():
        return Solution(bound=np.inf)
    name, settings = context.backend(_TREES)
    tree = importlib.import_module(_TREES[name])
    found: Solution = tree.search(hierarchy, settings)
    return found


class BranchAndCut(Algorithm):
    """A reply y* of a follower shows that no feasible point lies inside the convex set

        { (x, y) : f(x, y) > f(x, y*),  y* is feasible at x }.

    The tree separates its LP solutions from these sets, by intersection cuts or, for a binary x,
    by interdiction and cover cuts. Where no cut is found it branches on x, and a node that has
    fixed all that the followers see is settled by one MILP.

    Other searches take turns with the tree, and interdiction games have trees of their own.

    The sets do not depend on the leader's objective or rows, so those may be nonlinear: the tree
    bounds by their linear relaxation, and a MINLP settles the node. A function that a follower
    sees is one more x, which is never branched on.
    """

    name = "branch-and-cut"
    summary = "mixed-integer linear followers, in one search tree on SCIP or Gurobi"
    treats = "follower"
    order = Place.FOLLOWERS + 25
    handles = frozenset({"nonlinear"})
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        _accepted.clear()
        if isinstance(chosen := _search_for(problem, context), str):
            return chosen
        _accepted[problem] = chosen
        return None

    def solve(self, problem: Problem, context: Context) -> Solution:
        chosen = _accepted.pop(problem, None) or _search_for(problem, context)
        if isinstance(chosen, str):
            raise NotApplicable(chosen)
        return chosen(context)
