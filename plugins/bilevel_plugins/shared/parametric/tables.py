"""Putting together the bound on a whole second stage, block by block."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, Problem
from bilevel_plugins.shared.parametric.blocks import Block, structure_of
from bilevel_plugins.shared.parametric.candidates import Candidates
from bilevel_plugins.shared.parametric.convex import marked
from bilevel_plugins.shared.parametric.coupled import Coupled
from bilevel_plugins.shared.parametric.enumeration import Enumeration, cost_units, enumerate_replies
from bilevel_plugins.shared.parametric.forms import Forms, Unsupported
from bilevel_plugins.shared.parametric.frames import Frame
from bilevel_plugins.shared.parametric.leader import LeaderPrograms
from bilevel_plugins.shared.parametric.relaxations import (
    Opposed,
    loss_of,
    opposed,
    relaxed,
    sides_of,
    with_implied_bounds,
)
from bilevel_plugins.shared.parametric.seen_recourse import seen_recourse
from bilevel_plugins.shared.parametric.summands import Known, Least, Patched, Sum, Summand, pooled
from bilevel_plugins.shared.parametric.uncoupled import Uncoupled

_MOST_CHOICES = 32


@dataclass(frozen=True, eq=False)
class Table:
    """A bound for a box and all its parts.

    Unless it is `complete`, one that is made for a smaller box may be much better. Unless it
    is `enumerated`, some block has only a relaxation.
    """

    bound: Summand
    complete: bool
    enumerated: bool


@dataclass
class Tabulator:
    """Makes tables for parts of the box `root`. What it keeps between them changes none."""

    problem: Problem
    root: Frame
    _games: dict[Block, Opposed | None] = field(default_factory=dict)

    def table(self, frame: Frame) -> Table:
        structure = structure_of(self.problem)
        units = cost_units(self.problem.followers.objective, frame)
        making = _Making(frame, units)
        for block in structure.blocks:
            # A zero-sum game is bounded well without its candidates, which only the root tries.
            game = self._games.get(block)
            if (game is None or not game.is_zero_sum) and making.add(block):
                continue
            if block not in self._games and not frame.with_plans:
                costs = cost_units(self.problem.followers.objective, self.root)
                game = self._games[block] = opposed(block, self.root, costs)
            if game is not None and game.is_zero_sum:
                making.terms.append(game)
            else:
                making.terms.append(making.fallback(block, game))
        try:
            upfront = frame.direct(structure.upfront)[0]
        except Unsupported:
            flat = np.zeros((len(frame.parameters), len(frame)))
            upfront = Forms.planes(frame.least(structure.upfront), flat, frame.span)
            making.complete = making.enumerated = False
        return Table(making.summed(upfront), making.complete, making.enumerated)


class _Making:
    """`_free` collects the candidates of parts that nothing ties together, to be bounded as one."""

    def __init__(self, frame: Frame, units: Floats) -> None:
        self._frame, self._units = frame, units
        self.terms: list[Summand] = []
        self._free: list[Candidates] = []
        self.complete = self.enumerated = True

    def summed(self, upfront: Forms | None = None) -> Sum:
        frame, terms = self._frame, list(self.terms)
        for alike in _alike(self._free):
            uncoupled = _uncoupled(alike, frame, frame.given[:0])
            if upfront is not None:
                uncoupled, upfront = replace(uncoupled, settled=uncoupled.settled + upfront), None
            terms.append(uncoupled.narrowed(frame.span))
        return Sum(terms if upfront is None else [Known(upfront), *terms])

    def fallback(self, block: Block, game: Opposed | None = None) -> Summand:
        self.complete, self.enumerated, frame = False, False, self._frame
        if frame.with_plans:
            return Known(Forms(np.full((1, len(frame)), -np.inf)))
        return relaxed(block, frame, game)

    def add(self, block: Block) -> bool:
        """Whether the block could be enumerated."""
        try:
            seen = np.setdiff1d(block.seen, self._frame.given)
            if len(seen):
                self._add_seeing(block, seen)
            else:
                self._add_unseeing(block)
        except Unsupported:
            return False
        return True

    def _add(self, block: Block, term: Summand, unknown: Bools) -> None:
        self.terms.append(Patched(term, unknown, self.fallback(block)) if unknown.any() else term)

    def _add_unseeing(self, block: Block) -> None:
        frame, span = self._frame, self._frame.span
        enumerations = [enumerate_replies(part, frame, self._units) for part in block.parts]
        recourse = np.setdiff1d(block.recourse, frame.given)
        inner = block.outputs.touching(marked(recourse, len(frame.lower)))
        loss, rest, exact = frame.direct(block.outputs.where(~inner))
        self.complete &= exact and all(enumeration.exact for enumeration in enumerations)
        matrix = frame.rows(sides_of(block.outputs.where(inner)), recourse)[0]
        kept = matrix.any(axis=(0, 2)) | _may_fail(rest, enumerations, frame)
        if loss.linear.any() or loss.square is not None:
            self.terms.append(Known(loss))
        candidates = [enumeration.candidates.with_sides(kept) for enumeration in enumerations]
        if not kept.any() and not len(recourse):
            self._add_uncoupled(block, candidates, enumerations)
            return
        cost, hessian = frame.objective(loss_of(block.outputs.where(inner)), recourse)
        programs = LeaderPrograms(
            *(matrix[:, kept], rest[:, kept], span.size(rest[:, kept]), cost, hessian),
            *(frame.lower[recourse], frame.upper[recourse], frame.columns.integer[recourse]),
        )
        own_loss = block.outputs.where(inner | (block.outputs.row > 0))
        self._add_coupled(
            replace(block, outputs=own_loss), recourse, programs, candidates, enumerations
        )

    def _add_uncoupled(
        self, block: Block, candidates: list[Candidates], enumerations: list[Enumeration]
    ) -> None:
        frame = self._frame
        for part, its, enumeration in zip(block.parts, candidates, enumerations, strict=True):
            if frame.with_plans or enumeration.unknown.any():
                columns = part.reply if frame.with_plans else part.reply[:0]
                alone = replace(block, parts=[part], outputs=block.outputs.scaled(0.0))
                self._add(alone, _uncoupled([its], frame, columns), enumeration.unknown)
            else:
                self._free.append(its)

    def _add_coupled(
        self,
        block: Block,
        recourse: Ints,
        programs: LeaderPrograms,
        candidates: list[Candidates],
        enumerations: list[Enumeration],
    ) -> None:
        frame, span = self._frame, self._frame.span
        unknown = np.zeros(len(frame), bool)
        for enumeration in enumerations:
            # Whole weights would miss the mixtures of a mixed-integer follower's tied vertices.
            missed = enumeration.candidates.costs is not None and not frame.pessimistic
            unknown |= enumeration.unknown | (enumeration.tied & missed)
        # Plans are read part by part. For bounds it is quicker to treat alike parts as one.
        groups = [[its] for its in candidates] if frame.with_plans else _alike(candidates)
        pools = [pooled(group, len(frame)) for group in groups]
        nothing = Forms(np.zeros((len(frame.parameters) + 1, len(frame))))
        settled, replies = sum((loss for _, loss in pools), nothing), [p.reply for p in block.parts]
        term = Coupled(
            *(programs, settled, recourse, [its for its, _ in pools], replies),
            *(frame.pessimistic, frame.tolerance, span.radius),
        )
        self._add(block, term if frame.with_plans else term.narrowed(span), unknown)

    def _add_seeing(self, block: Block, seen: Ints) -> None:
        frame, implied = self._frame, with_implied_bounds(block, self._frame)
        lower, upper = frame.lower.copy(), frame.upper.copy()
        lower[seen], upper[seen] = implied.lower[seen], implied.upper[seen]
        if not np.isfinite((upper - lower)[seen]).all():
            raise Unsupported
        whole = seen[frame.columns.integer[seen]]
        if len(whole) and np.prod((upper - lower + 1)[whole]) <= _MOST_CHOICES:
            self._add_each_choice(block, whole, lower[whole], upper[whole])
            return
        wide = replace(
            frame, lower=lower, upper=upper, parameters=np.append(frame.parameters, seen)
        )
        if frame.columns.integer[block.parts[0].columns].any():
            raise Unsupported
        enumeration = enumerate_replies(block.parts[0], wide, self._units)
        if not enumeration.exact:
            raise Unsupported
        # Each candidate is taken alone, which misses a worse one, or a mixture that meets a row.
        missed = frame.pessimistic or bool((block.parts[0].outputs.row > 0).any())
        term = seen_recourse(block, enumeration.candidates, frame, wide, seen)
        self._add(block, term, enumeration.unknown | (enumeration.tied & missed))

    def _add_each_choice(self, block: Block, columns: Ints, low: Floats, high: Floats) -> None:
        frame, choices = self._frame, []
        values = np.array(list(itertools.product(*map(np.arange, low, high + 1))))
        for value in values:
            lower, upper = frame.lower.copy(), frame.upper.copy()
            lower[columns] = upper[columns] = value
            given = np.append(frame.given, columns)
            making = _Making(replace(frame, lower=lower, upper=upper, given=given), self._units)
            if not making.add(block):
                raise Unsupported
            self.complete &= making.complete
            self.enumerated &= making.enumerated
            choices.append(making.summed())
        self.terms.append(Least(choices, columns, values))


def _uncoupled(parts: list[Candidates], frame: Frame, columns: Ints) -> Uncoupled:
    return Uncoupled(*pooled(parts, len(frame)), frame.pessimistic, columns)


def _alike(parts: list[Candidates]) -> list[list[Candidates]]:
    """Those whose candidates are compared by their costs, and the others."""
    groups = ([part for part in parts if (part.costs is None) == kind] for kind in (False, True))
    return [group for group in groups if group]


def _may_fail(rest: Floats, enumerations: list[Enumeration], frame: Frame) -> Bools:
    """The sides that some candidates violate somewhere on the box."""
    span = frame.span
    most, sizes = span.middle(rest) + span.reach(rest), span.size(rest)
    for enumeration in enumerations:
        candidates = enumeration.candidates
        if enumeration.unknown.any() or not enumeration.exact:
            return np.ones(rest.shape[1], bool)
        highest = span.middle(candidates.sides) + span.reach(candidates.sides)
        most[candidates.subproblem[candidates.starts]] -= candidates.least(-highest)
    return np.asarray((most > frame.tolerance * sizes).any(axis=0))
