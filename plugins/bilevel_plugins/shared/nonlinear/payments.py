"""Taking price × quantity out of the leader's terms, as strong duality does for a linear follower.

Multiplying stationarity by y and using  λ_i g_i = 0  gives, for each group of a follower's
variables that shares no row with the rest,

    y·∇f + Σ λ_i (y·∇g_i - d_i g_i) = 0.

Here d_i is 2 for a quadratic row and 1 for any other, which cancels its terms of that degree.
If f holds the payment p·y, so does y·∇f, and the identity expresses it without the price p.
"""

from bilevel_core.plugin import symbolic

Expression = symbolic.Expression


def identities(
    bodies: list[Expression], weights: list[Expression], own: frozenset[int]
) -> list[Expression]:
    """`bodies` and their multipliers start with the objective's."""
    algebra, groups = bodies[0].algebra, symbolic.joined(own, (g.support & own for g in bodies[1:]))
    group_of = {j: k for k, group in enumerate(groups) for j in group}
    parts: list[list[Expression]] = [[] for _ in groups]
    for k, (body, weight) in enumerate(zip(bodies, weights, strict=True)):
        held = sorted(body.support & own)
        radial = [_times_variable(j, body.derivative(j)) for j in held]
        if k and held:
            degree = 2.0 if body.is_polynomial(2) and not symbolic.is_affine_in(body, own) else 1.0
            held, radial = held[:1], [algebra.sum(radial) - body * degree]
        for j, term in zip(held, radial, strict=True):
            parts[group_of[j]].append(weight * term)
    found = map(algebra.sum, parts)
    return [identity for identity in found if not _has_pole(identity)]


def without_payments(
    aim: Expression, equations: list[Expression], chosen: frozenset[int]
) -> Expression:
    """Less multiples of identities, where that leaves fewer products of `chosen` variables."""

    def products(expression: Expression) -> set[tuple[tuple[int, float], ...]]:
        return {own for own in expression.part(chosen).terms if len(own) > 1}

    for identity in equations:
        if shared := products(identity) & aim.terms.keys():
            own = min(shared)
            other = aim - identity * (aim.terms[own] / identity.terms[own])
            aim = min(aim, other, key=lambda one: len(products(one)))
    return aim


def _times_variable(variable: int, slope: Expression) -> Expression:
    """y / (a y + b)  comes as  1/a - (b/a) / (a y + b),  whose curvature a solver sees."""
    algebra, parts = slope.algebra, []
    for monomial, value in slope.terms.items():
        term, factor = Expression(algebra, {monomial: value}), algebra.atom(variable)
        for atom in (atom for atom, exponent in monomial if exponent < 0 and algebra.is_sum(atom)):
            line = algebra.definitions[atom][1]
            if line.support == {variable} and line.is_polynomial(1):
                rate = line.derivative(variable).constant
                parts.append(term * (-line.constant / rate))
                factor = algebra.atom(atom) * (1 / rate)
                break
        parts.append(term * factor)
    return algebra.sum(parts)


def _has_pole(expression: Expression) -> bool:
    ranges = expression.algebra.ranges
    powers = (power for monomial in expression.terms for power in monomial)
    return any(exponent < 0 and ranges[j][0] <= 0 <= ranges[j][1] for j, exponent in powers)
