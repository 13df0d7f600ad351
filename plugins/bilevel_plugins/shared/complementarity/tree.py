"""The search: best bound first, with dives."""

import numpy as np

from bilevel_core.plugin import Context, Floats, Ints, Solution
from bilevel_plugins.shared.complementarity.choices import WHOLE, Chooser, Splits, better_split
from bilevel_plugins.shared.complementarity.climbing import Climber
from bilevel_plugins.shared.complementarity.form import ZERO, Form
from bilevel_plugins.shared.complementarity.multipliers import Multipliers
from bilevel_plugins.shared.complementarity.nodes import Child, Move, Stored
from bilevel_plugins.shared.complementarity.programs import Relaxation
from bilevel_plugins.shared.search.best_first import BestFirst
from bilevel_plugins.shared.search.stopping import Ending, Stopped

_FREE_HEURISTIC_SOLVES = 10
_HEURISTIC_SHARE = 0.05
_FIRST_CAPS = 5.0
_CAPS_PER_NODE = 0.03
_CAPS_PER_SUCCESS = 8
_DIVE = 0.3
"""A dive goes on within this share of the way from the best bound to the cutoff."""


class Tree:
    def __init__(self, form: Form, context: Context) -> None:
        self._form = form
        self._relaxation, self._multipliers = Relaxation(form, context), Multipliers(form, context)
        parts = form, self._relaxation, self._multipliers
        self._climber = Climber(*parts, gap=context.options.gap)
        self._chooser = Chooser(*parts)
        self._tree: BestFirst[Stored] = BestFirst(self._climber.incumbent)
        self._add(Child(form.box, -np.inf, -np.inf))
        self._credit = _FIRST_CAPS
        """How many more times the followers' objectives may be capped to no effect."""

    def search(
        self, context: Context, start: Floats | None = None, most_nodes: float = np.inf
    ) -> Solution:
        """Goes on from where an earlier call stopped.

        `start` has values for the first columns, at least those of the original problem.
        """

        def branch(_: float, node: Stored) -> None:
            if self._tree.nodes > most_nodes:
                raise Stopped("node limit")
            self._add_diving(self._children(node.box(self._form.box), node.move))

        before = self._tree.nodes
        self._relaxation.context = self._multipliers.context = context
        with Ending() as ending:
            if start is not None:
                self._climber.start_from(start)
            self._tree.run(context, branch)
        return self._tree.solution(ending.reason, before)

    def _add(self, child: Child, dive: bool = False) -> None:
        self._tree.add(child.bound * self._form.unit, Stored.of(child, self._form.box), dive)

    def _prunes(self, bound: float) -> bool:
        if hopeless := bound >= self._climber.cutoff:
            self._close(bound)
        return hopeless

    def _close(self, bound: float) -> None:
        self._tree.close(bound * self._form.unit)

    def _add_diving(self, children: list[Child]) -> None:
        """The most promising child is next, unless that is far above the best bound."""
        children = [child for child in children if not self._prunes(child.bound)]
        children.sort(key=lambda child: child.estimate)
        for child in children[1:]:
            self._add(child)
        if children:
            low, cutoff = self._tree.least_open / self._form.unit, self._climber.cutoff
            near = not np.isfinite(cutoff) or not np.isfinite(low)
            self._add(children[0], dive=near or children[0].bound <= low + _DIVE * (cutoff - low))

    def _children(self, box: Floats, move: Move | None) -> list[Child]:
        if (box[0] > box[1]).any():
            return []
        relaxed = self._relaxation.solve(box)
        objective, point, climber = relaxed.objective, relaxed.point, self._climber
        if move is not None:
            self._chooser.pseudocosts.record(move, objective, climber.cutoff)
        if objective == -np.inf:
            point = self._relaxation.far_point(box)
        elif objective < climber.cutoff and self._heuristic_is_due():
            climber.repair(point)
        if self._prunes(objective):
            return []
        if self._cap(point, box):
            return [Child(box, objective, objective)]
        rates = self._relaxation.rates(relaxed, box)
        splits = Splits.at(self._form, point, box, rates)
        if objective > -np.inf and self._fix(splits, box, objective):
            return [Child(box, objective, objective)]
        paired = self._form.column.shape[1]
        fractional = paired + np.flatnonzero(splits.distance[:, paired:].min(axis=0) > WHOLE)
        children = self._by_blocking(splits, fractional, box, objective)
        if children is None and self._form.private:
            priced = self._multipliers.cheapest(point, splits.distance[0, : self._form.own], box)
            if priced is None and self._form.apart:
                return []
            point = point if priced is None else priced
        if children is None:
            splits = Splits.at(self._form, point, box, rates)
            children = self._by_broken_pair(point, splits, fractional, box, objective)
        return children

    def _by_blocking(
        self, splits: Splits, fractional: Ints, box: Floats, objective: float
    ) -> list[Child] | None:
        """A child for each row that blocks a better reply, unless an integer splits better."""
        form, cutoff = self._form, self._climber.cutoff
        if not (form.apart and form.own and objective > -np.inf):
            return None
        children = self._chooser.by_blocking(splits, box, objective, cutoff)
        if children is not None and len(children) > 1 and len(fractional):
            two = self._chooser.in_two(splits, fractional, box, objective, cutoff)
            return better_split(children, two, box, objective, cutoff)
        return children

    def _by_broken_pair(
        self, point: Floats, splits: Splits, fractional: Ints, box: Floats, objective: float
    ) -> list[Child]:
        """Two children. A point that breaks nothing is offered first."""
        miss = np.where(splits.undecided, splits.distance.min(axis=0), -1.0)
        broken = np.append(np.flatnonzero(miss[: self._form.column.shape[1]] > ZERO), fractional)
        if not len(broken):
            self._climber.offer(point, far=objective == -np.inf)
            if objective >= self._climber.cutoff or not splits.undecided.any():
                self._close(objective)
                return []
            broken = np.argmax(miss, keepdims=True)
        return self._chooser.in_two(splits, broken, box, objective, self._climber.cutoff)

    def _cap(self, point: Floats, box: Floats) -> bool:
        """Caps the followers' objectives, as often as that pays. True if it moves the point."""
        values = self._form.values
        self._credit += _CAPS_PER_NODE
        if values is None or self._credit < 1:
            return False
        self._credit -= 1
        caps = self._multipliers.caps(values, point, box)
        if caps is None:
            return False
        reached = np.minimum(point[values.column], box[1, values.column])
        exceeded = reached > caps + 1e-4 * (1 + np.abs(caps))
        box[1, values.column[exceeded]] = caps[exceeded]
        self._credit += _CAPS_PER_SUCCESS * exceeded.any()
        return bool(exceeded.any())

    def _heuristic_is_due(self) -> bool:
        share = _HEURISTIC_SHARE * (4 if self._tree.incumbent.values is None else 1)
        allowed = _FREE_HEURISTIC_SOLVES + share * self._relaxation.solves
        return self._climber.solves < allowed

    def _fix(self, splits: Splits, box: Floats, objective: float) -> bool:
        """Where one child of a split is hopeless, the box becomes the other. True if that
        moves the point.
        """
        bounds = objective + splits.rise
        child, split = np.nonzero((bounds >= self._climber.cutoff) & splits.undecided)
        if not len(split):
            return False
        self._close(float(bounds[child, split].min()))
        splits.impose(box, 1 - child, split)
        return bool((splits.distance[1 - child, split] > ZERO).any())
