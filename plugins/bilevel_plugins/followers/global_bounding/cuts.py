"""Disjunctions that hold at every feasible point of a bilevel problem."""

import math
from dataclasses import dataclass, field

import numpy as np

from bilevel_core.plugin import symbolic, tolerances
from bilevel_plugins.followers.global_bounding.rules import Point
from bilevel_plugins.shared.integer.lattice import common_step

Expression = symbolic.Expression
Box = dict[int, tuple[float, float]]


@dataclass(eq=False)
class Case:
    """`body <= 0`. An `open` case is truly `body < 0`. `size` is that of its terms near the cut."""

    body: Expression
    size: float
    open: bool = False
    source: int | None = None
    """The follower's constraint that it says is broken."""


@dataclass(eq=False)
class Cut:
    """One of the cases holds. `depth` is how far, relatively, the nearest is from that at the point
    for which the cut was made.
    """

    point: Point
    cases: list[Case] = field(default_factory=list)
    depth: float = math.inf
    blocking: list[Case] = field(default_factory=list)
    """The open cases that the point meets but for their being open."""

    def add(self, body: Expression, open_: bool = False, source: int | None = None) -> None:
        ((value, size),) = body.algebra.at([body], self.point)
        case = Case(body, max(size, abs(body.unit)), open_, source)
        if not math.isfinite(size):
            self.depth = -math.inf
        self.cases.append(case)
        self.depth = min(self.depth, value / case.size)
        if open_ and value <= tolerances.SOLVER_FEASIBILITY * case.size:
            self.blocking.append(case)

    def add_escape(self, excess: Expression, source: int | None = None) -> None:
        """The case  excess > 0,  unless the ranges rule it out."""
        ((_, size),) = excess.algebra.at([excess], self.point)
        noise = tolerances.ZERO * (size + abs(excess.unit))
        if excess.range[1] <= noise < math.inf:
            return
        if step := _step(excess):
            reached = step * (math.floor(-excess.constant / step + tolerances.ZERO) + 1)
            self.add(-excess + (excess.constant + reached), source=source)
        else:
            self.add(-excess, True, source)

    def add_outside(self, algebra: symbolic.Algebra, box: Box) -> None:
        """The cases that leave the box, where the ranges allow that."""
        for j, (low, high) in box.items():
            for sign, wall, end in zip((-1.0, 1.0), (low, high), algebra.ranges[j], strict=True):
                if wall != end:
                    self.add((algebra.atom(j) - wall) * -sign + float(algebra.integer[j]))

    def met_only_weakly(self, point: Point) -> list[Case]:
        """The cases that a point meets, if all are open and it is on their boundary."""
        bodies = [case.body for case in self.cases]
        values = bodies[0].algebra.at(bodies, point) if bodies else []
        excess = {
            case: value / case.size for case, (value, _) in zip(self.cases, values, strict=True)
        }
        met = [case for case in self.cases if excess[case] <= tolerances.SOLVER_FEASIBILITY]
        weakly = all(case.open and excess[case] > -tolerances.SOLVER_FEASIBILITY for case in met)
        return met if weakly else []

    def guard(self, base: Expression, exponent: float) -> Expression:
        """A solver would take a function's domain for a constraint, so leaving it is a case."""
        ((value, _),) = base.algebra.at([base], self.point)
        sign = -1.0 if value < 0 and exponent and not exponent % 1 else 1.0
        least = (base * sign).range[0]
        if not base.support or least > 0 or (exponent > 0 and least == 0):
            return base
        if exponent > 0 and symbolic.as_squares(base) is not None:
            return base
        floor = 0.0 if exponent > 0 else abs(value) / 64
        above = base * sign - floor
        self.add_escape(-above)
        return ((above + base.algebra.apply("abs", above)) * 0.5 + floor) * sign


def _step(expression: Expression) -> float:
    """Its values differ by multiples of this, or else it is 0."""
    algebra = expression.algebra
    whole = all(algebra.integer[j] for j in expression.support)
    if not (whole and expression.support and expression.is_polynomial(100)):
        return 0.0
    values = np.array([value for monomial, value in expression.terms.items() if monomial])
    return common_step(values)
