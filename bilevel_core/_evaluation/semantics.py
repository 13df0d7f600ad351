"""Choosing among the followers' optimal replies as the semantics says."""

from dataclasses import dataclass, field, replace

import numpy as np

from bilevel_core._errors import Stopped
from bilevel_core._evaluation.choice import Choice, block
from bilevel_core._evaluation.feasibility import tidied
from bilevel_core._evaluation.nonlinear.response import Response
from bilevel_core._evaluation.prices import with_prices_as_replies
from bilevel_core._evaluation.reply_sets import reply_sets
from bilevel_core._form.arrays import NONE, Bools, Floats
from bilevel_core._form.curvature import has_curved_replies
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms
from bilevel_core._planning.context import Context
from bilevel_core._solving.blocks import Blocks
from bilevel_core._tolerances import SAME_LOSS

_SECONDS_TO_IMPROVE = 2.0
"""How long a valid reply is challenged after the run's time is up."""


@dataclass(frozen=True, eq=False)
class Settled:
    """A point with the followers' replies filled in, and why some scenarios have none.

    In an `endless` scenario that is because the leader's loss over them has no lower bound. In an
    `unfinished` one the reply is optimal, but another may be better for the leader.
    """

    point: Floats
    failures: dict[int, str]
    endless: list[int] = field(default_factory=list)
    unfinished: list[int] = field(default_factory=list)


def careful(context: Context, strict: bool = True) -> Context:
    """The check's own solves owe nothing to how the run was set up."""
    usual = replace(context, rational=False, _avoided=frozenset(), _presolve=True)
    return replace(usual, deadline=np.inf, strict=strict).aside()


def settle(
    problem: Problem,
    point: Floats,
    losses: Terms,
    context: Context,
    keep_given: bool = False,
    deadline: float = np.inf,
) -> Settled:
    """Solves the followers of a problem without random data at the leader's values.

    `losses` has an expression per scenario, and no scenario shares a follower with another.
    With `keep_given`, a reply in `point` that is acceptable stays even if a better one exists.
    Raises SolverError if nothing can tell by the deadline whether there is a reply.
    """
    seconds, context = max(context.remaining, _SECONDS_TO_IMPROVE), careful(context)
    context = replace(context, deadline=deadline)
    if has_curved_replies(problem):
        return _settle_curved(problem, point, losses, context, 0.0 if keep_given else seconds)
    priced = bool((problem.rows.dual != NONE).any())
    if problem.semantics == "pessimistic" and priced:
        found = settle(*with_prices_as_replies(problem, point, context), losses, context)
        return replace(found, point=found.point[: len(point)])
    followed, sets = problem.columns.followed, reply_sets(problem, point, context)
    of_follower = np.maximum(problem.followers.scenario, 0)
    failures = {int(of_follower[follower]): why for follower, why in sets.failures.items()}
    settled, choice = Settled(point.copy(), failures), Choice(problem, point, sets, losses.count)
    losses = choice.over_replies(losses)
    if problem.semantics == "pessimistic":
        settled.point[followed] = _worst(choice, losses, failures, context)
    else:
        given = tidied(sets.columns, point[followed])
        # Shadow prices were checked as given, and the reply that goes with them stays too.
        keep = keep_given or priced
        settled.point[followed] = _best(choice, losses, given, keep, settled, context, seconds)
    return settled


def _settle_curved(
    problem: Problem, point: Floats, losses: Terms, context: Context, seconds: float
) -> Settled:
    # The caller knows the scenarios' true numbers, so the failures' names must not give any.
    rows, followers = problem.rows.changed(scenario=NONE), problem.followers.changed(scenario=NONE)
    whole = replace(problem, rows=rows, followers=followers, objective=losses.summed_into(0, 1))
    response = Response(whole, point, context)
    response.settle(min(seconds, _SECONDS_TO_IMPROVE))
    context._record.reply_gaps.append(response.gap)
    scenario = np.minimum(block(problem.columns), losses.count - 1)
    return Settled(
        response.point,
        {int(scenario[column]): why for column, why in response.failures.items()},
        scenario[response.endless].tolist(),
        scenario[response.unfinished].tolist() if seconds else [],
    )


def _alive(failures: dict[int, str], count: int) -> Bools:
    return ~np.isin(np.arange(count), list(failures))


