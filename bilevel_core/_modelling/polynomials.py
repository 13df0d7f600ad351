"""Reading Pyomo expressions as quadratics in the variables and in functions of them."""

import copy
import math
import numbers
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr import numeric_expr

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE
from bilevel_core._form.factors import OPERATIONS, Formula
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.components import mark_of
from bilevel_core._modelling.places import Item, Place

_Key = tuple[int, int, int]
_Polynomial = defaultdict[_Key, float]
_ONE = (NONE, NONE, NONE)
_PLAIN: frozenset[Any] = frozenset({int, float, np.float64, np.int64})
_DEEPEST = 100
"""Python's stack holds about 300 levels of an expression."""
_LONGEST_QUOTE = 120
_FUNCTIONS = ("exp", "log", "sin", "cos")


class _Refused(Exception):
    """Why an expression cannot be read."""


class _TooDeep(Exception):
    """Its argument is a part of the expression that must be read first."""


class StandIn(NamedTuple):
    """A column for a risk measure, an absolute value or a function, and its first user.

    An absolute value has an `operation` only if it is not to be written with linear rows.
    """

    node: Any
    argument: Terms
    user: Item
    operation: str | None = None
    exponent: float = 1.0

    @property
    def is_measure(self) -> bool:
        return self.operation is None and bool(self.node.is_named_expression_type())

    @property
    def kind(self) -> str:
        """For messages."""
        named = {1.0: "product", -1.0: "quotient", 0.5: "sqrt"}.get(self.exponent, "power")
        return named if self.operation == "power" else self.operation or "abs"

    @property
    def is_absolute(self) -> bool:
        return self.operation is None and not self.is_measure


