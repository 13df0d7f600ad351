"""A bilevel problem in sparse form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, cast

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints
from bilevel_core._form.criterion import ChanceConstraint, Criterion
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.factors import Formula, factor_values
from bilevel_core._form.functions import Functions, in_use
from bilevel_core._form.measures import Measure, Measures, measures_of
from bilevel_core._form.program import Program, no_pairs
from bilevel_core._form.second_stage import SecondStage
from bilevel_core._form.tables import Columns, Followers, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._form.uncertainty import Uncertainty
from bilevel_core._tolerances import RARE

Semantics = Literal["optimistic", "pessimistic"]
"""Whether the leader gets the best or the worst of a follower's optimal replies."""

Evaluator = Callable[[Mapping[str, float], Mapping[str, Floats], Semantics], Floats]
"""A model's own fast second stage: (decision, random data, semantics) -> objective by scenario.

It may also have a method `second_stage(problem)`, which returns a `SecondStage`.
"""


@dataclass(frozen=True)
class Monotone:
    """The loss never rises (`direction` -1) or never falls (+1) as one quantity grows."""

    quantity: int
    direction: int


@dataclass(frozen=True, eq=False)
class Replies:
    """Rows that stand in for the `declared` followers. Their columns follow the problem's."""

    declared: Bools
    columns: Columns
    rows: Rows
    functions: Functions | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """A bilevel problem as immutable sparse tables. Every level minimises.

    With random data, a scenario has infinite loss if its recourse rows cannot hold or a follower
    has no optimal reply.

    Attributes:
        columns: The variables of all levels.
        rows: The constraints of all levels.
        objective: The leader's, as one expression. With random data it is the loss of one scenario.
        followers: The followers, with their objectives.
        sign: -1 if the user maximised the negative of `objective`, and else 1.
        semantics: Whether the best or the worst optimal reply counts.
        uncertainty: The random quantities and their joint distribution, or None.
        formulas: The coefficients that are nonlinear in the random data; see `factors`.
        criterion: How the scenarios' losses become one objective. It has a `name`, an `alpha` and a
            method `of(losses, probabilities)`.
        chances: The chance constraints, each with a `name` and a `level`, and then the `measures`.
        pairs: Complementary columns, two in a row. At most one of each pair is nonzero.
        start: A known feasible point.
        monotone: The `quantity` in which the model declares its loss monotone, and the `direction`.
        replies: The `columns` and `rows` of the replies that the model declares in closed form.
        evaluator: The model's own fast second stage.
        not_pessimistic: Why the rows would not mean what the model does under pessimistic
            semantics.
        functions: The nonlinear functions. Only a step that handles "nonlinear" is shown any. Their
            columns are hidden and have no owner, whoever uses them.
        convex: The names of the followers that the model declares convex.
    """

    columns: Columns
    rows: Rows
    objective: Terms
    followers: Followers = field(default_factory=Followers.of)
    sign: float = 1.0
    semantics: Semantics = "optimistic"
    uncertainty: Uncertainty | None = None
    formulas: tuple[Formula, ...] = ()
    criterion: Criterion = field(default_factory=Criterion)
    chances: tuple[ChanceConstraint, ...] = ()
    pairs: Ints = field(default_factory=no_pairs)
    start: Floats | None = None
    monotone: Monotone | None = None
    replies: Replies | None = None
    evaluator: Evaluator | None = None
    not_pessimistic: str | None = None
    functions: Functions | None = None
    convex: frozenset[str] = frozenset()

    def changed(self, **parts: Any) -> "Problem":
        """A copy with some fields replaced.

        It drops `start`, `monotone`, `replies` and `evaluator`, which spoke of the old ones, unless
        they are given too.
        """
        stale = dict.fromkeys(("start", "monotone", "replies", "evaluator"))
        return replace(self, **{**stale, **parts})

    def extended(self, columns: Columns | None = None, rows: Rows | None = None) -> "Problem":
        """With more columns and rows after the present ones."""
        return self.changed(
            columns=self.columns if columns is None else self.columns + columns,
            rows=self.rows if rows is None else self.rows + rows,
        )

    def with_chance(self, rows: Rows, level: float) -> "Problem":
        """With rows that hold together with that probability. It must have no `measures`."""
        chances = (*self.chances, ChanceConstraint(rows.names[0], level))
        return self.extended(rows=rows.changed(chance=len(self.chances))).changed(chances=chances)

    def fixing(self, values: Floats) -> "Problem":
        """With each leader's column held at its value, unless that is NaN."""
        free = np.isnan(values)
        columns = self.columns.changed(
            lower=np.where(free, self.columns.lower, values),
            upper=np.where(free, self.columns.upper, values),
        )
        return replace(self, columns=columns, start=None)

    def following(self, scenarios: Discrete) -> "Problem":
        """The same problem with these scenarios as the law of its random data."""
        if self.uncertainty is None:
            raise ValueError("the problem has no random data")
        discrete = replace(self, uncertainty=self.uncertainty.following(scenarios), start=None)
        return with_reachable_levels(discrete)

    @property
    def scenarios(self) -> Discrete | None:
        """Every scenario, or None if there is no random data or it can only be sampled."""
        return None if self.uncertainty is None else self.uncertainty.scenarios

    @cached_property
    def measures(self) -> Measures:
        """The risk measures among `chances`. Only a step that handles "risks" is shown any."""
        return measures_of(self.chances, self.rows, self.columns.changed(recourse=self.planned))

    @property
    def composes_risks(self) -> bool:
        """Whether the objective is a sum of risk measures, or a constraint limits one."""
        return len(self.criterion.parts) > 1 or bool(self.chances and self.measures)

    def measuring(self, index: int | None) -> "Problem":
        """With one of the `measures` as its objective and no chance constraint.

        None keeps the objective's own criterion and the true chance constraints.
        """
        measures, rows, columns = self.measures, self.rows, self.columns
        if index is None:
            if not measures:
                return self
            chances = self.chances[: measures.first]
            return replace(self, rows=rows.take(~measures.own), chances=chances)
        alone = self.changed(
            rows=rows.take(rows.chance == NONE),
            objective=measures.losses.take(np.array([index])),
            criterion=measures.each[index].criterion,
            chances=(),
        )
        if measures.planned[index]:
            return alone
        lower, upper = np.where(columns.recourse, 0.0, [columns.lower, columns.upper])
        return alone.changed(
            columns=columns.changed(lower=lower, upper=upper, owner=NONE),
            rows=rows.take(np.empty(0, np.int64)),
            followers=Followers.of(),
        )

    def second_stage(self) -> SecondStage | None:
        """The model's own, for these scenarios, if its evaluator has one."""
        make = getattr(self.evaluator, "second_stage", None)
        return None if make is None else cast(SecondStage, make(self))

    def factors(self, data: Floats) -> Floats:
        """The values that `Terms.factor` points to, from a row of random data per scenario.

        They are the random quantities, followed by the `formulas`.
        """
        return factor_values(self.formulas, data)

    def filled(self, points: Floats, factors: Floats | None = None) -> Floats:
        """One point or a matrix of them, with the values of the `functions` worked out."""
        return points if self.functions is None else self.functions.filled(points, factors)

    def depending_on(self, chosen: Bools) -> Bools:
        """The chosen columns, and those of the `functions` that they reach."""
        return chosen if self.functions is None else self.functions.depending_on(chosen)

    @property
    def computed(self) -> Bools:
        """The columns of the `functions`."""
        computed = np.zeros(len(self.columns), bool)
        if self.functions is not None:
            computed[self.functions.column] = True
        return computed

    @property
    def planned(self) -> Bools:
        """The recourse columns, less the `functions` of the decision and the data alone."""
        return self.depending_on(self.columns.recourse & ~self.computed)

    @property
    def shown(self) -> Bools:
        """The columns of a result's `decision`: first-stage and not hidden."""
        shown: Bools = ~(self.columns.recourse | self.columns.hidden)
        return shown

    @property
    def replied(self) -> Bools:
        """The columns that followers settle: their own, and their shadow prices."""
        settled = self.columns.followed
        settled[self.rows.dual[self.rows.dual != NONE]] = True
        return settled

    @property
    def decided(self) -> Bools:
        """The shown columns that the leader itself chooses."""
        chosen: Bools = self.shown & ~self.replied
        return chosen

    def decision(self, values: Floats) -> dict[str, float]:
        """The shown columns by name, integer ones as int."""
        columns = self.columns
        return {
            columns.names[j]: round(values[j]) if columns.integer[j] else float(values[j]) + 0.0
            for j in np.flatnonzero(self.shown & ~np.isnan(values))
        }

    def program(self) -> Program:
        """Every row and the leader's objective, with no regard to the followers' objectives."""
        if self.uncertainty is not None:
            raise ValueError("write the scenarios out first")
        count, rows = len(self.columns), self.rows
        return Program(
            cost=self.objective.matrix(count).toarray()[0],
            matrix=rows.terms.matrix(count),
            row_lower=rows.lower,
            row_upper=rows.upper,
            lower=self.columns.lower,
            upper=self.columns.upper,
            integer=self.columns.integer,
            offset=float(self.objective.constant[0]),
            objective_products=self.objective.products.merged() or None,
            row_products=rows.terms.products or None,
            pairs=self.pairs,
            switch=rows.switch if (rows.switch != NONE).any() else None,
            start=self.start,
            functions=self.functions
            and in_use(self.functions, Terms.stack([rows.terms, self.objective]), count),
        )


