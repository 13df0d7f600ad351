"""The pessimistic problem as an optimistic one with more followers."""

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Rows,
    Terms,
    curved_followers,
    tolerances,
)
from bilevel_plugins.semantics.worst_replies.grids import coefficients, cost_steps, longest_edge
from bilevel_plugins.shared.adversaries import (
    has_curved_adversaries,
    priced_followers,
    why_no_adversaries,
    with_adversaries,
)
from bilevel_plugins.shared.bounds import with_ranges
from bilevel_plugins.shared.decisions import decisions_of, leaves_no_choice, lists_decisions
from bilevel_plugins.shared.flips import has_few_flips
from bilevel_plugins.shared.scenarios.discrete import is_nonlinear

_LARGEST_PENALTY = tolerances.LARGEST_BIG_M / 10
_FEW_REPLIES = 30


class WorstReplies(Reformulation):
    """Let v = f(x, y) be the value of an optimal reply y. For each aim a_k of the leader, that is
    its objective and each side of each coupling row, a further follower picks

        y_k ∈ argmax {a_k(x, y') : y' feasible, f(x, y') <= v},

    and the leader's aim is taken at y_k. All optimal y_k give the same a_k, so the optimistic
    problem with these followers is the pessimistic one, and any method for it applies.

    Where the leader sets a price in f, the multiplier of f <= v needs a bound. With costs on a
    grid, an edge d that leaves the optimal replies costs a step or more and gains a_k·d at most.
    """

    name = "worst-replies"
    summary = "adds a follower that picks the worst optimal reply for each aim of the leader"
    treats = "semantics"
    order = Place.SCENARIOS
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    implied = rational = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        return why_no_adversaries(problem)

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        if context.options.method == "auto" and leaves_no_choice(problem):
            return "the leader has nothing left to decide"
        if "reply-search" in context.options.method or (
            context.options.method == "auto" and not context.rational and has_few_flips(problem)
        ):
            return "reply-search judges the worst replies itself"
        if problem.uncertainty is None and (
            "global-bounding" in context.options.method or has_curved_adversaries(problem)
        ):
            return "global-bounding judges the worst replies itself, where they are nonlinear"
        if problem.scenarios and curved_followers(problem).any() and is_nonlinear(problem):
            return "scenario-milp leaves the worst replies of curved followers to global-bounding"
        if context.options.method != "auto" or not lists_decisions(problem):
            return None
        columns, count = (
            problem.columns,
            decisions_of(problem).count * len(problem.scenarios or [0]),
        )
        if context.rational or (count <= _FEW_REPLIES and columns.integer[columns.followed].any()):
            return "the decisions are few enough to be tried one by one"
        costs = problem.followers.objective
        costs = costs.where(costs.touching(problem.columns.followed))
        steps = np.abs(coefficients(problem, costs)) / cost_steps(problem, costs)[costs.row]
        mixed = columns.integer[columns.followed].any() and costs.touching(~columns.integer).any()
        whole = columns.integer[columns.followed].any() or bool(costs.products)
        if not whole or ((steps <= tolerances.SAFE_BIG_M).all() and not mixed):
            return None
        return "a solver's tolerances could not tell a follower's ties from its preferences"

    def contends(self, problem: Problem, context: Context) -> bool:
        return problem.uncertainty is None and bool(priced_followers(problem).any())

    def apply(self, problem: Problem, context: Context) -> Reduction:
        columns, followers = problem.columns, problem.followers
        cost = followers.objective.where(followers.objective.touching(columns.followed))
        step, priced = cost_steps(problem, cost), priced_followers(problem)
        if len(offending := np.flatnonzero(priced & np.isnan(step))):
            raise NotApplicable(
                f"'{followers.label(offending[0])}' pays a continuous price, so the pessimistic "
                "optimum need not be attained. Make the price a whole number of steps, or use "
                "the method auto"
            )
        # A whole value is a column that the methods for integer followers can branch on.
        whole = ~np.isnan(step) & ~cost.holds(~columns.integer)
        level = len(columns) + np.arange(len(followers))
        names = [f"the value of {name}" for name in followers.names]
        surplus = cost.scaled(1 / np.where(whole | priced, step, cost.scale)) - Terms.each(level)
        values = Columns.of(names, integer=whole).changed(recourse=followers.recourse)
        defining = Rows.of(names, surplus, 0.0, 0.0).changed(recourse=followers.recourse)
        optimal = defining.changed(lower=-np.inf, owner=np.arange(len(followers)))
        # The rows that define v hold for every optimal reply alike, so they need no adversary.
        guarded = with_adversaries(problem.extended(values), optimal)
        for follower in np.flatnonzero(curved_followers(guarded))[:1]:
            # A row f <= v that is curved has no interior, so a solver's tolerance ε leaks √ε.
            name = guarded.followers.label(int(follower))
            raise NotApplicable(f"the optimal replies of '{name}' are no polyhedron")
        return Reduction(_with_penalties(guarded, problem, priced).extended(rows=defining))


def _with_penalties(guarded: Problem, problem: Problem, priced: Bools) -> Problem:
    """Declares a bound on the multiplier of each row f <= v that holds a price."""
    rows, bounds = guarded.rows, guarded.rows.multiplier_bound.copy()
    for follower in np.flatnonzero(priced):
        edge = longest_edge(problem, int(follower))
        level = len(problem.columns) + int(follower)
        for row in rows.terms.row[rows.terms.first == level].tolist():
            bounds[row] = edge * _steepest_gain(guarded, int(rows.owner[row]))
            if not bounds[row] <= _LARGEST_PENALTY:
                name = problem.followers.label(int(follower))
                raise NotApplicable(
                    f"no usable bound separates the ties of '{name}' "
                    "from its preferences; bound its prices, or give it coarser data"
                )
    return guarded.changed(rows=rows.changed(multiplier_bound=bounds))


def _steepest_gain(guarded: Problem, adversary: int) -> float:
    """A bound on the 1-norm of its objective's gradient."""
    columns = with_ranges(guarded.columns, guarded.functions)
    objective = guarded.followers.objective
    slope, _ = objective.where(objective.row == adversary).gradient(columns.followed)
    reach: Floats = np.append(np.maximum(-columns.lower, columns.upper), 1.0)
    reach = np.where(np.append(columns.owner, NONE) == NONE, reach, np.inf)
    return float((np.abs(coefficients(guarded, slope)) @ reach[slope.first]).max())
