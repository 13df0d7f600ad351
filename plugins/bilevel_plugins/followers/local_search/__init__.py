"""Heuristics for convex continuous followers."""

from dataclasses import replace

from bilevel_core import NotApplicable
from bilevel_core.plugin import Algorithm, Context, Place, Preserves, Problem, Solution
from bilevel_plugins.followers.local_search.search import Search
from bilevel_plugins.followers.local_search.secants import on_secants, search_on_secants
from bilevel_plugins.shared.complementarity.form import form_of, why_no_form
from bilevel_plugins.shared.kkt.system import kkt_system, why_no_kkt


class LocalSearch(Algorithm):
    """Holding one member of each pair  λ_i s_i = 0  at zero leaves a convex program, a piece, all
    of whose points are feasible. Pieces are proposed by

    - the optima of the problem's loosely linked parts, each solved alone;
    - alternating directions on  F + ρ Σ λ_i s_i  for a growing ρ (Kleinert and Schmidt);
    - the followers' replies to a small change of the best decision;
    - the big-M MILP with a guessed M, over all pairs or over those that are nearest to switching.

    A guess can only hide points, so it does no harm here. Nor does a secant in place of a
    nonlinear function, since the piece that it leads to is then solved as it is.
    """

    name = "local-search"
    summary = "a good point for convex continuous followers, without a bound"
    treats = "follower"
    order = Place.FOLLOWERS + 19
    handles = frozenset({"nonlinear"})
    preserves = Preserves.RESTRICTION
    caveat = "local-search is a heuristic, and proves no bound"
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if problem.functions is None:
            return why_no_form(problem, context)
        if reason := why_no_kkt(problem) or context.why_no_solver({"nonlinear"}):
            return reason
        try:
            form_of(on_secants(kkt_system(problem), problem.start))
        except NotApplicable as refusal:
            return str(refusal)
        return None

    def contends(self, problem: Problem, context: Context) -> bool:
        return True

    def solve(self, problem: Problem, context: Context) -> Solution:
        if problem.functions is None:
            search = context.kept(lambda: Search(kkt_system(problem), context))
            found = search.run(context, problem.start)
        else:
            found = search_on_secants(kkt_system(problem), problem.start, context)
        if found.values is None:
            return found
        return replace(found, values=found.values[: len(problem.columns)])
