"""The terms of which a bound on the loss is the sum."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints
from bilevel_plugins.shared.parametric.candidates import Boundaries, Candidates
from bilevel_plugins.shared.parametric.convex import marked
from bilevel_plugins.shared.parametric.forms import Forms, Span

Scores = tuple[Ints, Floats]
"""Branching scores: some scenarios, and by parameter how much halving it might raise each bound."""


@dataclass(frozen=True, eq=False)
class Planes:
    """By scenario, a plane below the loss on a box. At a point it is the loss.

    `middle` is its value at the centre: infinite if no decision has a feasible recourse, and minus
    infinite if nothing is known. `plans` are columns and their values, from an enumeration at a
    point. `steps` are scenarios, boundaries, and how much higher the loss is where such a boundary
    is below 0.
    """

    middle: Floats
    slopes: Floats
    scores: list[Scores] = field(default_factory=list)
    plans: list[tuple[Ints, Floats]] = field(default_factory=list)
    steps: list[tuple[Ints, Boundaries, Floats]] = field(default_factory=list)

    def score(self, weights: Floats) -> Floats:
        """By parameter, over the scenarios with these weights."""
        none = np.zeros(len(self.slopes))
        return sum((score @ weights[where] for where, score in self.scores), none)

    def __add__(self, other: "Planes") -> "Planes":
        with np.errstate(invalid="ignore"):
            middle = self.middle + other.middle
        middle[np.isnan(middle)] = np.inf
        slopes = self.slopes + other.slopes
        scores, plans = self.scores + other.scores, self.plans + other.plans
        return Planes(middle, slopes, scores, plans, self.steps + other.steps)


class Summand(ABC):
    """It holds on the box that it was made for, and on any part of that."""

    @abstractmethod
    def planes(self, span: Span) -> Planes: ...

    def narrowed(self, span: Span) -> "Summand":
        """The same on this part, without what no longer matters there."""
        return self

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return 0


@dataclass(frozen=True, eq=False)
class Sum(Summand):
    terms: Sequence[Summand]

    def planes(self, span: Span) -> Planes:
        first, *others = (term.planes(span) for term in self.terms)
        return sum(others, first)

    def narrowed(self, span: Span) -> "Sum":
        return Sum([term.narrowed(span) for term in self.terms])

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)


@dataclass(frozen=True, eq=False)
class Known(Summand):
    """A function by scenario. `vague` is the score per unit of each parameter's radius."""

    forms: Forms
    vague: Floats | None = None

    def planes(self, span: Span) -> Planes:
        middle, slopes = self.forms.below(span)
        scores, every = [], np.arange(len(middle))
        if self.forms.square is not None:
            scores.append((every, self.forms.bending(span)))
        if self.vague is not None:
            scores.append((every, np.outer(self.vague * span.radius, np.ones(len(middle)))))
        return Planes(middle, slopes, scores)

    @property
    def size(self) -> int:
        return self.forms.size


@dataclass(frozen=True, eq=False)
class Patched(Summand):
    """`patch` stands in for `inner` in the `unknown` scenarios."""

    inner: Summand
    unknown: Bools
    patch: Summand

    def planes(self, span: Span) -> Planes:
        inner, patch = self.inner.planes(span), self.patch.planes(span)
        scores = [(where, score * self.unknown[where]) for where, score in patch.scores]
        return Planes(
            np.where(self.unknown, patch.middle, inner.middle),
            np.where(self.unknown, patch.slopes, inner.slopes),
            inner.scores + scores,
            inner.plans,
        )

    def narrowed(self, span: Span) -> "Patched":
        return replace(self, inner=self.inner.narrowed(span))

    @property
    def size(self) -> int:
        return self.inner.size + self.patch.size


def lowest(middle: Floats, slopes: Floats, span: Span) -> tuple[Floats, Floats, Ints]:
    """A plane below the least of several, given along the first axis, and whose slopes it has."""
    chosen = (middle - np.einsum("j,ijk->ik", span.radius, np.abs(slopes))).argmin(axis=0)
    kept = np.take_along_axis(slopes, chosen[None, None], 0)
    spread = np.einsum("j,ijk->ik", span.radius, np.abs(slopes - kept))
    return (middle - spread).min(axis=0), kept[0], chosen


@dataclass(frozen=True, eq=False)
class Least(Summand):
    """The leader takes the best of the `choices`, each with its `values` of some `columns`."""

    choices: Sequence[Summand]
    columns: Ints
    values: Floats

    def planes(self, span: Span) -> Planes:
        every = [choice.planes(span) for choice in self.choices]
        middles, slopes = np.stack([p.middle for p in every]), np.stack([p.slopes for p in every])
        middle, kept, chosen = lowest(middles, slopes, span)
        scores = [(np.arange(len(middle)), np.abs(slopes - kept).max(0) * span.radius[:, None])]
        plans = [(self.columns, self.values[chosen])]
        for index, planes in enumerate(every):
            taken = chosen == index
            scores += [(where, score * taken[where]) for where, score in planes.scores]
            plans += [(its, np.where(taken[:, None], plan, np.nan)) for its, plan in planes.plans]
        return Planes(middle, kept, scores, plans)

    def narrowed(self, span: Span) -> "Least":
        return replace(self, choices=[choice.narrowed(span) for choice in self.choices])

    @property
    def size(self) -> int:
        return sum(choice.size for choice in self.choices)


def boundary_scores(
    candidates: Candidates, boundaries: Boundaries, span: Span, jumps: Floats, count: int
) -> Scores:
    """Each subproblem's `jumps` laid on the parameters that decide among its candidates."""
    weights = jumps[candidates.group[boundaries.owner]] / boundaries.reach
    return candidates.subproblem[boundaries.owner] % count, np.abs(boundaries.slopes) * span.radius[
        :, None
    ] * weights


def pooled(parts: Sequence[Candidates], count: int) -> tuple[Candidates, Forms]:
    """The parts' candidates as one, and a loss that is infinite where a part has none."""
    candidates = Candidates.join(parts, [count * index for index in range(len(parts))])
    loss = np.zeros((len(candidates.loss.linear), count))
    loss[-1, ~marked(candidates.subproblem, count * len(parts)).reshape(-1, count).all(axis=0)] = (
        np.inf
    )
    return candidates, Forms(loss)


def settling(
    before: Candidates, settled: Forms, span: Span
) -> tuple[Candidates, Candidates, Forms]:
    """The candidates that are still in question on the box, those that stand alone and sure, and
    the `settled` loss with that of the latter added.
    """
    candidates, count = before.narrowed(span), settled.linear.shape[1]
    alone = np.bincount(candidates.group)[candidates.group] == 1
    alone[candidates.owner] = False
    done = candidates.take(np.flatnonzero(alone), candidates.owner[:0])
    settled = settled + done.loss.summed(done.subproblem % count, count)
    left = marked(candidates.subproblem, 1 + before.subproblem.max(initial=0))
    settled.linear[-1, before.subproblem[~left[before.subproblem]] % count] = np.inf
    return candidates.take(np.flatnonzero(~alone)), done, settled
