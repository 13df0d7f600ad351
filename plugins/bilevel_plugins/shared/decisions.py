"""The leader's decisions, where those that the followers can tell apart are finitely many."""

import functools
from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import NONE, Floats, Ints, Problem, Terms, propagated, symbolic
from bilevel_plugins.shared.functions import functions_of_replies

_FEW = 10_000
_MOST = 2**24
_FEW_SCENARIOS = 8


@dataclass(frozen=True, eq=False)
class Decisions:
    """Once the `linking` columns are fixed within `box`, the rest needs no search."""

    linking: Ints
    box: Floats

    @property
    def count(self) -> float:
        widths = np.maximum(self.box[1] - self.box[0], 0) + 1
        return float(2 ** min(np.log2(widths).sum(), 1000))


@functools.lru_cache(maxsize=1)
def decisions_of(problem: Problem) -> Decisions:
    """With several scenarios, the whole first stage links."""
    columns, rows, followed = problem.columns, problem.rows, problem.columns.followed
    links = ~columns.recourse
    if len(problem.scenarios or ()) <= 1:
        costs, curved = problem.followers.objective, functions_of_replies(problem)
        mixed = Terms.stack([rows.terms, problem.objective, costs]).products
        seen = [
            rows.terms.take(rows.owner != NONE),
            mixed.where(mixed.touching(followed | curved)),
            costs.where(costs.touching(problem.computed)),
            Terms.each(np.append(rows.switch, np.flatnonzero(curved))),
        ]
        links = symbolic.variables_in(problem, Terms.stack(seen))
    linking = np.flatnonzero(links & ~followed & ~problem.computed)
    whole, box = columns.integer[linking], np.stack([columns.lower, columns.upper])[:, linking]
    if np.isinf(box[:, whole]).any():
        implied = propagated(columns, rows.take(~rows.random))
        box = np.where(np.isinf(box), np.stack([implied.lower, implied.upper])[:, linking], box)
    return Decisions(linking, np.where(whole, [np.ceil(box[0]), np.floor(box[1])], box))


def why_no_decisions(problem: Problem) -> str | None:
    columns = problem.columns
    if not len(problem.followers):
        return "the problem has no follower"
    if problem.uncertainty is not None and problem.scenarios is None:
        return "the distribution must be sampled first"
    if (problem.rows.dual != NONE).any() or len(problem.pairs):
        return "it takes no shadow prices and no complementarity pairs"
    if len(problem.scenarios or ()) > 1 and not problem.followers.recourse.all():
        return "a follower replies before the random data is known"
    decisions = decisions_of(problem)
    lower, upper = decisions.box
    if (~columns.integer[decisions.linking] & (lower != upper)).any() or np.isinf(
        decisions.box
    ).any():
        return "the followers see a variable that is continuous or has no bounds"
    return f"there are more than {_MOST:,} decisions" if decisions.count > _MOST else None


def lists_decisions(problem: Problem) -> bool:
    """Whether they are few, and optimality conditions would be no small linear system."""
    columns, costs = problem.columns, problem.followers.objective
    awkward = columns.integer[columns.followed].any() or bool(
        costs.products or problem.rows.terms.products
    )
    awkward |= len(problem.scenarios or ()) > _FEW_SCENARIOS
    return awkward and why_no_decisions(problem) is None and decisions_of(problem).count <= _FEW


def leaves_no_choice(problem: Problem) -> bool:
    """Whether only replies are left to find, as when a decision is evaluated."""
    columns = problem.columns
    fixed = not (~columns.followed & ~problem.computed & (columns.lower < columns.upper)).any()
    return fixed and len(problem.scenarios or ()) <= 1 and why_no_decisions(problem) is None
