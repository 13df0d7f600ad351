"""Symbolic expressions, for the work on nonlinear problems that tables are unfit for.

An expression is a sum of products of powers of atoms. An atom is a variable, or an operation on
an expression. The operation "sum" only brackets it, which keeps powers unexpanded. Equal atoms are
one atom, so equal terms cancel.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bilevel_core._form import intervals
from bilevel_core._form.arrays import Floats
from bilevel_core._form.intervals import Interval
from bilevel_core._form.tables import Columns
from bilevel_core._tolerances import LAST_PLACES

Monomial = tuple[tuple[int, float], ...]
"""Atoms with their exponents, in the order of the atoms."""
Point = Mapping[int, float] | Floats
Guard = Callable[["Expression", float], "Expression"]
"""Gives what to use for an argument that may leave the domain of this power, or of log for 0."""


class Algebra:
    """The atoms, of which the first are the `columns`. Terms that add up to less than the share
    `cancelling` of their size are zero.
    """

    def __init__(self, columns: Columns, cancelling: float = LAST_PLACES) -> None:
        self.names: list[str] = columns.names.tolist()
        self.integer: list[bool] = columns.integer.tolist()
        self.ranges = list(zip(columns.lower.tolist(), columns.upper.tolist(), strict=True))
        self.definitions: dict[int, tuple[str, Expression]] = {}
        self.cancelling = cancelling
        self._known: dict[tuple[str, frozenset[tuple[Monomial, str]]], int] = {}
        self._slopes: dict[tuple[int, int], Expression] = {}

    def constant(self, value: float) -> "Expression":
        """NaN stands for a value that is undefined."""
        return Expression(self, {(): value if math.isfinite(value) else math.nan} if value else {})

    def atom(self, index: int, exponent: float = 1.0) -> "Expression":
        return Expression(self, {((index, exponent),): 1.0})

    def variable(self, name: str, lower: float, upper: float, integer: bool = False) -> int:
        self.names.append(name)
        self.integer.append(integer)
        self.ranges.append((lower, upper))
        return len(self.names) - 1

    def sum(self, parts: Iterable["Expression"]) -> "Expression":
        return self.collected(term for part in parts for term in part.terms.items())

    def collected(self, terms: Iterable[tuple[Monomial, float]]) -> "Expression":
        total: dict[Monomial, float] = {}
        sizes: dict[Monomial, float] = {}
        for monomial, value in terms:
            if len(monomial) == 1 and monomial[0][1] == 1 and self.is_sum(monomial[0][0]):
                inner = self.definitions[monomial[0][0]][1].terms
                parts = [(own, value * weight) for own, weight in inner.items()]
            else:
                parts = [(monomial, value)]
            for own, part in parts:
                total[own] = total.get(own, 0.0) + part
                sizes[own] = sizes.get(own, 0.0) + abs(part)
        kept = {own: v for own, v in total.items() if not abs(v) <= self.cancelling * sizes[own]}
        return Expression(self, kept)

    def is_sum(self, atom: int) -> bool:
        return atom in self.definitions and self.definitions[atom][0] == "sum"

    def apply(self, operation: str, argument: "Expression") -> "Expression":
        if not argument.support:
            return self.constant(intervals.value(operation, 1.0, argument.constant))
        low, high = argument.range
        if operation == "abs" and (low >= 0 or high <= 0):
            return argument if low >= 0 else -argument
        if operation == "log":
            unit = abs(argument.unit)
            return self._defined("log", argument * (1 / unit)) + math.log(unit)
        if operation != "exp" and argument.unit < 0:
            return self._defined(operation, -argument) * (-1.0 if operation == "sin" else 1.0)
        return self._defined(operation, argument)

    def bracketed(self, expression: "Expression", exponent: float = 1.0) -> "Expression":
        unit = abs(expression.unit) if exponent % 1 else expression.unit
        (((atom, _),),) = self._defined("sum", expression * (1 / unit)).terms
        return Expression(self, {((atom, exponent),): intervals.value("power", exponent, unit)})

    def _defined(self, operation: str, argument: "Expression") -> "Expression":
        key = operation, frozenset((own, f"{v:.12e}") for own, v in argument.terms.items())
        if key not in self._known:
            span = argument.range
            span = span if operation == "sum" else intervals.image(operation, 1.0, span)
            self._known[key] = self.variable(operation, *span)
            self.definitions[self._known[key]] = operation, argument
        return self.atom(self._known[key])

    def support_of(self, atom: int) -> frozenset[int]:
        return self.definitions[atom][1].support if atom in self.definitions else frozenset([atom])

    def atoms_in(self, expressions: Iterable["Expression"]) -> list[int]:
        """At any depth, each after those that it holds."""
        found: set[int] = set()
        pending = list(expressions)
        while pending:
            new = {atom for monomial in pending.pop().terms for atom, _ in monomial} - found
            found |= new
            pending += [self.definitions[atom][1] for atom in new if atom in self.definitions]
        return sorted(found)

    def substituted(
        self,
        expressions: list["Expression"],
        values: Mapping[int, "Expression"],
        guard: Guard | None = None,
    ) -> list["Expression"]:
        """With the values in the place of these atoms."""
        new, changed = dict(values), frozenset().union(*map(self.support_of, values))

        def power(atom: int, exponent: float) -> Expression:
            if atom not in new and guard is None:
                return self.atom(atom, exponent)
            base = new.get(atom, self.atom(atom))
            risky = exponent < 0 or exponent % 1
            return (guard(base, exponent) if guard and risky else base) ** exponent

        def rewritten(expression: Expression) -> Expression:
            if guard is None and not expression.support & changed:
                return expression
            return self.sum(
                math.prod((power(*factor) for factor in monomial), start=self.constant(value))
                for monomial, value in expression.terms.items()
            )

        for atom in self.atoms_in(expressions):
            if atom in new or atom not in self.definitions:
                continue
            operation, old = self.definitions[atom]
            argument = rewritten(old)
            argument = guard(argument, 0.0) if guard and operation == "log" else argument
            if argument is not old:
                new[atom] = argument if operation == "sum" else self.apply(operation, argument)
        return [rewritten(expression) for expression in expressions]

    def at(self, expressions: list["Expression"], point: Point) -> list[Interval]:
        """Each one's value, and the size of its terms that round-off is relative to.

        The root of a negative number is 0: domains are the business of constraints.
        """
        return self._evaluated(expressions, lambda atom: float(point[atom]), _function, _power)

    def at_each(self, expressions: list["Expression"], points: Floats) -> Floats:
        """The values and then the sizes, each by point and expression; NaN outside a domain."""
        found = np.zeros((2, len(points), len(expressions)))
        pairs = self._evaluated(
            expressions, points.T.__getitem__, lambda name, inner: getattr(np, name)(inner), pow
        )
        for index, pair in enumerate(pairs):
            found[0, :, index], found[1, :, index] = pair
        return found

    def _evaluated(
        self,
        expressions: list["Expression"],
        variable: Callable[[int], Any],
        function: Callable[[str, Any], Any],
        power: Callable[[Any, float], Any],
    ) -> list[tuple[Any, Any]]:
        values: dict[int, Any] = {}

        def terms(expression: Expression) -> list[Any]:
            return [
                value * math.prod(power(values[atom], exponent) for atom, exponent in monomial)
                for monomial, value in expression.terms.items()
            ]

        for atom in self.atoms_in(expressions):
            if atom not in self.definitions:
                values[atom] = variable(atom)
                continue
            operation, argument = self.definitions[atom]
            inner = sum(terms(argument))
            values[atom] = inner if operation == "sum" else function(operation, inner)
        return [(sum(parts), sum(map(abs, parts))) for parts in map(terms, expressions)]

    def slope_of(self, atom: int, variable: int) -> "Expression":
        if atom not in self.definitions:
            return self.constant(1.0)
        if (atom, variable) not in self._slopes:
            # From the inside out, so that a deep nest does not recurse.
            for inner in self.atoms_in([self.atom(atom)]):
                if inner in self.definitions and (inner, variable) not in self._slopes:
                    self._slopes[inner, variable] = self._chain_rule(inner, variable)
        return self._slopes[atom, variable]

    def _chain_rule(self, atom: int, variable: int) -> "Expression":
        operation, argument = self.definitions[atom]
        inner = argument.derivative(variable)
        if operation == "sum" or not inner.terms:
            return inner
        outer: dict[str, Callable[[], Expression]] = {
            "exp": lambda: self.atom(atom),
            "log": lambda: argument**-1,
            "sin": lambda: self.apply("cos", argument),
            "cos": lambda: -self.apply("sin", argument),
            "abs": lambda: argument * self.atom(atom, -1.0),
        }
        return outer[operation]() * inner


class Expression:
    """Immutable. Numbers and expressions of the same algebra combine with + - * and **."""

    def __init__(self, algebra: Algebra, terms: dict[Monomial, float]) -> None:
        self.algebra, self.terms = algebra, terms

    def __add__(self, other: "Expression | float") -> "Expression":
        other = other if isinstance(other, Expression) else self.algebra.constant(other)
        return self.algebra.sum([self, other])

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self + -other

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __mul__(self, other: "Expression | float") -> "Expression":
        """Two sums are multiplied out only if that leaves a quadratic."""
        algebra = self.algebra
        if not isinstance(other, Expression):
            return Expression(algebra, {own: v * other for own, v in self.terms.items() if other})
        one = self
        if min(len(one.terms), len(other.terms)) > 1 and one.degree + other.degree > 2:
            one, other = algebra.bracketed(one), algebra.bracketed(other)
        return algebra.collected(
            (_times(left, right), value * weight)
            for left, value in one.terms.items()
            for right, weight in other.terms.items()
        )

    def __pow__(self, exponent: float) -> "Expression":
        algebra = self.algebra
        if not self.support:
            return algebra.constant(intervals.value("power", exponent, self.constant))
        if exponent in (0, 1):
            return self if exponent else algebra.constant(1.0)
        if exponent == 2 and self.degree == 1:
            return self * self
        (monomial, value), *others = self.terms.items()
        positive = value > 0 and all(algebra.ranges[atom][0] >= 0 for atom, _ in monomial)
        if others or (exponent % 1 and not positive):
            return algebra.bracketed(self, exponent)
        raised = _times((), tuple((atom, own * exponent) for atom, own in monomial))
        return algebra.collected([(raised, intervals.value("power", exponent, value))])

    @cached_property
    def support(self) -> frozenset[int]:
        """The variables that it depends on."""
        atoms = {atom for monomial in self.terms for atom, _ in monomial}
        return frozenset().union(*map(self.algebra.support_of, atoms))

    @cached_property
    def degree(self) -> float:
        """In the atoms; infinite unless it is a polynomial in them."""
        return max(
            (sum(math.inf if e < 0 or e % 1 else e for _, e in own) for own in self.terms),
            default=0,
        )

    def is_polynomial(self, degree: int) -> bool:
        """In the variables, and of at most this degree."""
        defined = self.algebra.definitions
        return self.degree <= degree and not any(j in defined for m in self.terms for j, _ in m)

    @property
    def constant(self) -> float:
        return self.terms.get((), 0.0)

    @property
    def is_defined(self) -> bool:
        return all(map(math.isfinite, self.terms.values()))

    @cached_property
    def unit(self) -> float:
        """The power of two near the largest coefficient, with the sign of the last term."""
        largest = max((abs(v) for own, v in self.terms.items() if own), default=1.0)
        if not 0 < largest < math.inf or not self.support:
            return 1.0
        return math.copysign(2.0 ** round(math.log2(largest)), self.terms[max(self.terms)])

    @cached_property
    def range(self) -> Interval:
        low = high = 0.0
        for monomial, value in self.terms.items():
            span = value, value
            for atom, exponent in monomial:
                power = intervals.image("power", exponent, self.algebra.ranges[atom])
                span = intervals.product(span, power)
            low, high = low + span[0], high + span[1]
        return low if low < math.inf else -math.inf, high if high > -math.inf else math.inf

    def part(self, variables: frozenset[int]) -> "Expression":
        """The terms that hold any of these."""
        held = self.algebra.support_of
        terms = self.terms.items()
        kept = {m: v for m, v in terms if any(not variables.isdisjoint(held(j)) for j, _ in m)}
        return Expression(self.algebra, kept)

    def derivative(self, variable: int) -> "Expression":
        algebra = self.algebra
        return algebra.collected(
            (_times(_times(monomial, ((atom, -1.0),)), inner), value * exponent * weight)
            for monomial, value in self.terms.items()
            for atom, exponent in monomial
            if variable in algebra.support_of(atom)
            for inner, weight in algebra.slope_of(atom, variable).terms.items()
        )


def _function(operation: str, argument: float) -> float:
    return intervals.value(operation, 1.0, argument)


def _power(base: float, exponent: float) -> float:
    return intervals.value("power", exponent, 0.0 if exponent % 1 and base < 0 else base)


def _times(left: Monomial, right: Monomial) -> Monomial:
    if not right:
        return left
    exponents = dict(left)
    for atom, exponent in right:
        total = exponents.get(atom, 0.0) + exponent
        # Exponents that should add up to a whole number must do so exactly.
        exponents[atom] = float(round(total)) if abs(total - round(total)) < LAST_PLACES else total
    return tuple(sorted(factor for factor in exponents.items() if factor[1]))
