"""A primal-dual interior-point method on one smooth convex program with many rows of data.

It does not have to converge: a scenario that it leaves in any doubt goes to a solver.
"""

import math
from typing import NamedTuple

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._symbolic.algebra import Expression
from bilevel_core._symbolic.levels import Constraint
from bilevel_core._tolerances import CLEARLY_VIOLATED, LAST_PLACES, ROUND_OFF, SHORT_ROUND_OFF

_MOST_STEPS, _MOST_CUTS = 80, 30
_MOST_CELLS = 2_000_000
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


class Interior:
    """The variables keep to their ranges, and all other atoms are data."""

    def __init__(
        self, objective: Expression, constraints: list[Constraint], variables: list[int]
    ) -> None:
        self._variables, algebra = variables, objective.algebra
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
        cells = len(points) * (len(self._variables) + len(self._equal)) ** 2
        parts = np.array_split(points.copy(), 1 + cells // _MOST_CELLS)
        found, isolated = zip(*map(self._solved, parts), strict=True)
        return np.concatenate(found), np.concatenate(isolated)

    def _solved(self, points: Floats) -> tuple[Floats, Bools]:
        own, equal, count = self._variables, self._equal, len(self._variables)
        found, left = np.full((len(points), count), np.nan), np.arange(len(points))
        isolated = np.zeros(len(points), bool)
        at = self._started(points)
        first = (at.slope_size[:, 0] * self._reach(points)).sum(axis=1, keepdims=True)
        first[first == 0] = 1.0
        slack = np.where(at.value[:, 1:] < 0, -at.value[:, 1:], self._extent(points, at)) * ~equal
        price, length = np.where(equal, 0.0, first / slack), np.zeros((len(points), 1))
        for _ in range(_MOST_STEPS):
            reach, extent, normals = self._reach(points), self._extent(points, at), at.slope[:, 1:]
            # Every error is measured against what the objective's terms are worth.
            worth = (at.slope_size[:, 0] * reach).sum(axis=1, keepdims=True) + 1e-3 * first[left]
            residual = at.slope[:, 0] + np.einsum("si,sij->sj", price, normals)
            excess, gaps = at.value[:, 1:] + slack, slack * price
            error = np.hstack([residual * reach / worth, excess / extent])
            error = np.abs(error).max(axis=1, keepdims=True)
            done = (gaps <= SHORT_ROUND_OFF * worth).all(axis=1) & (error[:, 0] <= ROUND_OFF)
            hessian = self._hessian(points, price)
            if done.any():
                scaled = hessian * reach[:, None] * reach[:, :, None] / worth[:, :, None]
                parts = scaled, normals * reach[:, None] / extent[:, :, None]
                shares = slack / extent, np.where(equal, 1.0, price * extent / worth)
                isolated[left[done]] = _is_isolated(*(part[done] for part in (*parts, *shares)))
                found[left[done]] = points[done][:, own]

            mean = gaps.sum(axis=1, keepdims=True) / max(1, (~equal).sum())
            aim = np.clip(1 - length, 0.02, 0.5) * mean
            aim = np.maximum(aim, np.minimum(mean, 1e-2 * np.maximum(error, ROUND_OFF) * worth))
            system = np.zeros((len(points), count + len(equal), count + len(equal)))
            system[:, :count, :count], system[:, count:, :count] = hessian, normals
            system[:, :count, count:] = normals.transpose(0, 2, 1)
            give = np.where(equal, LAST_PLACES * extent**2 / worth, slack / price)
            np.einsum("sii->si", system)[:] += np.hstack([LAST_PLACES * worth / reach**2, -give])
            target = np.hstack([residual, at.value[:, 1:] + np.where(equal, 0.0, aim / price)])
            going = ~done & at.finite & np.isfinite(system.sum(axis=(1, 2)) + target.sum(axis=1))
            if not going.any():
                break
            left, points, slack, price = (part[going] for part in (left, points, slack, price))
            try:
                step = np.linalg.solve(system[going], -target[going, :, None])[..., 0]
            except np.linalg.LinAlgError:
                break
            move, dearer = np.hsplit(step, [count])
            looser = np.where(equal, 0.0, (aim[going] - slack * (price + dearer)) / price)
            rates = np.where(np.tile(equal, 2), 0.0, -np.hstack([looser / slack, dearer / price]))
            length = _TO_BOUNDARY / rates.max(axis=1, keepdims=True, initial=_TO_BOUNDARY)
            at = self._moved(points, move, length)
            slack, price = slack + length * looser, price + length * dearer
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

    def _extent(self, points: Floats, at: _Values) -> Floats:
        moves = np.einsum("sij,sj->si", at.slope_size[:, 1:], self._reach(points))
        return np.asarray(at.size[:, 1:] + moves + ROUND_OFF)

    def _at(self, points: Floats) -> _Values:
        count = len(self._bodies)
        both = np.array(evaluated([*self._bodies, *self._slopes.values()], points))
        slopes = np.zeros((2, len(points), count, len(self._variables)))
        slopes[:, :, *np.array(list(self._slopes), int).reshape(-1, 2).T] = both[:, :, count:]
        return _Values(*both[:, :, :count], *slopes)

    def _hessian(self, points: Floats, price: Floats) -> Floats:
        hessian = np.zeros((len(points), len(self._variables), len(self._variables)))
        values = evaluated(list(self._curvatures.values()), points)[0]
        for (i, j, k), value in zip(self._curvatures, values.T, strict=True):
            hessian[:, j, k] += value * price[:, i - 1] if i else value
        return hessian


def evaluated(expressions: list[Expression], points: Floats) -> tuple[Floats, Floats]:
    """By point and expression: its value, and the size of its terms."""
    value, size = np.zeros((2, len(points), len(expressions)))
    atoms: dict[int, Floats] = {}
    for algebra in (one.algebra for one in expressions[:1]):
        for atom in algebra.atoms_in(expressions):
            if atom in algebra.definitions:
                operation, argument = algebra.definitions[atom]
                inner = np.asarray(sum(_terms(argument, atoms)))
                atoms[atom] = inner if operation == "sum" else getattr(np, operation)(inner)
            else:
                atoms[atom] = points[:, atom]
    for index, expression in enumerate(expressions):
        terms = _terms(expression, atoms)
        value[:, index], size[:, index] = sum(terms), sum(map(abs, terms))
    return value, size


def _terms(expression: Expression, atoms: dict[int, Floats]) -> list[Floats]:
    return [
        math.prod((atoms[atom] ** exponent for atom, exponent in monomial), start=np.array(value))
        for monomial, value in expression.terms.items()
    ]


def _is_isolated(hessian: Floats, normals: Floats, slack: Floats, pull: Floats) -> Bools:
    """Each constraint clearly binds or clearly does not, and no flat direction is left."""
    binding = normals * (pull > slack)[:, :, None]
    stiffness = np.nan_to_num(hessian + binding.transpose(0, 2, 1) @ binding)
    clear = (np.maximum(slack, pull) > 1e3 * np.minimum(slack, pull)).all(axis=1)
    return np.asarray(clear & (np.linalg.eigvalsh(stiffness)[:, 0] > CLEARLY_VIOLATED))
