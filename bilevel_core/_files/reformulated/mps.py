"""Free MPS, with the sections for what is not linear."""

import itertools
from collections.abc import Iterator

import numpy as np

from bilevel_core._files.mps.writing import entry, linear_lines
from bilevel_core._files.reformulated.names import BOUNDS, OBJECTIVE, SIDES
from bilevel_core._form.arrays import NONE
from bilevel_core._form.problem import Problem


def mps_lines(problem: Problem) -> Iterator[str]:
    # Gurobi misreads a file, or crashes, if a switched row comes after one with products.
    problem = problem.changed(
        rows=problem.rows.take(np.argsort(problem.rows.switch == NONE, kind="stable"))
    )
    linear = linear_lines(problem, "reformulated", OBJECTIVE, SIDES, BOUNDS)
    yield from (line for line in linear if line != "ENDATA")
    names, rows = problem.columns.names, problem.rows
    if len(problem.pairs):
        yield "SOS"
    for number, (one, other) in enumerate(names[problem.pairs], 1):
        yield from (f" S1 sos{number}", f"    {one}  1", f"    {other}  2")
    yield from _product_lines(problem)
    if len(switched := np.flatnonzero(rows.switch != NONE)):
        yield "INDICATORS"
    yield from (entry(rows.names[row], names[rows.switch[row]], 1, "IF") for row in switched)
    yield "ENDATA"


def _product_lines(problem: Problem) -> Iterator[str]:
    """QUADOBJ is a triangle of the Q in x'Qx / 2, and QCMATRIX all of the Q in x'Qx."""
    names, terms = problem.columns.names, problem.objective.products.scaled(problem.sign)
    if terms:
        yield "QUADOBJ"
    for one, other, value in zip(terms.second, terms.first, terms.value, strict=True):
        yield entry(names[one], names[other], value * (2 if one == other else 1))
    terms = problem.rows.terms.products.merged()
    lines = zip(terms.row, names[terms.second], names[terms.first], terms.value, strict=True)
    for row, own in itertools.groupby(lines, lambda line: line[0]):
        yield f"QCMATRIX   {problem.rows.names[row]}"
        for _, one, other, value in own:
            if one == other:
                yield entry(one, one, value)
            else:
                yield from (entry(one, other, value / 2), entry(other, one, value / 2))
