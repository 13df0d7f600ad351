"""The LP format."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from bilevel_core._files.mps.writing import figure
from bilevel_core._files.reformulated.names import OBJECTIVE
from bilevel_core._files.reformulated.plain import binaries
from bilevel_core._form.arrays import NONE
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Names
from bilevel_core._form.terms import Terms

_WIDTH = 100


def lp_lines(problem: Problem) -> Iterator[str]:
    columns, names = problem.columns, problem.columns.names
    objective = problem.objective.scaled(problem.sign)
    # With its zeros, the objective declares every column, in order.
    costs = objective.matrix(len(columns)).toarray()[0]
    words = [f"{OBJECTIVE}:", *map(_term, costs, names)]
    if products := objective.products:
        words += [*next(_products(products.scaled(2), names)), "/ 2"]
    yield "Minimize" if problem.sign > 0 else "Maximize"
    yield from _wrapped(words)
    yield "Subject To"
    yield from _row_lines(problem)
    yield "Bounds"
    for name, lower, upper in zip(names, columns.lower, columns.upper, strict=True):
        if (lower, upper) != (0, np.inf):
            yield f" {figure(lower)} <= {name} <= {figure(upper).replace('inf', '+inf')}"
    binary = binaries(columns)
    for heading, chosen in (("Binaries", binary), ("Generals", columns.integer & ~binary)):
        if chosen.any():
            yield from (heading, *_wrapped(names[chosen]))
    if len(problem.pairs):
        yield "SOS"
    for number, (one, other) in enumerate(names[problem.pairs], 1):
        yield f" sos{number}: S1 :: {one}:1 {other}:2"
    yield "End"


def _row_lines(problem: Problem) -> Iterator[str]:
    rows, names = problem.rows, problem.columns.names
    matrix = rows.terms.matrix(len(names))
    for row, products in enumerate(_products(rows.terms.products, names)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        linear = list(map(_term, matrix.data[entries], names[matrix.indices[entries]]))
        lower, upper, switch = rows.lower[row], rows.upper[row], rows.switch[row]
        sense, side = (
            ("<=", upper) if lower == -np.inf else ("=" if lower == upper else ">=", lower)
        )
        condition = "" if switch == NONE else f" {names[switch]} = 1 ->"
        body = [*linear, *products] or [_term(0, names[0])]
        yield from _wrapped([f"{rows.names[row]}:{condition}", *body, f"{sense} {figure(side)}"])


def _products(terms: Terms, names: Names) -> Iterator[list[str]]:
    """Each expression's bracket."""
    terms = terms.merged()
    for start, end in itertools.pairwise(np.searchsorted(terms.row, np.arange(terms.count + 1))):
        lines = zip(
            *(part[start:end] for part in (terms.value, terms.first, terms.second)), strict=True
        )
        words = [
            _term(value, f"{names[one]} ^2" if one == other else f"{names[other]} * {names[one]}")
            for value, one, other in lines
        ]
        yield ["+ [", *words, "]"] if words else []


def _term(value: float, name: str) -> str:
    return f"{'-' if value < 0 else '+'} {figure(abs(value))} {name}"


def _wrapped(words: Iterable[str]) -> Iterator[str]:
    """Readers limit the length of a line."""
    line = ""
    for word in words:
        if line and len(line) + len(word) >= _WIDTH:
            yield line
            line = "  "
        line += f" {word}"
    yield line
