"""Solving many small independent programs in few solver calls."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bilevel_core._form.arrays import Bools, Floats, Ints, typical_size
from bilevel_core._form.program import Program, Solution
from bilevel_core._solving.doubts import Doubts
from bilevel_core._solving.enumeration import enumerated
from bilevel_core._solving.lockstep import lockstep_optima
from bilevel_core._solving.programs import Solve
from bilevel_core._solving.rational.solver import MOST_WORK, RATIONAL, solve_exactly
from bilevel_core._solving.rational.tableau import Budget
from bilevel_core._solving.refinement import refined
from bilevel_core._solving.stops import FINAL_STOPS
from bilevel_core._tolerances import CLEARLY_VIOLATED, DATA_ROUND_OFF, ROUND_OFF, ZERO

_MOST_CURVED = 150
_MOST_DENSE_ENTRIES = 30_000
_FEW_BLOCKS, _FEW_ENTRIES, _LITTLE_WORK = 8, 200, 5e3
"""Up to these, rational arithmetic is about as quick as calling a solver."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """The optimum of each block; NaN in the blocks that `failures` says have none.

    The multipliers are NaN where the solver gave none. All the optima of a block are known to
    have the same value in an `agreed` column. An `exact` one was found in rational arithmetic,
    and an `unsure` integer one would have needed that.
    """

    values: Floats
    duals: Floats
    reduced_costs: Floats
    failures: dict[int, str]
    agreed: Bools
    exact: Bools
    unsure: Bools

    @staticmethod
    def unsolved(columns: int, rows: int) -> "Blocks":
        values, reduced_costs = np.full((2, columns), np.nan)
        agreed, exact, unsure = np.zeros((3, columns), bool)
        return Blocks(values, np.full(rows, np.nan), reduced_costs, {}, agreed, exact, unsure)


def solve_blocks(
    program: Program,
    of_column: Ints,
    of_row: Ints,
    solve: Solve,
    noise: Floats | None = None,
    give: Floats | None = None,
    seconds: float = np.inf,
) -> Blocks:
    """The blocks share no row or column, and `of_column` and `of_row` say whose each is.

    Rational arithmetic takes them if they are few and small, and otherwise those that floating
    point leaves in doubt; large linear ones are refined instead.

    `noise` and `give` are how far the costs and the rows' sides may be off.
    A multiplier that the noise could make 0 comes back as 0.
    """
    labels, block = np.unique(np.append(of_column, of_row), return_inverse=True)
    in_column, in_row = np.split(block, [len(of_column)])
    noises = DATA_ROUND_OFF * np.abs(program.cost) if noise is None else noise
    gives = np.zeros(len(of_row)) if give is None else give

    def solved_exactly(chosen: Bools, budget: Budget, blocks: Blocks) -> bool:
        for index in np.flatnonzero(chosen):
            rows, columns = in_row == index, in_column == index
            part = program if len(labels) == 1 else program.part(rows, columns)
            if rows.sum() * columns.sum() > _MOST_DENSE_ENTRIES or not RATIONAL.takes(part):
                return False
            found = solve_exactly(part, budget, noises[columns], gives[rows])
            if found.stopped:
                return False
            _put(blocks, int(labels[index]), rows, columns, found)
        return True

    blocks = Blocks.unsolved(len(of_column), len(of_row))
    few = len(labels) <= _FEW_BLOCKS and program.matrix.nnz + len(of_column) <= _FEW_ENTRIES
    if few and solved_exactly(np.ones(len(labels), bool), Budget(_LITTLE_WORK), blocks):
        return blocks
    room = gives * (abs(program.matrix) @ ~program.integer == 0)
    widened = replace(
        program, row_lower=program.row_lower - room, row_upper=program.row_upper + room
    )
    blocks = _in_floating_point(widened, of_column, of_row, solve)
    doubts = Doubts(program, in_column, in_row, len(labels))
    multipliers = blocks.values, blocks.duals, blocks.reduced_costs, noises
    ties, unclear = doubts.about_multipliers(*multipliers)
    doubted = unclear | doubts.beforehand() | doubts.about_point(blocks.values, gives)
    if noise is not None:
        computed = np.bincount(
            in_column[noise > ROUND_OFF * np.abs(program.cost)], minlength=len(labels)
        )
        doubted |= doubts.about_steps(len(labels) <= _FEW_BLOCKS) & (computed == 0)
    doubted &= ~np.isin(
        labels, [label for label, why in blocks.failures.items() if why in FINAL_STOPS]
    )
    linear = not (program.objective_products or program.row_products)
    if linear and not solved_exactly(doubted, Budget(MOST_WORK, seconds), blocks):
        blocks.unsure[:] = doubted[in_column] & program.integer & ~blocks.exact
        unclear[in_column[blocks.exact]] = False
        _refine(program, unclear[in_row], unclear[in_column], solve, blocks)
        ties = doubts.about_multipliers(*multipliers)[0]
    floating = ~np.isin(block, in_column[blocks.exact])
    of_columns, of_rows = np.split(ties & floating, [len(of_column)])
    blocks.reduced_costs[of_columns], blocks.duals[of_rows] = 0, 0
    return blocks


def _refine(program: Program, rows: Bools, columns: Bools, solve: Solve, blocks: Blocks) -> None:
    if not rows.any():
        return
    part = program.part(rows, columns)
    found = refined(part, blocks.duals[rows], blocks.reduced_costs[columns], solve)
    if found.values is not None and found.duals is not None and found.reduced_costs is not None:
        blocks.values[columns], blocks.reduced_costs[columns] = found.values, found.reduced_costs
        blocks.duals[rows] = found.duals


def _put(blocks: Blocks, label: int, rows: Bools, columns: Bools, found: Solution) -> None:
    blocks.failures.pop(label, None)
    if found.values is None or found.unbounded:
        blocks.failures[label] = "unbounded" if found.unbounded else "infeasible"
    blocks.values[columns] = np.nan if label in blocks.failures else found.values
    blocks.duals[rows] = np.nan if found.duals is None else found.duals
    blocks.reduced_costs[columns] = np.nan if found.reduced_costs is None else found.reduced_costs
    blocks.agreed[columns], blocks.exact[columns] = False, True


def _in_floating_point(program: Program, of_column: Ints, of_row: Ints, solve: Solve) -> Blocks:
    """All are solved as one linear program. It is halved until the blocks with no optimum stand
    alone. So are the blocks whose relaxation is fractional, if a short search does not end.
    """
    blocks = Blocks.unsolved(len(of_column), len(of_row))

    def solve_relaxed(nodes: Program, columns: Ints, rows: Ints) -> tuple[Floats, dict[int, str]]:
        found = _in_floating_point(nodes, columns, rows, solve)
        return found.values, found.failures

    def search(part: Program, columns: Ints, rows: Ints, relaxed: Solution, labels: Ints) -> Ints:
        """Solves what it can of the blocks with these labels, and returns the others."""
        assert relaxed.values is not None
        if relaxed.duals is not None:
            by_enumeration = enumerated(part, of_column[columns], of_row[rows], relaxed.duals)
            known = ~np.isnan(by_enumeration.values)
            blocks.values[columns[known]], blocks.agreed[columns] = (
                by_enumeration.values[known],
                by_enumeration.agreed,
            )
            labels = np.setdiff1d(labels, of_column[columns[known]])
        if not len(labels):
            return labels
        its_rows, own = np.isin(of_row[rows], labels), np.isin(of_column[columns], labels)
        left = part.part(its_rows, own), of_column[columns[own]], of_row[rows[its_rows]]
        blocks.values[columns[own]] = lockstep_optima(*left, relaxed.values[own], solve_relaxed)
        return np.unique(of_column[columns[own & np.isnan(blocks.values[columns])]])

    def visit(part: Program, columns: Ints, rows: Ints, relax: bool) -> None:
        labels = np.union1d(of_column[columns], of_row[rows])
        alone = len(labels) <= 1
        attempt = part if alone else part.relaxed()
        # A solver takes more than proportional time for a quadratic program.
        short = not attempt.objective_products or len(columns) <= _MOST_CURVED
        if alone or (relax and short and "products" not in attempt.needs):
            solution = solve(attempt)
            if solution.values is not None and not solution.unbounded and not solution.stopped:
                whole = np.round(solution.values)
                blocks.values[columns] = np.where(part.integer, whole, solution.values)
                if solution.duals is not None and solution.reduced_costs is not None:
                    blocks.duals[rows] = solution.duals
                    blocks.reduced_costs[columns] = solution.reduced_costs
                fractional = part.integer & (np.abs(solution.values - whole) > ZERO)
                labels, relax = np.unique(of_column[columns[fractional & (not alone)]]), False
                if not alone and part.needs == {"integer"}:
                    labels = search(part, columns, rows, solution, labels)
            elif alone or solution.stopped in FINAL_STOPS:
                blocks.values[columns] = np.nan
                why = "unbounded" if solution.unbounded else solution.stopped or "infeasible"
                blocks.failures.update(dict.fromkeys(labels.tolist(), why))
                return
            elif solution.infeasible and len(broken := _infeasible(attempt, of_row[rows], solve)):
                blocks.failures.update(dict.fromkeys(broken.tolist(), "infeasible"))
                labels = np.setdiff1d(labels, broken)
        for half in np.array_split(labels, 2):
            if len(half):
                its_rows, its_columns = (
                    np.isin(of_row[rows], half),
                    np.isin(of_column[columns], half),
                )
                visit(part.part(its_rows, its_columns), columns[its_columns], rows[its_rows], relax)

    visit(program, np.arange(len(of_column)), np.arange(len(of_row)), relax=True)
    return blocks


def _infeasible(program: Program, of_row: Ints, solve: Solve) -> Ints:
    """The blocks whose rows are clearly violated even at the point that violates them least."""
    count, width = program.matrix.shape
    entries = program.matrix.tocoo()
    give = sparse.diags_array(typical_size(entries.row.astype(np.int64), entries.data, count))
    elastic = Program(
        np.repeat([0.0, 1.0], [width, 2 * count]),
        sparse.csr_array(sparse.hstack([program.matrix, give, -give])),
        program.row_lower,
        program.row_upper,
        np.append(program.lower, np.zeros(2 * count)),
        np.append(program.upper, np.full(2 * count, np.inf)),
        np.zeros(width + 2 * count, bool),
    )
    solution = solve(elastic)
    if solution.values is None or solution.stopped:
        return of_row[:0]
    return np.unique(np.tile(of_row, 2)[solution.values[width:] > CLEARLY_VIOLATED])
