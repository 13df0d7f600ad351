"""What is tried when a solver fails, or returns a point that breaks a row."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bilevel_core._errors import SolverError
from bilevel_core._form.arrays import NONE, Floats, sums
from bilevel_core._form.program import Program, Solution
from bilevel_core._solving.programs import Solve, solve_program
from bilevel_core._solving.rational.solver import RATIONAL
from bilevel_core._solving.solver import Settings, Solver
from bilevel_core._solving.stops import FINAL_STOPS, TROUBLE, is_trouble
from bilevel_core._tolerances import DATA_ROUND_OFF

Others = Callable[[], list[tuple[Solver, Settings]]]


def solve_with_retries(
    program: Program, solver: Solver, settings: Settings, others: Others, auxiliary: Solve
) -> tuple[Solution, Solver]:
    """The first sound answer and its solver, or else the best point with the reason to doubt it."""
    deadline, kept = time.monotonic() + settings.time_limit, None
    for attempt, own, scale in _attempts(program, solver, settings, others):
        own = replace(own, time_limit=max(0.0, deadline - time.monotonic()))
        try:
            if attempt is RATIONAL:
                found = attempt.solve(program, own)
            else:
                found = solve_program(program, attempt, own, auxiliary, scale)
        except SolverError as error:
            found = Solution(stopped=f"{TROUBLE}: {error}")
        if found.values is not None and _breaks_a_whole_row(program, found.values):
            found = replace(found, stopped=found.stopped or f"{TROUBLE}: a row does not hold")
        if not found.stopped or (kept is None and not is_trouble(found.stopped)):
            return found, attempt
        if kept is None or found.objective < kept.objective:
            kept = replace(found, stopped=found.stopped if kept is None else kept.stopped)
        if found.stopped in FINAL_STOPS:
            return replace(kept, stopped=found.stopped), solver
    assert kept is not None
    return kept, solver


def _attempts(
    program: Program, solver: Solver, settings: Settings, others: Others
) -> Iterator[tuple[Solver, Settings, bool]]:
    yield solver, settings, True
    strict = bool(program.integer.any())
    yield solver, replace(settings, strict=strict, presolve=False), strict
    if RATIONAL.takes(program):
        yield RATIONAL, settings, False
    for other, own in others():
        yield other, own, True
        yield other, replace(own, strict=strict, presolve=False), False


def _breaks_a_whole_row(program: Program, point: Floats) -> bool:
    """With large coefficients, a solver's tolerance is more than a step of such a row."""
    if not program.integer.any() or program.functions is not None:
        return False
    matrix, count = program.matrix, len(program.row_lower)
    activity = matrix @ point
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    if not (excess > 0).any():
        return False
    row = np.repeat(np.arange(count), np.diff(matrix.indptr))
    smallest = np.full(count, np.inf)
    np.minimum.at(
        smallest, row, np.where(program.integer[matrix.indices], np.abs(matrix.data), np.inf)
    )
    sliding = ~program.integer & (program.lower < program.upper)
    smallest[row[sliding[matrix.indices]]] = np.inf
    if program.row_products:
        smallest[program.row_products.row] = np.inf
    if program.switch is not None:
        smallest[program.switch != NONE] = np.inf
    size = sums(row, np.abs(matrix.data * point[matrix.indices]), count)
    return bool((excess > DATA_ROUND_OFF * (smallest + size)).any())