class TermsReader:
    """Turns expressions into Terms, and collects the formulas of random data that they use.

    The `stand_ins` are columns after the variables. No two owners share one.
    """

    def __init__(self, variables: Sequence[Any], quantities: Sequence[Any]) -> None:
        self._column = {id(variable): index for index, variable in enumerate(variables)}
        self._quantity = {id(quantity): index for index, quantity in enumerate(quantities)}
        self.formulas: dict[Formula, int] = {}
        self.stand_ins: list[StandIn] = []
        self._known: dict[tuple[int, int, bool], tuple[Any, _Polynomial]] = {}
        """With each node, so that its id is not used again."""
        self._functions: dict[tuple[Any, ...], int] = {}
        self._visited: set[int] = set()
        self._user, self._depth = Item("", None, Place()), 0

    def read(self, users: Sequence[Item], expressions: Sequence[Any]) -> Terms:
        polynomials = []
        for self._user, expression in zip(users, expressions, strict=True):
            try:
                polynomials.append(self._whole(expression))
            except _Refused as refusal:
                raise InputError(f"'{self._user.name}' {refusal}") from None
        return _as_terms(users, polynomials)

    def column(self, variable: Any) -> int:
        return self._column[id(variable)]

    def copy(self) -> "TermsReader":
        """One whose reading leaves no trace in this."""
        other = copy.copy(self)
        other.formulas, other._known = dict(self.formulas), dict(self._known)
        other.stand_ins, other._functions = list(self.stand_ins), dict(self._functions)
        return other

    def absolute(self, factor: int) -> int:
        """The factor that is the absolute value of this one."""
        return self._factor(Formula("abs", (((factor, 1.0),),)))

    def _whole(self, expression: Any) -> _Polynomial:
        """From the bottom up, where the expression is too deep to be read from the top."""
        pending = [expression]
        while True:
            self._depth, self._visited = 0, set()
            try:
                polynomial = self._polynomial(pending[-1])
            except _TooDeep as deeper:
                pending.append(deeper.args[0])
                continue
            if len(pending) == 1:
                return polynomial
            self._remember(pending.pop(), polynomial)

    def _key(self, node: Any) -> tuple[int, int, bool]:
        return id(node), self._user.place.follower, self._user.place.reply

    def _remember(self, node: Any, polynomial: _Polynomial) -> _Polynomial:
        self._known[self._key(node)] = node, polynomial
        return polynomial

    def _polynomial(self, node: Any) -> _Polynomial:
        total: _Polynomial = defaultdict(float)
        self._add(node, 1.0, total)
        return total

    def _add(self, node: Any, weight: float, total: _Polynomial) -> None:
        if node.__class__ in _PLAIN:
            total[_ONE] += weight * node
        elif not hasattr(node, "is_expression_type"):
            total[_ONE] += weight * _real(node, "holds")
        elif not node.is_expression_type():
            self._add_leaf(node, weight, total)
        elif self._known and (known := self._known.get(self._key(node))):
            _add_scaled(known[1], weight, total)
        elif self._depth >= _DEEPEST:
            raise _TooDeep(node)
        else:
            self._depth += 1
            self._add_operation(node, weight, total)
            self._depth -= 1

    def _add_operation(self, node: Any, weight: float, total: _Polynomial) -> None:
        if isinstance(node, pyomo_expr.ProductExpression):
            left, right = node.args
            if left.__class__ in _PLAIN:
                self._add(right, weight * left, total)
            else:
                self._add_product(self._polynomial(left), self._polynomial(right), weight, total)
        elif isinstance(node, pyomo_expr.SumExpression):
            for argument in node.args:
                self._add(argument, weight, total)
        elif isinstance(node, pyomo_expr.NegationExpression):
            self._add(node.args[0], -weight, total)
        elif node.is_named_expression_type():
            self._add_named(node, weight, total)
        else:
            self._add_function(node, weight, total)

    def _add_named(self, node: Any, weight: float, total: _Polynomial) -> None:
        if node.expr is None:
            raise _Refused(f"uses '{node.name}', which has no expression")
        if isinstance(node, ObjectiveData) and mark_of(node) is not None:
            _add_scaled(self._stand_in(node, self._polynomial(node.expr)), weight, total)
        elif id(node) in self._visited:
            # In a chain of which each link uses the last one twice, the work would double.
            _add_scaled(self._remember(node, self._polynomial(node.expr)), weight, total)
        else:
            self._visited.add(id(node))
            self._add(node.expr, weight, total)

    def _stand_in(self, node: Any, argument: _Polynomial) -> _Polynomial:
        column = len(self._column) + len(self.stand_ins)
        self.stand_ins.append(StandIn(node, _as_terms([self._user], [argument]), self._user))
        return self._remember(node, defaultdict(float, {(column, NONE, NONE): 1.0}))

    def _function(self, operation: str, argument: _Polynomial, exponent: float = 1) -> _Polynomial:
        if not _degree(argument):
            return self._applied(operation, [argument])
        lines = frozenset(line for line in argument.items() if line[1])
        key = operation, exponent, lines, self._key(None)
        if key not in self._functions:
            self._functions[key] = len(self._column) + len(self.stand_ins)
            terms = _as_terms([self._user], [argument])
            self.stand_ins.append(StandIn(None, terms, self._user, operation, exponent))
        return defaultdict(float, {(self._functions[key], NONE, NONE): 1.0})

    def _add_leaf(self, node: Any, weight: float, total: _Polynomial) -> None:
        if node.is_variable_type() and not node.fixed:
            if id(node) not in self._column:
                raise _Refused(f"uses '{node.name}', which is in no active block of the model")
            total[self._column[id(node)], NONE, NONE] += weight
        elif id(node) in self._quantity:
            total[NONE, NONE, self._quantity[id(node)]] += weight
        elif (value := node(exception=False)) is None:
            raise _Refused(f"uses '{node.name}', which has no value")
        elif value.__class__ in _PLAIN:
            total[_ONE] += weight * value
        else:
            total[_ONE] += weight * _real(value, f"uses '{node.name}', whose value is")

    def _add_product(
        self, left: _Polynomial, right: _Polynomial, weight: float, total: _Polynomial
    ) -> None:
        if (degrees := (_degree(left), _degree(right))) in ((1, 2), (2, 1), (2, 2)):
            left, right = (
                self._function("power", factor) if degree == 2 else factor
                for factor, degree in zip((left, right), degrees, strict=True)
            )
        for (one, one_more, factor), value in left.items():
            for (other, other_more, other_factor), other_value in right.items():
                if not value or not other_value:
                    continue
                # At most two of the four are columns, and the greater comes first.
                if one > other:
                    first, second = one, one_more if other == NONE else other
                else:
                    first, second = other, other_more if one == NONE else one
                joint = other_factor if factor == NONE else factor
                if NONE not in (factor, other_factor):
                    pair = sorted([((factor, 1.0),), ((other_factor, 1.0),)])
                    joint = self._factor(Formula("multiply", tuple(pair)))
                total[first, second, joint] += weight * value * other_value

    def _add_function(self, node: Any, weight: float, total: _Polynomial) -> None:
        operands, unit = (
            [self._polynomial(argument) for argument in node.args],
            self._polynomial(1.0),
        )
        name = node.getname() if isinstance(node, pyomo_expr.UnaryFunctionExpression) else None
        if isinstance(node, pyomo_expr.DivisionExpression):
            factors = operands[0], self._inverse(operands[1])
        elif not any(map(_degree, operands)):
            factors = self._applied(_operation(node), operands), unit
        elif isinstance(node, pyomo_expr.PowExpression):
            factors = self._power(node, *operands)
        elif isinstance(node, pyomo_expr.AbsExpression):
            factors = self._stand_in(node, operands[0]), unit
        elif name == "sqrt":
            factors = self._function("power", operands[0], 0.5), unit
        elif name == "log10":
            factors = self._function("log", operands[0]), self._polynomial(1 / math.log(10))
        elif name in _FUNCTIONS:
            factors = self._function(name, operands[0]), unit
        else:
            where = " as the condition of an Expr_if" * node.is_logical_type()
            raise _Refused(
                f"holds {_quoted(node)}{where}; of variables, only sums, products, quotients, "
                "powers, abs, sqrt, exp, log, log10, sin and cos are supported"
            )
        self._add_product(*factors, weight, total)

    def _inverse(self, divisor: _Polynomial) -> _Polynomial:
        if _degree(divisor):
            return self._function("power", divisor, -1.0)
        return self._applied("divide", [self._polynomial(1.0), divisor])

    def _power(
        self, node: Any, base: _Polynomial, exponent: _Polynomial
    ) -> tuple[_Polynomial, _Polynomial]:
        """As two factors. Only the square of a linear expression is multiplied out."""
        unit = self._polynomial(1.0)
        if any(key != _ONE for key, value in exponent.items() if value):
            if set(base) <= {_ONE} and not base[_ONE] > 0:
                raise _Refused(f"holds {_quoted(node)}, whose base must be positive")
            argument = self._polynomial(0.0)
            self._add_product(exponent, self._function("log", base), 1.0, argument)
            return self._function("exp", argument), unit
        if not math.isfinite(power := exponent[_ONE]):
            raise _Refused(f"holds {_quoted(node)}, whose exponent is infinite or not a number")
        if power in (0, 1) or (power == 2 and _degree(base) == 1):
            return base if power else unit, base if power == 2 else unit
        return self._function("power", base, power), unit

    def _applied(self, operation: str, operands: list[_Polynomial]) -> _Polynomial:
        """A function of expressions that hold no variables."""
        if all(key == _ONE or not value for one in operands for key, value in one.items()):
            with np.errstate(all="ignore"):
                value = OPERATIONS[operation](*(operand[_ONE] for operand in operands))
            return self._polynomial(float(value))
        combinations = tuple(
            tuple(sorted((key[2], value) for key, value in operand.items())) for operand in operands
        )
        factor = self._factor(Formula(operation, combinations))
        return defaultdict(float, {(NONE, NONE, factor): 1.0})

    def _factor(self, formula: Formula) -> int:
        return self.formulas.setdefault(formula, len(self._quantity) + len(self.formulas))


