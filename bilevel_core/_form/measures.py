"""Risk measures beside the objective's own: further terms of it, and limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilevel_core._form.arrays import Bools, Floats, Ints, sums
from bilevel_core._form.criterion import ChanceConstraint, Criterion
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._tolerances import FEASIBILITY, ROUND_OFF


@dataclass(frozen=True)
class Measure(ChanceConstraint):
    """The `criterion` of a loss, which is the excess of the one row that points to this.

    That row need hold in no scenario. The measures of one `total` are added up: total 0 to the
    objective, and any other to a limit that must be at most 0. The user's constraint bounds a
    value of  bound + side * total.
    """

    criterion: Criterion
    total: int
    bound: float = 0.0
    side: float = 1.0


@dataclass(frozen=True, eq=False)
class Measures:
    """A problem's measures, which come last among its chance constraints, and their rows.

    `first` is where they start among those constraints, and `own` marks their rows among all.
    """

    each: tuple[Measure, ...]
    first: int
    own: Bools
    rows: Rows
    columns: Columns

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def losses(self) -> Terms:
        return self.rows.terms - Terms.constants(self.rows.upper)

    @cached_property
    def total(self) -> Ints:
        return np.array([measure.total for measure in self.each], np.int64)

    @cached_property
    def planned(self) -> Bools:
        """The measures whose loss is infinite in a scenario without a feasible recourse."""
        return np.asarray(self.rows.terms.holds(self.columns.recourse) | (self.total == 0))

    @cached_property
    def allowance(self) -> Floats:
        """By total, how far above 0 it may be: what a tiny move of any one variable makes up."""
        count, terms = 1 + self.total.max(initial=0), self.rows.terms
        lines, smallest = terms.where(terms.touching(~self.columns.integer)), np.full(count, np.inf)
        np.minimum.at(smallest, self.total[lines.row], np.abs(lines.value))
        size = sums(self.total, np.abs(self.rows.upper) + terms.scale, count)
        allowed = np.where(np.isinf(smallest), 0.0, FEASIBILITY * smallest) + ROUND_OFF * size
        return np.append(np.inf, allowed[1:])

    def totals(self, losses: Floats, probabilities: Floats) -> Floats:
        """From a row of losses per scenario."""
        pairs = zip(self.each, losses.T, strict=True)
        return self.added(np.array([one.criterion.of(loss, probabilities) for one, loss in pairs]))

    def added(self, values: Floats) -> Floats:
        """The totals of a value per measure. An infeasible one outweighs an unbounded one."""
        totals = sums(self.total, values, len(self.allowance))
        return np.where(np.isnan(totals), np.inf, totals)


def measures_of(chances: tuple[ChanceConstraint, ...], rows: Rows, columns: Columns) -> Measures:
    each = tuple(chance for chance in chances if isinstance(chance, Measure))
    first = len(chances) - len(each)
    own = rows.chance >= first
    ordered = np.flatnonzero(own)[np.argsort(rows.chance[own])]
    return Measures(each, first, own, rows.take(ordered), columns)
