"""The feasible first stage nearest to a point."""

import numpy as np

from bilevel_core.plugin import Columns, Context, Floats, Problem, Rows, Terms, propagated


class Projection:
    """Points are given by the `free` columns: those that the leader decides and can still move.

    The other first-stage columns, the hidden ones among them, are completed to fit.
    """

    def __init__(self, problem: Problem, context: Context) -> None:
        columns, rows = problem.columns, problem.rows.take(~problem.rows.random)
        self._context, self._recourse, self._rows = context, columns.recourse, rows
        self._columns = columns.changed(
            lower=np.where(columns.recourse, 0, columns.lower),
            upper=np.where(columns.recourse, 0, columns.upper),
            integer=columns.integer & ~columns.recourse,
        )
        self._functions = problem.functions
        box = self._box = propagated(self._columns, rows)
        counts = problem.decided if problem.evaluator else ~columns.recourse & ~problem.computed
        self.free = np.flatnonzero(counts & (box.lower < box.upper))
        self.lower, self.upper = box.lower[self.free], box.upper[self.free]
        self.integer = columns.integer[self.free]

    def nearest(
        self, point: Floats, width: Floats, whole: bool = True, squares: bool = True
    ) -> Floats | None:
        """A value per column, with distances in units of `width`. None if there is none.

        They are summed as `squares` only where the rows have no integers and no products.
        """
        free, columns, count = self.free, self._columns, len(self._columns)
        if not len(self._rows):
            values = np.clip(0.0, self._box.lower, self._box.upper)
            point = np.where(self.integer & whole, np.round(point), point)
            values[free] = np.clip(point, self.lower, self.upper)
            return np.where(self._recourse, np.nan, values)
        away = count + np.arange(len(free))
        columns = columns.changed(integer=columns.integer & whole)
        columns += Columns.of(["away"] * len(free))
        offset = Terms.each(free, 1 / width) - Terms.constants(point / width)
        if not squares or columns.integer.any() or self._rows.terms.products:
            rows = Rows.of("away", Terms.each(away) - offset, 0)
            rows += Rows.of("away", Terms.each(away) + offset, 0)
            distance = Terms.of(1, 0, 1.0, away)
        else:
            rows = Rows.of("away", Terms.each(away) - offset, 0, 0)
            distance = Terms.of(1, 0, 1.0, away, away)
        program = Problem(columns, self._rows + rows, distance, functions=self._functions).program()
        found = self._context.solve(program).values
        return None if found is None else np.where(self._recourse, np.nan, found[:count])
