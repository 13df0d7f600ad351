"""The followers' dual programs, which judge a point and say where to branch."""

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Context, Floats, Ints, Program, Session, tolerances
from bilevel_plugins.shared.complementarity.form import Form
from bilevel_plugins.shared.complementarity.values import Values
from bilevel_plugins.shared.dense.session import DenseSession
from bilevel_plugins.shared.search.stopping import solved

_LONGEST = 1e5
_BLOCKING = tolerances.ZERO


def _program(matrix: sparse.csr_array, cost: Floats, level: Floats, box: Floats) -> Program:
    return Program(cost, matrix, level, level, box[0], box[1], np.zeros(len(cost), bool))


class Multipliers:
    """Both programs are over stationarity,  G'λ = -∇f.  Weights go by the KKT system's pairs."""

    def __init__(self, form: Form, context: Context) -> None:
        self._form, self.context = form, context
        balance = form.program.matrix[np.flatnonzero(form.stationarity)]
        self._dual, self._others = np.flatnonzero(form.dual), np.flatnonzero(~form.dual)
        self._pull = sparse.csr_array(balance[:, self._dual])
        self._gradient = sparse.csr_array(balance[:, self._others])
        self._level = form.program.row_upper[form.stationarity]
        self._paired = np.searchsorted(self._dual, form.column[1, : form.own])
        self._cheapest: Session | None = None
        self._longest: Session | None = None

    def cheapest(self, point: Floats, weight: Floats, box: Floats) -> Floats | None:
        """The point with the multipliers in the box that have the least weight, if any fit it.

        With the point's slacks as weights, they are optimal for the followers at its decision.
        """
        cost = np.zeros(len(self._dual))
        cost[self._paired] = weight
        return self.at_costs(point, cost, box)

    def at_costs(self, point: Floats, cost: Floats, box: Floats) -> Floats | None:
        """The same with a cost for every multiplier, those of equations too."""
        if not len(self._dual):
            return point
        multipliers = self._least(cost, point, box)
        if multipliers is None:
            return None
        point = point.copy()
        point[self._dual] = multipliers
        return point

    def caps(self, values: Values, point: Floats, box: Floats) -> Floats | None:
        """The most that each follower's objective can be in the box, if that can be told."""
        levels = values.least_levels(box)
        levels[(box[0] == 0)[self._dual] & (box[1] == 0)[self._dual]] = 0
        unknown = np.isin(values.owner, values.owner[np.isnan(levels)])
        if unknown.all():
            return None
        multipliers = self._least(np.where(unknown, 0, levels), point, box)
        return None if multipliers is None else values.caps(levels, multipliers)

    def _least(self, cost: Floats, point: Floats, box: Floats) -> Floats | None:
        own = box.take(self._dual, axis=1)
        if self._cheapest is None:
            self._cheapest = DenseSession(
                _program(self._pull, cost, self._level, own), self.context
            )
        self._cheapest.set_cost(cost)
        self._cheapest.set_bounds(*own)
        if self._gradient.nnz:
            level = self._level - self._gradient @ point[self._others]
            self._cheapest.set_row_bounds(level, level)
        return solved(self._cheapest, self.context).values

    def blocking(self, weight: Floats) -> tuple[Ints, Floats] | None:
        """For a constant ∇f: the sides that block a direction d with ∇f·d < 0, and how hard.

        An optimal reply has a positive multiplier on one of them, for Σ λ_i G_i d = -∇f·d. The
        direction has the least Σ weight_i (G_i d)⁺, as the dual solution of

            max t    subject to    G'λ = -t ∇f,    0 <= λ <= weight.

        There is none if the sides with an infinite weight prove a reply optimal.
        """
        box = np.zeros((2, len(self._dual) + 1))
        box[0, :-1], box[1] = -np.inf, np.inf
        box[0, self._paired], box[1, self._paired], box[1, -1] = 0, weight, _LONGEST
        if self._longest is None:
            matrix = sparse.hstack([self._pull, sparse.csr_array(-self._level[:, None])], "csr")
            cost = np.append(np.zeros(len(self._dual)), -1.0)
            program = _program(sparse.csr_array(matrix), cost, 0 * self._level, box)
            self._longest = DenseSession(program, self.context)
        self._longest.set_bounds(*box)
        found = solved(self._longest, self.context)
        if found.reduced_costs is None or found.objective < -_LONGEST / 2:
            return None
        push = -found.reduced_costs[self._paired]
        sides = np.flatnonzero((push > _BLOCKING) & (weight > 0))
        return sides, push[sides]
