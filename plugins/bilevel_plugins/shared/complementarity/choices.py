"""How a node whose point is not feasible is split."""

from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import Bools, Floats, Ints, tolerances
from bilevel_plugins.shared.complementarity.form import ZERO, Form
from bilevel_plugins.shared.complementarity.multipliers import Multipliers
from bilevel_plugins.shared.complementarity.nodes import Child, Move
from bilevel_plugins.shared.complementarity.programs import Relaxation
from bilevel_plugins.shared.complementarity.pseudocosts import Pseudocosts

_MOST_TRIED = 6
_MOST_BOUNDS = 10_000_000
"""In all the children of one node."""
_STEEPNESS = 8
"""How fast a subtree is taken to shrink as its bound nears the cutoff."""
WHOLE = tolerances.SOLVER_INTEGRALITY


@dataclass(frozen=True, eq=False, slots=True)
class Splits:
    """Ways to split a node in two: child c of split k holds `column[c, k]` to `low` and `high`.

    That moves the column by `distance` in the direction `way`, and raises the objective by at
    least `rise`. The splits are the form's pairs, and after them its integer columns.
    """

    column: Ints
    low: Floats
    high: Floats
    way: Ints
    distance: Floats
    rise: Floats
    undecided: Bools

    @staticmethod
    def at(form: Form, point: Floats, box: Floats, rates: Floats) -> "Splits":
        column, low, high = form.column, form.at, form.at
        if len(form.integer):
            lower, upper = box.take(form.integer, axis=1)
            floor = np.maximum(np.minimum(np.floor(point[form.integer]), upper - 1), lower)
            column = np.hstack([column, [form.integer, form.integer]])
            low, high = np.hstack([low, [lower, floor + 1]]), np.hstack([high, [floor, upper]])
        value = point[column]
        step = np.minimum(np.maximum(value, low), high) - value
        way, distance = (step > 0).astype(np.intp), np.abs(step)
        rise = rates[way, column] * np.maximum(distance - WHOLE, 0)
        holds = (box[0][column] >= low) & (box[1][column] <= high)
        rise[(box[0][column] > high) | (box[1][column] < low)] = np.inf
        return Splits(column, low, high, way, distance, rise, ~(holds[0] | holds[1]))

    def impose(self, box: Floats, child: Ints | int, split: Ints | int) -> None:
        np.maximum.at(box[0], self.column[child, split], self.low[child, split])
        np.minimum.at(box[1], self.column[child, split], self.high[child, split])

    def move(self, child: int, split: int, objective: float) -> Move:
        where = child, split
        return Move(self.column[where], self.way[where], self.distance[where], objective)


class Chooser:
    def __init__(self, form: Form, relaxation: Relaxation, multipliers: Multipliers) -> None:
        self._form, self._relaxation, self._multipliers = form, relaxation, multipliers
        self.pseudocosts = Pseudocosts(np.bincount(form.integer, minlength=len(form.dual)))

    def expected(self, splits: Splits) -> Floats:
        """The likely rise of the objective in each child."""
        usual = self.pseudocosts.rates(splits.way, splits.column) * splits.distance
        return np.where(splits.rise > 0, splits.rise + 0.2 * usual, usual)

    def by_blocking(
        self, splits: Splits, box: Floats, objective: float, cutoff: float
    ) -> list[Child] | None:
        """A child per side that blocks an improving direction, in which that side is tight and
        those before it have no multiplier. None if the point's reply may be optimal, or the
        children would be too many.
        """
        form, own = self._form, self._form.own
        multiplier = form.column[1, :own]
        slack, expected = splits.distance[0, :own], self.expected(splits)[0, :own]
        room = min(cutoff - objective, 10 * float(np.minimum(expected, 1e9).mean())) + ZERO
        weight = np.exp(-_STEEPNESS * np.minimum(expected / room, 1)) / (slack + form.norm)
        weight[slack <= ZERO] = np.inf
        weight[box[1, multiplier] == 0] = 0
        found = self._multipliers.blocking(weight)
        if found is None or (weight[found[0]] == np.inf).any():
            return None
        sides, push = found
        if len(sides) * box.size > _MOST_BOUNDS:
            return None
        # The last children lose the most multipliers, so the hardest ones go there.
        key = push * expected[sides] / form.norm[sides]
        box, children = box.copy(), []
        for side in sides[np.argsort(-key)].tolist():
            tight = box.copy()
            tight[:, form.column[0, side]] = form.at[0, side]
            bound, move = objective + splits.rise[0, side], splits.move(0, side, objective)
            children.append(Child(tight, bound, objective + expected[side], move))
            box[1, multiplier[side]] = 0
        return children

    def in_two(
        self, splits: Splits, among: Ints, box: Floats, objective: float, cutoff: float
    ) -> list[Child]:
        """By the split whose children promise to rise most. Untried ones are tried first."""
        if objective == -np.inf:
            split = among[np.argmax(splits.distance[:, among].prod(axis=0))]
            return [self._child(splits, child, split, box, objective, 0.0) for child in (0, 1)]
        expected = self.expected(splits)[:, among]
        floor = 1e-3 * float(np.minimum(expected, 1e9).mean()) + ZERO
        scores = (expected[0] + floor) * (expected[1] + floor)
        untried = self.pseudocosts.trials[splits.way, splits.column][:, among].min(axis=0) == 0
        best: list[Child] = []
        best_score = -1.0
        for index in np.argsort(-scores)[:_MOST_TRIED].tolist():
            children = [
                self._child(splits, child, among[index], box, objective, expected[child, index])
                for child in (0, 1)
            ]
            if untried[index] and len(among) > 1:
                children = [self._tried(child, cutoff) for child in children]
                if any(child.bound >= cutoff for child in children):
                    return children
            score = (children[0].estimate - objective + floor) * (
                children[1].estimate - objective + floor
            )
            if not best or score > best_score:
                best, best_score = children, score
            if not untried[index]:
                break
        return best

    def _child(
        self, splits: Splits, child: int, split: int, box: Floats, objective: float, rise: float
    ) -> Child:
        box = box.copy()
        splits.impose(box, child, split)
        bound = objective + splits.rise[child, split] if objective > -np.inf else objective
        return Child(box, bound, objective + rise, splits.move(child, split, objective))

    def _tried(self, child: Child, cutoff: float) -> Child:
        if child.move is None or child.bound >= cutoff:
            return child
        objective = self._relaxation.solve(child.box).objective
        self.pseudocosts.record(child.move, objective, cutoff)
        return Child(child.box, max(child.bound, objective), objective)


def better_split(
    blocking: list[Child], whole: list[Child], box: Floats, objective: float, cutoff: float
) -> list[Child]:
    """Of a split on blocking sides and one on an integer column, the one that buys the greater
    rise of the bound per doubling of the nodes. Splitting a binary also settles it for good.
    """

    def worth(children: list[Child]) -> float:
        reached = np.minimum([child.estimate for child in children], min(cutoff, objective + 1e9))
        rise = np.maximum(reached - objective, 0)
        return float(np.exp(np.log(rise + 0.05 * rise.mean() + ZERO).mean()) / np.log(len(rise)))

    split = (whole[0].box != whole[1].box).any(axis=0)
    settles = (box[1, split] - box[0, split] == 1).all()
    return whole if worth(whole) * (8 if settles else 0.5) > worth(blocking) else blocking
