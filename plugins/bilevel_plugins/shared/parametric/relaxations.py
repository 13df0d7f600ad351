"""Bounds for a block whose candidates cannot be enumerated on a box."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Problem, Terms, tightened_box, tolerances
from bilevel_plugins.shared.parametric.blocks import Block, Part
from bilevel_plugins.shared.parametric.convex import marked
from bilevel_plugins.shared.parametric.enumeration import enumerate_replies
from bilevel_plugins.shared.parametric.forms import Forms, Span, Unsupported, for_all
from bilevel_plugins.shared.parametric.frames import Frame, frame_of
from bilevel_plugins.shared.parametric.leader import LeaderPrograms
from bilevel_plugins.shared.parametric.points import Points, assignments
from bilevel_plugins.shared.parametric.summands import Known, Planes, Summand

_MOST_RELAXED_WORK, _MOST_DENSE = 3e8, 1_000_000
_POOL_DECISIONS, _POOL_SCENARIOS, _POOL_SIZE = 8, 200, 300
_SPARSE = 0.1
"""Where between its bounds a binary is expected: a leader can afford few of them."""


def loss_of(outputs: Terms) -> Terms:
    return outputs.take(np.zeros(1, np.int64))


def sides_of(outputs: Terms) -> Terms:
    return outputs.take(np.arange(1, outputs.count))


def _high_point(block: Block, frame: Frame) -> tuple[Ints, Terms]:
    """All the block's columns, and those sides of anyone's rows that are linear."""
    own = np.concatenate([block.recourse, *(part.reply for part in block.parts)])
    sides = [sides_of(block.all_outputs), *(part.rows.excesses()[0] for part in block.parts)]
    terms = frame.fixed(Terms.stack(sides))
    own = np.setdiff1d(own, frame.given)
    return own, terms.take(~marked(terms.products.row, terms.count))


def with_implied_bounds(block: Block, frame: Frame) -> Frame:
    """With the bounds that the block's rows imply. They must not be shown to a follower."""
    own, sides = _high_point(block, frame)
    if len(own) * sides.count > _MOST_DENSE:
        raise Unsupported
    matrix, rest = frame.rows(sides, own)
    steady = ~np.ptp(matrix, axis=0).any(axis=1)
    limits = (frame.span.reach(rest) - frame.span.middle(rest)).max(axis=0)
    ends = frame.lower[own], frame.upper[own]
    box = tightened_box(matrix[0, steady], limits[steady], *ends, frame.columns.integer[own])
    lower, upper = frame.lower.copy(), frame.upper.copy()
    lower[own], upper[own] = box or ends
    return replace(frame, lower=lower, upper=upper)


def crude_bounds(problem: Problem, lower: Floats, upper: Floats, data: Floats) -> Floats:
    """By scenario, a bound on the loss from the columns' bounds, on a box that may have no end."""
    frame = frame_of(problem, lower, upper, data, 0.0)
    frame = replace(frame, given=frame.given[:0], parameters=frame.given[:0])
    rows = problem.rows.take(problem.rows.chance == NONE)
    outputs = Terms.stack([problem.objective, rows.excesses()[0]])
    whole = Block([], np.arange(len(problem.columns)), frame.given, outputs)
    with contextlib.suppress(Unsupported):
        frame = with_implied_bounds(whole, frame)
    return frame.least(problem.objective)


def relaxed(block: Block, frame: Frame, game: "Opposed | None") -> Summand:
    """The leader makes the followers' choices too, or, if that is too much work, every column
    goes to whichever of its bounds is best.
    """
    span, loss = frame.span, frame.fixed(loss_of(block.all_outputs))
    flat = np.zeros((len(span.centre), len(frame)))
    forms = Forms.planes(frame.least(loss), flat, span)
    try:
        frame = with_implied_bounds(block, frame)
        forms = Forms.planes(frame.least(loss), flat, span)
        own, sides = _high_point(block, frame)
        if len(own) and len(frame) * len(own) ** 2 * (len(own) + sides.count) < _MOST_RELAXED_WORK:
            forms = _best_of(forms, _high_point_planes(loss, own, sides, frame), span)
    except Unsupported:
        pass
    if game is not None:
        planes = game.planes(span)
        forms = _best_of(forms, Forms.planes(planes.middle, planes.slopes, span), span)
    middle = forms.below(span)[0]
    at_stake = np.abs(middle[np.isfinite(middle)]).mean() if np.isfinite(middle).any() else 1.0
    reads = np.isin(frame.parameters, block.reads) & (span.radius > 0)
    return Known(forms, reads * (at_stake + tolerances.ZERO) / np.where(reads, span.radius, 1.0))