def _best(
    choice: Choice,
    losses: Terms,
    given: Floats,
    keep_given: bool,
    settled: Settled,
    context: Context,
    seconds: float,
) -> Floats:
    of_column, found = choice.of_column, choice.found.copy()
    as_given, as_found = choice.acceptable(given), choice.acceptable(found)
    replies, valid = np.where(as_given[of_column], given, found), as_given | as_found
    # A given reply may meet the leader's rows only by spending the tolerance on its own.
    matters = (losses.holds(np.ones(len(of_column), bool)) | ~as_found) & (not keep_given)
    searched = _alive(settled.failures, losses.count) & (matters | ~valid)
    if not searched.any():
        return replies
    if valid[searched].all():
        context = context.aside(seconds)
    best = choice.minimise(losses, searched, context, coupled=True)
    if not np.array_equal(found, choice.found, equal_nan=True):
        valid = choice.acceptable(replies)
    # In floating point, a gain within round-off only spends the tolerance on optimality.
    before, varying = losses.at(replies), losses.where(losses.first != NONE)
    margin = SAME_LOSS * np.minimum(np.abs(before), varying.magnitude(replies))
    exact = (np.bincount(of_column[~best.exact], minlength=losses.count) == 0) & choice.linear
    preferred = (losses.at(best.values) < before - margin) | ~valid | exact
    taken = searched & preferred & choice.acceptable(best.values)
    for scenario in np.flatnonzero(searched & ~taken).tolist():
        why = best.failures.get(scenario)
        if why == "unbounded":
            settled.endless.append(scenario)
            settled.failures[scenario] = (
                "the leader's objective is unbounded over the optimal replies"
            )
        elif why == "infeasible" and exact[scenario] and not as_found[scenario]:
            settled.failures[scenario] = _unmet(choice, scenario)
        elif valid[scenario]:
            settled.unfinished.extend([scenario] * (why not in (None, "infeasible")))
        elif why in (None, "infeasible"):
            settled.failures[scenario] = _unmet(choice, scenario)
        else:
            raise Stopped("the search for the best optimal reply", why)
    return np.where(taken[of_column], best.values, replies)


def _unmet(choice: Choice, scenario: int) -> str:
    coupling = choice.coupling
    broken = np.flatnonzero((block(coupling) == scenario) & ~choice.hold(coupling, choice.found))
    names = ", ".join(f"'{coupling.names[row]}'" for row in broken[:3])
    return f"no optimal reply satisfies the leader's constraints ({names})"


def worst_for(choice: Choice, aims: Terms, within: Bools, context: Context) -> Blocks:
    """Only an aim without bound has no worst reply. One that is all but optimal errs safely."""
    worst = choice.minimise(-aims, within, context)
    for scenario, why in list(worst.failures.items()):
        if not np.isnan(worst.values[choice.of_column == scenario]).any():
            del worst.failures[scenario]
        elif why != "unbounded":
            raise Stopped("the search for the worst optimal reply", why)
    return worst


def _worst(choice: Choice, losses: Terms, failures: dict[int, str], context: Context) -> Floats:
    coupling, alive = choice.coupling, _alive(failures, losses.count)
    excess, origin = coupling.excesses()
    excess, of_side = choice.over_replies(excess), block(coupling)[origin]
    pending = np.ones(len(origin), bool)
    while (pending := pending & alive[of_side]).any():
        # One side from each scenario at a time: each needs its own worst reply.
        scenarios, first = np.unique(of_side[pending], return_index=True)
        sides = np.flatnonzero(pending)[first]
        pending[sides] = False
        within = np.isin(np.arange(len(alive)), scenarios)
        worst = worst_for(choice, excess.take(sides), within, context)
        for side in sides[~choice.hold(coupling.take(origin[sides]), worst.values)]:
            failures[int(of_side[side])] = (
                f"an optimal reply violates '{coupling.names[origin[side]]}'"
            )
            alive[of_side[side]] = False
    matters = alive & losses.holds(np.ones(len(choice.of_column), bool))
    if not matters.any():
        return choice.found
    worst = worst_for(choice, losses, matters, context)
    for scenario in worst.failures:
        failures[scenario] = "the search for the worst optimal reply ended as unbounded"
    return np.where(matters[choice.of_column], worst.values, choice.found)
