"""From a solver's point to the local minimum near it, to the last places.

A point that is optimal within ε may lie √ε from the optimum, or farther where the objective is
flat, and one that breaks a curved row by ε may lie √ε outside it. This is an active-set Newton
method whose every iterate is feasible. It leaves saddle points, and stays put along a tie.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bilevel_core._form.arrays import Bools, Floats
from bilevel_core._form.program import Program
from bilevel_core._solving.smooth import Smooth, Values
from bilevel_core._tolerances import (
    ACTIVE,
    DATA_ROUND_OFF,
    LAST_PLACES,
    RESIDUAL,
    SHORT_ROUND_OFF,
    VALUE_TIE,
    ZERO,
)

_LARGEST = 1500
"""Free variables. The linear algebra is dense."""
_MOST_STEPS, _MOST_CORRECTIONS, _MOST_CUTS = 100, 60, 14
_EPSILON = float(np.finfo(float).eps)
_LONG = 1e-2
"""Relative to the point: a Newton step that is longer comes from no curvature."""


class Polished(NamedTuple):
    """A `stationary` point meets the KKT conditions. No other near an `isolated` one is as good."""

    point: Floats
    stationary: bool = False
    isolated: bool = False


def polished(program: Program, point: Floats, seconds: float = np.inf) -> Polished | None:
    """None if no feasible point is found from here. The program must have no discrete choices."""
    deadline, smooth = time.monotonic() + seconds, Smooth(program)
    if len(smooth.free) > _LARGEST:
        return None
    with np.errstate(all="ignore"):
        start = smooth.moved(smooth.at(np.clip(point, program.lower, program.upper)), np.zeros(1))
        try:
            values = _restored(smooth, start, smooth.equal | smooth.kinks(start))
            values = values or _restored(smooth, start, smooth.equal)
            if values is None or not len(smooth.free):
                return None if values is None else Polished(values.point, True, True)
            for _ in range(_MOST_STEPS + 2 * len(smooth.free)):
                model = _Model(smooth, values)
                if time.monotonic() > deadline or (better := model.step()) is None:
                    break
                values = better
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            return None
        return Polished(model.values.point, model.is_stationary, model.is_isolated)


def _restored(smooth: Smooth, values: Values, held: Bools) -> Values | None:
    """Gauss-Newton steps onto the `held` constraints and those that are broken."""
    held, last, best, least = held.copy(), np.inf, None, np.inf
    for _ in range(_MOST_CORRECTIONS):
        if not np.isfinite(values.value).all():
            break
        excess, count = values.value[1:], held.sum()
        held |= smooth.imposed & (excess > 4 * _EPSILON * values.size[1:])
        if not (np.abs(excess) > 4 * _EPSILON * values.size[1:])[held].any():
            return values
        slopes, point = smooth.slopes(values)[1:][held], np.abs(values.point[smooth.free])
        size = values.size[1:][held] + np.abs(slopes) @ point + ZERO * smooth.scale[held]
        if (error := (np.abs(excess[held]) / size).max()) < least or held.sum() > count:
            best, least = values, error
        lengths = np.linalg.norm(slopes, axis=1)
        lengths[lengths == 0] = 1.0
        step = np.linalg.lstsq(slopes / lengths[:, None], -excess[held] / lengths, RESIDUAL)[0]
        length = (np.abs(step) / (1 + point)).max(initial=0)
        stalled = held.sum() == count and length > 0.95 * last
        if length <= _EPSILON or (stalled and (length < ZERO or error > 4 * least)):
            break
        values, last = smooth.moved(values, step), length
    return best if least <= SHORT_ROUND_OFF else None


class _Model:
    """The program to second order at a feasible point."""

    def __init__(self, smooth: Smooth, values: Values) -> None:
        from scipy.optimize import nnls

        self._smooth, self.values, slopes = smooth, values, smooth.slopes(values)
        self._gradient, lengths = slopes[0], np.linalg.norm(slopes[1:], axis=1)
        self._reach = 1 + np.abs(values.point[smooth.free])
        # An edge such as y² >= 0 touches 0 without a slope, and is no wall.
        usable = lengths > np.where(smooth.edge, ACTIVE * smooth.scale, 0.0)
        self._walls, lengths = smooth.imposed & usable, np.where(lengths > 0, lengths, 1.0)
        self._normals, self._room = slopes[1:] / lengths[:, None], -values.value[1:] / lengths
        self._kinks = smooth.kinks(values)
        fixed = smooth.equal | self._kinks
        self._near = smooth.imposed & (self._room <= ZERO * np.abs(self._normals) @ self._reach)
        self._near = usable & (self._near | fixed)
        near, free = np.flatnonzero(self._near), np.flatnonzero(fixed & usable)
        multipliers, unit = np.zeros(len(lengths)), np.abs(self._gradient).max()
        if len(near) and unit:
            pulls = np.vstack([self._normals[near], -self._normals[free]]).T
            weights = unit * nnls(pulls, -self._gradient / unit, maxiter=30 * pulls.shape[1])[0]
            multipliers[near] = weights[: len(near)]
            multipliers[free] -= weights[len(near) :]
        self._residual = self._gradient + multipliers @ self._normals
        self._noise = smooth.slope_sizes() + np.abs(multipliers) @ np.abs(self._normals)
        weak = multipliers <= VALUE_TIE * np.abs(self._normals) @ self._noise
        self._active = fixed | ~weak
        self._hessian = smooth.curvature(np.append(1.0, multipliers / lengths))
        sizes = values.size[0] + np.abs(multipliers / lengths) @ values.size[1:]
        self._round_off = 8 * _EPSILON * (sizes + self._noise @ (self._reach - 1))

    @property
    def is_stationary(self) -> bool:
        # Curvature excuses a slope that the last places would undo, but not the slope at a pole.
        steepest = VALUE_TIE / LAST_PLACES * (1 + self.values.size[0]) / self._reach
        slack = np.minimum(LAST_PLACES * np.abs(self._hessian) @ self._reach, steepest)
        slack += 10 * VALUE_TIE * self._noise + LAST_PLACES * self._noise.max()
        return bool((np.abs(self._residual) <= slack).all() and not self._kinks.any())

    @property
    def is_isolated(self) -> bool:
        curvatures, axes = self._axes(self._active)
        least = 1e3 * VALUE_TIE * (np.abs(axes) @ self._noise) / (np.abs(axes) @ self._reach)
        return bool((curvatures > least + ZERO * np.abs(self._hessian).max()).all())

    def step(self) -> Values | None:
        """A better point, or for a short Newton step one that is no worse."""
        for direction, held, sure in self._directions():
            rates = np.where(self._walls & ~self._near, self._normals @ direction, 0.0)
            length = min(1.0, (self._room[rates > 0] / rates[rates > 0]).min(initial=1.0))
            for _ in range(_MOST_CUTS):
                if not (np.abs(length * direction) > DATA_ROUND_OFF * self._reach).any():
                    break
                trial = self._smooth.moved(self.values, length * direction)
                if (found := _restored(self._smooth, trial, held)) is not None:
                    gain = self.values.value[0] - found.value[0]
                    moved = np.abs(found.point - self.values.point)[self._smooth.free]
                    went = moved.max() > np.abs(length * direction).max() / 2
                    if gain > self._round_off or (sure and went and gain >= -self._round_off):
                        return found
                length, sure = length / 4, False
        return None

    def _directions(self) -> Iterator[tuple[Floats, Bools, bool]]:
        """Newton's, the steepest, and those of negative curvature. Each with what it holds."""
        held = self._active.copy()
        while True:
            newton = self._newton(held)
            blocking = self._near & ~held & (self._normals @ newton > ZERO * np.abs(newton).max())
            if not blocking.any():
                break
            held |= blocking
        yield newton, held, True
        if not self.is_stationary and (largest := np.abs(self._residual / self._reach).max()):
            yield -self._residual / largest, self._active, False
        curvatures, axes = self._axes(self._active)
        if len(curvatures) and curvatures[0] < -RESIDUAL * np.abs(self._hessian).max():
            for direction in (axes[0], -axes[0]):
                yield direction * (np.abs(direction) @ self._reach) / 4, self._active, False

    def _newton(self, held: Bools) -> Floats:
        curvatures, axes = self._axes(held)
        slopes, noise = axes @ self._gradient, np.abs(axes) @ self._noise
        reach = np.abs(axes) @ self._reach
        flat = np.abs(curvatures) * _LONG * reach < np.abs(slopes)
        least = np.where(flat, VALUE_TIE, 4 * _EPSILON) * noise + _EPSILON * self._noise.max()
        lengths = np.minimum(np.abs(slopes / curvatures), reach)
        return np.asarray(np.where(np.abs(slopes) > least, -np.sign(slopes) * lengths, 0.0) @ axes)

    def _axes(self, held: Bools) -> tuple[Floats, Floats]:
        """The principal curvatures along the held constraints, and their directions as rows."""
        along = np.eye(len(self._gradient))
        if held.any():
            _, strengths, directions = np.linalg.svd(self._normals[held])
            along = directions[(strengths > RESIDUAL).sum() :]
        curvatures, axes = np.linalg.eigh(along @ self._hessian @ along.T)
        return curvatures, axes.T @ along
