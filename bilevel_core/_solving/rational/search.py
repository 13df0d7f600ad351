"""Branch and bound on integers, pairs and switches, over exact linear programs."""

import itertools
import math
from math import inf

import gmpy2
import numpy as np

from bilevel_core._form.arrays import NONE, Floats
from bilevel_core._form.program import Program, Solution
from bilevel_core._solving.rational.numbers import Rational, common_step, rationals
from bilevel_core._solving.rational.tableau import NOUGHT, Budget, OutOfWork, Tableau

_Branch = tuple[int, Rational, Rational]
"""A variable, and the range that it is held to."""
_WIDER = (1e-4, 1e-2, 1.0, 1e2, 1e4)
"""The multiples of the give that are tried in turn."""


def solve_linear(
    program: Program, budget: Budget, noise: Floats | None = None, give: Floats | None = None
) -> Solution:
    """For a program without products.

    The rows' `give` never buys a better objective: it decides which whole numbers fit, and is
    otherwise used only if nothing is feasible without it.
    """
    search = _Search(program, budget, noise)
    try:
        if give is None or not give.any():
            search.run(None)
            return search.solution()
        search.run(give if program.needs else None)
        if search.best is None and search.run(_WIDER[-1] * give):
            any(search.run(factor * give) for factor in _WIDER)
        search.tighten()
    except OutOfWork as limit:
        return search.solution(str(limit))
    return search.solution()


class _Search:
    """Depth first. `best` is the tableau of the best point, and `least` its objective."""

    def __init__(self, program: Program, budget: Budget, noise: Floats | None) -> None:
        self._program, self._budget, matrix = program, budget, program.matrix
        self._width = width = len(program.cost)
        self._noise = {} if noise is None else {j: n for j, n in enumerate(noise.tolist()) if n}
        parts = program.lower, program.row_lower, program.upper, program.row_upper, program.cost
        numbers, count = rationals(np.concatenate([*parts, matrix.data])), width + matrix.shape[0]
        self._lower, self._upper = numbers[:count], numbers[count : 2 * count]
        self._cost, entries = numbers[2 * count : 2 * count + width], numbers[2 * count + width :]
        columns, ends = matrix.indices.tolist(), matrix.indptr.tolist()
        self._rows = [
            {j: a for j, a in zip(columns[start:end], entries[start:end], strict=True) if a}
            for start, end in itertools.pairwise(ends)
        ]
        self._integer, self._pairs = (
            np.flatnonzero(program.integer).tolist(),
            program.pairs.tolist(),
        )
        switches = [] if program.switch is None else program.switch.tolist()
        self._switched = [(width + i, by) for i, by in enumerate(switches) if by != NONE]
        self._sides = self._lower, self._upper
        self.best: Tableau | None = None
        self.least: Rational = inf
        self._nodes = 0

    def run(self, give: Floats | None) -> bool:
        """Solves afresh, and says whether there is a point."""
        self.best, self.least = None, inf
        waiting: list[tuple[Tableau, _Branch | None, Rational]] = [(self._root(give), None, -inf)]
        while waiting and self.least > -inf:
            node, branch, bound = waiting.pop()
            if bound >= self.least:
                continue
            self._nodes += 1
            self._restrict(node, branch)
            if (objective := node.solve(self.least)) == inf:
                continue
            if (branches := self._branches(node, objective == -inf)) is None:
                self.best, self.least = node, objective
            else:
                waiting += [(node.copy(), branches[1], objective), (node, branches[0], objective)]
        return self.best is not None

    def tighten(self) -> None:
        """With the whole numbers of the best point, takes back the give if that is possible."""
        if self.best is None or self.least == -inf or self._program.needs != {"integer"}:
            return
        node = self.best.copy()
        for j in self._integer:
            node.bound(j, node.value[j], node.value[j])
        for i, row in enumerate(self._rows, start=self._width):
            if not self._program.integer[list(row)].all():
                node.bound(i, self._lower[i], self._upper[i])
        if abs(objective := node.solve()) < inf:
            self.best, self.least = node, objective

    def solution(self, stopped: str | None = None) -> Solution:
        if self.best is None:
            return Solution(bound=-inf if stopped else inf, stopped=stopped, nodes=self._nodes)
        values = np.array([float(value) for value in self.best.value[: self._width]])
        objective = float(self.best.objective) + self._program.offset
        if stopped or self.least == -inf:
            return Solution(values, objective, -inf, not stopped, stopped, nodes=self._nodes)
        if self._program.needs:
            return Solution(values, objective, objective, nodes=self._nodes)
        reduced_costs, duals = np.split(np.array(self.best.multipliers()), [self._width])
        return Solution(values, objective, objective, duals=duals, reduced_costs=reduced_costs)

    def _root(self, give: Floats | None) -> Tableau:
        lower, upper, whole = self._lower[:], self._upper[:], set(self._integer)
        for i, room in enumerate([] if give is None else give.tolist(), start=self._width):
            lower[i] -= gmpy2.mpq(room) if lower[i] > -inf else 0
            upper[i] += gmpy2.mpq(room) if upper[i] < inf else 0
        steps = dict.fromkeys(self._integer, gmpy2.mpq(1))
        for i, row in enumerate(self._rows, start=self._width):
            if row and whole.issuperset(row):
                steps[i] = common_step(row.values())
        for j, step in steps.items():
            lower[j] = step * math.ceil(lower[j] / step) if abs(lower[j]) < inf else lower[j]
            upper[j] = step * math.floor(upper[j] / step) if abs(upper[j]) < inf else upper[j]
        self._sides = lower[:], upper[:]
        for i, _ in self._switched:
            lower[i], upper[i] = -inf, inf
        rows = [row.copy() for row in self._rows]
        return Tableau(self._cost, rows, lower, upper, self._noise, self._budget)

    def _restrict(self, node: Tableau, branch: _Branch | None) -> None:
        if branch is not None:
            j, low, high = branch
            node.bound(j, max(node.lower[j], low), min(node.upper[j], high))
        for i, by in self._switched:
            if node.lower[by] >= 1:
                node.bound(i, self._sides[0][i], self._sides[1][i])

    def _branches(self, node: Tableau, on_ray: bool) -> tuple[_Branch, _Branch] | None:
        """The likelier child first, or None if the node's point is feasible.

        A ray proves nothing until every pair and switch is decided. With rational data it
        then passes through whole points for ever, if it has one.
        """
        value, lower, upper = node.value, node.lower, node.upper
        for j in self._integer:
            if value[j].denominator != 1:
                floor = gmpy2.mpq(math.floor(value[j]))
                down, up = (j, -inf, floor), (j, floor + 1, inf)
                return (down, up) if 2 * (value[j] - floor) < 1 else (up, down)
        broken = [pair for pair in self._pairs if value[pair[0]] and value[pair[1]]]
        if on_ray and not broken:
            broken = [p for p in self._pairs if all(lower[j] or upper[j] for j in p)]
        if broken:
            pair = max(broken, key=lambda pair: abs(value[pair[0]] * value[pair[1]]))
            first, second = sorted(pair, key=lambda j: abs(value[j]))
            return (first, NOUGHT, NOUGHT), (second, NOUGHT, NOUGHT)
        for i, by in self._switched:
            violated = value[by] == 1 and not self._sides[0][i] <= value[i] <= self._sides[1][i]
            if lower[by] < upper[by] and (violated or on_ray):
                return (by, NOUGHT + 1, inf), (by, -inf, NOUGHT)
        return None
