"""What every back end asks of a program's numbers and of the user's options."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_core import InputError, SolverError
from bilevel_core.plugin import Floats, Program, Terms

INFINITY = 1e20
"""HiGHS, SCIP and Gurobi read a bound of this size as none."""


def endless(bounds: Floats) -> Floats:
    return np.where(np.abs(bounds) >= INFINITY, np.copysign(np.inf, bounds), bounds)


def within_range(program: Program, solver: str, coefficient: float = INFINITY) -> Program:
    """The program with its huge bounds made infinite. Other huge numbers would be misread."""
    sizes = (
        (program.cost, INFINITY),
        (program.matrix.data, coefficient),
        (np.maximum(np.append(program.lower, program.row_lower), 0), INFINITY),
        (np.minimum(np.append(program.upper, program.row_upper), 0), INFINITY),
    )
    if any(np.abs(numbers).max(initial=0) >= limit for numbers, limit in sizes):
        raise too_large(solver)
    return replace(
        program,
        lower=endless(program.lower),
        upper=endless(program.upper),
        row_lower=endless(program.row_lower),
        row_upper=endless(program.row_upper),
    )


def with_functions_as_products(program: Program) -> Program:
    """The terms in the functions' columns move to the products, and those columns rest at 0."""
    if program.functions is None:
        return program
    computed = np.isin(np.arange(len(program.cost)), program.functions.column)
    costs, rows = Terms.linear((program.cost * computed)[None]), Terms.linear(program.matrix)
    moved = rows.where(computed[rows.first])
    return replace(
        program,
        cost=np.where(computed, 0.0, program.cost),
        matrix=rows.where(~computed[rows.first]).matrix(len(computed)),
        lower=np.where(computed, 0.0, program.lower),
        upper=np.where(computed, 0.0, program.upper),
        objective_products=costs + (program.objective_products or Terms.of(1)) or None,
        row_products=moved + (program.row_products or Terms.of(rows.count)) or None,
        start=None if program.start is None else np.where(computed, 0.0, program.start),
    )


def too_large(solver: str) -> SolverError:
    return SolverError(f"a coefficient or a bound is too large for {solver}; rescale the model")


def bad_option(solver: str, name: str, value: Any) -> InputError:
    return InputError(f"{solver} has no option '{name}' that takes the value {value!r}")


def fits(value: Any, kind: type) -> bool:
    """Whether an option of this type takes the value as it is: the bindings round 1.5 to 1."""
    if kind is str or isinstance(value, str):
        return kind is str and isinstance(value, str)
    if kind is bool:
        return value in (0, 1)
    return kind is float or value % 1 == 0


def refuse_cutoffs(solver: str, names: Iterable[str]) -> None:
    """Under a cutoff, solvers report a problem whose optimum lies beyond it as infeasible."""
    for name in names:
        plain = name.lower().replace("_", "")
        # CBC takes an option by its first letters.
        if plain in ("cuto", "cutof", "objectivebound") or plain.endswith("cutoff"):
            raise InputError(
                f"the option '{name}' would void {solver}'s proofs, and the objective that it "
                "sees is scaled; bound the objective with a constraint instead"
            )
