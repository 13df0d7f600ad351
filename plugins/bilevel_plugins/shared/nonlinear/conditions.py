"""Conditions that every optimal reply meets, whether or not a constraint qualification holds."""

import math
from collections.abc import Iterator

from bilevel_core.plugin import NONE, Floats, Problem, symbolic, tolerances
from bilevel_plugins.shared.nonlinear.payments import identities
from bilevel_plugins.shared.nonlinear.slater import multiplier_limits
from bilevel_plugins.shared.nonlinear.statement import bounds_of

Constraint = symbolic.Constraint
Expression = symbolic.Expression

_MOST_BESIDE = 4
"""A variable in more constraints gets no second-order condition."""


class Conditions:
    """Fritz John's, in the continuous variables y of  min f  subject to  g_i <= 0 or = 0:

        λ_0 ∇f + Σ λ_i ∇g_i = 0,    λ_i g_i = 0,    λ_0 + Σ_curved |λ_i| = 1.

    Rows with a constant gradient need no qualification and stay out of the last sum. Without other
    rows, or with a Slater point, λ_0 > 0 and these are the KKT conditions: `qualified`.

    A norm or an absolute value has a subgradient in the place of its gradient. Where a root's
    argument is 0, its variables are exempt. A variable whose constraints are all slack must not be
    at a maximum of f.

    `variables` are the new ones. In each of `pairs`, at most one is nonzero. The `identities`
    are 0 wherever the conditions hold.
    """

    def __init__(
        self, problem: Problem, levels: symbolic.Levels, index: int, near: Floats | None
    ) -> None:
        """Multipliers are scaled to be of order 1 at the point `near`."""
        level, self._algebra, self._near = levels.followers[index], levels.algebra, near
        self.variables: list[int] = []
        self.constraints: list[Constraint] = []
        self.pairs: list[tuple[int, int]] = []
        self._name, self._slacks = level.name, dict[int, int]()
        self._own = own = frozenset(j for j in level.variables if not self._algebra.integer[j])
        self._signs = dict(_signs_by(level.constraints))
        self._norms: dict[int, dict[int, Expression]] = {}
        priced = _shadow_prices(problem, level)
        self._rows = rows = [
            row
            for row in level.constraints + bounds_of(level, problem.columns)
            if row.row in priced or (row.body.support & own and not _is_slack(row))
        ]

        # From here on, entry 0 of a list is the objective's, and entry k that of row k - 1.
        stated = [level.objective.part(own), *(self._as_norm(row) for row in rows)]
        bodies = self._lifted(stated)
        gradients = [self._gradient(body) for body in bodies]
        sizes = [self._size(body, body.support & own) for body in stated]
        poles = {j: self._poles([one[j] for one in gradients if j in one]) for j in sorted(own)}
        curved = _curved_rows(bodies, gradients, poles)

        smooth = not any(poles.values())
        limits = self._slater_limits(stated, curved, sizes) if curved and smooth else None
        self.qualified = bool(priced) or not curved or limits is not None
        if is_kkt := bool(priced or (limits and max(limits.values()) <= tolerances.SAFE_BIG_M)):
            weights = self._multipliers(set(), limits or {})
        else:
            weights = self._multipliers(set(curved), {})
        weights = [weight * (1 / size) for weight, size in zip(weights, sizes, strict=True)]

        straight = [k for k in range(1, len(bodies)) if k not in curved and not priced]
        bounds = {k: bodies[k] for k in straight if len(bodies[k].support) == 1}
        true_multipliers = self._require_stationarity(gradients, weights, poles, bounds)
        usable = true_multipliers and (is_kkt or not curved) and not self._norms
        self.identities = identities(bodies, weights, own) if usable else []

        price_unit = sizes[0] * float(problem.followers.sign[index])
        for row, price in priced.items():
            sides = (weights[k] * -one.sign for k, one in enumerate(rows, 1) if one.row == row)
            link = levels.value(price) - self._algebra.sum(sides) * price_unit
            self._require(link, "shadow price", equal=True)

    def _slater_limits(
        self, stated: list[Expression], curved: list[int], sizes: list[float]
    ) -> dict[int, float] | None:
        """Bounds on the curved rows' scaled multipliers, if there is a Slater point."""
        cost, *bodies = stated
        rows = [row._replace(body=body) for row, body in zip(self._rows, bodies, strict=True)]
        limits = multiplier_limits(cost, rows, [k - 1 for k in curved], self._own)
        if limits is None:
            return None
        return {k + 1: limit * sizes[k + 1] / sizes[0] for k, limit in limits.items()}

    def _require_stationarity(
        self,
        gradients: list[dict[int, Expression]],
        weights: list[Expression],
        poles: dict[int, dict[int, float]],
        bounds: dict[int, Expression],
    ) -> bool:
        """Each row is multiplied so that it has no pole. The multiplier of a bound at the pole
        takes that factor into itself: False if it is a bound other than 0.
        """
        algebra, true = self._algebra, True
        pulls: dict[int, list[Expression]] = {j: [] for j in poles}
        for k, gradient in enumerate(gradients):
            for j, slope in gradient.items():
                for atom, power in poles[j].items():
                    sign = self._signs.get(atom, 1.0) if power % 2 == 1 else 1.0
                    slope *= algebra.atom(atom, power) * sign
                if k in bounds and poles[j]:
                    rate = gradient[j].constant
                    end = algebra.constant(-bounds[k].constant / rate)
                    (slope,) = algebra.substituted([slope], {j: end})
                    if slope.support or not slope.constant / rate > tolerances.FEASIBILITY:
                        slope, true = gradient[j], true and not end.terms
                pulls[j].append(weights[k] * slope)
        for j, pull in pulls.items():
            exempt = [self._unless_zero(atom) for atom, power in poles[j].items() if power % 1]
            self._require(algebra.sum(pull + exempt), "stationarity", equal=True)
            if not (poles[j] or self._norms) and j in gradients[0]:
                self._require_no_maximum(j, gradients)
        return true

    def _variable(self, name: str, lower: float, upper: float) -> int:
        self.variables.append(self._algebra.variable(f"{name}[{self._name}]", lower, upper))
        return self.variables[-1]

    def _require(self, body: Expression, name: str, equal: bool = False) -> None:
        self.constraints += [Constraint(body, f"{name}[{self._name}]", equal)] * bool(body.terms)

    def _as_norm(self, row: Constraint) -> Expression:
        """At its apex, the quadratic form of a cone has no gradient to offer."""
        body = row.body
        if (
            row.equal
            or symbolic.is_convex_in(body, self._own)
            or not (cone := symbolic.as_cone(body))
        ):
            return body
        parts, height = cone
        if height.range[0] > 0 or not parts:
            return body
        if len(parts) == 1:
            return self._algebra.apply("abs", parts[0]) - height
        return self._algebra.sum(part * part for part in parts) ** 0.5 - height

    def _lifted(self, bodies: list[Expression]) -> list[Expression]:
        """Each norm |a| becomes a variable w, whose gradient is  u·∇a  with  w u = a,  |u| <= 1."""
        algebra, values = self._algebra, dict[int, Expression]()
        atoms = [j for j in algebra.atoms_in(bodies) if j in algebra.definitions]
        powers = _powers(bodies + [algebra.definitions[atom][1] for atom in atoms])
        rooted = {atom for atom, exponent in powers if 0 < exponent < 1}
        for atom in atoms:
            operation, argument = algebra.definitions[atom]
            parts = [argument] if operation == "abs" else None
            if operation == "sum" and atom in rooted:
                parts = symbolic.as_squares(argument)
            if parts is None or not argument.support & self._own:
                continue
            length = algebra.atom(atom, 1.0 if operation == "abs" else 0.5)
            norm = algebra.atom(column := self._variable("norm", *length.range))
            shares = [algebra.atom(self._variable("direction", -1, 1)) for _ in parts]
            self._require(norm - length, "norm", equal=True)
            self._require(algebra.sum(share * share for share in shares) - 1, "direction")
            slopes: dict[int, list[Expression]] = {}
            for share, part in zip(shares, algebra.substituted(parts, values), strict=True):
                self._require(norm * share - part, "direction", equal=True)
                for j, slope in self._gradient(part).items():
                    slopes.setdefault(j, []).append(share * slope)
            self._norms[column] = {j: algebra.sum(some) for j, some in slopes.items()}
            values[atom] = norm if operation == "abs" else norm * norm
        return algebra.substituted(bodies, values)

    def _gradient(self, body: Expression) -> dict[int, Expression]:
        slopes = {j: [body.derivative(j)] for j in body.support & self._own}
        for norm in body.support & self._norms.keys():
            outer = body.derivative(norm)
            for j, inner in self._norms[norm].items():
                slopes.setdefault(j, []).append(outer * inner)
        return {j: self._algebra.sum(parts) for j, parts in slopes.items()}

    def _size(self, body: Expression, variables: frozenset[int]) -> float:
        slopes = [body.derivative(j) for j in variables]
        sizes = [] if self._near is None else [s for _, s in self._algebra.at(slopes, self._near)]
        unit = abs(body.part(variables).unit)
        size = max((size for size in sizes if size < math.inf), default=0.0)
        # A gradient that all but vanishes here says nothing about other points.
        return 2.0 ** round(math.log2(size)) if 1e-4 * unit < size < 1e12 * unit else unit

    def _poles(self, slopes: list[Expression]) -> dict[int, float]:
        """By atom that can be 0, the power that clears it from the denominators."""
        powers: dict[int, float] = {}
        for atom, exponent in _powers(slopes):
            low, high = self._algebra.ranges[atom]
            if exponent < 0 and low <= 0 <= high:
                powers[atom] = max(powers.get(atom, 0.0), -exponent)
        # The factor must keep the signs of the bounds' multipliers.
        free = {a for a in powers if self._algebra.ranges[a][0] < 0 and a not in self._signs}
        return {a: p + (p % 2 == 1 and a in free) for a, p in powers.items()}

    def _multipliers(self, curved: set[int], limits: dict[int, float]) -> list[Expression]:
        """That of the objective, then those of the rows."""
        algebra, weights, sizes = self._algebra, [], []
        for k, row in enumerate(self._rows, 1):
            most = 1.0 if k in curved else limits.get(k, math.inf)
            lower = -math.inf if row.equal and k not in curved else 0.0
            weight = algebra.atom(column := self._variable("multiplier", lower, most))
            sizes += [weight] * (k in curved)
            if not row.equal:
                self.pairs.append((column, self._slack(k)))
            elif k in curved:
                self.pairs.append((column, other := self._variable("multiplier", 0.0, 1.0)))
                sizes.append(algebra.atom(other))
                weight -= algebra.atom(other)
            weights.append(weight)
        if not curved:
            return [algebra.constant(1.0), *weights]
        first = algebra.atom(self._variable("multiplier", 0.0, 1.0))
        self._require(algebra.sum([first, *sizes]) - 1, "multipliers", equal=True)
        return [first, *weights]

    def _slack(self, k: int) -> int:
        """A variable that is 0 only where the k-th row is tight."""
        if k not in self._slacks:
            room = -self._rows[k - 1].body
            self._slacks[k] = self._at_least(room * (1 / abs(room.unit)))
        return self._slacks[k]

    def _at_least(self, room: Expression) -> int:
        slack = self._variable("slack", 0.0, max(room.range[1], 0.0))
        self._require(room - self._algebra.atom(slack), "slack", equal=room.is_polynomial(1))
        return slack

    def _unless_zero(self, atom: int) -> Expression:
        free = self._variable("exemption", -math.inf, math.inf)
        self.pairs.append((free, self._at_least(self._algebra.atom(atom) + 0.0)))
        return self._algebra.atom(free)

    def _require_no_maximum(self, variable: int, gradients: list[dict[int, Expression]]) -> None:
        beside = [k for k, gradient in enumerate(gradients) if k and variable in gradient]
        bend = gradients[0][variable].derivative(variable)
        least = bend.range[0] / abs(bend.unit)
        if any(self._rows[k - 1].equal for k in beside) or len(beside) > _MOST_BESIDE:
            return
        if not -tolerances.SAFE_BIG_M < least < 0 or self._poles([bend]):
            return
        excuses = [self._variable("excuse", 0.0, -least) for _ in beside]
        self.pairs += zip(excuses, map(self._slack, beside), strict=True)
        excused = self._algebra.sum(map(self._algebra.atom, excuses))
        self._require(-bend * (1 / abs(bend.unit)) - excused, "curvature")


