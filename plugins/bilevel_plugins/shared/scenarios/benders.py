"""The loss of a two-stage linear program as a maximum of Benders cuts, found one at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bilevel_core import NotApplicable
from bilevel_core.plugin import NONE, Context, Floats, Problem, Program, Terms, tolerances


@dataclass(frozen=True, eq=False)
class BendersCut:
    """(x, 1) @ matrix @ (factors, 1)  is at most the loss, for an optimality cut.

    For a feasibility cut it is at most 0 wherever there is a feasible recourse.
    """

    matrix: Floats
    is_optimality: bool

    @cached_property
    def key(self) -> bytes:
        """The same for cuts that differ by round-off."""
        return self.matrix.astype(np.float32).tobytes() + bytes([self.is_optimality])


def _without_pinned_products(problem: Problem) -> Terms:
    """The random rows' sides and then the loss, with fixed columns put into the products."""
    columns, rows = problem.columns, problem.rows
    terms = Terms.stack([rows.take(rows.random).excesses()[0], problem.objective])
    pinned = np.where(columns.lower == columns.upper, columns.lower, np.nan)
    return (terms.where(terms.second == NONE) + terms.products.fixed(pinned)).merged()


def why_not_polyhedral(problem: Problem) -> str | None:
    """Why the loss is not convex and piecewise linear both in the decision and in the data."""
    columns, terms = problem.columns, _without_pinned_products(problem)
    if len(problem.followers):
        return f"it does not take the follower '{problem.followers.label(0)}'"
    if problem.chances:
        return f"it does not take the chance constraint '{problem.chances[0].name}'"
    if len(integers := np.flatnonzero(columns.recourse & columns.integer)):
        return f"the recourse variable '{columns.label(integers[0])}' is integer"
    if products := terms.products:
        one, other = columns.label(products.first[0]), columns.label(products.second[0])
        return f"it does not take the product of '{one}' and '{other}'"
    if len(random := terms.first[terms.touching(columns.recourse) & (terms.factor != NONE)]):
        return f"the recourse variable '{columns.label(random[0])}' has a random coefficient"
    if len(problem.pairs) or (problem.rows.switch != NONE).any():
        return "it does not take complementarity or indicator constraints"
    return None


class SecondStage:
    """min q·y  subject to  W y + g(x, ξ) <= 0.  Each dual vertex λ gives the cut λ·g + const."""

    def __init__(self, problem: Problem, factors: int, context: Context) -> None:
        recourse, terms = problem.columns.recourse, _without_pinned_products(problem)
        inner = terms.where(terms.touching(recourse))
        size = np.where(terms.holds(recourse), inner.scale, terms.scale)
        terms = terms.scaled(1 / size)
        self._unit, self._context = float(size[-1]), context
        self._outer = terms.where(~terms.touching(recourse))
        self._shape = len(recourse) + 1, factors + 1
        matrix = terms.matrix(len(recourse))[:, np.flatnonzero(recourse)]
        sides, own = terms.count - 1, problem.columns.take(recourse)
        # The last column loosens every row. Its least value measures infeasibility.
        program = Program(
            np.append(matrix[[sides]].toarray()[0], 0.0),
            sparse.csr_array(
                sparse.hstack([matrix[:sides], sparse.csr_array(-np.ones((sides, 1)))])
            ),
            np.full(sides, -np.inf),
            np.zeros(sides),
            np.append(own.lower, 0.0),
            np.append(own.upper, 0.0),
            np.zeros(len(own) + 1, bool),
        )
        cost, upper = np.append(np.zeros(len(own)), 1.0), np.append(own.upper, np.inf)
        self._sessions = (
            context.session(program),
            context.session(replace(program, cost=cost, upper=upper)),
        )

    def cut(self, point: Floats, factors: Floats) -> BendersCut | None:
        """The cut that is tight here. None if the solver stopped or gave no multipliers."""
        outer = self._outer
        offsets = outer.at(point, factors)[:-1]
        for session, is_optimality in zip(self._sessions, (True, False), strict=True):
            session.set_row_bounds(np.full(len(offsets), -np.inf), -offsets)
            solution = session.solve(self._context.remaining)
            if solution.unbounded:
                raise NotApplicable("guaranteeing does not apply: the second stage is unbounded")
            if solution.duals is not None:
                weights = np.append(np.maximum(-solution.duals, 0), float(is_optimality))
                matrix = np.zeros(self._shape)
                np.add.at(matrix, (outer.first, outer.factor), weights[outer.row] * outer.value)
                matrix[-1, -1] += solution.objective - weights[:-1] @ offsets
                if abs(matrix[-1, -1]) <= tolerances.DATA_ROUND_OFF * (
                    weights[:-1] @ np.abs(offsets)
                ):
                    matrix[-1, -1] = 0
                return BendersCut(matrix * (self._unit if is_optimality else 1.0), is_optimality)
        return None
