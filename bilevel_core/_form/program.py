"""What a solver is given, and what comes back."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import sparse

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, lookup, positions
from bilevel_core._form.functions import Functions
from bilevel_core._form.terms import Terms
from bilevel_core._tolerances import RESIDUAL

Feature = Literal["integer", "sos1", "indicator", "convex objective", "products", "nonlinear"]


def no_pairs() -> Ints:
    return np.empty((0, 2), dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Program:
    """A single-level problem, as a solver is given it.

        minimise    cost @ x + offset + objective_products
        subject to  row_lower <= matrix @ x + row_products <= row_upper,  lower <= x <= upper

    Attributes:
        cost: The objective's linear coefficients.
        matrix: The rows' linear coefficients.
        row_lower: The rows' lower sides, which may be infinite.
        row_upper: Their upper sides.
        lower: The columns' lower bounds, which may be infinite.
        upper: Their upper bounds.
        integer: Which columns take whole values.
        offset: The objective's constant.
        objective_products: The objective's quadratic terms, as one expression.
        row_products: The rows' quadratic terms, as an expression for each.
        pairs: Complementary columns (SOS1), two in a row. At most one of each pair is nonzero.
        switch: By row, the binary column that must be 1 for it to apply (an indicator), or NONE.
        start: A feasible point to begin from.
        functions: The nonlinear functions. Only a solver with the feature "nonlinear" is shown any,
            and it may return any values for their columns.
        typical: Typical values of the columns. A program with functions, or with products and these
            values, is solved in units taken from them, and its point is polished.
    """

    cost: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    offset: float = 0.0
    objective_products: Terms | None = None
    row_products: Terms | None = None
    pairs: Ints = field(default_factory=no_pairs)
    switch: Ints | None = None
    start: Floats | None = None
    functions: Functions | None = None
    typical: Floats | None = None

    @property
    def needs(self) -> frozenset[Feature]:
        """What a solver must be able to do, beyond linear programming."""
        needed: set[Feature] = set()
        if self.integer.any():
            needed.add("integer")
        if len(self.pairs):
            needed.add("sos1")
        if self.switch is not None and (self.switch != NONE).any():
            needed.add("indicator")
        if self.row_products:
            needed.add("products")
        if self.functions:
            needed.add("nonlinear")
        if self.objective_products:
            easy = not needed and is_convex(self.objective_products)
            needed.add("convex objective" if easy else "products")
        return frozenset(needed)

    def objective_at(self, point: Floats) -> float:
        """The objective's value at a point."""
        curved = self.objective_products.at(point)[0] if self.objective_products else 0.0
        return float(self.cost @ point + self.offset + curved)

    def part(self, rows: Bools, columns: Bools) -> "Program":
        """The chosen rows and columns, which must share nothing with the rest."""
        column = positions(columns)
        own = self.functions and self.functions.take(columns[self.functions.column])

        def restricted(terms: Terms) -> Terms:
            return terms.where(terms.touching(columns)).renumbered(column)

        return Program(
            self.cost[columns],
            self.matrix[np.flatnonzero(rows)][:, np.flatnonzero(columns)],
            self.row_lower[rows],
            self.row_upper[rows],
            self.lower[columns],
            self.upper[columns],
            self.integer[columns],
            0.0,
            restricted(self.objective_products) if self.objective_products else None,
            restricted(self.row_products.take(rows)) if self.row_products else None,
            column[self.pairs[columns[self.pairs[:, 0]]]],
            None if self.switch is None else lookup(column, self.switch[rows], NONE),
            functions=own.renumbered(column) if own else None,
        )

    def relaxed(self) -> "Program":
        """Without integrality, pairs and switched rows."""
        hard = True if self.switch is None else self.switch == NONE
        return replace(
            self,
            integer=np.zeros_like(self.integer),
            row_lower=np.where(hard, self.row_lower, -np.inf),
            row_upper=np.where(hard, self.row_upper, np.inf),
            pairs=no_pairs(),
            switch=None,
            start=None,
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """The best point found for a minimisation, and what is proven about the minimum.

    Attributes:
        values: The point, by column, or None. A follower's values may be NaN, since the check finds
            them itself.
        objective: The objective at that point.
        bound: A proven lower bound. An infinite one proves infeasibility.
        unbounded: Whether there are feasible points with any low objective.
        stopped: Why the search ended before its proof, such as "time limit" or "interrupted".
        recourse: With random data, a row for each scenario and a column for each recourse column. A
            row of NaN is a scenario left without a plan. None means that the plan in `values` is
            meant for every scenario.
        duals: For a continuous program, the objective's rate of change with each row's active side.
        reduced_costs: Likewise, with each column's active bound.
        nodes: How many nodes the search took.
        best_plans: Whether no scenario has a better plan. Otherwise the check looks for one.
        ray: For an infeasible continuous program, the rows' weights in a combination that cannot
            hold (a Farkas certificate).
    """

    values: Floats | None = None
    objective: float = np.inf
    bound: float = -np.inf
    unbounded: bool = False
    stopped: str | None = None
    recourse: Floats | None = None
    duals: Floats | None = None
    reduced_costs: Floats | None = None
    nodes: int = 0
    best_plans: bool = False
    ray: Floats | None = None

    @property
    def infeasible(self) -> bool:
        """Whether it is proven that there is no feasible point."""
        return bool(self.bound == np.inf)


def hessian(products: Terms, columns: int) -> sparse.csr_array:
    """The symmetric H, over so many `columns`, for which the sum of the products is x'Hx / 2."""
    half = sparse.csr_array((products.value, (products.first, products.second)), (columns,) * 2)
    return sparse.csr_array(half + half.T)


def is_convex(products: Terms) -> bool:
    """Whether the sum of the products is a convex function."""
    from scipy.sparse.csgraph import connected_components

    if not len(products):
        return True
    matrix = hessian(products, int(products.first.max()) + 1)
    diagonal = matrix.diagonal()
    dominated = 2 * diagonal >= abs(matrix).sum(axis=1)
    if (diagonal[~dominated] <= 0).any():
        return False
    _, component = connected_components(matrix, directed=False)
    for label in np.unique(component[~dominated]):
        inside = np.flatnonzero(component == label)
        root = np.sqrt(diagonal[inside])
        block = matrix[inside][:, inside].toarray() / np.outer(root, root)
        if np.linalg.eigvalsh(block)[0] < -RESIDUAL:
            return False
    return True