def _degree(polynomial: _Polynomial) -> int:
    degree = 0
    for (first, second, _), value in polynomial.items():
        if value and first != NONE:
            if second != NONE:
                return 2
            degree = 1
    return degree


def _add_scaled(part: _Polynomial, weight: float, total: _Polynomial) -> None:
    for key, value in part.items():
        total[key] += weight * value


def _real(value: Any, subject: str) -> float:
    if not isinstance(value, numbers.Real | Decimal | np.bool_):
        raise _Refused(f"{subject} {value!r}, which is no real number")
    return float(value)


def _quoted(node: Any) -> str:
    """Cut by letters, not words: a product has no spaces, and its function's name comes first."""
    text = " ".join(str(node).split())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]} [...]"


def _as_terms(users: Sequence[Item], polynomials: list[_Polynomial]) -> Terms:
    keys = [key for polynomial in polynomials for key in polynomial]
    values = [value for polynomial in polynomials for value in polynomial.values()]
    first, second, factor = np.array(keys, dtype=np.int64).reshape(-1, 3).T
    rows = np.repeat(np.arange(len(users)), [len(polynomial) for polynomial in polynomials])
    terms = Terms.of(len(users), rows, values, first, second, factor)
    if not np.isfinite(terms.value).all():
        name = users[terms.row[np.argmin(np.isfinite(terms.value))]].name
        raise InputError(f"'{name}' has a coefficient that is infinite or not a number")
    return terms


def _operation(node: Any) -> str:
    by_type = {
        pyomo_expr.PowExpression: "pow",
        pyomo_expr.Expr_ifExpression: "where",
        pyomo_expr.EqualityExpression: "equal",
        numeric_expr.MinExpression: "min",
        numeric_expr.MaxExpression: "max",
    }
    for kind, operation in by_type.items():
        if isinstance(node, kind):
            return operation
    if isinstance(node, pyomo_expr.InequalityExpression):
        return "less" if node.strict else "less_equal"
    if isinstance(node, pyomo_expr.UnaryFunctionExpression) and node.getname() in OPERATIONS:
        return str(node.getname())
    raise _Refused(f"holds {_quoted(node)}, which is not supported")
