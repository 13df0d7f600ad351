"""Writing a problem as free MPS with an AUX file by name."""

import gzip
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from bilevel_core._errors import InputError
from bilevel_core._files.mps.sections import HEADINGS
from bilevel_core._files.mps.syntax import distinct, stem
from bilevel_core._form.arrays import NONE, Floats, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Names, Rows
from bilevel_core._form.terms import Terms

# Spaces and quotes would split a name; the others begin a comment or a keyword.
_UNSAFE = re.compile(r"""[\s\x00-\x1f'"]|^[*$#@]|^$""")
_POWERS = {
    1.0: "the product of three or more factors",
    -1.0: "the quotient",
    0.5: "the function sqrt",
}


def write_mps(problem: Problem, path: Path) -> None:
    """Writes `path`, gzipped if it ends in .gz, and the .aux beside it. Both are replaced."""
    if obstacle := next(_obstacles(problem), None):
        raise InputError(f"MPS+AUX cannot hold {obstacle}")
    rows = problem.rows.take(np.isfinite(problem.rows.lower) | np.isfinite(problem.rows.upper))
    # Some readers take a set's name for a row or column that has the same one.
    *row_names, objective, sides = _safe([*rows.names, "obj", "b"])
    *column_names, bounds = _safe([*problem.columns.names, "bnd"])
    rows, columns = rows.changed(names=row_names), problem.columns.changed(names=column_names)
    named = problem.changed(columns=columns, rows=rows)
    title = _safe([stem(path)])[0]
    save(path, linear_lines(named, title, objective, sides, bounds))
    save(path.with_name(f"{stem(path)}.aux"), _aux_lines(named, title, path.name))


def functions_in(problem: Problem) -> Iterator[str]:
    """Each nonlinear function with where it stands, for a refusal."""
    if (functions := problem.functions) is None:
        return
    for terms, place, names in _places(problem):
        lines = terms.where(terms.touching(problem.computed))
        for row, *held in zip(lines.row, lines.first, lines.second, strict=True):
            one = functions.take(np.isin(functions.column, held))
            operation, exponent = one.operation[0], float(one.exponent[0])
            kind = _POWERS.get(exponent, f"the power {exponent:g}")
            kind = kind if operation == "power" else f"the function {operation}"
            yield f"{kind} in {place.format(names[row])}"


def _places(problem: Problem) -> list[tuple[Terms, str, Names]]:
    return [
        (problem.objective, "the leader's objective", [""]),
        (problem.followers.objective, "the objective of '{}'", problem.followers.names),
        (problem.rows.terms, "the constraint '{}'", problem.rows.names),
    ]


def _obstacles(problem: Problem) -> Iterator[str]:
    columns, rows = problem.columns, problem.rows
    if problem.uncertainty is not None:
        yield f"random data ({', '.join(problem.uncertainty.names)})"
    yield from functions_in(problem)
    for terms, place, names in _places(problem):
        if products := terms.products.merged():
            pair = " * ".join(columns.label(j[0]) for j in (products.second, products.first))
            yield f"the product {pair} in {place.format(names[products.row[0]])}"
    for row in np.flatnonzero(rows.dual != NONE).tolist():
        yield f"'{columns.label(rows.dual[row])}', the dual of the constraint '{rows.label(row)}'"
    for row in np.flatnonzero(rows.switch != NONE).tolist():
        yield f"the indicator constraint '{rows.label(row)}'"
    for one, other in problem.pairs:
        yield f"the complementarity of '{columns.label(one)}' and '{columns.label(other)}'"
    for row in np.flatnonzero(rows.lower > rows.upper).tolist():
        yield f"the constraint '{rows.label(row)}', whose lower side is above its upper"
    row_owner, owner = rows.owner[rows.terms.row], lookup(columns.owner, rows.terms.first, NONE)
    for row in rows.terms.row[(row_owner != NONE) & (owner != NONE) & (owner != row_owner)]:
        yield f"followers that depend on each other, as in the constraint '{rows.label(row)}'"


def _safe(names: Iterable[str]) -> list[str]:
    plain = (_UNSAFE.sub("_", name) for name in names)
    return distinct(f"{name}_" if name.upper() in HEADINGS else name for name in plain)


def save(path: Path, lines: Iterable[str]) -> None:
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opener(path, "wt", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{line}\n" for line in lines)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}", file=path) from None