def _shadow_prices(problem: Problem, level: symbolic.Level) -> dict[int, int]:
    """By row of the problem, the column that equals its shadow price."""
    dual, rows = problem.rows.dual, (constraint.row for constraint in level.constraints)
    return {row: int(dual[row]) for row in rows if row != NONE and dual[row] != NONE}


def _curved_rows(
    bodies: list[Expression],
    gradients: list[dict[int, Expression]],
    poles: dict[int, dict[int, float]],
) -> list[int]:
    """Those whose gradient is not constant, or will not be once the poles are cleared."""
    return [
        k
        for k, gradient in enumerate(gradients[1:], 1)
        if any(slope.support for slope in gradient.values())
        or (len(bodies[k].support) > 1 and any(poles[j] for j in gradient))
    ]


def _is_slack(row: Constraint) -> bool:
    room = tolerances.LP_MARGIN * abs(row.body.constant)
    return row.strict or (not row.equal and row.body.range[1] < -room)


def _signs_by(rows: list[Constraint]) -> Iterator[tuple[int, float]]:
    """The atoms that a logarithm's domain keeps to one side of 0."""
    for body in (row.body for row in rows if row.strict):
        whole = body.algebra.bracketed(body) if len(body.terms) > 1 else body
        for monomial, value in whole.terms.items():
            if len(monomial) == 1 and monomial[0][1] == 1:
                yield monomial[0][0], -math.copysign(1.0, value)


def _powers(expressions: list[Expression]) -> Iterator[tuple[int, float]]:
    return (power for one in expressions for monomial in one.terms for power in monomial)
