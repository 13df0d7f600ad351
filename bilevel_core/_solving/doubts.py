"""Which blocks of a program floating point cannot be trusted with."""

import numpy as np

from bilevel_core._form.arrays import Bools, Floats, Ints, greatest, sums
from bilevel_core._form.program import Program
from bilevel_core._solving.rational.numbers import Rational, common_step, rationals
from bilevel_core._tolerances import (
    DATA_ROUND_OFF,
    LAST_PLACES,
    MOST_STEPS,
    ROUND_OFF,
    SHORT_ROUND_OFF,
    SOLVER_FEASIBILITY,
    SOLVER_INTEGRALITY,
    TIE,
    ZERO,
)


def spreads(group: Ints, values: Floats, count: int) -> Floats:
    """Per group, the largest magnitude over the smallest that is not 0."""
    group, sizes = group[values != 0], np.abs(values[values != 0])
    return greatest(group, sizes, count) * greatest(group, 1 / sizes, count)


def nearly_tied(group: Ints, values: Floats, count: int, within: float) -> Bools:
    """Per group, whether two magnitudes differ, but by less than this share."""
    order = np.lexsort((np.abs(values), group))
    group, sizes = group[order], np.abs(values[order])
    steps = np.diff(sizes)
    near = (steps > DATA_ROUND_OFF * sizes[1:]) & (steps < within * sizes[1:])
    return np.bincount(group[1:][near & (np.diff(group) == 0)], minlength=count) > 0


class Doubts:
    """`of_column` and `of_row` number the blocks from 0 to `count` - 1."""

    def __init__(self, program: Program, of_column: Ints, of_row: Ints, count: int) -> None:
        self._program, self._of_column, self._of_row, self._count = (
            program,
            of_column,
            of_row,
            count,
        )
        self._row = np.repeat(np.arange(len(of_row)), np.diff(program.matrix.indptr))
        self._column, self._entry = program.matrix.indices, np.abs(program.matrix.data)

    def beforehand(self) -> Bools:
        """The blocks in which a solver's tolerances are larger than some of the data."""
        program, rows = self._program, len(self._of_row)
        wide = spreads(self._of_column, program.cost, self._count) > 1 / SOLVER_INTEGRALITY
        uneven = spreads(self._row, self._entry, rows) > 1 / SOLVER_INTEGRALITY
        whole = program.integer[self._column]
        uneven |= nearly_tied(self._row[whole], self._entry[whole], rows, SOLVER_INTEGRALITY)
        tied = nearly_tied(self._of_column, program.cost, self._count, SOLVER_FEASIBILITY)
        return (
            wide
            | self._any(self._of_row, uneven)
            | (tied & self._any(self._of_column, program.integer))
        )

    def about_steps(self, few: bool) -> Bools:
        """The integer blocks in which two sums of costs may differ by less than a solver sees.

        Costs of full length, as from a sample, seldom do, and count only if the blocks are `few`.
        """
        cost, steps = self._program.cost, np.full(self._count, np.inf)
        priced = np.flatnonzero(
            self._any(self._of_column, self._program.integer)[self._of_column] & (cost != 0)
        )
        by_block: dict[int, list[Rational]] = {}
        for block, value in zip(
            self._of_column[priced].tolist(), rationals(cost[priced]), strict=True
        ):
            by_block.setdefault(block, []).append(value)
        for block, values in by_block.items():
            steps[block] = float(common_step(values))
        largest = greatest(self._of_column, np.abs(cost), self._count)
        fine: Bools = (largest > MOST_STEPS * steps) & (few | (DATA_ROUND_OFF * largest < steps))
        return fine

    def about_point(self, point: Floats, give: Floats) -> Bools:
        """The blocks in which the point spends more than round-off of a row's tolerance."""
        program = self._program
        weight = np.where(
            program.integer, LAST_PLACES * np.abs(point), ROUND_OFF * (1 + np.abs(point))
        )
        slack = give + sums(self._row, self._entry * weight[self._column], len(give))
        activity = program.matrix @ point
        broken = np.maximum(program.row_lower - activity, activity - program.row_upper) > slack
        outside = np.maximum(program.lower - point, point - program.upper) > weight
        return self._any(self._of_row, broken) | self._any(self._of_column, outside)

    def about_multipliers(
        self, point: Floats, duals: Floats, reduced_costs: Floats, noise: Floats
    ) -> tuple[Bools, Bools]:
        """Which are ties, of the columns' and then the rows', and the linear blocks in which one
        is near to being a tie or has the wrong sign. Only the basic costs spread their noise.
        """
        program, block = self._program, np.append(self._of_column, self._of_row)
        reach = np.append(np.ones(len(point)), greatest(self._row, self._entry, len(duals)))
        multipliers = np.append(reduced_costs, duals)
        size = np.nan_to_num(np.abs(multipliers) * reach)
        largest = greatest(self._of_row, size[len(point) :], self._count)[block]
        spread = greatest(self._of_column, noise * (size[: len(point)] <= noise), self._count)[
            block
        ]
        level = spread + np.pad(noise, (0, len(duals))) + SHORT_ROUND_OFF * largest
        if program.objective_products or program.row_products:
            level = np.maximum(level, TIE)
        value = np.append(point, program.matrix @ point)
        lower, upper = (
            np.append(program.lower, program.row_lower),
            np.append(program.upper, program.row_upper),
        )
        away = np.abs(np.where(multipliers > 0, lower, upper) - value)
        unclear = (size <= 2 * level) | (away > ZERO * (reach + np.abs(value)))
        unclear &= (size > LAST_PLACES * largest) & (lower < upper)
        ties = (size <= level) & ~np.isnan(multipliers)
        return ties, self._any(block, unclear) & ~self._any(self._of_column, program.integer)

    def _any(self, block: Ints, flagged: Bools) -> Bools:
        return np.bincount(block[flagged], minlength=self._count) > 0
