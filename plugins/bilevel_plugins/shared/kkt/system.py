"""The optimality conditions of convex followers, which every KKT method starts from."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Floats,
    Followers,
    Ints,
    Problem,
    Rows,
    Terms,
    is_convex,
    tolerances,
)
from bilevel_plugins.shared.bounds import with_ranges
from bilevel_plugins.shared.envelopes import underestimate
from bilevel_plugins.shared.functions import why_curved
from bilevel_plugins.shared.kkt.convexifying import convexified
from bilevel_plugins.shared.kkt.identities import simplified, times
from bilevel_plugins.shared.kkt.presolve import presolved


@dataclass(frozen=True, eq=False)
class Kkt:
    """With each follower written as  min f(x, y)  subject to  g_i(x, y) <= 0 or = 0,

        ∇f + Σ λ_i ∇g_i = 0,    λ_i >= 0 and λ_i g_i = 0 for an inequality.

    `relaxation` is the single-level problem with all of this but λ_i g_i = 0; the multipliers
    follow the original columns. The g_i are `sides`: the followers' rows and bounds, each
    scaled so that its coefficients on y are near 1, as f is. `gradient` is ∇f by column.
    `row` is the row that a side comes from, or NONE for a bound.

    Products in the leader's objective and rows are replaced by linear terms that equal them
    wherever every λ_i g_i is 0, if there are such terms. So are those inside its functions.

    A function of x alone is a parameter to a follower, so its column is one more of the x here.
    """

    original: Problem
    relaxation: Problem
    sides: Terms
    names: list[str]
    owner: Ints
    equality: Bools
    multiplier: Ints
    gradient: Terms
    row: Ints

    @property
    def followed(self) -> Bools:
        """The followers' columns, among those of the relaxation."""
        return np.append(self.original.columns.followed, np.zeros(len(self.multiplier), bool))

    def duality_gaps(self) -> Terms:
        """y·∇f - Σ λ_i g_i(x, 0) by follower. On the relaxation it equals -Σ λ_i g_i >= 0."""
        columns, count = self.original.columns, len(self.original.followers)
        primal = self.gradient.changed(second=self.gradient.row).summed_into(columns.owner, count)
        outside = self.sides.where(~self.sides.touching(self.followed))
        if len(outside.products):
            raise ValueError("a follower's row multiplies two of the leader's variables")
        dual = outside.changed(second=self.multiplier[outside.row]).summed_into(self.owner, count)
        return (primal - dual).merged()

    def duality_cuts(self, box: Columns) -> Rows:
        """The duality gaps are 0, so their linear underestimates on the box are <= 0.

        This is the root inequality of Kleinert, Labbé, Plein and Schmidt.
        """
        if not self.has_duality_gaps:
            return Rows.of("strong duality", Terms.of(0))
        gaps, followed = self.duality_gaps(), np.append(self.followed, False)
        # The follower's own quadratic part is convex, and so at least 0.
        own = followed[gaps.first] & followed[gaps.second]
        pinned = np.where(box.lower == box.upper, box.lower, np.nan)
        gaps = gaps.where(gaps.second == NONE) + gaps.where(~own).products.fixed(pinned)
        below, succeeded = underestimate(gaps, box)
        return Rows.of("strong duality", below.take(succeeded), upper=0.0)

    def never_tight(self, box: Columns) -> Bools:
        """The inequalities with room to spare all over the box. Their multipliers are 0."""
        most = self.sides.ranges(box.lower, box.upper)[1]
        spare: Bools = ~self.equality & (
            most < -tolerances.LP_MARGIN * (1 + np.abs(self.sides.constant))
        )
        return spare

    @property
    def has_duality_gaps(self) -> bool:
        """Whether the gaps are of degree two."""
        return bool(self.sides.products.touching(self.followed).all())


def why_no_kkt(problem: Problem) -> str | None:
    """Why the KKT conditions do not describe the optimal replies, or None if they do."""
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    if not len(followers):
        return "the problem has no follower"
    if len(integers := np.flatnonzero(columns.followed & columns.integer)):
        return f"the follower's variable '{columns.label(integers[0])}' is integer"
    if len(indicators := np.flatnonzero((rows.owner != NONE) & (rows.switch != NONE))):
        return f"the follower's '{rows.label(indicators[0])}' is an indicator constraint"
    if len(paired := problem.pairs[columns.followed[problem.pairs]]):
        return f"the follower's variable '{columns.label(paired[0])}' is in an SOS1 constraint"
    if (reason := why_curved(problem)) is not None:
        return reason
    followed, terms = np.append(columns.followed, False), rows.terms
    curved = followed[terms.first] & followed[terms.second] & (rows.owner[terms.row] != NONE)
    if curved.any():
        return f"'{rows.label(terms.row[curved][0])}' multiplies two of the follower's variables"
    objective = followers.objective
    quadratic = objective.where(followed[objective.first] & followed[objective.second])
    if not is_convex(quadratic):
        for index in np.unique(quadratic.row):
            if not is_convex(quadratic.where(quadratic.row == index)):
                return f"the objective of '{followers.label(index)}' is not convex"
    return None


_last: list[Kkt] = []


def kkt_system(problem: Problem) -> Kkt:
    """The last answer is kept, since `auto` asks for it once per method and per start."""
    parts = ("columns", "rows", "objective", "followers", "pairs", "functions")
    for kkt in _last[:]:
        if all(getattr(kkt.original, part) is getattr(problem, part) for part in parts):
            return kkt
    _last[:] = [kkt := _kkt_system(problem)]
    return kkt


