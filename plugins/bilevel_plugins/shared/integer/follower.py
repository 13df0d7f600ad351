"""One follower as sparse arrays, and its optimal replies."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Bools,
    Context,
    Floats,
    Ints,
    Problem,
    Program,
    Terms,
    tolerances,
)
from bilevel_plugins.shared.integer.clock import Clock
from bilevel_plugins.shared.integer.lines import Lines, held, without_small
from bilevel_plugins.shared.search.stopping import unstopped


@dataclass(frozen=True, eq=False)
class Reply:
    """An optimal reply and its cost. `values` is None if there is none."""

    values: Floats | None
    cost: float


class Follower:
    """min cost(x) @ y  subject to  on_leader @ x + on_own @ y + products <= limit.

    x are the problem's columns `linking` and y its columns `own`. A product is a leader's column
    times one of the follower's. Rows and the objective are scaled to coefficients near 1. A row
    that has another side stays within its `span` of the limit.
    """

    context: Context
    clock: Clock

    def __init__(
        self,
        problem: Problem,
        index: int,
        sides: Terms,
        span: Floats,
        objective: Terms,
    ) -> None:
        columns = problem.columns
        self.own: Ints = np.flatnonzero(columns.owner == index)
        used = np.concatenate([sides.first, sides.second, objective.first, objective.second])
        self.linking: Ints = np.setdiff1d(used[used != NONE], self.own)
        self.lower, self.upper = columns.lower[self.own], columns.upper[self.own]
        self.integer: Bools = columns.integer[self.own]
        self.lower = np.where(self.integer, np.ceil(self.lower - tolerances.ZERO), self.lower)
        self.upper = np.where(self.integer, np.floor(self.upper + tolerances.ZERO), self.upper)

        matrix = without_small(sides.matrix(len(columns)))
        self.on_leader: Lines = matrix[:, self.linking]
        self.on_own: Lines = matrix[:, self.own]
        self.limit: Floats = -sides.constant
        self.span = span
        self.cost: Floats = objective.matrix(len(columns))[:, self.own].toarray()[0]
        # The objective's products stand in one more row, after the last.
        products = Terms.stack([sides, objective]).products
        swapped = columns.owner[products.first] == index
        self._row, self._weight = products.row, products.value
        self._x = np.searchsorted(self.linking, np.where(swapped, products.second, products.first))
        self._y = np.searchsorted(self.own, np.where(swapped, products.first, products.second))
        self.in_product: Bools = np.isin(np.arange(len(self.own)), self._y)
        self.bilinear_rows = bool((self._row < len(self.limit)).any())

        sliding = ~columns.integer & (columns.lower < columns.upper)
        self._whole_rows = ~sides.holds(sliding)
        self._replies: dict[bytes, Reply] = {}

    def dominated(self) -> Floats:
        """The value of each column that sits at one bound in every optimal reply; else NaN.

        That is so if moving it there lowers the cost and strains no row.
        """
        down = (self.cost > 0) & ~held(self.on_own, self.on_own.data < 0) & ~self.in_product
        up = (self.cost < 0) & ~held(self.on_own, self.on_own.data > 0) & ~self.in_product
        value = np.where(down, self.lower, np.where(up, self.upper, np.nan))
        return np.where(np.isfinite(value), value, np.nan)

    def round_off(self, decision: Floats, reply: Floats) -> Floats:
        """By row, the excess with which it still holds. Over whole numbers that is next to none."""
        size: Floats = (
            np.abs(self.limit) + self._sizes[0] @ np.abs(decision) + self._sizes[1] @ np.abs(reply)
        )
        return np.where(
            self._whole_rows,
            tolerances.LAST_PLACES * size,
            tolerances.ZERO + tolerances.ROUND_OFF * size,
        )

    @cached_property
    def _sizes(self) -> tuple[Lines, Lines]:
        return abs(self.on_leader), abs(self.on_own)

    def slopes(self, reply: Floats) -> tuple[Lines, Floats]:
        """The coefficients of x in the rows and in the cost, with y held at a reply."""
        return self._with_products(self.on_leader, self._x, reply[self._y])

    def _with_products(self, rows: Lines, column: Ints, other: Floats) -> tuple[Lines, Floats]:
        """The rows with the products added, and what these add to the cost, given one factor."""
        value, in_row = self._weight * other, self._row < len(self.limit)
        cost = np.bincount(column[~in_row], value[~in_row], rows.shape[1]).astype(float)
        if self.bilinear_rows:
            added = Lines((value[in_row], (self._row[in_row], column[in_row])), rows.shape)
            rows = without_small(rows + added)
        return rows, cost

    def reply(self, decision: Floats) -> Reply:
        """Solves the follower's problem at these values of `linking`, once for each."""
        key = (decision + 0.0).tobytes()
        if key not in self._replies:
            self._replies[key] = self._solve(decision)
        return self._replies[key]

    @cached_property
    def _program(self) -> Program:
        fixed = self.dominated()
        return Program(
            self.cost,
            self.on_own,
            np.full(len(self.limit), -np.inf),
            self.limit,
            np.where(np.isnan(fixed), self.lower, fixed),
            np.where(np.isnan(fixed), self.upper, fixed),
            self.integer,
        )

    def _solve(self, decision: Floats) -> Reply:
        if np.isnan(decision).any():
            return Reply(None, np.inf)  # a function that it sees is undefined
        room = self.limit - self.on_leader @ decision
        room += self._whole_rows * self.round_off(decision, np.zeros(len(self.own)))
        program = replace(self._program, row_upper=room)
        if self.in_product.any():
            matrix, priced = self._with_products(self.on_own, self._y, decision[self._x])
            program = replace(program, cost=self.cost + priced, matrix=matrix)
        started = time.perf_counter()
        found = self.clock.hurried(self.context).solve(program)
        self.clock.follower_took(time.perf_counter() - started)
        if found.unbounded:
            return Reply(None, -np.inf)
        unstopped(found)
        if found.values is None:
            return Reply(None, np.inf)
        return Reply(found.values, float(program.cost @ found.values))
