"""Which problems the search takes, and how it bounds their boxes."""

import functools

import numpy as np

from bilevel_core.plugin import NONE, Context, Discrete, Problem, tolerances
from bilevel_plugins.shared.parametric.relaxations import crude_bounds
from bilevel_plugins.shared.scenario_search import variants
from bilevel_plugins.shared.scenario_search.criteria import Risk, with_further
from bilevel_plugins.shared.scenario_search.derived import Derived
from bilevel_plugins.shared.scenario_search.first_stage import Box, FirstStage
from bilevel_plugins.shared.scenario_search.lazy import Lazy
from bilevel_plugins.shared.scenario_search.nodes import Explorer, Task, Visit
from bilevel_plugins.shared.scenario_search.solved import Solved
from bilevel_plugins.shared.scenarios.discrete import is_nonlinear, scenarios_of, why_not_discrete
from bilevel_plugins.shared.search.stopping import check_time

_MOST_DENSE = 4_000_000
_TRIAL_SCENARIOS, _MOST_SOLVED = 12, 200


def why_no_search(problem: Problem) -> str | None:
    if (reason := why_not_discrete(problem)) is not None:
        return reason
    if is_nonlinear(problem) and not has_own_stage(problem):
        return (
            "it takes no nonlinear function, and no follower that is nonconvex or has curved rows"
        )
    rows = problem.rows
    if len(offending := np.flatnonzero((rows.owner != NONE) & (rows.chance != NONE))):
        return f"the chance constraint '{rows.label(offending[0])}' is a follower's"
    if len(problem.pairs) or (rows.switch != NONE).any():
        return "it does not take complementarity or indicator constraints"
    count = int((~variants.replying_late(problem).columns.recourse).sum())
    if count * max(count, (~rows.random).sum(), len(scenarios_of(problem)) / 10) > _MOST_DENSE:
        return f"a first stage of {count:,} variables is too large to branch on"
    return None


def has_own_stage(problem: Problem) -> bool:
    """A model's own second stage knows nothing of chance constraints or of earlier replies."""
    plain = not problem.chances and problem.followers.recourse.all()
    return bool(plain and hasattr(problem.evaluator, "second_stage"))


@functools.lru_cache(maxsize=1)
def first_stage_of(problem: Problem) -> FirstStage:
    return FirstStage(variants.replying_late(problem))


@functools.lru_cache(maxsize=1)
def is_parametric(problem: Problem) -> bool:
    """Whether the candidates can be listed on small boxes, as a few scenarios show."""
    space = first_stage_of(problem)
    root = space.tightened(space.declared)
    if root is None:
        return True
    root = space.bounded(root)
    few = Discrete.equally_likely(scenarios_of(problem).values[:_TRIAL_SCENARIOS])
    for share in (0.381966, 0.618034, 0.0):
        point = root.lower + share * 2 * root.radius
        lower = np.where(space.integer, np.round(point), point)
        box = Box(lower, lower + tolerances.TIE * root.radius * ~space.integer)
        if Derived(problem.following(few), space, box).is_listed(box):
            return True
    return False


def explorer_for(problem: Problem, root: Box) -> Explorer:
    space = first_stage_of(problem)
    if has_own_stage(problem):
        return Lazy(problem, space)
    if not is_parametric(problem):
        return Solved(problem, space, root)
    derived = Derived(problem, space, root)
    # Without its candidates, a box bounds no shadow price. A solver cancels price × quantity.
    priced = (problem.rows.dual != NONE).any() and len(scenarios_of(problem)) <= _MOST_SOLVED
    if priced and root.is_bounded and not derived.is_listed(root):
        return Solved(problem, space, root, lists_later=True)
    return derived


class Visitor:
    """The work that processes share."""

    def __init__(self, problem: Problem, explorer: Explorer) -> None:
        self._problem, self._explorer = variants.replying_late(problem), explorer
        self._space = first_stage_of(problem)

    def __call__(self, task: Task, context: Context) -> Visit:
        node = task.node
        if (box := self._space.tightened(node.box)) is None:
            return Visit(np.inf)
        try:
            check_time(context)
            if not box.is_bounded:
                return Visit(self._crude(box), self._space.outwards(box))
            return self._explorer.visit(task._replace(node=node._replace(box=box)), context)
        except TimeoutError:
            return Visit(node.bound, [box], node.hint)

    def _crude(self, box: Box) -> float:
        data = scenarios_of(self._problem).values
        plain, problem = self._problem.measuring(None), self._problem
        own, *further = (
            Risk(one).of(crude_bounds(one, *box, data))
            for one in (plain, *variants.measured(problem))
        )
        return with_further(problem, own, further)