def _high_point_planes(loss: Terms, own: Ints, sides: Terms, frame: Frame) -> Forms:
    inside = np.append(marked(own, len(frame.lower)), False)
    linear = inside[loss.first] != inside[loss.second]
    matrix, rest = frame.rows(sides, own)
    rest = for_all(rest, len(frame))
    cost = frame.objective(loss.where(linear), own)[0]
    ends, continuous = (frame.lower[own], frame.upper[own]), np.zeros(len(own), bool)
    programs = LeaderPrograms(matrix, rest, frame.span.size(rest), cost, None, *ends, continuous)
    found = programs.optima(frame.span, frame.tolerance)
    others = np.where(found.middle == np.inf, 0.0, frame.least(loss.where(~linear)))
    return Forms.planes(found.middle + others, found.slopes, frame.span)


def _best_of(one: Forms, other: Forms, span: Span) -> Forms:
    return Forms(np.where(one.least(span) > other.least(span), one.linear, other.linear))


@dataclass(frozen=True, eq=False)
class Opposed(Summand):
    """A leader who loses `rate` times what the follower saves, and at least `rest` beside that.

    Any feasible reply bounds what the follower pays. With tolls, `rest` is the cost of the
    shortest route if there were none.
    """

    points: Points
    rate: float
    binary: Bools
    rest: Floats | None

    @property
    def is_zero_sum(self) -> bool:
        return self.rest is None

    def planes(self, span: Span) -> Planes:
        expected = span.centre - self.binary * (1 - 2 * _SPARSE) * span.radius
        middle, slopes = (-self.rate * part for part in self.points.ceiling(span, expected))
        score = np.abs(slopes) * span.radius[:, None]
        middle = middle if self.rest is None else middle + self.rest
        return Planes(middle, slopes, [(np.arange(len(middle)), score)])


def opposed(block: Block, frame: Frame, units: Floats) -> Opposed | None:
    """For a block of one part, whose payments to the leader are terms of its own cost."""
    if len(block.parts) != 1 or len(block.recourse):
        return None
    part = block.parts[0]
    loss = loss_of(part.outputs).merged()
    cost = part.cost.scaled(1 / units).summed_into(0, 1).merged()
    mine, theirs = (terms.products if loss.products else terms for terms in (loss, cost))
    if not len(mine) or len(mine) != len(theirs) or (rate := -mine.value[0] / theirs.value[0]) <= 0:
        return None
    residue = (loss + cost.scaled(rate)).merged()
    if residue.products:
        return None
    try:
        whole = frame.columns.integer[part.columns].all()
        points = assignments(part, frame) if whole else _pool(part, frame, units)
        if not len(points):
            return None
        binary = frame.columns.integer[frame.parameters] & (frame.span.radius == 0.5)
        rest = None
        if len(residue):
            rest = _high_point_planes(residue, *_high_point(block, frame), frame).least(frame.span)
        return Opposed(Points(part, frame, points, units), rate, binary, rest)
    except Unsupported:
        return None


def _pool(part: Part, frame: Frame, units: Floats) -> Floats:
    """The commonest optimal replies at some decisions, where the feasible set never changes."""
    terms = part.rows.terms
    outside = ~marked(part.columns, len(frame.lower))
    if (terms.factor != NONE).any() or terms.touching(outside).any():
        raise Unsupported
    numbers, span, replies = np.random.default_rng(0), frame.span, []
    whole = frame.columns.integer[frame.parameters]
    for _ in range(_POOL_DECISIONS):
        draw = numbers.random(len(whole))
        share = np.where(whole & (span.radius == 0.5), draw < 2 * _SPARSE, draw)
        point = frame.lower.copy()
        point[frame.parameters] = span.centre + (2 * share - 1) * span.radius
        upper = np.where(marked(frame.parameters, len(point)), point, frame.upper)
        some = frame.take(numbers.permutation(len(frame))[:_POOL_SCENARIOS])
        at = replace(some, lower=point, upper=upper, parameters=frame.given[:0], with_plans=True)
        replies.append(
            enumerate_replies(part, at, units).candidates.reply[:, : len(part.columns), -1]
        )
    found = np.vstack(replies)
    _, first, counts = np.unique(found.round(9) + 0.0, True, False, True, axis=0)
    return np.asarray(found[first[np.argsort(-counts, kind="stable")[:_POOL_SIZE]]])
