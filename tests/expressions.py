"""Random Pyomo expressions of everything that the compiler supports."""

import math

import pyomo.environ as pyo

_UNARY = (pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.sin, pyo.cos, abs, lambda e: -e)
_EXPONENTS = (0, 1, 2, 2, 3, 4, -1, -2, 0.5, 1.5, -0.5)


class Expressions:
    """Their parts without variables are all defined, and some parts are used again."""

    def __init__(self, model, variables, random):
        self._model, self._variables, self._random, self._named = model, variables, random, []
        model.rate = pyo.Param(initialize=0.0, mutable=True)
        model.held = pyo.Var()
        model.rate, model.held.fixed, model.held.value = 1.5, True, 0.75

    def new(self, depth):
        """It holds a variable."""
        if not depth or self._random.random() < 0.1:
            return self._one_of(self._variables) + self._one_of([0, 0, 1, -1, 2.5])
        one, constant = (
            self.new(depth - 1),
            self._one_of([2, 0.3, self._model.rate, self._model.held]),
        )
        return self._one_of(
            [
                lambda: one + self.new(depth - 1),
                lambda: one - constant * self.new(depth - 1),
                lambda: one * self.new(depth - 1),
                lambda: one * self._one_of(self._named or [constant]),
                lambda: self._one_of([one, constant]) / (self.new(depth - 1) + 0.123),
                lambda: one / self._one_of(_UNARY)(constant),
                lambda: (one + 0.321) ** self._one_of([*_EXPONENTS, constant]) + self.new(0) / 7,
                lambda: self._one_of([constant, 1 + one * one]) ** self.new(depth - 1),
                lambda: self._one_of(_UNARY)(one),
                lambda: self._one_of(_UNARY)(one),
                lambda: self._name(one),
            ]
        )()

    def _one_of(self, choices):
        return choices[self._random.integers(len(choices))]

    def _name(self, expression):
        self._named.append(pyo.Expression(expr=expression))
        self._model.add_component(f"named{len(self._named)}", self._named[-1])
        return self._named[-1]


def value_of(expression):
    """NaN where it, or any part of it, is no real number."""
    if not hasattr(expression, "args") or not expression.is_expression_type():
        return pyo.value(expression)
    parts = [value_of(part) for part in expression.args]
    try:
        value = math.nan if any(map(math.isnan, parts)) else expression._apply_operation(parts)
    except (ArithmeticError, ValueError):
        return math.nan
    return math.nan if isinstance(value, complex) or math.isinf(value) else value
