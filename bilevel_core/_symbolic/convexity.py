"""Proving an expression convex in some variables, for all values of the others in their ranges.

Only rules are used, so "no" may mean "not known".
"""

import math

import numpy as np

from bilevel_core._form.arrays import Floats
from bilevel_core._symbolic.algebra import Algebra, Expression, Monomial
from bilevel_core._tolerances import LAST_PLACES, SHORT_ROUND_OFF

_LARGEST = 2000
"""The most variables of a quadratic that is taken apart."""


def is_convex_in(expression: Expression, variables: frozenset[int]) -> bool:
    try:
        return _Rules(expression.algebra, variables).convex(expression)
    except RecursionError:
        return False


def is_affine_in(expression: Expression, variables: frozenset[int]) -> bool:
    algebra = expression.algebra
    for monomial in expression.terms:
        own = [(j, e) for j, e in monomial if not variables.isdisjoint(algebra.support_of(j))]
        if own and (len(own) > 1 or own[0][1] != 1):
            return False
        for atom in (atom for atom, _ in own if atom in algebra.definitions):
            if not (algebra.is_sum(atom) and is_affine_in(algebra.definitions[atom][1], variables)):
                return False
    return True


def is_convex_set(body: Expression, equal: bool, variables: frozenset[int]) -> bool:
    """Whether  body <= 0,  or  body = 0,  describes one."""
    if equal:
        return is_affine_in(body, variables)
    return is_convex_in(body, variables) or as_cone(body) is not None


def as_squares(quadratic: Expression) -> list[Expression] | None:
    """Affine expressions whose squares add up to it, if there are such."""
    found = _signed_squares(quadratic)
    return None if found is None or found[1] else found[0]


def as_cone(quadratic: Expression) -> tuple[list[Expression], Expression] | None:
    """The affine a and t >= 0 for which it is  |a|² - t²,  so that `<= 0` describes a cone."""
    found = _signed_squares(quadratic)
    if found is None or len(found[1]) != 1:
        return None
    parts, (height,) = found
    low, high = height.range
    return None if low < 0 < high else (parts, height if low >= 0 else -height)


def _signed_squares(quadratic: Expression) -> tuple[list[Expression], list[Expression]] | None:
    """Those that are added, and those that are subtracted."""
    if not quadratic.is_polynomial(2) or not quadratic.is_defined:
        return None
    if (found := _eigen(quadratic.terms)) is None:
        return None
    basis, values, vectors = found
    algebra = quadratic.algebra
    squares = [
        algebra.collected(zip(basis, (vector * math.sqrt(abs(value))).tolist(), strict=True))
        for value, vector in zip(values, vectors, strict=True)
    ]
    return squares[int((values < 0).sum()) :], squares[: int((values < 0).sum())]


def _eigen(terms: dict[Monomial, float]) -> tuple[list[Monomial], Floats, Floats] | None:
    """A quadratic as  Σ value (vector · basis)²,  the negative values first. The basis has a 1."""
    pairs = [[((j, 1.0),) for j, e in own for _ in range(int(e))] + [(), ()] for own in terms]
    place = {own: k for k, own in enumerate(sorted({own for pair in pairs for own in pair[:2]}))}
    if len(place) > _LARGEST:
        return None
    matrix = np.zeros((len(place), len(place)))
    for pair, value in zip(pairs, terms.values(), strict=True):
        matrix[place[pair[0]], place[pair[1]]] += value / 2
        matrix[place[pair[1]], place[pair[0]]] += value / 2
    # Equilibrated, so that a large coefficient hides no small negative curvature.
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = np.abs(values) > SHORT_ROUND_OFF * np.abs(values).max(initial=0)
    vectors[np.abs(vectors) < LAST_PLACES] = 0
    return list(place), values[kept], vectors.T[kept] * scale


