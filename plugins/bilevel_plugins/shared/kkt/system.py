"""The optimality conditions of convex followers, which every KKT method starts from."""

from dataclasses import dataclass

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
    for column in np.flatnonzero(columns.followed & columns.integer)[:1]:
        return f"the follower's variable '{columns.label(column)}' is integer"
    for row in np.flatnonzero((rows.owner != NONE) & (rows.switch != NONE))[:1]:
        return f"the follower's '{rows.label(row)}' is an indicator constraint"
    for column in problem.pairs[columns.followed[problem.pairs]][:1]:
        return f"the follower's variable '{columns.label(column)}' is in an SOS1 constraint"
    if (reason := why_curved(problem)) is not None:
        return reason
    followed = np.append(columns.followed, False)
    curved = followed[rows.terms.first] & followed[rows.terms.second]
    for row in rows.terms.row[curved & (rows.owner[rows.terms.row] != NONE)][:1]:
        return f"'{rows.label(row)}' multiplies two of the follower's variables"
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
    columns, followers = with_ranges(problem.columns, problem.functions), problem.followers
    count, followed = len(columns), columns.followed
    objective = followers.objective.where(followers.objective.touching(followed))
    unit = objective.scale
    derivative, by = objective.scaled(1 / unit).gradient(followed)
    gradient = derivative.changed(count=count, row=by).merged()

    constraints, source = _follower_constraints(columns, problem.rows)
    size = constraints.terms.where(constraints.terms.touching(followed)).scale
    equal = constraints.lower == constraints.upper
    excess, origin = constraints.changed(
        lower=np.where(equal, -np.inf, constraints.lower)
    ).excesses()
    sides, of_side = excess.scaled(1 / size[origin]), constraints.take(origin)
    multiplier = count + np.arange(len(origin))
    # A multiplier here is this many of the user's.
    worth: Floats = unit[of_side.owner] / size[origin]
    limit = of_side.multiplier_bound / worth
    names = [of_side.label(side) for side in range(len(origin))]
    multipliers = Columns.of(
        [f"multiplier[{name}]" for name in of_side.names], np.where(equal[origin], -limit, 0), limit
    ).changed(scenario=of_side.scenario)

    derivative, by = sides.gradient(followed)
    pull = derivative.changed(count=count, row=by, second=multiplier[derivative.row])
    stationarity = Rows.of(
        [f"stationarity[{name}]" for name in columns.names[followed]],
        (gradient + pull).take(followed),
        0.0,
        0.0,
    )
    is_upper = np.arange(len(origin)) < (constraints.upper < np.inf).sum()
    price = np.where(is_upper, -worth, worth) * followers.sign[of_side.owner]
    priced = constraints.dual != NONE
    prices = Terms.of(len(constraints), origin, price, multiplier).take(priced)
    links = Rows.of(constraints.names[priced], Terms.each(constraints.dual[priced]) - prices, 0, 0)

    relaxation = problem.changed(
        columns=columns.changed(owner=NONE) + multipliers,
        rows=problem.rows.changed(owner=NONE, dual=NONE) + stationarity + links,
        followers=Followers.of(),
    )
    inside = problem.functions and problem.functions.arguments.products
    if problem.objective.products or problem.rows.terms.products or inside:
        balances = times((gradient + pull).take(followed), np.flatnonzero(followed))
        leaders = np.concatenate(
            [problem.rows.owner == NONE, np.zeros(followed.sum(), bool), np.ones(len(links), bool)]
        )
        curved = np.isin(np.arange(len(relaxation.columns)), gradient.first)
        curved[:count] &= followed
        zeros = Terms.stack([balances, times(sides, multiplier)])
        relaxation = simplified(relaxation, leaders, zeros, curved)
        if curved.any():
            weights = np.append(unit[columns.owner[followed]], -unit[of_side.owner])
            relaxation = convexified(relaxation, zeros.scaled(weights).summed_into(0, 1))
    owner, equality = of_side.owner, equal[origin]
    return Kkt(
        problem, relaxation, sides, names, owner, equality, multiplier, gradient, source[origin]
    )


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
