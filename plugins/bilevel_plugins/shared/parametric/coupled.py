"""Blocks in which the leader has rows or recourse of its own."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, tolerances
from bilevel_plugins.shared.parametric.candidates import Candidates, Optimality
from bilevel_plugins.shared.parametric.convex import shares
from bilevel_plugins.shared.parametric.forms import Forms, Span, as_constants, concatenated, totals
from bilevel_plugins.shared.parametric.leader import LeaderPrograms, Optima
from bilevel_plugins.shared.parametric.summands import (
    Known,
    Planes,
    Summand,
    boundary_scores,
    settling,
)

_MOST_MIXED = 16
_FEW_MIXING = 40
_SMALL = 1 / 200


@dataclass(frozen=True, eq=False)
class Coupled(Summand):
    """The leader's program over its recourse and over a mixture of each part's candidates.

    The optimal replies of a convex follower are the mixtures of its optimal vertices, and an
    integer follower takes one of them whole. A pessimist's plan must suit every sure candidate.
    While the box is a large share of its first `radius` and many scenarios have a choice, each
    side simply gets the candidate that suits it best.

    `programs` and `settled` have the block's own terms, and those of subproblems with one candidate
    left.
    """

    programs: LeaderPrograms
    settled: Forms
    recourse: Ints
    parts: list[Candidates]
    replies: list[Ints]
    pessimistic: bool
    tolerance: float
    radius: Floats

    def narrowed(self, span: Span) -> "Coupled":
        programs, settled, parts = self.programs, self.settled, []
        rest, sizes = programs.rest.copy(), programs.sizes.copy()
        for before in self.parts:
            candidates, alone, settled = settling(before, settled, span)
            np.add.at(rest, alone.subproblem % len(rest), alone.sides)
            np.add.at(sizes, alone.subproblem % len(rest), span.size(alone.sides))
            parts.append(candidates)
        programs = replace(programs, rest=rest, sizes=sizes)
        return replace(self, programs=programs, settled=settled, parts=parts)

    @property
    def size(self) -> int:
        return 2 * self.programs.rest.size + self.settled.size + sum(o.size for o in self.parts)

    def planes(self, span: Span) -> Planes:
        count = len(self.programs.rest)
        choices = [_Choice(candidates, span, count, self.pessimistic) for candidates in self.parts]
        rest = sum((choice.sides for choice in choices), self.programs.rest)
        sizes = sum((span.size(choice.sides) for choice in choices), self.programs.sizes)
        programs = replace(self.programs, rest=rest, sizes=sizes)
        extras = _Extras.of(choices, rest.shape[1], count)
        found = _optima(extras.relaxed(programs), span, self.tolerance)
        found.middle[:] += np.bincount(extras.scenario, extras.gain, count)
        numbers = np.bincount(extras.scenario, None, count) * (found.middle < np.inf)
        mixing = np.flatnonzero((numbers > 0) & (numbers <= _MOST_MIXED))
        weights, wide = np.zeros(len(extras.scenario)), span.radius > _SMALL * self.radius
        small = not any(choice.optimality.boundaries.slopes[wide].any() for choice in choices)
        if span.is_point:
            found.middle[numbers > _MOST_MIXED] = -np.inf
        if len(mixing) and (small or len(mixing) <= _FEW_MIXING):
            widened, slots = extras.widened(programs, mixing, int(numbers[mixing].max()))
            mixed, own = _optima(widened, span, self.tolerance), len(self.recourse)
            weights[slots[slots >= 0]] = mixed.values[:, own:][slots >= 0]
            found.middle[mixing], found.slopes[:, mixing] = mixed.middle, mixed.slopes
            found.score[:, mixing], found.values[mixing] = mixed.score, mixed.values[:, :own]
        scores, plans = [(np.arange(count), found.score)], [(self.recourse, found.values)]
        total = Known(self.settled).planes(span) + Planes(found.middle, found.slopes, scores, plans)
        at_stake = np.abs(np.where(np.isfinite(found.middle), found.middle, 0.0))
        shares_of = np.split(weights, np.cumsum([len(choice.others) for choice in choices]))
        for choice, columns, its in zip(choices, self.replies, shares_of, strict=False):
            total += choice.planes(columns, its, at_stake)
        return total


def _optima(programs: LeaderPrograms, span: Span, tolerance: float) -> Optima:
    """With nothing to choose, only the rows are left to test."""
    if len(programs.lower):
        return programs.optima(span, tolerance)
    middle, reach = span.middle(programs.rest), span.reach(programs.rest)
    room = tolerance * programs.sizes
    scenario, side = np.nonzero(middle + reach > room)
    score = totals(shares(programs.rest[scenario, side, :-1].T, span), scenario, len(middle))
    level = np.where((middle - reach > room).any(axis=1), np.inf, 0.0)
    return Optima(level, np.zeros_like(score), np.empty((len(level), 0)), score)


class _Choice:
    """One part on a box: a chosen candidate by scenario, and the `others` that are possible."""

    def __init__(self, candidates: Candidates, span: Span, count: int, pessimistic: bool) -> None:
        self.candidates, self._span, self._count = candidates, span, count
        optimality: Optimality = candidates.optimality(span)
        middle, slopes = candidates.loss.below(span)
        chosen = candidates.best(np.where(optimality.possible, middle, np.inf))
        sides, other = candidates.sides[chosen], optimality.possible.copy()
        if pessimistic:
            worst = candidates.best(np.where(optimality.sure, -middle, np.inf))
            sure = optimality.sure[worst]
            chosen[sure], other = worst[sure], other & ~sure[candidates.group]
            for side, levels in enumerate(span.middle(candidates.sides).T):
                worst = candidates.best(np.where(optimality.sure, -levels, np.inf))
                sides[sure, side] = candidates.sides[worst[sure], side]
        other[chosen] = False
        self.optimality, self._chosen, self._scenario = (
            optimality,
            chosen,
            candidates.subproblem[chosen] % count,
        )
        self._middle = np.where(optimality.possible[chosen], middle[chosen], np.inf)
        self._slopes = slopes[:, chosen]
        self.sides = totals(sides.transpose(1, 2, 0), self._scenario, count).transpose(2, 0, 1)
        self.others = np.flatnonzero(other)
        self._instead = instead = chosen[candidates.group[self.others]]
        changes = candidates.sides[self.others] - candidates.sides[instead]
        self.side_changes = span.middle(changes) - span.reach(changes)
        spread = span.radius @ np.abs(slopes[:, self.others] - slopes[:, instead])
        self.loss_changes = middle[self.others] - middle[instead] - spread

    def planes(self, columns: Ints, weights: Floats, at_stake: Floats) -> Planes:
        candidates, count, scenario = self.candidates, self._count, self._scenario
        middle, slopes = (totals(part, scenario, count) for part in (self._middle, self._slopes))
        jumps = (
            np.abs(np.where(self._middle < np.inf, self._middle, 0))
            + at_stake[scenario]
            + tolerances.ZERO
        )
        scores = [boundary_scores(candidates, self.optimality.boundaries, self._span, jumps, count)]
        scores.append((scenario, candidates.loss.take(self._chosen).bending(self._span)))
        if not candidates.reply.size:
            return Planes(middle, slopes, scores)
        reply = np.full((count, len(columns)), np.nan)
        replies = candidates.reply[..., -1]
        reply[scenario] = replies[self._chosen]
        moves = (replies[self.others] - replies[self._instead]) * weights[:, None]
        np.add.at(reply, candidates.subproblem[self.others], moves)
        return Planes(middle, slopes, scores, [(columns, reply)])


@dataclass(frozen=True, eq=False)
class _Extras:
    """The candidates that may replace the chosen ones, with the least that each changes."""

    scenario: Ints
    part: Ints
    whole: Bools
    sides: Floats
    loss: Floats

    @staticmethod
    def of(choices: list[_Choice], rows: int, count: int) -> "_Extras":
        lengths = [len(choice.others) for choice in choices]
        subproblems = [np.empty(0, np.int64), *(c.candidates.subproblem[c.others] for c in choices)]
        part, scenario = np.divmod(np.concatenate(subproblems), count)
        return _Extras(
            scenario,
            part * len(choices) + np.repeat(np.arange(len(choices)), lengths),
            np.repeat([c.candidates.costs is not None for c in choices], lengths).astype(bool),
            np.vstack([np.empty((0, rows)), *(choice.side_changes for choice in choices)]),
            np.concatenate([np.empty(0), *(choice.loss_changes for choice in choices)]),
        )

    def _least_by_subproblem(self, changes: Floats) -> Floats:
        """Each subproblem's greatest fall, at its first candidate."""
        new = (np.diff(self.scenario, prepend=-1) != 0) | (np.diff(self.part, prepend=-1) != 0)
        falls = np.zeros_like(changes)
        if len(changes):
            falls[new] = np.minimum(np.minimum.reduceat(changes, np.flatnonzero(new)), 0)
        return falls

    @property
    def gain(self) -> Floats:
        return self._least_by_subproblem(self.loss)

    def relaxed(self, programs: LeaderPrograms) -> LeaderPrograms:
        """Each side gets the candidate that suits it best."""
        falls = totals(self._least_by_subproblem(self.sides).T, self.scenario, len(programs.rest)).T
        rest = programs.rest + as_constants(falls, programs.rest.shape[2])
        return replace(programs, rest=rest)

    def widened(
        self, programs: LeaderPrograms, some: Ints, width: int
    ) -> tuple[LeaderPrograms, Ints]:
        """With a weight for each of these scenarios' candidates, and which each stands for."""
        own, slots = programs.take(some), np.full((len(some), width), -1)
        # Whole weights and fractional ones each have `width` places of their own.
        kinds = np.unique(self.whole)
        slots = np.tile(slots, len(kinds))
        for place, kind in enumerate(kinds):
            mine = np.flatnonzero(np.isin(self.scenario, some) & (self.whole == kind))
            mine = mine[np.argsort(self.scenario[mine], kind="stable")]
            rank = np.arange(len(mine)) - np.searchsorted(self.scenario[mine], self.scenario[mine])
            slots[np.searchsorted(some, self.scenario[mine]), place * width + rank] = mine
        whole, width = np.repeat(kinds, width), slots.shape[1]
        used, channels, count = slots >= 0, own.rest.shape[2], len(own.lower)
        part = np.where(used, self.part[slots], -1)
        first = used & (np.diff(part, prepend=-1) != 0)
        together = ((part[:, :, None] == part[:, None, :]) & first[:, :, None]).astype(float)
        changes = (self.sides[slots] * used[..., None]).transpose(0, 2, 1)
        matrix = concatenated(
            [
                concatenated([own.matrix, changes], 2),
                np.pad(together, ((0, 0), (0, 0), (count, 0))),
            ],
            1,
        )
        hessian = own.hessian
        widened = LeaderPrograms(
            matrix,
            concatenated([own.rest, as_constants(-np.ones((1, width)), channels)], 1),
            concatenated([own.sizes + np.abs(changes).sum(axis=2), np.ones((1, width))], 1),
            concatenated([own.cost, as_constants(self.loss[slots] * used, channels)], 1),
            None if hessian is None else np.pad(hessian, ((0, 0), (0, width), (0, width))),
            np.append(own.lower, np.zeros(width)),
            np.append(own.upper, np.ones(width)),
            np.append(own.integer, whole),
        )
        return widened, slots
