"""Pessimistic problems in which the leader sets continuous prices."""

from dataclasses import replace

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Algorithm,
    Columns,
    Context,
    Place,
    Problem,
    Rows,
    Solution,
    Terms,
    tolerances,
)
from bilevel_plugins.shared.adversaries import (
    priced_followers,
    why_no_adversaries,
    with_adversaries,
)
from bilevel_plugins.shared.bounds import implied_box
from bilevel_plugins.shared.kkt.pair_bounds import pair_bounds
from bilevel_plugins.shared.kkt.strictness import UNATTAINED, is_all_but_closed, made_strict
from bilevel_plugins.shared.kkt.system import kkt_system, why_no_kkt

_MARGIN = tolerances.EPSILON
"""The least preference that counts, relative to a follower's typical cost."""
_SHARE_TO_REPAIR = 0.05


class StrictPreferences(Algorithm):
    """The best price often leaves the follower indifferent, and is then only a limit.

    The optimistic optimum is moved off its ties first, which usually closes the gap. If not:
    the optimal replies are those complementary to any one optimal dual solution λ. With a
    binary per pair and  ε b_i <= λ_i <= M_i b_i,  they are the feasible replies that are tight
    wherever b_i = 1, and the worst of those is taken for each aim of the leader. This gives a
    point at which every preference is at least ε. The bound is the optimistic optimum.
    """

    name = "strict-preferences"
    summary = "approaches a pessimistic optimum that continuous prices do not attain"
    treats = "semantics"
    order = Place.SCENARIOS + 9.5
    handles = frozenset({"pessimistic", "nonlinear"})
    caveat = UNATTAINED
    implied = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_no_adversaries(problem)) is not None:
            return reason
        curved = problem.followers.objective.products
        if curved.holds(problem.columns.followed)[~priced_followers(problem)].any():
            return "a follower is not a linear program"
        return why_no_kkt(problem) if priced_followers(problem).any() else "no price is set"

    def contends(self, problem: Problem, context: Context) -> bool:
        """With whole prices another method is exact, and this one gives it a point and a bound."""
        costs, columns = problem.followers.objective.products, problem.columns
        return not costs.touching(~columns.followed & ~columns.integer).any()

    def solve(self, problem: Problem, context: Context) -> Solution:
        optimistic = problem.changed(semantics="optimistic")
        spared = _SHARE_TO_REPAIR * min(context.remaining, 1e9)
        hopeful = replace(context, deadline=context.deadline - spared).solve_problem(optimistic)
        if hopeful.infeasible:
            return hopeful
        best, stopped, nodes = Solution(), hopeful.stopped, hopeful.nodes
        if hopeful.values is not None:
            best = made_strict(problem, hopeful.values, context)
        closed = is_all_but_closed(problem, best.objective, hopeful.bound, context)
        if not closed and stopped not in ("time limit", "interrupted"):
            strict = context.solve_problem(_with_strict_preferences(problem, context))
            stopped, nodes = strict.stopped or stopped, nodes + strict.nodes
            if strict.unbounded:
                best = strict
            elif strict.values is not None and strict.objective < best.objective:
                best = replace(strict, values=strict.values[: len(problem.columns)])
        return replace(best, bound=hopeful.bound, stopped=stopped, nodes=nodes)


def _with_strict_preferences(problem: Problem, context: Context) -> Problem:
    kkt = kkt_system(problem)
    bounds = pair_bounds(kkt, context)
    pair = np.flatnonzero(~kkt.equality & (bounds.multiplier >= _MARGIN))
    slack = -kkt.sides.take(pair)
    # Every optimal reply must fit, so the leader's own rows may not shorten the slacks.
    box = implied_box(
        problem.columns, problem.rows.take(problem.rows.owner != NONE), problem.functions
    )
    longest = np.maximum(slack.ranges(box.lower, box.upper)[1], 0)
    if len(offending := pair[np.isinf(longest)]):
        raise NotApplicable(
            f"a pessimistic follower with continuous prices needs a bounded slack in "
            f"'{kkt.names[offending[0]]}'; bound its variables"
        )
    names = [f"binds[{kkt.names[side]}]" for side in pair]
    multipliers = bounds.box.take(np.arange(len(problem.columns), len(bounds.box)))
    binds = len(bounds.box) + np.arange(len(pair))
    tight = Rows.of(names, slack + Terms.each(binds, longest), upper=longest, owner=kkt.owner[pair])
    guarded = with_adversaries(
        problem.extended(multipliers + Columns.of(names, 0, 1, integer=True)), tight
    )
    price = Terms.each(kkt.multiplier[pair])
    unpriced = kkt.multiplier[~kkt.equality & (bounds.multiplier < _MARGIN)]
    conditions = (
        kkt.relaxation.rows.take(np.arange(len(problem.rows), len(kkt.relaxation.rows)))
        + tight.changed(owner=NONE)
        + Rows.of(names, price - Terms.each(binds, _MARGIN), lower=0.0)
        + Rows.of(names, price - Terms.each(binds, bounds.multiplier[pair]), upper=0.0)
        + Rows.of("unpriced", Terms.each(unpriced), upper=0.0)
    )
    # These conditions now stand for the original followers; only the adversaries remain.
    count = len(problem.followers)
    rows = guarded.rows + conditions
    return guarded.changed(
        columns=guarded.columns.changed(owner=np.maximum(guarded.columns.owner - count, NONE)),
        rows=rows.changed(owner=np.maximum(rows.owner - count, NONE)),
        followers=guarded.followers.take(np.arange(count, len(guarded.followers))),
    )