def with_reachable_levels(problem: Problem) -> Problem:
    """Any one scenario reaches a level below the rarest, so that need not be lost in round-off."""
    levels = [part.alpha for part in criteria_of(problem)] + [one.level for one in problem.chances]
    if problem.scenarios is None or not min(levels) < RARE:
        return problem
    least = float(problem.scenarios.probabilities.min()) / 2
    chances = tuple(replace(one, level=max(one.level, least)) for one in problem.chances)
    return with_levels(
        replace(problem, chances=chances),
        lambda part, _: max(part.alpha, least) if part.name == "quantile" else part.alpha,
    )


def criteria_of(problem: Problem, in_limits: bool = True) -> list[Criterion]:
    """Each quantile, mean and CVaR."""
    others = [one.criterion for one in problem.measures.each if in_limits or not one.total]
    return [part for criterion in (problem.criterion, *others) for _, part in criterion.parts]


def with_levels(problem: Problem, level: Callable[[Criterion, bool], float]) -> Problem:
    """`level` gives each quantile's and CVaR's new one, and is told if that is in the objective."""

    def changed(criterion: Criterion, total: int) -> Criterion:
        return criterion.with_levels(lambda part: level(part, total == 0))

    chances = tuple(
        replace(one, criterion=changed(one.criterion, one.total))
        if isinstance(one, Measure)
        else one
        for one in problem.chances
    )
    return replace(problem, criterion=changed(problem.criterion, 0), chances=chances)


def alpha_of(problem: Problem) -> float | None:
    """The level of an objective that is one quantile or CVaR."""
    (criterion, *others) = criteria_of(problem, in_limits=False)
    return None if others or criterion.name == "expectation" else criterion.alpha
