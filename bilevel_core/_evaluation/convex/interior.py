"""A primal-dual interior-point method on one smooth convex program with many rows of data.

It does not have to converge: a scenario that it leaves in any doubt goes to a solver.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._symbolic.algebra import Expression
from bilevel_core._symbolic.levels import Constraint
from bilevel_core._tolerances import CLEARLY_VIOLATED, LAST_PLACES, ROUND_OFF, SHORT_ROUND_OFF

_MOST_STEPS, _MOST_CUTS = 80, 30
_MOST_ENTRIES = 2_000_000
_TO_BOUNDARY = 0.995


class _Values(NamedTuple):
    """By scenario: the objective and then each constraint, with the sizes of their terms."""

    value: Floats
    size: Floats
    slope: Floats
    slope_size: Floats

    @property
    def finite(self) -> Bools:
        return np.asarray(np.isfinite(self.size.sum(axis=1) + self.slope_size.sum(axis=(1, 2))))


@dataclass(frozen=True, eq=False)
class _Iterate:
    """By scenario, a point of the KKT system  ∇f + Σ λ ∇g = 0,  g + s = 0,  s λ = μ.

    Errors are relative to the variables' `reach`, the constraints' `extent` and the objective's
    `scale`. A constraint that is an equation has no slack.
    """

    at: _Values
    hessian: Floats
    slack: Floats
    multiplier: Floats
    equal: Bools
    reach: Floats
    extent: Floats
    scale: Floats

    @cached_property
    def stationarity(self) -> Floats:
        normals = self.at.slope[:, 1:]
        return np.asarray(self.at.slope[:, 0] + np.einsum("si,sij->sj", self.multiplier, normals))

    @cached_property
    def error(self) -> Floats:
        """The largest in the first two conditions."""
        excess = self.at.value[:, 1:] + self.slack
        errors = np.hstack([self.stationarity * self.reach / self.scale, excess / self.extent])
        return np.asarray(np.abs(errors).max(axis=1, keepdims=True))

    def converged(self) -> Bools:
        complementary = (self.slack * self.multiplier <= SHORT_ROUND_OFF * self.scale).all(axis=1)
        return np.asarray(complementary & (self.error[:, 0] <= ROUND_OFF))

    def is_isolated(self, chosen: Bools) -> Bools:
        """Each constraint clearly binds or clearly does not, and no flat direction is left."""
        reach, extent, scale = self.reach[chosen], self.extent[chosen], self.scale[chosen]
        hessian = self.hessian[chosen] * reach[:, None] * reach[:, :, None] / scale[:, :, None]
        normals = self.at.slope[chosen, 1:] * reach[:, None] / extent[:, :, None]
        slack = self.slack[chosen] / extent
        pull = np.where(self.equal, 1.0, self.multiplier[chosen] * extent / scale)
        binding = normals * (pull > slack)[:, :, None]
        stiffness = np.nan_to_num(hessian + binding.transpose(0, 2, 1) @ binding)
        clear = (np.maximum(slack, pull) > 1e3 * np.minimum(slack, pull)).all(axis=1)
        return np.asarray(clear & (np.linalg.eigvalsh(stiffness)[:, 0] > CLEARLY_VIOLATED))

    def barrier(self, last_length: Floats) -> Floats:
        """The next μ. It falls faster after a long step, but does not outrun the error."""
        gaps = (self.slack * self.multiplier).sum(axis=1, keepdims=True)
        mean = gaps / max(1, (~self.equal).sum())
        least = np.minimum(mean, 1e-2 * np.maximum(self.error, ROUND_OFF) * self.scale)
        return np.asarray(np.maximum(np.clip(1 - last_length, 0.02, 0.5) * mean, least))

    def newton_system(self, barrier: Floats) -> tuple[Floats, Floats]:
        """The regularised matrix and the residual, over the variables and then the multipliers."""
        normals, equal, count = self.at.slope[:, 1:], self.equal, self.reach.shape[1]
        matrix = np.zeros((len(normals), count + len(equal), count + len(equal)))
        matrix[:, :count, :count], matrix[:, count:, :count] = self.hessian, normals
        matrix[:, :count, count:] = normals.transpose(0, 2, 1)
        primal = LAST_PLACES * self.scale / self.reach**2
        dual = LAST_PLACES * self.extent**2 / self.scale
        dual = np.where(equal, dual, self.slack / self.multiplier)
        np.einsum("sii->si", matrix)[:] += np.hstack([primal, -dual])
        feasibility = self.at.value[:, 1:] + np.where(equal, 0.0, barrier / self.multiplier)
        return matrix, np.hstack([self.stationarity, feasibility])


class Interior:
    """The variables keep to their ranges, and all other atoms are data."""

    def __init__(
        self, objective: Expression, constraints: list[Constraint], variables: list[int]
    ) -> None:
        self._variables = variables
        self._algebra = algebra = objective.algebra
        # A row that meets a bound, as y <= M z does where z = 0, would leave no interior.
        constraints = [
            one._replace(body=one.body - ROUND_OFF * abs(one.body.part(frozenset(variables)).unit))
            if one.row != NONE and not one.equal
            else one
            for one in constraints
        ]
        constraints += [
            Constraint((algebra.atom(j) - end) * sign, "bound")
            for j in variables
            for sign, end in zip((-1.0, 1.0), algebra.ranges[j], strict=True)
            if math.isfinite(end)
        ]
        self._bodies = [objective, *(one.body for one in constraints)]
        self._equal = np.array([one.equal for one in constraints], bool)
        self._slopes = {
            (i, j): body.derivative(variable)
            for i, body in enumerate(self._bodies)
            for j, variable in enumerate(variables)
            if variable in body.support
        }
        self._curvatures = {
            (i, j, k): slope.derivative(variable)
            for (i, j), slope in self._slopes.items()
            for k, variable in enumerate(variables)
            if variable in slope.support
        }
        self._box = np.array([algebra.ranges[j] for j in variables]).T
        self._unit = np.minimum(1.0, (self._box[1] - self._box[0]) / 2)

    def optima(self, points: Floats) -> tuple[Floats, Bools]:
        """For each row of data, the variables or NaN, and whether they are clearly unique."""
        entries = len(points) * (len(self._variables) + len(self._equal)) ** 2
        parts = np.array_split(points.copy(), 1 + entries // _MOST_ENTRIES)
        found, isolated = zip(*map(self._solved, parts), strict=True)
        return np.concatenate(found), np.concatenate(isolated)

    def _solved(self, points: Floats) -> tuple[Floats, Bools]:
        own, equal = self._variables, self._equal
        found, isolated = np.full((len(points), len(own)), np.nan), np.zeros(len(points), bool)
        left, at = np.arange(len(points)), self._started(points)
        first_scale = self._scale(points, at)
        first_scale[first_scale == 0] = 1.0
        slack = np.where(at.value[:, 1:] < 0, -at.value[:, 1:], self._extent(points, at)) * ~equal
        multiplier, length = np.where(equal, 0.0, first_scale / slack), np.zeros((len(points), 1))
        for _ in range(_MOST_STEPS):
            scale = self._scale(points, at) + 1e-3 * first_scale[left]
            sizes = self._reach(points), self._extent(points, at), scale
            now = _Iterate(at, self._hessian(points, multiplier), slack, multiplier, equal, *sizes)
            if (done := now.converged()).any():
                found[left[done]], isolated[left[done]] = (
                    points[done][:, own],
                    now.is_isolated(done),
                )

            barrier = now.barrier(length)
            matrix, residual = now.newton_system(barrier)
            going = ~done & at.finite & np.isfinite(matrix.sum(axis=(1, 2)) + residual.sum(axis=1))
            if not going.any():
                break
            try:
                step = np.linalg.solve(matrix[going], -residual[going, :, None])[..., 0]
            except np.linalg.LinAlgError:
                break

            left, points = left[going], points[going]
            slack, multiplier = slack[going], multiplier[going]
            move, dual_move = np.hsplit(step, [len(own)])
            slack_move = (barrier[going] - slack * (multiplier + dual_move)) / multiplier
            slack_move[:, equal] = 0.0
            length = _step_length(np.hstack([slack_move / slack, dual_move / multiplier]), equal)
            at = self._moved(points, move, length)
            slack, multiplier = slack + length * slack_move, multiplier + length * dual_move
        return found, isolated

    def _started(self, points: Floats) -> _Values:
        """Moves each point to the first of a few places at which all functions are defined."""
        lower, upper = self._box
        undefined = np.ones(len(points), bool)
        for aim, share in ((0.0, 1.0), ((lower + upper) / 2, 1.0), (0.0, 1e-3), (upper, 1e-3)):
            margin, aim = share * self._unit, np.nan_to_num(aim, posinf=0, neginf=0)
            points[np.flatnonzero(undefined)[:, None], self._variables] = np.clip(
                aim, lower + margin, upper - margin
            )
            if not (undefined := ~(at := self._at(points)).finite).any():
                break
        return at

    def _moved(self, points: Floats, move: Floats, length: Floats) -> _Values:
        """Moves the points, and shortens each step that would leave a domain."""
        before = points[:, self._variables]
        for _ in range(_MOST_CUTS):
            points[:, self._variables] = before + length * move
            if (finite := (at := self._at(points)).finite).all():
                break
            length[~finite] /= 2
        return at

    def _reach(self, points: Floats) -> Floats:
        return np.asarray(np.abs(points[:, self._variables]) + self._unit)

    def _scale(self, points: Floats, at: _Values) -> Floats:
        """How much the objective's terms change over the variables' reach."""
        return np.asarray((at.slope_size[:, 0] * self._reach(points)).sum(axis=1, keepdims=True))

    def _extent(self, points: Floats, at: _Values) -> Floats:
        moves = np.einsum("sij,sj->si", at.slope_size[:, 1:], self._reach(points))
        return np.asarray(at.size[:, 1:] + moves + ROUND_OFF)

    def _at(self, points: Floats) -> _Values:
        count = len(self._bodies)
        both = self._algebra.at_each([*self._bodies, *self._slopes.values()], points)
        slopes = np.zeros((2, len(points), count, len(self._variables)))
        slopes[:, :, *np.array(list(self._slopes), int).reshape(-1, 2).T] = both[:, :, count:]
        return _Values(*both[:, :, :count], *slopes)

    def _hessian(self, points: Floats, multiplier: Floats) -> Floats:
        hessian = np.zeros((len(points), len(self._variables), len(self._variables)))
        values = self._algebra.at_each(list(self._curvatures.values()), points)[0]
        for (i, j, k), value in zip(self._curvatures, values.T, strict=True):
            hessian[:, j, k] += value * multiplier[:, i - 1] if i else value
        return hessian


def _step_length(relative_moves: Floats, equal: Bools) -> Floats:
    """At most 1, and short of where an inequality's slack or multiplier would reach 0."""
    falls = np.where(np.tile(equal, 2), 0.0, -relative_moves)
    return np.asarray(_TO_BOUNDARY / falls.max(axis=1, keepdims=True, initial=_TO_BOUNDARY))
