"""A problem less some of its scenarios, followers, rows and bounds: always a relaxation."""

from dataclasses import dataclass

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, lookup, positions
from bilevel_core._form.curvature import variables_in
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.functions import in_use
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms


@dataclass(frozen=True, eq=False)
class Parts:
    """What is kept of a problem. `bounds` has the lower ones, then the upper ones."""

    whole: Problem
    scenarios: Bools
    followers: Bools
    rows: Bools
    bounds: Bools

    @staticmethod
    def of(whole: Problem) -> "Parts":
        counts = len(whole.scenarios or ()), len(whole.followers), len(whole.rows)
        return Parts(whole, *(np.ones(n, bool) for n in (*counts, 2 * len(whole.columns))))

    @property
    def is_whole(self) -> bool:
        return all(kept.all() for kept in (self.scenarios, self.followers, self.rows, self.bounds))

    @property
    def needs_every_scenario(self) -> bool:
        if self.whole.scenarios is None or self.whole.chances:
            return False
        weights = self.whole.scenarios.probabilities
        rarest = np.where(np.arange(len(weights)) == np.argmin(weights), np.inf, 0.0)
        return self.whole.criterion.of(rarest, weights) == np.inf

    @property
    def suspect_rows(self) -> Bools:
        """A follower's row is no relaxation to drop, as long as that follower is kept."""
        return np.asarray(self.rows & ~lookup(self.followers, self.whole.rows.owner, False))

    @property
    def in_use(self) -> Bools:
        """The columns that what is kept holds, and those that have no value at all."""
        columns, rows = self.whole.columns, self.whole.rows.take(self.rows)
        terms = Terms.stack([rows.terms, self.whole.followers.objective.take(self.followers)])
        held = variables_in(self.whole, terms) | np.isin(np.arange(len(columns)), rows.dual)
        empty = np.where(columns.integer, np.ceil(columns.lower), columns.lower) > columns.upper
        return np.asarray(held | empty)

    @property
    def prices(self) -> Bools:
        return np.isin(np.arange(len(self.whole.columns)), self.whole.rows.dual)

    @property
    def suspect_bounds(self) -> Bools:
        """Beside a follower's replies, bounds are dear to test and say little, but a price's."""
        columns, suspects = self.whole.columns, self.in_use & (self.prices | ~self.followers.any())
        finite = np.isfinite(np.append(columns.lower, columns.upper)) & ~np.tile(columns.hidden, 2)
        return np.asarray(self.bounds & np.tile(suspects, 2) & finite)

    @property
    def problem(self) -> Problem:
        """A follower that is dropped leaves its variables and its rows to the leader."""
        whole, follower = self.whole, positions(self.followers)
        columns, rows = whole.columns, whole.rows
        lower, upper = np.where(
            self.bounds.reshape(2, -1), [columns.lower, columns.upper], [[-np.inf], [np.inf]]
        )
        # A chance constraint or a measure keeps its place, as 0 <= 0.
        rows = rows.changed(
            terms=rows.terms.where(self.rows[rows.terms.row]),
            lower=np.where(self.rows, rows.lower, -np.inf),
            upper=np.where(self.rows, rows.upper, 0.0),
            owner=lookup(follower, rows.owner, NONE),
            dual=np.where(lookup(self.followers, rows.owner, False), rows.dual, NONE),
        )
        followers = whole.followers.take(self.followers)
        problem = whole.changed(
            columns=columns.changed(
                lower=lower, upper=upper, owner=lookup(follower, columns.owner, NONE)
            ),
            rows=rows.take(self.rows | (rows.chance != NONE)),
            objective=Terms.of(1),
            followers=followers,
            functions=in_use(
                whole.functions, Terms.stack([rows.terms, followers.objective]), len(columns)
            ),
        )
        if whole.scenarios is None or self.scenarios.all():
            return problem
        return problem.following(Discrete.equally_likely(whole.scenarios.values[self.scenarios]))
