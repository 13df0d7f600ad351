"""Rows that hold only where a binary is 1, with big-Ms that follow from the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, first_true, lookup
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.problem import Problem
from bilevel_core._form.propagation import propagated
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._form.uncertainty import Uncertainty
from bilevel_core._tolerances import LARGEST_BIG_M


@dataclass(frozen=True, eq=False)
class Boxes:
    """Bounds at every feasible point, and at every point that a follower could deviate to."""

    feasible: Columns
    open_to_followers: Columns

    def for_owner(self, terms: Terms, owner: Ints) -> tuple[Floats, Floats]:
        """The range of each line, without its factor, as the owner of its expression sees it."""
        leaders, followers = (
            terms.line_ranges(box.lower, box.upper)
            for box in (self.feasible, self.open_to_followers)
        )
        low, high = np.where(owner[terms.row] == NONE, leaders, followers)
        return low, high


def boxes_of(problem: Problem) -> Boxes:
    """A follower does not heed the leader's rows, so they do not bound its alternatives."""
    columns, count = problem.columns, len(problem.columns)
    rows = problem.rows.take(
        (problem.rows.chance == NONE) & (problem.rows.owner < len(problem.followers))
    )
    quantities = _supports(problem.uncertainty)
    # A random quantity is one more column, where it does not make a product of three.
    terms = rows.terms
    unknown = (terms.factor >= len(quantities)) | ((terms.factor != NONE) & (terms.second != NONE))
    second = np.where(terms.factor == NONE, terms.second, count + terms.factor)
    rows = rows.changed(terms=terms.changed(second=second, factor=NONE))
    rows = rows.take(np.bincount(terms.row[unknown], minlength=len(rows)) == 0)
    whole, own = columns + quantities, np.arange(count + len(quantities)) < count

    def tightened(box: Columns, rows: Rows, movable: Bools) -> Columns:
        if (functions := problem.functions) is None:
            return propagated(box, rows, movable)
        factors = factor_ranges(problem)
        box = propagated(functions.bounding(box, factors), rows, movable)
        return functions.bounding(box, factors)

    feasible = tightened(whole, rows, own)
    free = problem.depending_on(whole.followed)
    lower, upper = np.where(free, [whole.lower, whole.upper], [feasible.lower, feasible.upper])
    theirs = tightened(whole.changed(lower=lower, upper=upper), rows.take(rows.owner != NONE), free)
    return Boxes(feasible.take(own), theirs.take(own))


def factor_ranges(problem: Problem) -> Floats:
    """Their least values, then their greatest. Nothing is known of a formula's."""
    known = _supports(problem.uncertainty)
    unknown = np.tile([[-np.inf], [np.inf]], len(problem.formulas))
    return np.hstack([[known.lower, known.upper], unknown])


def _supports(uncertainty: Uncertainty | None) -> Columns:
    if uncertainty is None:
        return Columns.of([])
    ends = np.empty((len(uncertainty.names), 2))
    for index, marginal in enumerate(uncertainty.marginals):
        if isinstance(marginal.law, Discrete):
            values = marginal.law.values[:, marginal.position]
            ends[index] = values.min(), values.max()
        elif marginal.constant is not None:
            ends[index] = marginal.constant
        else:
            # A discrete law's quantile at 0 is one below its least value, which does no harm.
            ends[index] = marginal.quantiles(np.array([0.0, 1.0]))
    lower = np.fmax(ends[:, 0], uncertainty.lower)
    return Columns.of(uncertainty.names, lower, np.fmin(ends[:, 1], uncertainty.upper))


def with_big_ms(
    rows: Rows, reach: Terms, boxes: Boxes, absolute: Callable[[int], int], problem: Problem
) -> Rows:
    """Each row  e <= 0  with a switch b becomes  e <= M (1 - b),  where M bounds its `reach`.

    With random data M is random too: a term  ξ c x  is at most  ξ mid(c x) + |ξ| radius(c x).
    A leader's row for which the bounds give no safe M stays an indicator constraint.
    """
    low, high = boxes.for_owner(reach, rows.owner)
    random = reach.factor != NONE
    endless = np.isinf(high) | (random & np.isinf(low))
    low, high = (np.where(np.isinf(end), 0.0, end) for end in (low, high))
    spread = random & (low < high)
    sizes = [absolute(int(factor)) for factor in reach.factor[spread]]
    most = Terms.of(
        len(rows), reach.row, np.where(random, (low + high) / 2, high), factor=reach.factor
    )
    most = most + Terms.of(len(rows), reach.row[spread], (high - low)[spread] / 2, factor=sizes)
    most = most.merged()
    unbounded = np.bincount(reach.row[endless], minlength=len(rows)) > 0
    if (row := first_true(unbounded & (rows.owner != NONE))) is not None:
        raise InputError(_what_to_bound(rows, reach.where(endless), row, boxes))
    # With random data even a large M is kept, since scenario-search takes no indicator constraint.
    leaks = most.constant > LARGEST_BIG_M * rows.terms.scale
    kept = unbounded | (leaks & (rows.owner == NONE) & (problem.uncertainty is None))
    most = most.where(~kept[most.row])
    loosened = rows.with_terms(rows.terms + most.changed(first=rows.switch[most.row]) - most)
    return loosened.changed(switch=np.where(kept, rows.switch, NONE))


def _what_to_bound(rows: Rows, endless: Terms, row: int, boxes: Boxes) -> str:
    box, lines = boxes.open_to_followers, endless.where(endless.row == row)
    held = np.append(lines.first, lines.second)
    loose = held[lookup(np.isinf(box.upper - box.lower), held, False)]
    return (
        f"'{rows.label(row)}' makes a follower choose between cases, which takes a big-M, and "
        f"none follows from the model; give '{box.label(loose[0])}' finite bounds"
    )


def without_conditions(
    problem: Problem, stated: int, boxes: Boxes, absolute: Callable[[int], int]
) -> Rows:
    """The problem's rows, with those of its Disjuncts, among the first `stated`, loosened."""
    rows = problem.rows
    switched = (rows.switch != NONE) & (np.arange(len(rows)) < stated)
    conditional = rows.take(switched)
    excess, origin = conditional.excesses()
    sides = conditional.take(origin).changed(lower=-np.inf, upper=0.0).with_terms(excess)
    return rows.take(~switched) + with_big_ms(sides, excess, boxes, absolute, problem)
