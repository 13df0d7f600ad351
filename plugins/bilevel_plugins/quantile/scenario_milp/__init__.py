"""Scenarios written out as one MILP, with a binary for each that may be given up.

The modules, in the order in which `apply` uses them:

    composed, epigraph              every criterion as rows that hold with some probability
    events, one_stage               such rows in the first stage alone
    strengthening                   their Ms, by big_m, start and subdivision
    two_stage, nonlinear            a copy of the second stage for each scenario
    dominance, replying             the copies and followers that need no switch
    recourse_start, recourse_cuts   a first point and cuts for the copies
    first_stage_bounds, switching   the bounds that Ms follow from, and the rows that hold them
    builder, budget, size           the MILP so far, its probability rows, and its size limit
"""

from dataclasses import dataclass, replace

import numpy as np

from bilevel_core import NotApplicable
from bilevel_core.plugin import (
    NONE,
    Columns,
    Context,
    Discrete,
    Floats,
    Ints,
    Place,
    Preserves,
    Problem,
    Reduction,
    Reformulation,
    Solution,
    Terms,
    propagated,
)
from bilevel_plugins.quantile.scenario_milp.big_m import FAILS, Region
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder
from bilevel_plugins.quantile.scenario_milp.composed import composed
from bilevel_plugins.quantile.scenario_milp.epigraph import Epigraph, epigraph_form
from bilevel_plugins.quantile.scenario_milp.first_stage_bounds import keep_within, searched_box
from bilevel_plugins.quantile.scenario_milp.nonlinear import nonlinear_stages
from bilevel_plugins.quantile.scenario_milp.one_stage import add_strong_event, add_textbook_event
from bilevel_plugins.quantile.scenario_milp.recourse_cuts import with_recourse_cuts
from bilevel_plugins.quantile.scenario_milp.recourse_start import recourse_start
from bilevel_plugins.quantile.scenario_milp.size import require_room_to_prune
from bilevel_plugins.quantile.scenario_milp.strengthening import strengthened, with_floor
from bilevel_plugins.quantile.scenario_milp.two_stage import Stages, written_stages
from bilevel_plugins.shared.decisions import lists_decisions
from bilevel_plugins.shared.scenarios.discrete import is_nonlinear, scenarios_of, why_not_discrete

_SHARE_OF_TIME = 0.5
"""Of a time limit, for bounds and the start. What they have by then is valid."""
_EARLY = "a reply before the draw was taken to be the optimist's, which only bounds the pessimist's"


