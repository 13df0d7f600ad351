"""Nonconvex and mixed-integer nonlinear followers, by converging bounds."""

from bilevel_core.plugin import Algorithm, Context, Place, Problem, Solution
from bilevel_plugins.followers.global_bounding.search import Search
from bilevel_plugins.shared.nonlinear.statement import levels_of, why_no_levels


class GlobalBounding(Algorithm):
    """The scheme of Mitsos, Lemonidis and Barton. The lower bound is the global minimum of F over
    all the rows, Fritz John's conditions, and for each reply found so far

        f(x, y) <= f(x, r(x))    or    g_i(x, r(x)) > 0 for some row i,

    where the rule r extends that reply to other decisions. The upper bound is the check's value
    of the minimiser's decision, and the check's reply gives the next cut. A pessimist also has

        a(x, r(x, y)) <= 0    or    r(x, y) is infeasible    or    f(x, r(x, y)) > f(x, y)

    for each of its aims a. Strict inequalities are weak for bounds, and get a margin for points.
    """

    name = "global-bounding"
    summary = "any followers, nonconvex and mixed-integer ones too, on a global solver"
    treats = "follower"
    order = Place.FOLLOWERS + 40
    handles = frozenset({"pessimistic", "nonlinear"})
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if not len(problem.followers):
            return "the problem has no follower"
        obstacle = context.why_no_solver({"nonlinear"}) or context.why_no_solver(
            {"nonlinear", "integer", "sos1"}
        )
        if obstacle is not None:
            # The reason's type tells the planner that another solver would do.
            return type(obstacle)(f"it needs a global solver, and {obstacle}")
        return why_no_levels(problem, levels_of(problem))

    def solve(self, problem: Problem, context: Context) -> Solution:
        return Search(problem, context).run()