class _Rules:
    def __init__(self, algebra: Algebra, variables: frozenset[int]) -> None:
        self._algebra, self._variables = algebra, variables

    def convex(self, expression: Expression) -> bool:
        """Term by term. Terms in one variable may also be so together."""
        algebra, quadratics = self._algebra, dict[Monomial, dict[Monomial, float]]()
        doubted: set[frozenset[int]] = set()
        by_support: dict[frozenset[int], dict[Monomial, float]] = {}
        coefficients: dict[Monomial, dict[Monomial, float]] = {}
        for monomial, value in expression.terms.items():
            own = tuple(one for one in monomial if self._held(one[0]))
            given = tuple(one for one in monomial if one not in own)
            by_support.setdefault(self._support(own), {})[monomial] = value
            if len(own) and Expression(algebra, {own: 1.0}).is_polynomial(2):
                if sum(exponent for _, exponent in own) == 2:
                    quadratics.setdefault(given, {})[own] = value
            elif own:
                coefficients.setdefault(own, {})[given] = value
        for own, coefficient in coefficients.items():
            low, high = Expression(algebra, coefficient).range
            signs = [1.0] * (high > 0) + [-1.0] * (low < 0)
            if not all(self._product(own, sign) for sign in signs):
                doubted.add(self._support(own))
        mixed = any(len(own) > 1 for quadratic in quadratics.values() for own in quadratic)
        for given, quadratic in quadratics.items():
            if not self._quadratic(given, quadratic):
                doubted |= {self._support(own) for own in quadratic}
        if mixed and doubted:
            return False
        return all(self._curves_up(by_support[support], support) for support in doubted)

    def _held(self, atom: int) -> frozenset[int]:
        return self._algebra.support_of(atom) & self._variables

    def _support(self, monomial: Monomial) -> frozenset[int]:
        return frozenset().union(*(self._held(atom) for atom, _ in monomial))

    def _quadratic(self, given: Monomial, quadratic: dict[Monomial, float]) -> bool:
        low, high = Expression(self._algebra, {given: 1.0}).range
        if all(len(own) == 1 for own in quadratic):
            values = np.array(list(quadratic.values()))
        elif (found := _eigen(quadratic)) is None:
            return False
        else:
            values = found[1]
        return bool((low >= 0 and (values > 0).all()) or (high <= 0 and (values < 0).all()))

    def _curves_up(self, terms: dict[Monomial, float], support: frozenset[int]) -> bool:
        """By the range of its second derivative, where no kink or pole is inside the range."""
        expression, algebra = Expression(self._algebra, terms), self._algebra
        if len(support) != 1:
            return False
        (variable,) = support
        slope = expression.derivative(variable)
        inner = [
            algebra.definitions[j][1] for j in algebra.atoms_in([slope]) if j in algebra.definitions
        ]
        for monomial in (own for one in (slope, *inner) for own in one.terms):
            for atom in (atom for atom, exponent in monomial if exponent < 0 and self._held(atom)):
                low, high = algebra.ranges[atom]
                if low <= 0 <= high and (atom in algebra.definitions or low < 0 < high):
                    return False
        return slope.derivative(variable).range[0] >= 0

    def _product(self, own: Monomial, sign: float) -> bool:
        """Whether the sign times a product of powers is convex."""
        if len(own) == 1:
            return self._power(*own[0], sign)
        algebra, exponents = self._algebra, [exponent for _, exponent in own]
        if any(algebra.ranges[atom][0] < 0 for atom, _ in own):
            return False
        if sign < 0:
            concave = all(self._atom(atom, -1.0) for atom, _ in own)
            return concave and min(exponents) > 0 and sum(exponents) <= 1
        rising = [exponent for exponent in exponents if exponent > 0]
        inner = all(self._atom(atom, exponent) for atom, exponent in own)
        return inner and (not rising or (len(rising) == 1 and sum(exponents) >= 1))

    def _power(self, atom: int, exponent: float, sign: float) -> bool:
        algebra, (low, high) = self._algebra, self._algebra.ranges[atom]
        operation, argument = algebra.definitions.get(atom, ("", algebra.atom(atom)))
        if exponent == 1:
            return self._atom(atom, sign)
        if operation == "exp":
            return sign > 0 and self.convex(argument * exponent)
        if sign > 0 and 0.5 <= exponent < 1 and operation == "sum":
            return as_squares(argument) is not None
        if exponent % 1 or low >= 0:
            curvature, slope = exponent * (exponent - 1), exponent
        elif high <= 0:
            flip = -1.0 if exponent % 2 else 1.0
            curvature, slope = flip * exponent * (exponent - 1), -flip * exponent
        else:
            even = exponent > 0 and not exponent % 2
            return even and sign > 0 and self._atom(atom, 1.0) and self._atom(atom, -1.0)
        return sign * curvature > 0 and self._atom(atom, sign * slope)

    def _atom(self, atom: int, sign: float) -> bool:
        algebra = self._algebra
        if atom not in algebra.definitions:
            return True
        operation, argument = algebra.definitions[atom]
        if operation == "sum":
            return self.convex(argument * sign)
        if operation == "log":
            return self.convex(-argument) if sign < 0 else self._is_log_convex(argument)
        if operation == "exp":
            return sign > 0 and self.convex(argument)
        # The second derivative of a sine or a cosine is its own negative.
        low, high = algebra.ranges[atom]
        bends = sign > 0 if operation == "abs" else high <= 0 if sign > 0 else low >= 0
        return bends and is_affine_in(argument, self._variables)

    def _is_log_convex(self, expression: Expression) -> bool:
        """A sum of positive multiples of exponentials of convex expressions."""
        definitions = self._algebra.definitions
        for monomial, value in expression.terms.items():
            own = [one for one in monomial if self._held(one[0])]
            given = tuple(one for one in monomial if one not in own)
            if Expression(self._algebra, {given: value}).range[0] < 0:
                return False
            for atom, exponent in own:
                operation, argument = definitions.get(atom, ("", expression))
                if operation != "exp" or not self.convex(argument * exponent):
                    return False
        return True
