"""A problem split into its high-point relaxation and its followers."""

import time
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Bools,
    Columns,
    Context,
    Floats,
    Followers,
    Functions,
    Ints,
    Problem,
    Program,
    Rows,
    Terms,
    symbolic,
    tolerances,
)
from bilevel_plugins.shared.bounds import BoundingLps, implied_box, linear_program
from bilevel_plugins.shared.integer.clock import Clock
from bilevel_plugins.shared.integer.follower import Follower
from bilevel_plugins.shared.integer.lattice import column_spacing
from bilevel_plugins.shared.integer.lines import Lines, each, highest, totals
from bilevel_plugins.shared.integer.redundancy import without_implied_rows
from bilevel_plugins.shared.products.linearising import linearised

_PATIENCE = 3
_MOST_LP_WORK = 1e5
_LP_SECONDS, _LP_SHARE = 0.3, 0.1
"""What may be spent on tightening bounds that the box gives too: at once, and of the time."""
_FAR, _NUDGE = 1e3, 0.01


def own_costs(problem: Problem) -> Terms:
    """Each follower's scaled objective, less the terms that it has no say in."""
    objective, owner = problem.followers.objective, np.append(problem.columns.owner, NONE)
    own = (owner[objective.first] == objective.row) | (owner[objective.second] == objective.row)
    objective = objective.where(own).merged()
    return objective.scaled(1 / objective.scale)


def high_point(problem: Problem, costs: Terms) -> tuple[Problem, Terms]:
    """Every row and the leader's objective, and the followers' costs over it.

    The followers' products of variables are made linear. The leader's are too if all of them can
    be, and otherwise all are left to the solver, which would not see the convexity of a part.
    """
    single = problem.changed(
        columns=problem.columns.changed(owner=NONE),
        rows=problem.rows.changed(owner=NONE),
        followers=Followers.of(),
    )
    if not (single.rows.terms.products or single.objective.products or costs.products):
        return single, costs
    single, costs = _with_costs_as_functions(single, costs)
    try:
        return _linear(single, costs)
    except NotApplicable:
        rows, products = single.rows, single.rows.terms.products
        left = (problem.rows.owner[products.row] == NONE) | products.touching(single.computed)
        own = np.isin(np.arange(len(rows)), products.row[left])
        rest, costs = _linear(single.changed(rows=rows.take(~own), objective=Terms.of(1)), costs)
        return rest.extended(rows=rows.take(own)).changed(objective=single.objective), costs


def _with_costs_as_functions(single: Problem, costs: Terms) -> tuple[Problem, Terms]:
    """What each follower pays at prices that are functions becomes one more function."""
    priced = costs.touching(single.computed)
    if single.functions is None or not priced.any():
        return single, costs
    paying = np.unique(costs.row[priced])
    column, count = len(single.columns) + np.arange(len(paying)), len(paying)
    sums = Functions(
        column, np.full(count, "power", object), np.ones(count), costs.where(priced).take(paying)
    )
    lifted = single.extended(Columns.of(["payment"] * count))
    paid = costs.where(~priced) + Terms.of(costs.count, paying, 1.0, column)
    return lifted.changed(functions=single.functions + sums), paid


def _linear(single: Problem, costs: Terms) -> tuple[Problem, Terms]:
    linear = linearised(single.extended(rows=Rows.of("cost", costs)))
    place = np.arange(len(linear.rows)) - len(single.rows)
    is_cost = (place >= 0) & (place < costs.count)
    shift = Terms.constants(_constants_of(costs, linear))
    return linear.changed(rows=linear.rows.take(~is_cost)), linear.rows.terms.take(is_cost) + shift


def _constants_of(costs: Terms, linear: Problem) -> Floats:
    """What the products of two fixed columns add to each cost."""
    lower, upper = linear.columns.lower, linear.columns.upper
    return costs.products.fixed(np.where(lower == upper, lower, np.nan)).constant


