"""What a decision is worth over all the scenarios, and the plans that reach it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import (
    Context,
    Floats,
    Problem,
    Solution,
    best_recourse,
    checked,
    tolerances,
)
from bilevel_plugins.shared.parametric.evaluation import AS_THE_CHECK, derived_recourse
from bilevel_plugins.shared.scenario_search import variants
from bilevel_plugins.shared.scenario_search.criteria import Risk, room_in_limits
from bilevel_plugins.shared.scenarios.discrete import scenarios_of
from bilevel_plugins.shared.search.stopping import check_time

_TIGHT, _WIDE = tolerances.ZERO, 1.5 * AS_THE_CHECK


class Candidate(NamedTuple):
    """A decision, and a solution in which it reaches `objective`.

    No other plans for it do better than `bound`, which is lower only where that was not settled.
    """

    objective: float
    bound: float
    point: Floats
    solution: Solution


def nothing_at(point: Floats, bound: float = -np.inf) -> Candidate:
    return Candidate(np.inf, bound, point, Solution())


class _Plans(NamedTuple):
    plans: Floats
    losses: Floats
    settled: bool


class Valuer:
    """A point has an entry for each first-stage column that no follower chooses."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._risk = problem, Risk(problem)
        self._data, self._early = scenarios_of(problem).values, variants.replied_early(problem)
        self._plain, self._measured = problem.measuring(None), variants.measured(problem)
        chances = range(len(self._plain.chances))
        self._meeting = [variants.meeting(self._plain, [chance]) for chance in chances]
        self._steered = [chance for chance in chances if variants.is_steered(problem, chance)]

    @cached_property
    def _meeting_all(self) -> Problem:
        return variants.meeting(self._plain, self._steered)

    @cached_property
    def _early_alone(self) -> Problem:
        return variants.early_replies_alone(self._problem)

    def candidate(self, point: Floats, cutoff: float, context: Context) -> Candidate:
        """The objective may be left infinite if it is at least `cutoff`.

        Without a cutoff there is no decision yet, and the work is then not cut short.
        """
        problem, first = self._problem, ~self._problem.columns.recourse
        values = np.full(len(first), np.nan)
        values[first & ~self._early] = point
        if self._early.any():
            mean = self._risk.probabilities[None] @ self._data
            replies = _best(self._early_alone, values[first], mean, context)
            if replies.losses[0] == np.inf:
                return nothing_at(point, np.inf if replies.settled else -np.inf)
            values[self._early] = replies.plans[0]
        objective, bound, plans = self._with_chances(values, cutoff < np.inf, context)
        if self._measured and bound < np.inf:
            reached, least = self._further(values, plans, cutoff < np.inf, context)
            objective, bound = (
                np.inf if np.inf in pair else sum(pair)
                for pair in ((objective, reached), (bound, least))
            )
        solution = Solution(values, objective, recourse=plans)
        if self._early.any() and problem.semantics == "optimistic":
            bound = -np.inf  # another of their optimal replies may be better
        elif self._early.any() and objective < cutoff:
            worst = checked(problem, solution, context)
            if worst is None:
                return nothing_at(point, bound)
            solution, objective = worst, worst.objective
            bound = objective if bound >= objective or not problem.chances else bound
        elif self._early.any():
            objective = np.inf
        return Candidate(objective, bound, point, solution)

    def _further(
        self, values: Floats, plans: Floats, hurried: bool, context: Context
    ) -> tuple[float, float]:
        """What the further measures add under these plans, and the least that they could.

        Either is infinite where a limit is broken.
        """
        problem, columns, measures = self._problem, self._problem.columns, self._problem.measures
        bests = [_best(one, values, self._data, context, hurried) for one in self._measured]
        least = np.column_stack([best.losses for best in bests])
        points = np.tile(values, (len(plans), 1))
        points[:, columns.recourse] = plans
        reached = measures.losses.at(points, problem.factors(self._data))
        if problem.semantics == "pessimistic":
            # A measure's worst reply is known only for its own plan.
            replied = problem.replied
            own = ~replied[columns.recourse]
            for index in np.flatnonzero(measures.losses.holds(replied & columns.recourse)):
                same = np.isclose(plans[:, own], bests[index].plans[:, own], tolerances.ZERO, 0)
                reached[:, index] = np.where(same.all(axis=1), least[:, index], np.inf)
        reached = np.where(np.isnan(reached) | np.isposinf(least), np.inf, reached)

        def added(losses: Floats) -> float:
            totals = measures.totals(losses, self._risk.probabilities)
            return np.inf if (totals > room_in_limits(problem)).any() else float(totals[0])

        return added(reached), added(least) if all(best.settled for best in bests) else -np.inf

    def _with_chances(
        self, values: Floats, hurried: bool, context: Context
    ) -> tuple[float, float, Floats]:
        """Scenarios are chosen for one chance constraint after another."""
        problem, risk = self._plain, self._risk
        free = _best(problem, values, self._data, context, hurried)
        plans, losses, settled = free.plans.copy(), free.losses.copy(), free.settled
        bound, taken = risk.of(losses), np.zeros(len(losses), bool)
        for index, (chance, variant) in enumerate(zip(problem.chances, self._meeting, strict=True)):
            steered = index in self._steered
            own = values if steered else values[~problem.columns.recourse]
            met = _best(variant, own, self._data, context, hurried)
            settled &= met.settled
            if not risk.holds(met.losses < np.inf, chance.level):
                return np.inf, np.inf if settled else -np.inf, plans
            if not steered:
                continue
            bound = max(bound, risk.steered(free.losses, met.losses, chance.level).bound)
            if taken.any():
                every = _best(self._meeting_all, values, self._data, context, hurried)
                met.plans[taken], met.losses[taken] = every.plans[taken], every.losses[taken]
            chosen = risk.steered(losses, met.losses, chance.level).chosen
            if not risk.holds(chosen & (met.losses < np.inf), chance.level):
                return np.inf, bound if settled else -np.inf, plans
            plans[chosen], losses[chosen], taken = (
                met.plans[chosen],
                met.losses[chosen],
                taken | chosen,
            )
        return risk.of(losses), bound if settled else -np.inf, plans


def _best(
    problem: Problem, values: Floats, data: Floats, context: Context, hurried: bool = False
) -> _Plans:
    """Near a tie, or near the edge of what an integer follower can do, the check may see a reply
    that exact arithmetic does not. Where that reply is worse, it counts.
    """
    columns, look = problem.columns, (lambda: check_time(context) if hurried else None)
    plans, losses = derived_recourse(problem, values, data, _TIGHT, look)
    pessimistic = problem.semantics == "pessimistic"
    jumps = pessimistic or (columns.integer & columns.followed).any()
    if jumps and (~columns.integer & ~columns.recourse & (columns.lower < columns.upper)).any():
        wide_plans, wide = derived_recourse(problem, values, data, _WIDE, look)
        # A pessimist's plan must suit the wider set of replies even where that costs nothing.
        worse = ~(wide < losses if pessimistic else wide <= losses) & ~np.isnan(losses)
        plans[worse], losses[worse] = wide_plans[worse], wide[worse]
    if not (left := np.isnan(losses)).any():
        return _Plans(plans, losses, True)
    unsteered = problem.changed(rows=problem.rows.take(problem.rows.chance < 0), chances=())
    found = best_recourse(unsteered, values, data[left], context.aside())
    plans[left], losses[left] = found.plans, found.losses
    return _Plans(
        plans,
        losses,
        bool(np.isclose(found.bounds, found.losses, tolerances.SAME_LOSS, tolerances.ZERO).all()),
    )
