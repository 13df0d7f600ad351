"""Searching the followers' optimal replies for the one that is best for some aim."""

from dataclasses import replace

import numpy as np

from bilevel_core._evaluation.feasibility import columns_hold, rows_hold, sides_round_off
from bilevel_core._evaluation.reply_sets import ReplySets, at_decision, in_force, in_steps
from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, sums
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._planning.context import Context
from bilevel_core._solving.blocks import Blocks, solve_blocks
from bilevel_core._solving.stops import TROUBLE
from bilevel_core._tolerances import DATA_ROUND_OFF, STRICT, ZERO

_ALLOWANCES = (0.5, 0.0, 0.0, 0.0)
"""After each try, the share of what its reply earned that the next one may spend."""


def block(table: Columns | Rows) -> Ints:
    return np.maximum(table.scenario, 0)


class Choice:
    """The optimal replies and the leader's rows over them, in `count` scenarios.

    A follower without multipliers is held to  c·(y - y*) <= Σ noise_j |y_j - y*_j|,  where y* is
    `found`. Only the columns in which two replies differ count, so that no large cost which both
    pay can hide a small one. The programs are written in the step y - y* for the same reason.
    """

    def __init__(self, problem: Problem, point: Floats, sets: ReplySets, count: int) -> None:
        self._sets, self._point, self._count = sets, point, count
        self._followed, self._integer = problem.columns.followed, problem.columns.integer
        rows = problem.rows
        coupling = (rows.owner == NONE) & (rows.chance == NONE) & rows.terms.holds(self._followed)
        self.coupling = in_force(rows.take(coupling), point)
        self.of_column, self.found = block(sets.columns), sets.found.copy()
        self._of_follower = np.maximum(problem.followers.scenario, 0)
        costs = self.over_replies(problem.followers.objective.products)
        self.linear = not (sets.rows.terms.products or costs.products)
        self._stepped = np.isin(sets.columns.owner, sets.caps.owner)
        # Beyond a vertex, a continuous column meets its rows and its cap only as a solver does.
        continuous = sets.caps.terms.products.holds(~sets.columns.integer)
        self._leeway = STRICT * continuous * sets.caps.terms.products.scale

    def over_replies(self, terms: Terms) -> Terms:
        return at_decision(terms, self._point, self._followed).merged()

    def hold(self, rows: Rows, replies: Floats) -> Bools:
        """For some of the leader's rows."""
        point = self._point.copy()
        point[self._followed] = replies
        return rows_hold(rows, point, integer=self._integer)

    def acceptable(self, replies: Floats) -> Bools:
        """The scenarios in which these replies are optimal and satisfy the leader's rows."""
        sets, fine = self._sets, np.ones(self._count, bool)
        rows = sets.rows.changed(
            lower=sets.rows.lower - sets.give, upper=sets.rows.upper + sets.give
        )
        fine[
            self._of_follower[rows.owner[~rows_hold(rows, replies, integer=sets.columns.integer)]]
        ] = False
        fine[self.of_column[~columns_hold(sets.columns, replies)]] = False
        fine[block(self.coupling)[~self.hold(self.coupling, replies)]] = False
        excess, earned = self._excess(replies - self.found)
        fine[self._of_follower[sets.caps.owner[~(excess <= earned)]]] = False
        return fine

    def minimise(
        self, aims: Terms, within: Bools, context: Context, coupled: bool = False
    ) -> Blocks:
        """Minimises each aim in its scenario, if that is `within`, over the optimal replies.

        With `coupled` they must satisfy the leader's rows. A reply that may not be optimal comes
        back with a failure.
        """
        sets, of_cap = self._sets, self._of_follower[self._sets.caps.owner]
        slack = ZERO * sets.caps.terms.holds(~sets.columns.integer)
        result, allowance = Blocks.unsolved(len(self.found), 0), sets.allowance
        for share in _ALLOWANCES:
            anchor = np.where(self._stepped, np.nan_to_num(self.found), 0.0)
            steps = self._steps(aims, within, anchor, allowance, coupled, context)
            own = within[self.of_column]
            result.values[own], result.exact[own] = (anchor + steps.values)[own], steps.exact[own]
            result.failures.update(steps.failures)
            if not self._stepped.any():
                return result
            excess, earned = self._excess(steps.values)
            # The first solve may have missed the optimum, and then this reply takes its place.
            over, beaten = excess > earned, excess < -earned - slack
            moved = np.isin(sets.columns.owner, sets.caps.owner[beaten])
            self.found[moved] = result.values[moved]
            allowance = np.where(over, share * earned, allowance)
            within = np.isin(np.arange(self._count), of_cap[over | beaten])
            if not within.any():
                return result
        result.failures.update(dict.fromkeys(np.flatnonzero(within).tolist(), TROUBLE))
        return result

    def _excess(self, step: Floats) -> tuple[Floats, Floats]:
        """By cap, what a step from the optimum costs, and how much of that may be noise."""
        sets = self._sets
        earned = sums(sets.columns.owner, sets.noise * np.abs(step), len(self._of_follower))
        cost = in_steps(sets.caps.terms, np.nan_to_num(self.found))
        return cost.at(step), earned[sets.caps.owner] + self._leeway

    def _steps(
        self,
        aims: Terms,
        within: Bools,
        anchor: Floats,
        allowance: Floats,
        coupled: bool,
        context: Context,
    ) -> Blocks:
        sets = self._sets
        rows, give = sets.rows + sets.caps, np.pad(sets.give, (0, len(sets.caps)))
        of_row = self._of_follower[rows.owner]
        if coupled:
            rows += self.coupling.with_terms(self.over_replies(self.coupling.terms))
            of_row = np.append(of_row, block(self.coupling))
            leaders = sides_round_off(self.coupling, self._point, ~self._followed, self._integer)
            give = np.append(give, leaders)
        columns, aim = sets.columns, aims.summed_into(0, 1)
        if self._stepped.any():
            columns, rows, give = self._from_anchor(rows, give, anchor, allowance)
            aim = in_steps(aim, anchor)
        program = Problem(columns, rows, aim).program()
        chosen, kept = within[self.of_column], within[of_row]
        part = program if chosen.all() and kept.all() else program.part(kept, chosen)
        blocks = solve_blocks(
            part,
            self.of_column[chosen],
            of_row[kept],
            context.solve,
            give=give[kept],
            seconds=context.remaining,
        )
        values, exact = np.full(len(chosen), np.nan), np.zeros(len(chosen), bool)
        values[chosen], exact[chosen] = blocks.values, blocks.exact
        return replace(blocks, values=values, exact=exact)

    def _from_anchor(
        self, rows: Rows, give: Floats, anchor: Floats, allowance: Floats
    ) -> tuple[Columns, Rows, Floats]:
        """A follower's row that is tight at the anchor becomes exactly so: no room is left."""
        sets, columns, activity = self._sets, self._sets.columns, rows.terms.at(anchor)
        below, above = rows.lower - activity, rows.upper - activity
        own, continuous = np.isin(rows.owner, sets.caps.owner), rows.terms.holds(~columns.integer)
        near = np.where(continuous, give + DATA_ROUND_OFF * rows.terms.magnitude(anchor), 0.0)
        at_lower, at_upper = own & (below >= -near), own & (above <= near)
        equal = own & (rows.lower == rows.upper)
        below[at_lower | equal], above[at_upper | equal] = 0.0, 0.0
        above[len(sets.rows) + np.arange(len(allowance))] = allowance
        lower = np.where(self._stepped, np.minimum(columns.lower - anchor, 0), columns.lower)
        upper = np.where(self._stepped, np.maximum(columns.upper - anchor, 0), columns.upper)
        return (
            columns.changed(lower=lower, upper=upper),
            rows.changed(terms=in_steps(rows.terms, anchor), lower=below, upper=above),
            np.where((at_lower | at_upper) & continuous, 0.0, give),
        )
