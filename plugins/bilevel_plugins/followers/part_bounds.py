"""A bound from the loosely linked parts of a problem."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel_core.plugin import (
    NONE,
    Algorithm,
    Bools,
    Context,
    Floats,
    Ints,
    Place,
    Preserves,
    Problem,
    Solution,
    Terms,
    tolerances,
)
from bilevel_plugins.shared.complementarity.form import Form, form_of, why_no_form
from bilevel_plugins.shared.complementarity.tree import Tree
from bilevel_plugins.shared.kkt.system import Kkt, kkt_system
from bilevel_plugins.shared.parts import Parts, coarsened, common_labels, loose_parts
from bilevel_plugins.shared.search.stopping import (
    Ending,
    Stopped,
    check_time,
    uninterrupted,
    unstopped,
)


class PartBounds(Algorithm):
    """A follower's ramp cannot just be dropped, since its multiplier moves the prices. So the
    parts are cut out of the KKT conditions. The rows that link them go into the objective at their
    duals π in the linear relaxation, and each part gets its own copy of the links' multipliers:

        z_k = min {(c - A'π)_k·v : v meets the rows and the pairs of part k}.

    Each z_k is found by branching, and  (c - A'π)_k·v >= z_k  is then a valid row. With these the
    relaxation gives the Lagrangian bound or better, and new duals. Each round joins neighbouring
    parts in pairs, so that fewer links are left.
    """

    name = "part-bounds"
    summary = "bounds a problem by its loosely linked parts, such as hours that ramps tie together"
    treats = "follower"
    order = Place.FOLLOWERS + 19.5
    preserves = Preserves.RELAXATION
    caveat = "part-bounds looks for no point"
    baseline = True
    uses_declared_bounds = False

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_no_form(problem, context)) is not None:
            return reason
        if form_of(kkt_system(problem)).program.needs:
            return "the leader's objective is not linear"
        return "the problem has no loosely linked parts" if loose_parts(problem) is None else None

    def contends(self, problem: Problem, context: Context) -> bool:
        return True

    def solve(self, problem: Problem, context: Context) -> Solution:
        return context.kept(lambda: _Rounds(problem, context)).run(context)


class _Rounds:
    def __init__(self, problem: Problem, context: Context) -> None:
        self._kkt, parts = kkt_system(problem), loose_parts(problem)
        assert parts is not None
        self._form, self._parts = form_of(self._kkt), parts
        self._session = context.session(self._form.program)
        self._bound, self._waiting, self._settled = -np.inf, list[int](), True

    def run(self, context: Context) -> Solution:
        """Goes on from where an earlier call stopped."""
        nodes = 0
        with Ending() as ending:
            while True:
                if not self._waiting:
                    self._next_round(context)
                found = self._cut_by(self._waiting[-1], context)
                nodes += found.nodes
                uninterrupted(found)
                check_time(context)
                self._waiting.pop()
                self._settled &= not found.stopped
        return Solution(bound=self._bound * self._form.unit, stopped=ending.reason, nodes=nodes)

    def _next_round(self, context: Context) -> None:
        relaxed = unstopped(self._session.solve(context.remaining))
        if relaxed.duals is None:
            raise Stopped("the parts give no bound")
        self._bound = max(self._bound, relaxed.bound)
        self._parts = coarsened(self._kkt.original, self._parts)
        if self._parts.count < 2 or not self._settled:
            raise Stopped("larger parts are as hard as the whole")
        self._of_column, self._of_row = _labels(self._kkt, self._form, self._parts)
        self._duals, self._waiting = relaxed.duals[: len(self._of_row)], [*range(self._parts.count)]

    def _cut_by(self, part: int, context: Context) -> Solution:
        program, rows, own = self._form.program, self._of_row == part, self._of_column == part
        priced = program.cost - (self._duals * (self._of_row == NONE)) @ program.matrix
        cost = np.where(own, priced, (self._duals * rows) @ program.matrix)
        columns = own | (rows @ abs(program.matrix) > 0)
        subproblem = _part_of(self._form, rows, columns, own, cost)
        hurried = context.aside(context.remaining * min(1.0, 2 / (1 + len(self._waiting))))
        found = Tree(subproblem, hurried).search(hurried)
        if np.isfinite(found.bound):
            least = np.array([found.bound - tolerances.ZERO * abs(found.bound)])
            self._session.add_rows(sparse.csr_array((cost * columns)[None]), least, least + np.inf)
        return found


def _labels(kkt: Kkt, form: Form, parts: Parts) -> tuple[Ints, Ints]:
    """The part of each column and row of the form, or NONE for what links them."""
    matrix, known = form.program.matrix, len(kkt.relaxation.columns)
    of_column = np.full(matrix.shape[1], NONE)
    of_column[:known] = np.append(parts.of_column, common_labels(kkt.sides, parts.of_column))
    of_row = common_labels(Terms.linear(matrix), of_column)
    of_column[known:] = common_labels(Terms.linear(matrix.T), of_row)[known:]
    return of_column, of_row


def _part_of(form: Form, rows: Bools, columns: Bools, own: Bools, cost: Floats) -> Form:
    place, pairs = np.cumsum(columns) - 1, own[form.column[0]] & own[form.column[1]]
    return replace(
        form,
        program=replace(form.program, cost=cost).part(rows, columns),
        unit=1.0,
        integer=place[form.integer[own[form.integer]]],
        column=place[form.column[:, pairs]],
        at=form.at[:, pairs],
        own=int(pairs[: form.own].sum()),
        norm=form.norm[pairs[: form.own]],
        dual=form.dual[columns],
        stationarity=form.stationarity[rows],
        private=False,
        apart=False,
        values=None,
    )
