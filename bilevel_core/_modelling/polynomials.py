"""Reading Pyomo expressions as polynomials in the variables."""

import copy
import numbers
import textwrap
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


class _Refused(Exception):
    """Why an expression is no polynomial of degree two."""


class _TooDeep(Exception):
    """Its argument is a part of the expression that must be read first."""


class StandIn(NamedTuple):
    """A column for an absolute value or a risk measure, and the first thing that uses it."""

    node: Any
    argument: Terms
    user: Item

    @property
    def is_measure(self) -> bool:
        return bool(self.node.is_named_expression_type())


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
        other.stand_ins = list(self.stand_ins)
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
        for (*columns, factor), value in left.items():
            for (*other_columns, other_factor), other_value in right.items():
                if not value or not other_value:
                    continue
                first, second, third, _ = sorted(columns + other_columns, reverse=True)
                if third != NONE:
                    raise _Refused("multiplies three variables; at most two are supported")
                joint = max(factor, other_factor)
                if NONE not in (factor, other_factor):
                    pair = sorted([((factor, 1.0),), ((other_factor, 1.0),)])
                    joint = self._factor(Formula("multiply", tuple(pair)))
                total[first, second, joint] += weight * value * other_value

    def _add_function(self, node: Any, weight: float, total: _Polynomial) -> None:
        operands = [self._polynomial(argument) for argument in node.args]
        varies = [any(key[0] != NONE for key in operand) for operand in operands]
        unit = self._polynomial(1.0)
        if isinstance(node, pyomo_expr.DivisionExpression) and not varies[1]:
            inverse = self._applied("divide", [unit, operands[1]])
            self._add_product(operands[0], inverse, weight, total)
        elif not any(varies):
            self._add_product(self._applied(_operation(node), operands), unit, weight, total)
        elif isinstance(node, pyomo_expr.PowExpression) and operands[1] == {_ONE: 2}:
            self._add_product(operands[0], operands[0], weight, total)
        elif isinstance(node, pyomo_expr.PowExpression) and operands[1] == {_ONE: 1}:
            self._add_product(operands[0], unit, weight, total)
        elif isinstance(node, pyomo_expr.AbsExpression):
            _add_scaled(self._stand_in(node, operands[0]), weight, total)
        else:
            raise _Refused(
                f"holds the nonlinear term {_quoted(node)}; linear terms, products of two "
                "variables and abs are supported"
            )

    def _applied(self, operation: str, operands: list[_Polynomial]) -> _Polynomial:
        """A function of expressions that hold no variables."""
        if all(key == _ONE for operand in operands for key in operand):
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


def _add_scaled(part: _Polynomial, weight: float, total: _Polynomial) -> None:
    for key, value in part.items():
        total[key] += weight * value


def _real(value: Any, subject: str) -> float:
    if not isinstance(value, numbers.Real | Decimal | np.bool_):
        raise _Refused(f"{subject} {value!r}, which is no real number")
    return float(value)


def _quoted(node: Any) -> str:
    return textwrap.shorten(str(node), _LONGEST_QUOTE)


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
