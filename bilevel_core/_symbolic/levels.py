"""From a problem's tables to symbolic expressions, and back."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bilevel_core._form.arrays import NONE, Floats
from bilevel_core._form.functions import Functions
from bilevel_core._form.problem import Problem
from bilevel_core._form.program import Program
from bilevel_core._form.tables import Columns, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._symbolic.algebra import Algebra, Expression, Monomial
from bilevel_core._symbolic.convexity import as_squares, is_convex_in, is_convex_set
from bilevel_core._tolerances import LAST_PLACES


class Constraint(NamedTuple):
    """`body <= 0`, or `body = 0` if `equal`. It holds only where the binary `switch` is 1.

    It is a side of the problem's `row`, whose body it has times `sign`. A `strict` one is a domain
    that no point can be on the edge of.
    """

    body: Expression
    name: str
    equal: bool = False
    switch: int = NONE
    row: int = NONE
    sign: float = 1.0
    strict: bool = False


@dataclass(eq=False)
class Level:
    """The leader's problem or a follower's. The bounds of its `variables` are the columns'."""

    name: str
    variables: list[int]
    objective: Expression
    constraints: list[Constraint] = field(default_factory=list)

    def parts(self) -> list["Level"]:
        """Problems that share no variable, row or term. Rows without a variable go to the first."""
        algebra = self.objective.algebra
        terms = [Expression(algebra, dict([term])) for term in self.objective.terms.items()]
        own, bodies = frozenset(self.variables), [one.body for one in self.constraints]
        groups = joined(own, (one.support & own for one in (*terms, *bodies)))
        place = {j: k for k, group in enumerate(groups) for j in group}
        costs: list[list[Expression]] = [[] for _ in groups]
        rows: list[list[Constraint]] = [[] for _ in groups]
        if len(groups) < 2:
            return [self]
        for term in terms:
            costs[place.get(min(term.support & own, default=NONE), 0)].append(term)
        for one in self.constraints:
            rows[place.get(min(one.body.support & own, default=NONE), 0)].append(one)
        return [
            Level(self.name, group, algebra.sum(cost), some)
            for group, cost, some in zip(groups, costs, rows, strict=True)
        ]


def is_convex_program(
    objective: Expression, constraints: Iterable[Constraint], variables: frozenset[int]
) -> bool:
    """Whether the rules show it convex in these variables, for all values of the others."""
    return is_convex_in(objective, variables) and all(
        is_convex_set(one.body, one.equal, variables) for one in constraints
    )