def figure(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def entry(first: str, second: str, value: float | None, kind: str = "") -> str:
    """In the fixed format's positions, where the names are short enough."""
    return f" {kind:2} {first:8}  {second:8}  {'' if value is None else figure(value)}".rstrip()


def linear_lines(
    problem: Problem, title: str, objective: str, sides: str, bounds: str
) -> Iterator[str]:
    rows = problem.rows
    # The side nearer to zero is the one that adding a range would blur.
    from_above = np.abs(rows.upper) < np.abs(rows.lower)
    kinds = np.where(rows.lower == rows.upper, "E", np.where(from_above, "L", "G"))
    yield f"NAME          {title}"
    if problem.sign < 0:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", f" N  {objective}")
    yield from (f" {kind}  {name}" for kind, name in zip(kinds, rows.names, strict=True))
    yield "COLUMNS"
    yield from _column_lines(problem, objective)
    yield "RHS"
    if constant := problem.objective.constant[0]:
        yield entry(sides, objective, -problem.sign * constant)
    yield from _row_values(rows, sides, np.where(from_above, rows.upper, rows.lower))
    widths = np.nan_to_num(rows.upper - rows.lower, posinf=0)
    if widths.any():
        yield "RANGES"
        yield from _row_values(rows, sides, widths)
    yield "BOUNDS"
    yield from _bound_lines(problem.columns, bounds)
    yield "ENDATA"


def _row_values(rows: Rows, set_name: str, values: Floats) -> Iterator[str]:
    return (entry(set_name, rows.names[row], values[row]) for row in np.flatnonzero(values))


def _column_lines(problem: Problem, objective: str) -> Iterator[str]:
    columns = problem.columns
    costs = problem.sign * problem.objective.matrix(len(columns)).toarray()[0]
    matrix = sparse.csc_array(problem.rows.terms.matrix(len(columns)))
    row_names, values = problem.rows.names[matrix.indices], matrix.data.tolist()
    integer = False
    for column, name in enumerate(columns.names):
        if columns.integer[column] != integer:
            integer = not integer
            yield _marker(integer)
        entries = range(matrix.indptr[column], matrix.indptr[column + 1])
        if costs[column] or not entries:
            yield entry(name, objective, costs[column])
        yield from (entry(name, row_names[at], values[at]) for at in entries)
    if integer:
        yield _marker(False)


def _marker(integer: bool) -> str:
    return f"    MARKER    'MARKER'                 '{'INTORG' if integer else 'INTEND'}'"


def _bound_lines(columns: Columns, set_name: str) -> Iterator[str]:
    for name, lower, upper, integer in zip(
        columns.names, columns.lower, columns.upper, columns.integer, strict=True
    ):
        if lower == upper:
            yield entry(set_name, name, lower, "FX")
        elif lower == -math.inf and upper == math.inf:
            yield entry(set_name, name, None, "FR")
        else:
            if lower == -math.inf:
                yield entry(set_name, name, None, "MI")
            elif lower != 0 or upper < 0:
                yield entry(set_name, name, lower, "LO")
            if upper < math.inf:
                yield entry(set_name, name, upper, "UP")
            elif integer:  # or it would be read as binary
                yield entry(set_name, name, None, "PL")


def _aux_lines(problem: Problem, title: str, file: str) -> Iterator[str]:
    columns, rows = problem.columns, problem.rows
    followed, row_names = np.flatnonzero(columns.followed), rows.names[rows.owner != NONE]
    costs = _merged_costs(problem)
    yield from ("@NUMVARS", str(len(followed)), "@NUMCONSTRS", str(len(row_names)))
    yield "@VARSBEGIN"
    yield from (f"{columns.names[column]} {figure(costs[column])}" for column in followed)
    yield from ("@VARSEND", "@CONSTRSBEGIN", *row_names, "@CONSTRSEND")
    yield from ("@NAME", title, "@MPS", _safe([file])[0])


def _merged_costs(problem: Problem) -> Floats:
    """One objective to minimise. A follower's terms in others' columns do not sway its reply."""
    terms = problem.followers.objective
    own = terms.where(lookup(problem.columns.owner, terms.first, NONE) == terms.row)
    if own.count > 1:
        # A follower with small costs would vanish in a solver's tolerance beside the others.
        own = own.scaled(1 / own.scale)
    costs: Floats = own.summed_into(0, 1).matrix(len(problem.columns)).toarray()[0]
    return costs
