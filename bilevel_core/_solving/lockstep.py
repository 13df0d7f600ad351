"""Branch and bound on many small independent MILPs at once.

Calling a MILP solver costs more than the few nodes that such a block needs. So each block has its
own depth-first search, and one linear program solves the current node of them all.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bilevel_core._form.arrays import Floats, Ints
from bilevel_core._form.program import Program
from bilevel_core._tolerances import ZERO

_MOST_NODES = 30
_FEWEST_BLOCKS = 3

SolveRelaxed = Callable[[Program, Ints, Ints], tuple[Floats, dict[int, str]]]
"""From a linear program and the blocks of its columns and rows, to its optimum and failures."""


class _Search:
    """`waiting` holds the open nodes, as a bound on the objective and the columns' bounds."""

    def __init__(self, program: Program, columns: Ints) -> None:
        self.columns = columns
        self._cost, self._integer = program.cost[columns], program.integer[columns]
        self.box = np.stack([program.lower[columns], program.upper[columns]])
        self.waiting: list[tuple[float, Floats]] = []
        self.best, self._objective = np.full(len(columns), np.nan), np.inf

    def take(self, point: Floats) -> None:
        """Keeps the current node's optimum if it is whole, or else branches on it."""
        objective = float(self._cost @ point)
        if objective >= self._objective:
            return
        whole = np.where(self._integer, np.round(point), point)
        column = int(np.argmax(np.abs(point - whole)))
        if abs(point[column] - whole[column]) <= ZERO:
            self.best, self._objective = whole, objective
            return
        down, up = self.box.copy(), self.box.copy()
        down[1, column], up[0, column] = np.floor(point[column]), np.ceil(point[column])
        nearer_last = (up, down) if whole[column] < point[column] else (down, up)
        self.waiting += [(objective, box) for box in nearer_last if (box[0] <= box[1]).all()]

    def advance(self) -> bool:
        """Moves to the next node that may hold a better point, if there is one."""
        while self.waiting:
            bound, self.box = self.waiting.pop()
            if bound < self._objective:
                return True
        return False


def lockstep_optima(
    program: Program, of_column: Ints, of_row: Ints, root: Floats, solve: SolveRelaxed
) -> Floats:
    """Each block's optimum, from its relaxation's. NaN where the search did not prove one."""
    values, relaxed = np.full(len(of_column), np.nan), program.relaxed()
    order = np.argsort(of_column, kind="stable")
    labels, starts = np.unique(of_column[order], return_index=True)
    members = zip(labels.tolist(), np.split(order, starts[1:]), strict=True)
    searches = {label: _Search(program, columns) for label, columns in members}
    box, point = np.stack([program.lower, program.upper]), root.copy()
    failures: dict[int, str] = {}
    for node in range(_MOST_NODES + 1):
        for label, search in list(searches.items()):
            if label not in failures:
                search.take(point[search.columns])
            if failures.get(label, "infeasible") != "infeasible":
                del searches[label]
            elif search.advance():
                box[:, search.columns] = search.box
            else:
                values[search.columns] = searches.pop(label).best
        if len(searches) < _FEWEST_BLOCKS or node == _MOST_NODES:
            break
        rows, columns = np.isin(of_row, list(searches)), np.isin(of_column, list(searches))
        nodes = replace(relaxed, lower=box[0], upper=box[1]).part(rows, columns)
        point[columns], failures = solve(nodes, of_column[columns], of_row[rows])
    return values