class Hierarchy:
    """`relaxation` drops the followers' optimality. Its first columns are the problem's.

    Follower k pays `costs[k] @ point + cost_offsets[k]`. Each column is a multiple of its
    `spacing`, unless that is 0. The followers hold the leader's columns `seen`, and `linking` are
    these with each function's variables in its place.
    """

    def __init__(self, problem: Problem, context: Context) -> None:
        problem = without_implied_rows(problem)
        self.problem = problem
        costs, rows = own_costs(problem), problem.rows
        sides, origin = rows.excesses()
        span, sides = (rows.upper - rows.lower)[origin] / sides.scale, sides.scaled(1 / sides.scale)
        # A follower's row without its columns restricts only the leader.
        owner = np.where(sides.holds(problem.columns.followed), rows.owner[origin], NONE)
        self.followers = [
            Follower(
                problem, k, sides.take(owner == k), span[owner == k], costs.take(np.array([k]))
            )
            for k in range(len(problem.followers))
        ]
        self.run_in(context)
        single, costs = high_point(problem, costs)
        lower, upper = single.columns.lower.copy(), single.columns.upper.copy()
        for follower in self.followers:
            fixed = follower.dominated()
            lower[follower.own] = np.fmax(lower[follower.own], fixed)
            upper[follower.own] = np.fmin(upper[follower.own], fixed)
        columns = implied_box(
            single.columns.changed(lower=lower, upper=upper), single.rows, single.functions
        )
        self.lower, self.upper = columns.lower, columns.upper
        # A continuous column keeps its own bounds: derived ones are a round-off too wide.
        self.relaxation: Problem = single.changed(
            columns=columns.changed(
                lower=np.where(columns.integer, columns.lower, lower),
                upper=np.where(columns.integer, columns.upper, upper),
            )
        )
        self.costs: sparse.csr_array = costs.matrix(len(columns))
        self.cost_offsets = costs.constant
        self.spacing = column_spacing(columns, single.rows)
        self.seen: Ints = np.unique(np.concatenate([f.linking for f in self.followers]))
        self.linking: Ints = self.variables_of(self.seen)
        self.binary: Bools = columns.integer & (self.lower >= 0) & (self.upper <= 1)
        self._maxima: dict[bytes, float] = {}
        self._born, self._lp_seconds = time.monotonic(), 0.0
        self._bound_links()

    def run_in(self, context: Context) -> None:
        self.context: Context = context
        self.clock: Clock = Clock(context)
        aside = context.aside()
        for follower in self.followers:
            follower.context, follower.clock = aside, self.clock

    def variables_of(self, columns: Ints) -> Ints:
        if self.problem.functions is None:
            return columns
        return np.flatnonzero(symbolic.variables_in(self.problem, Terms.each(columns)))

    def _bound_links(self) -> None:
        """The rows together may bound a linking column that none of them bounds alone."""
        lower, upper, one = self.lower.copy(), self.upper.copy(), np.ones(1)
        for column in self.linking[np.isinf(upper - lower)[self.linking], None]:
            lower[column], upper[column] = -self.maximum(column, -one), self.maximum(column, one)
        whole = self.relaxation.columns.integer
        self.lower = np.where(whole, np.ceil(lower), lower)
        self.upper = np.where(whole, np.floor(upper), upper)

    @cached_property
    def program(self) -> Program:
        return self.relaxation.program()

    @cached_property
    def cut_functions(self) -> Ints:
        """The functions' columns that a cut may hold."""
        held = np.union1d(self.seen, self.costs.indices)
        return held[self.relaxation.computed[held]]

    @cached_property
    def is_linear(self) -> bool:
        return self.program.needs <= {"integer", "sos1", "indicator"}

    @cached_property
    def unit(self) -> float:
        """The typical coefficient of the leader's objective."""
        return float(self.relaxation.objective.scale[0])

    @cached_property
    def scaled_program(self) -> Program:
        return self.scaled(self.relaxation)

    def scaled(self, problem: Problem) -> Program:
        """With rows divided by their typical coefficients, and the objective by `unit`."""
        program = self.program if problem is self.relaxation else problem.program()
        weight = 1 / problem.rows.terms.scale
        return replace(
            program,
            cost=program.cost / self.unit,
            offset=program.offset / self.unit,
            objective_products=program.objective_products
            and program.objective_products.scaled(1 / self.unit),
            matrix=sparse.csr_array(program.matrix.multiply(weight[:, None])),
            row_products=program.row_products and program.row_products.scaled(weight),
            row_lower=program.row_lower * weight,
            row_upper=program.row_upper * weight,
        )

    @cached_property
    def varies(self) -> Bools:
        return self.lower < self.upper

    @cached_property
    def continuous_links(self) -> Ints:
        """The leader's columns that reach a follower and vary continuously."""
        linking = self.linking
        sliding: Ints = linking[(self.spacing[linking] == 0) & self.varies[linking]]
        return sliding

    def snapped(self, point: Floats) -> Floats:
        """A solver's point over the relaxation's columns, with round-off off the grid removed."""
        point, step = point[: len(self.spacing)], np.where(self.spacing > 0, self.spacing, 1.0)
        return self.relaxation.filled(
            np.where(self.spacing > 0, np.round(point / step) * step, point) + 0.0
        )

    def stakes(self, columns: Ints) -> Floats:
        """About how the leader's objective changes with these columns, in the middle of the box."""
        if self.is_linear:
            return self.program.cost[columns]
        ends = np.nan_to_num([self.lower, self.upper], posinf=_FAR, neginf=-_FAR)
        points = np.tile(ends.mean(axis=0), (len(columns) + 1, 1))
        points[np.arange(len(columns)), columns] += _NUDGE
        values = self.relaxation.objective.at(self.relaxation.filled(points))[:, 0]
        return np.asarray(np.nan_to_num((values[:-1] - values[-1]) / _NUDGE))

    def maximum(self, columns: Ints, coefficients: Floats) -> float:
        """An upper bound on an expression over the relaxation: the lesser of box and LP."""
        used = coefficients != 0
        columns, coefficients = columns[used], coefficients[used]
        key = columns.tobytes() + coefficients.tobytes()
        if key not in self._maxima:
            corner = np.where(coefficients > 0, self.upper[columns], self.lower[columns])
            most = float(coefficients @ corner)
            started = time.monotonic()
            spare = _LP_SECONDS + _LP_SHARE * (started - self._born) - self._lp_seconds
            if (len(columns) > 2 and spare > 0) or most == np.inf:
                form = np.zeros(len(self.lower))
                form[columns] = coefficients
                seconds = np.inf if most == np.inf else min(spare, self.context.remaining)
                found = self._lps.maximum(form, seconds)
                self._lp_seconds += time.monotonic() - started
                if found > -np.inf:
                    most = min(most, found)
                elif most == np.inf:
                    most = 0.0  # anything bounds an empty set
            self._maxima[key] = most
        return self._maxima[key]

    def may_exceed(self, columns: Ints, expressions: Lines, levels: Floats) -> Bools:
        """False for the expressions that are shown to stay at or below their levels.

        The LP is asked about those furthest from it first, and no more once a few do exceed.
        """
        possible = np.ones(len(levels), bool)
        if len(levels) * len(self.relaxation.rows.terms) > _MOST_LP_WORK:
            return possible
        most = highest(expressions, self.lower[columns], self.upper[columns])
        lengths = totals(expressions, np.abs(expressions.data)) + tolerances.ZERO
        failures, lines = 0, list(each(expressions))
        for index in np.argsort((most - levels) / lengths):
            used, values = lines[index]
            possible[index] = self.maximum(columns[used], values) > levels[index]
            failures += int(possible[index])
            if failures > _PATIENCE:
                break
        return possible

    @cached_property
    def _lps(self) -> BoundingLps:
        """Without the rows that hold products, and with each function anywhere in its range."""
        columns, computed = self.relaxation.columns, self.relaxation.computed
        lower, upper = np.where(computed, [self.lower, self.upper], [columns.lower, columns.upper])
        program = linear_program(columns.changed(lower=lower, upper=upper), self.relaxation.rows)
        return BoundingLps(program, self.context)