def _kkt_system(problem: Problem) -> Kkt:
    columns = with_ranges(problem.columns, problem.functions)
    gradient, cost_unit = _cost_gradient(problem.followers.objective, columns.followed)
    sides = _Sides(columns, problem.rows, cost_unit)
    lagrangian = (gradient + sides.weighted_gradient(columns.followed)).take(columns.followed)
    names = [f"stationarity[{name}]" for name in columns.names[columns.followed]]
    relaxation = problem.changed(
        columns=columns.changed(owner=NONE) + sides.multiplier_columns(),
        rows=problem.rows.changed(owner=NONE, dual=NONE)
        + Rows.of(names, lagrangian, 0.0, 0.0)
        + sides.shadow_price_rows(problem.followers.sign),
        followers=Followers.of(),
    )
    kkt = Kkt(
        original=problem,
        relaxation=relaxation,
        sides=sides.terms,
        names=[sides.constraint.label(side) for side in range(sides.terms.count)],
        owner=sides.constraint.owner,
        equality=sides.equality,
        multiplier=sides.multiplier,
        gradient=gradient,
        row=sides.row,
    )
    return replace(kkt, relaxation=_with_fewer_products(kkt, lagrangian, cost_unit))


def _cost_gradient(costs: Terms, followed: Bools) -> tuple[Terms, Floats]:
    """∇f by column, and by follower the typical coefficient that f was divided by."""
    costs = costs.where(costs.touching(followed))
    unit = costs.scale
    derivative, by = costs.scaled(1 / unit).gradient(followed)
    return derivative.changed(count=len(followed), row=by).merged(), unit


class _Sides:
    """The g_i as `terms`, each with the `constraint` that it is a side of and its `multiplier`."""

    def __init__(self, columns: Columns, rows: Rows, cost_unit: Floats) -> None:
        constraints, source = _follower_constraints(columns, rows)
        equal = constraints.lower == constraints.upper
        one_sided_equations = constraints.changed(lower=np.where(equal, -np.inf, constraints.lower))
        excess, origin = one_sided_equations.excesses()
        size = constraints.terms.where(constraints.terms.touching(columns.followed)).scale[origin]
        self.terms, self.constraint = excess.scaled(1 / size), constraints.take(origin)
        self.equality, self.row = equal[origin], source[origin]
        self.multiplier = len(columns) + np.arange(len(origin))
        self._constraints, self._origin = constraints, origin
        # A multiplier here is this many of the user's.
        self._multiplier_unit = cost_unit[self.constraint.owner] / size

    def multiplier_columns(self) -> Columns:
        limit = self.constraint.multiplier_bound / self._multiplier_unit
        names = [f"multiplier[{name}]" for name in self.constraint.names]
        columns = Columns.of(names, np.where(self.equality, -limit, 0), limit)
        return columns.changed(scenario=self.constraint.scenario)

    def weighted_gradient(self, followed: Bools) -> Terms:
        """Σ λ_i ∇g_i by column."""
        derivative, by = self.terms.gradient(followed)
        return derivative.changed(
            count=len(followed), row=by, second=self.multiplier[derivative.row]
        )

    def shadow_price_rows(self, follower_sign: Floats) -> Rows:
        """Each `dual` column equals its row's multipliers, in the user's units and sign."""
        constraints, origin = self._constraints, self._origin
        is_upper = np.arange(len(origin)) < (constraints.upper < np.inf).sum()
        sign = np.where(is_upper, -1, 1) * follower_sign[self.constraint.owner]
        prices = Terms.of(len(constraints), origin, sign * self._multiplier_unit, self.multiplier)
        priced = constraints.dual != NONE
        difference = Terms.each(constraints.dual[priced]) - prices.take(priced)
        return Rows.of(constraints.names[priced], difference, 0, 0)


def _with_fewer_products(kkt: Kkt, lagrangian: Terms, cost_unit: Floats) -> Problem:
    """The relaxation, rewritten with  y_j ∂L/∂y_j = 0  and  λ_i g_i = 0."""
    problem, relaxation, followed = kkt.original, kkt.relaxation, kkt.followed
    inside_functions = problem.functions and problem.functions.arguments.products
    if not (problem.objective.products or problem.rows.terms.products or inside_functions):
        return relaxation
    zeros = Terms.stack(
        [times(lagrangian, np.flatnonzero(followed)), times(kkt.sides, kkt.multiplier)]
    )
    # The followers' rows and stationarity stay as they are.
    theirs = np.append(problem.rows.owner != NONE, np.ones(lagrangian.count, bool))
    leaders = np.pad(~theirs, (0, len(relaxation.rows) - len(theirs)), constant_values=True)
    quadratic = followed & np.isin(np.arange(len(followed)), kkt.gradient.first)
    relaxation = simplified(relaxation, leaders, zeros, quadratic)
    if not quadratic.any():
        return relaxation
    owner = problem.columns.owner[problem.columns.followed]
    duality_gap = zeros.scaled(np.append(cost_unit[owner], -cost_unit[kkt.owner])).summed_into(0, 1)
    return convexified(relaxation, duality_gap)


def _follower_constraints(columns: Columns, rows: Rows) -> tuple[Rows, Ints]:
    """The rows and bounds that have multipliers. A row without y only restricts the leader."""
    binding = (rows.owner != NONE) & (rows.terms.holds(columns.followed) | (rows.dual != NONE))
    own = columns.take(columns.followed)
    bounds = Rows.of(
        [f"the bound on {name}" for name in own.names],
        Terms.each(np.flatnonzero(columns.followed)),
        own.lower,
        own.upper,
        own.owner,
    ).changed(multiplier_bound=own.multiplier_bound, scenario=own.scenario)
    source = np.append(np.flatnonzero(binding), np.full(len(own), NONE))
    return presolved(rows.take(binding) + bounds, source == NONE, columns), source
