"""Many linear programs with a box and one row, solved at once."""

import numpy as np

from bilevel_core.plugin import Floats, tolerances

_FAR = 1e12
_CANCELLED = tolerances.DATA_ROUND_OFF


def greatest_on_box(cost: Floats, lower: Floats, upper: Floats) -> Floats:
    """max cost·x over the box, along the last axis."""
    if np.isfinite(lower).all() and np.isfinite(upper).all():
        return np.asarray(np.maximum(cost, 0) @ upper + np.minimum(cost, 0) @ lower)
    return np.asarray((cost * np.where(cost > 0, upper, np.where(cost < 0, lower, 0))).sum(axis=-1))


def greatest(
    cost: Floats,
    lower: Floats,
    upper: Floats,
    weight: Floats,
    least: Floats | float,
    most: Floats | float,
) -> Floats:
    """max cost·x over the box and  least <= weight·x <= most,  along the last axis.

    The value is that of the Lagrangian at the best breakpoint, so it is an upper bound even
    where round-off picks the wrong one.
    """
    weight = np.broadcast_to(weight, np.broadcast_shapes(cost.shape, weight.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        breakpoints = np.where(weight != 0, cost / weight, 0.0)
    order = np.argsort(breakpoints, axis=-1)
    ends = weight * np.maximum(lower, -_FAR), weight * np.minimum(upper, _FAR)
    light, heavy = (np.take_along_axis(f(*ends), order, -1) for f in (np.minimum, np.maximum))
    # The row's activity once the multiplier has passed each breakpoint.
    activity = np.cumsum(light, axis=-1)
    activity[..., :-1] += np.cumsum(heavy[..., :0:-1], axis=-1)[..., ::-1]

    def multiplier(limit: Floats | float) -> Floats:
        passed = (activity[..., :-1] > np.asarray(limit)[..., None]).sum(axis=-1, keepdims=True)
        chosen = np.take_along_axis(order, passed, -1)
        price = np.take_along_axis(breakpoints, chosen, -1)[..., 0]
        return np.where(np.isfinite(limit), price, 0.0)

    above, below = np.maximum(multiplier(most), 0), np.minimum(multiplier(least), 0)
    reduced = cost - (above + below)[..., None] * weight
    reduced[np.abs(reduced) <= _CANCELLED * np.abs(cost)] = 0
    paid = above * np.where(above > 0, most, 0) + below * np.where(below < 0, least, 0)
    return np.asarray(greatest_on_box(reduced, lower, upper) + paid)