class ScenarioMilp(Reformulation):
    """With a copy y_k of the second stage and a binary δ_k for each scenario k, a quantile is

        min φ    subject to    loss_k(x, y_k) <= φ + M_k (1 - δ_k),    Σ p_k δ_k >= α,

    and a chance constraint has binaries of its own. Where δ_k = 0 the scenario's rows are
    loosened too, so one with no feasible recourse simply stays uncovered. Every M is derived.
    """

    name = "scenario-milp"
    summary = "a scenario table or a sample, with a binary per scenario that is still undecided"
    treats = "quantile"
    order = Place.SCENARIOS + 5
    handles = frozenset({"random", "pessimistic", "risks", "nonlinear"})
    strong = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_not_discrete(problem)) is not None:
            return reason
        if _is_pessimistic(problem) and not is_nonlinear(problem):
            return "it does not solve the pessimistic problem"
        rows = problem.rows
        if len(theirs := np.flatnonzero((rows.owner != NONE) & (rows.chance != NONE))):
            return f"the chance constraint '{rows.label(theirs[0])}' is a follower's"
        # In a scenario that is given up, a recourse binary rests at 0 and lifts its own row.
        resting = np.append(problem.columns.recourse & (problem.columns.lower <= 0), True)
        doubly = (rows.switch != NONE) & ((rows.chance != NONE) | ~resting[rows.switch])
        if len(stuck := np.flatnonzero(doubly & rows.random)):
            return (
                f"the random '{rows.label(stuck[0])}' is an indicator constraint, which a "
                "scenario cannot lift; give its variables finite bounds"
            )
        return None

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        return "there is only one scenario" if len(scenarios_of(problem)) == 1 else None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        recourse, sums, stated = problem.columns.recourse, None, problem
        if problem.composes_risks:
            problem = (sums := composed(problem)).simple
        else:
            problem = _evenly_weighted_if_certain(problem)
        count = len(scenarios_of(problem))
        require_room_to_prune(problem, count)
        form = epigraph_form(problem)
        hurried = replace(
            context, deadline=context.aside(_SHARE_OF_TIME * context.remaining).deadline
        )
        if nonlinear := is_nonlinear(stated):
            later = [term.loss for term in sums.later] if sums else []
            copies = nonlinear_stages(form, stated.objective, later, context)
            written = _Written(copies.builder.problem, copies.column[0], copies.box, copies)
        else:
            # A start would know nothing of the terms that are added later.
            written = _bounded(problem, form, self.strong, hurried, search=sums is None)
        milp, stages = written.milp, written.stages
        if sums is not None:
            milp = sums.completed(milp, written.place, None if stages is None else stages.column)
        elif self.strong and stages is not None and not (form.events or nonlinear):
            milp = _with_start_and_cuts(problem, milp, stages, hurried.aside())

        def invert(solution: Solution) -> Solution:
            if solution.values is None:
                return solution
            plans = np.empty((count, len(recourse)))
            if stages is not None:
                plans = stages.plans(solution.values)[:, : len(recourse)]
            values = solution.values[written.place[: len(recourse)]]
            return replace(solution, values=values, recourse=plans[:, recourse])

        if _is_pessimistic(stated) and _follows_early_reply(milp):
            # Each row would meet its own worst reply, where one reply is made for all scenarios.
            return Reduction(
                milp.changed(semantics="optimistic"), invert, Preserves.RELAXATION, _EARLY
            )
        return Reduction(milp, invert)


class TextbookScenarioMilp(ScenarioMilp):
    """A binary for every scenario, and for each row the M that the first stage's bounds give."""

    name = "scenario-milp-textbook"
    summary = "scenario-milp without its strengthening, to compare with"
    order = Place.SCENARIOS + 6
    baseline = rational = True
    strong = False

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        if not context.rational:
            return "scenario-milp is the stronger form"
        if lists_decisions(problem):
            return "the decisions are few enough to be tried one by one"
        return super().advises_against(problem, context)


def _is_pessimistic(problem: Problem) -> bool:
    return problem.semantics == "pessimistic" and bool(len(problem.followers))


def _follows_early_reply(milp: Problem) -> bool:
    """Whether a scenario's rows, followers or recourse depend on a reply before the draw."""
    later, rows, followers = milp.columns.scenario != NONE, milp.rows, milp.followers
    early = milp.depending_on(milp.replied & ~later)
    own = (
        rows.terms.take(rows.scenario != NONE),
        followers.objective.take(followers.scenario != NONE),
    )
    paid = milp.objective.where(milp.objective.touching(later))
    return bool(Terms.stack([*own, paid]).touching(early).any())


def _evenly_weighted_if_certain(problem: Problem) -> Problem:
    """Where every level is 1 the weights do not matter, and none must vanish in a tolerance."""
    criterion, objective = problem.criterion, problem.objective
    random = (objective.factor != NONE).any() or objective.holds(problem.columns.recourse)[0]
    weighed = criterion.alpha < 1 or (criterion.name == "expectation" and random)
    if weighed or any(chance.level < 1 for chance in problem.chances):
        return problem
    return problem.following(Discrete.equally_likely(scenarios_of(problem).values))


@dataclass(frozen=True, eq=False)
class _Written:
    """Column j of the epigraph form stands at `place[j]`, and lies within `box`."""

    milp: Problem
    place: Ints
    box: Columns
    stages: Stages | None