def joined(variables: Iterable[int], links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The variables in groups, so that those of each link are in one."""
    group_of = {j: [j] for j in sorted(variables)}
    for link in links:
        *smaller, largest = sorted(
            {id(group_of[j]): group_of[j] for j in link}.values(), key=len
        ) or [[]]
        for group in smaller:
            largest += group
            group_of.update(dict.fromkeys(group, largest))
    return [sorted(group) for group in {id(group): group for group in group_of.values()}.values()]


class Levels:
    """A problem without random data. Columns that are not NaN in `known` become constants.

    Ranges are taken over the `box`, by default the problem's own bounds. The domains of the
    functions that a level uses are among its constraints.
    """

    def __init__(
        self,
        problem: Problem,
        box: Columns | None = None,
        known: Floats | None = None,
        cancelling: float = LAST_PLACES,
    ) -> None:
        columns, functions, rows = problem.columns, problem.functions, problem.rows
        self.algebra = algebra = Algebra(columns if box is None else box, cancelling)
        self._values = {NONE: algebra.constant(1.0)}
        for column, value in enumerate([] if known is None else known.tolist()):
            if not math.isnan(value):
                self._values[column] = algebra.constant(value)
        self._followed = columns.followed
        self._domains: dict[int, dict[int, Constraint]] = {}
        if functions is not None:
            self._read_functions(functions)
        costs = Terms.stack([problem.followers.objective, problem.objective])
        names = [*map(problem.followers.label, range(len(problem.followers))), "the leader"]
        levels = [Level(name, [], cost) for name, cost in zip(names, self.read(costs), strict=True)]
        for column, owner in enumerate(columns.owner.tolist()):
            if column not in self._values:
                levels[owner].variables.append(column)
        for owner, constraint in self.constraints(rows):
            levels[owner].constraints.append(constraint)
        domains: list[dict[int, Constraint]] = [{} for _ in levels]
        for terms, owners in ((rows.terms, rows.owner), (costs, np.arange(len(levels)))):
            for line in np.flatnonzero(
                np.isin([terms.first, terms.second], [*self._domains]).any(0)
            ):
                for column in (terms.first[line], terms.second[line]):
                    domains[owners[terms.row[line]]].update(self._domains.get(column, {}))
        for level, own in zip(levels, domains, strict=True):
            level.constraints[:0] = own.values()
        *self.followers, self.leader = levels

    def read(self, terms: Terms) -> list[Expression]:
        return [self._expression(lines) for lines in _by_row(terms)]

    def constraints(self, rows: Rows) -> Iterable[tuple[int, Constraint]]:
        """Each with its owner. A switch that a follower sees or sets becomes a factor."""
        for row, lines in enumerate(_by_row(rows.terms)):
            owner, switch = int(rows.owner[row]), int(rows.switch[row])
            lower, upper, on = float(rows.lower[row]), float(rows.upper[row]), self.value(switch)
            if not on.support or owner != NONE or self._followed[switch]:
                switch = NONE
            for sign, side in ((1.0, upper), (-1.0, lower))[: 1 if lower == upper else 2]:
                if math.isfinite(side) and on.terms:
                    body = self._expression([*lines, (NONE, NONE, -side)]) * sign
                    body = body * on if switch == NONE and on.support else body
                    yield (
                        owner,
                        Constraint(body, rows.label(row), lower == upper, switch, row, sign),
                    )

    def value(self, column: int) -> Expression:
        return self._values.get(column) or self.algebra.atom(column)

    def _expression(self, lines: list[tuple[int, int, float]]) -> Expression:
        return self.algebra.sum(
            (self.value(first) if second == NONE else self.value(first) * self.value(second))
            * value
            for first, second, value in lines
        )

    def _read_functions(self, functions: Functions) -> None:
        algebra = self.algebra
        table = functions.column.tolist(), functions.operation, functions.exponent.tolist()
        for column, operation, exponent, lines in zip(
            *table, _by_row(functions.arguments), strict=True
        ):
            if column in self._values:
                continue
            argument, power = self._expression(lines), operation == "power"
            value = argument**exponent if power else algebra.apply(operation, argument)
            self._values[column] = value if argument.is_defined else algebra.constant(math.nan)
            domain: dict[int, Constraint] = {}
            for first, second, _ in lines:
                domain |= self._domains.get(first, {}) | self._domains.get(second, {})
            name = f"the domain of {algebra.names[column]}"
            if not self._values[column].is_defined:
                domain[column] = Constraint(algebra.constant(1.0), name)
            elif (operation == "log" or exponent % 1) and not _is_nonnegative(argument):
                domain[column] = Constraint(
                    -argument, name, strict=operation == "log" or exponent < 0
                )
            if domain:
                self._domains[column] = domain


def _is_nonnegative(expression: Expression) -> bool:
    return expression.range[0] >= 0 or as_squares(expression) is not None


def _by_row(terms: Terms) -> list[list[tuple[int, int, float]]]:
    rows: list[list[tuple[int, int, float]]] = [[] for _ in range(terms.count)]
    vectors = terms.row, terms.first, terms.second, terms.value
    for row, first, second, value in zip(*(vector.tolist() for vector in vectors), strict=True):
        rows[row].append((first, second, value))
    return rows


def symbolic_program(
    objective: Expression, constraints: Sequence[Constraint], variables: list[int], typical: Floats
) -> Program:
    """Its first columns are the variables, within their ranges. `typical` may hold NaN."""
    program = single_level(objective, constraints, variables).program()
    return replace(program, typical=np.pad(typical, (0, len(program.lower) - len(typical))))


def single_level(
    objective: Expression, constraints: Sequence[Constraint], variables: list[int]
) -> Problem:
    """The same as a problem."""
    algebra = objective.algebra
    writer = _Writer(algebra, variables)
    ends = np.array([algebra.ranges[j] for j in variables]).reshape(-1, 2).T
    whole = [algebra.integer[j] for j in variables]
    columns = Columns.of([algebra.names[j] for j in variables], ends[0], ends[1], whole)
    expressions = [objective, *(one.body for one in constraints)]
    terms = writer.written(expressions)
    lower = [0.0 if one.equal else -np.inf for one in constraints]
    rows = Rows.of(
        [one.name for one in constraints], terms.take(np.arange(1, terms.count)), lower, 0
    )
    rows = rows.changed(switch=[writer.column[one.switch] for one in constraints])
    functions = writer.functions()
    added = Columns.of(functions.operation.tolist()).changed(hidden=True)
    return Problem(
        columns + added, rows, terms.take(np.zeros(1, np.int64)), functions=functions or None
    )


class _Writer:
    def __init__(self, algebra: Algebra, atoms: list[int]) -> None:
        self._algebra, self._first = algebra, len(atoms)
        self.column = {NONE: NONE, **{atom: j for j, atom in enumerate(atoms)}}
        self._made: dict[tuple[str, float, tuple[tuple[int, int, float], ...]], int] = {}

    def written(self, expressions: list[Expression]) -> Terms:
        definitions = self._algebra.definitions
        for atom in self._algebra.atoms_in(expressions):
            if atom in definitions:
                operation, argument = definitions[atom]
                operation = "power" if operation == "sum" else operation
                self.column[atom] = self._function(operation, 1.0, self._lines(argument))
        return _table([self._lines(expression) for expression in expressions])

    def functions(self) -> Functions:
        return Functions(
            self._first + np.arange(len(self._made)),
            np.array([key[0] for key in self._made], object),
            np.array([key[1] for key in self._made], float),
            _table([key[2] for key in self._made]),
        )

    def _lines(self, expression: Expression) -> tuple[tuple[int, int, float], ...]:
        return tuple((*self._pair(own), value) for own, value in expression.terms.items())

    def _pair(self, monomial: Monomial) -> tuple[int, int]:
        if len(monomial) == 1 and monomial[0][1] == 2:
            return self.column[monomial[0][0]], self.column[monomial[0][0]]
        factors = [
            self.column[atom]
            if exponent == 1
            else self._function("power", exponent, ((self.column[atom], NONE, 1.0),))
            for atom, exponent in monomial
        ]
        while len(factors) > 2:
            factors.append(self._function("power", 1.0, ((factors.pop(), factors.pop(), 1.0),)))
        first, second, *_ = *factors, NONE, NONE
        return first, second

    def _function(
        self, operation: str, exponent: float, lines: tuple[tuple[int, int, float], ...]
    ) -> int:
        return self._made.setdefault((operation, exponent, lines), self._first + len(self._made))


def _table(rows: Sequence[Sequence[tuple[int, int, float]]]) -> Terms:
    lines = np.array([(k, *line) for k, own in enumerate(rows) for line in own]).reshape(-1, 4)
    return Terms.of(len(rows), lines[:, 0], lines[:, 3], lines[:, 1], lines[:, 2])
