"""Blocks in which a follower sees the leader's recourse."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import Floats, Ints
from bilevel_plugins.shared.parametric.blocks import Block
from bilevel_plugins.shared.parametric.candidates import Candidates
from bilevel_plugins.shared.parametric.convex import marked
from bilevel_plugins.shared.parametric.forms import (
    Forms,
    Span,
    Unsupported,
    concatenated,
    each,
    for_all,
)
from bilevel_plugins.shared.parametric.frames import Frame
from bilevel_plugins.shared.parametric.leader import LeaderPrograms, Optima
from bilevel_plugins.shared.parametric.pivoting import times
from bilevel_plugins.shared.parametric.relaxations import loss_of, sides_of
from bilevel_plugins.shared.parametric.summands import Planes, Summand


@dataclass(frozen=True, eq=False)
class SeenRecourse(Summand):
    """A part that sees the leader's recourse. That is a further parameter of its candidates, and
    the leader has a program for each of them, in which its conditions are rows.

    `inner` is the box of the seen columns, which come first among those of the `programs`.
    `loss` is what depends on the decision alone.
    """

    candidates: Candidates
    programs: LeaderPrograms
    loss: Forms
    inner: Span
    recourse: Ints
    replies: Ints
    count: int
    tolerance: float

    def narrowed(self, span: Span) -> "SeenRecourse":
        own = self._only(self._possible(span))
        if not len(own.candidates) or self.programs.hessian is not None:
            return own
        # A candidate whose plane is its value all over the box rules out those that lie above it.
        found, middle, slopes = own._by_candidate(span)
        exact = np.isfinite(middle) & ~found.score.any(axis=0)
        ceiling = np.where(exact, middle + 2 * own.loss.bending(span).sum(axis=0), np.inf)
        best = own.candidates.best(ceiling)[own.candidates.group]
        least = middle - span.radius @ np.abs(slopes - slopes[:, best])
        return own._only(np.flatnonzero((least <= ceiling[best]) & (middle < np.inf)))

    def _only(self, kept: Ints) -> "SeenRecourse":
        programs, loss = self.programs.take(kept), self.loss.take(kept)
        return replace(self, candidates=self.candidates.take(kept), programs=programs, loss=loss)

    def _by_candidate(self, span: Span) -> tuple[Optima, Floats, Floats]:
        found, (middle, slopes) = self.programs.optima(span, self.tolerance), self.loss.below(span)
        return found, middle + found.middle, slopes + found.slopes

    @property
    def size(self) -> int:
        return self.candidates.size + self.programs.rest.size + self.programs.matrix.size

    def _possible(self, span: Span) -> Ints:
        whole = Span(
            np.append(span.centre, self.inner.centre), np.append(span.radius, self.inner.radius)
        )
        return np.flatnonzero(self.candidates.optimality(whole).possible)

    def planes(self, span: Span) -> Planes:
        own = self._only(self._possible(span))
        candidates, count = own.candidates, self.count
        level, kept = np.full(count, np.inf), np.zeros((len(span.centre), count))
        plan = np.full((count, len(self.recourse)), np.nan)
        if not len(candidates):
            return Planes(level, kept)
        found, middle, slopes = own._by_candidate(span)
        chosen = candidates.best(middle - span.radius @ np.abs(slopes))
        apart = np.abs(slopes - slopes[:, chosen][:, candidates.group]) * span.radius[:, None]
        lowered = middle - apart.sum(axis=0)
        scenario = candidates.subproblem[chosen]
        level[scenario], kept[:, scenario] = candidates.least(lowered), slopes[:, chosen]
        plan[scenario] = found.values[chosen]
        near = lowered <= middle[chosen][candidates.group]
        score = (found.score + own.loss.bending(span) + apart) * near
        plans = [(self.recourse, plan)]
        if candidates.reply.size:
            at = np.column_stack(
                [found.values[chosen, : len(self.inner.centre)], np.ones(len(chosen))]
            )
            plans.append((self.replies, np.full((count, len(self.replies)), np.nan)))
            plans[1][1][scenario] = times(candidates.reply[chosen], at)
        return Planes(level, kept, [(candidates.subproblem, score)], plans)


def seen_recourse(
    block: Block, candidates: Candidates, frame: Frame, wide: Frame, seen: Ints
) -> SeenRecourse:
    """`wide` has the `seen` columns as its last parameters. They become the programs' first."""
    hidden = np.setdiff1d(block.recourse, np.append(seen, frame.given))
    recourse, scenario, count = np.append(seen, hidden), candidates.subproblem, len(candidates)
    outer = np.append(np.arange(len(frame.parameters)), -1)
    inner = np.arange(len(frame.parameters), len(wide.parameters))
    own = block.outputs.touching(marked(hidden, len(frame.lower)))
    loss, rest, exact = wide.direct(block.outputs.where(~own))
    matrix = wide.rows(sides_of(block.outputs.where(own)), hidden)[0]
    cost, hessian = wide.objective(loss_of(block.outputs.where(own)), hidden)
    if not exact or cost[..., inner].any() or hessian is not None:
        raise Unsupported

    rank = np.arange(len(candidates.owner)) - np.searchsorted(candidates.owner, candidates.owner)
    conditions = np.zeros((count, rank.max(initial=-1) + 1, len(wide.parameters) + 1))
    normals = candidates.conditions.linear.T
    conditions[candidates.owner, rank] = -normals / np.abs(normals).max(axis=1, keepdims=True)
    rows = np.concatenate([rest[scenario] + candidates.sides, conditions], axis=1)
    matrix = np.pad(
        for_all(each(matrix, scenario), count), ((0, 0), (0, conditions.shape[1]), (0, 0))
    )

    loss = loss.take(scenario) + candidates.loss
    seen_cost = np.zeros((count, len(seen), len(outer)))
    seen_cost[..., -1] = loss.linear[inner].T
    square = None
    if loss.square is not None:
        seen_cost[..., :-1] = 2 * loss.square[np.ix_(inner, outer[:-1])].transpose(2, 0, 1)
        square = loss.square[np.ix_(outer[:-1], outer[:-1])]
        hessian = 2 * loss.square[np.ix_(inner, inner)].transpose(2, 0, 1)
        hessian = np.pad(hessian, ((0, 0), (0, len(hidden)), (0, len(hidden))))
    programs = LeaderPrograms(
        np.concatenate([rows[..., inner], matrix], axis=2),
        rows[..., outer],
        wide.span.size(rows),
        concatenated([seen_cost, each(cost, scenario)[..., outer]], 1) if count else seen_cost,
        hessian,
        *(wide.lower[recourse], wide.upper[recourse], frame.columns.integer[recourse]),
    )
    inside = Span.between(wide.lower[seen], wide.upper[seen])
    upfront, replies = Forms(loss.linear[outer], square), block.parts[0].reply
    return SeenRecourse(
        candidates, programs, upfront, inside, recourse, replies, len(frame), frame.tolerance
    )