def _bounded(
    problem: Problem, form: Epigraph, strong: bool, context: Context, search: bool
) -> _Written:
    """Bounds are searched for by linear programs only if some row has no M without them."""
    box = propagated(form.rest.columns, form.rest.rows.take(~form.rest.rows.random))
    if strong and any(event.varying.any() for event in form.events):
        box = searched_box(form.problem, box, min(form.level, 1.0), None)
    written = _written(form, box, strong, False, context, search)
    if _indicators(written.milp, problem):
        box = searched_box(form.problem, box, min(form.level, 1.0), context)
        written = _written(form, box, strong, True, context, search)
    if _indicators(written.milp, problem) and context.why_no_solver(["indicator"]):
        raise NotApplicable(_what_to_bound(written, form, len(problem.columns)))
    return written


def _written(
    form: Epigraph,
    box: Columns,
    strong: bool,
    thorough: bool,
    context: Context,
    search: bool,
) -> _Written:
    stages, builder, place = None, ProblemBuilder(form.rest), np.arange(len(box))
    if form.staged:
        stages = written_stages(form.rest, box, form.level, strong, thorough, context)
        builder, place, box = stages.builder, stages.column[0], stages.box
    certain = form.rest.rows.take(~form.rest.rows.random)
    region = with_floor(Region(box, certain), form.events, strong)
    if not strong:
        keep_within(builder, place, region.box)
        for event in form.events:
            add_textbook_event(builder, event, region, place, context)
        return _Written(builder.problem, place, region.box, stages)

    rest = form.rest if search and not form.staged else None
    found = strengthened(rest, region, form.events, context.aside())
    keep_within(builder, place, found.region.box)
    # Rows that the box implies are left out, so it must be one that the MILP enforces.
    enforced = Region(builder.problem.columns.take(place), certain)
    switches = [
        add_strong_event(builder, event, enforced, big_ms, place, context)
        for event, big_ms in zip(form.events, found.big_ms, strict=True)
    ]
    milp = builder.problem
    if found.start is not None:
        known = np.full(len(milp.columns), np.nan)
        known[place] = np.where(box.integer, np.round(found.start), np.nan)
        for event, switch in zip(form.events, switches, strict=True):
            holds = event.at(found.start).max(axis=1) <= FAILS / 10
            known[switch[switch != NONE]] = holds[switch != NONE]
        start = _completed(milp, known, context)
        if start is None:
            # The start was feasible only within tolerances, so it must not cut anything off.
            return _written(form, box, strong, thorough, context, search=False)
        milp = replace(milp, start=start)
    return _Written(milp, place, found.region.box, stages)


def _with_start_and_cuts(
    problem: Problem, milp: Problem, stages: Stages, context: Context
) -> Problem:
    start = recourse_start(problem, milp, stages, context)
    milp = with_recourse_cuts(problem, milp, stages, context)
    if start is not None and (added := len(milp.columns) - len(start)):
        known = np.pad(start, (0, added), constant_values=np.nan)
        start = _completed(milp, np.where(milp.columns.integer, known, np.nan), context)
    return replace(milp, start=start)


def _completed(milp: Problem, known: Floats, context: Context) -> Floats | None:
    if ((known < milp.columns.lower) | (known > milp.columns.upper)).any():
        return None
    return replace(context, deadline=np.inf).aside().solve(milp.fixing(known).program()).values


def _indicators(milp: Problem, original: Problem) -> bool:
    return bool((milp.rows.switch != NONE).sum() > (original.rows.switch != NONE).sum())


def _what_to_bound(written: _Written, form: Epigraph, count: int) -> str:
    rows, box = written.milp.rows, written.box
    name = rows.names[np.flatnonzero(rows.switch != NONE)[-1]]
    terms = form.problem.rows.terms.take(form.problem.rows.names == name)
    held = np.isin(np.arange(len(box)), [terms.first, terms.second])
    if not (form.problem.rows.chance[form.problem.rows.names == name] != NONE).any():
        held &= ~box.recourse | (name == "loss" and np.isinf(box.lower[count:]).any())
    loose = np.flatnonzero((held & np.isinf(box.upper - box.lower))[:count])
    names = ", ".join(f"'{box.names[j]}'" for j in loose[:5]) or "its variables"
    return (
        f"no finite big-M can be derived for '{name}'; give {names} finite bounds, or use a "
        "solver with indicator constraints, such as scip"
    )
