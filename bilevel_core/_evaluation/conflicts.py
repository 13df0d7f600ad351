"""Why a problem that is proven infeasible is so. Nothing here changes a status.

Parts of the problem are dropped for as long as the rest is proven infeasible too: scenarios, then
the followers' optimality, then constraints, then bounds. What is left is the conflict.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bilevel_core._errors import BilevelError, listed
from bilevel_core._form.arrays import NONE, Bools, Ints, lookup, positions
from bilevel_core._form.distributions import Discrete
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms
from bilevel_core._planning.context import Context

_SHARE_OF_TIME = 0.25
"""Of what is left, for one attempt."""
_MOST_NAMED, _LARGEST = 8, 1000


@dataclass(frozen=True, eq=False)
class _Parts:
    """What is kept of a problem. `bounds` has the lower ones, then the upper ones."""

    whole: Problem
    scenarios: Bools
    followers: Bools
    rows: Bools
    bounds: Bools

    @property
    def problem(self) -> Problem:
        """A follower that is dropped leaves its variables and its rows to the leader."""
        whole, follower = self.whole, positions(self.followers)
        columns, rows = whole.columns, whole.rows
        lower, upper = np.where(
            self.bounds.reshape(2, -1), [columns.lower, columns.upper], [[-np.inf], [np.inf]]
        )
        # A chance constraint or a measure keeps its place, as 0 <= 0.
        rows = rows.changed(
            terms=rows.terms.where(self.rows[rows.terms.row]),
            lower=np.where(self.rows, rows.lower, -np.inf),
            upper=np.where(self.rows, rows.upper, 0.0),
            owner=lookup(follower, rows.owner, NONE),
            dual=np.where(lookup(self.followers, rows.owner, False), rows.dual, NONE),
        )
        problem = whole.changed(
            columns=columns.changed(
                lower=lower, upper=upper, owner=lookup(follower, columns.owner, NONE)
            ),
            rows=rows.take(self.rows | (rows.chance != NONE)),
            objective=Terms.of(1),
            followers=whole.followers.take(self.followers),
        )
        if whole.scenarios is None or self.scenarios.all():
            return problem
        return problem.following(Discrete.equally_likely(whole.scenarios.values[self.scenarios]))


def conflict_in(problem: Problem, context: Context) -> str | None:
    """None if the context's time is too short to find a small one."""
    if problem.uncertainty is not None and problem.scenarios is None:
        problem = problem.following(context.sample(problem))

    def is_infeasible(parts: _Parts) -> bool:
        if len(parts.scenarios) and not parts.scenarios.any():
            return False
        try:
            hurried = context.aside(_SHARE_OF_TIME * context.remaining)
            found = hurried.solve_problem(parts.problem)
        except BilevelError:
            return False
        if found.stopped == "interrupted":
            raise KeyboardInterrupt
        return found.infeasible

    def thinned(parts: _Parts, field: str, group: Ints) -> _Parts:
        """Tries to do without each group of the field's entries, but for group NONE."""

        def keeping(groups: Bools) -> _Parts:
            return replace(parts, **{field: getattr(parts, field) & lookup(groups, group, True)})

        count = int(group.max(initial=NONE)) + 1
        return keeping(_needed(count, lambda kept: is_infeasible(keeping(kept)), context))

    columns, rows, scenarios = problem.columns, problem.rows, len(problem.scenarios or ())
    counts = (scenarios, len(problem.followers), len(rows), 2 * len(columns))
    parts = _Parts(problem, *(np.ones(count, bool) for count in counts))
    if _needs_every_scenario(problem):
        parts = thinned(parts, "scenarios", np.arange(scenarios))
    parts = thinned(parts, "followers", np.arange(len(problem.followers)))
    free = ~lookup(parts.followers, rows.owner, False)
    parts = thinned(parts, "rows", _groups(rows.names, free))
    # Beside a follower's replies, bounds are dear to test and say little, but for a price's.
    suspects = _in_use(parts) & (
        np.isin(np.arange(len(columns)), rows.dual) | ~parts.followers.any()
    )
    sides = np.tile(suspects, 2) & np.isfinite(np.append(columns.lower, columns.upper))
    parts = thinned(parts, "bounds", positions(sides))
    untested = all(
        kept.all() for kept in (parts.scenarios, parts.followers, parts.rows, parts.bounds)
    )
    if (untested and not is_infeasible(parts)) or len(
        set(rows.names[parts.rows & free])
    ) > _LARGEST:
        return None
    text = _described(parts, free, sides)
    if parts.followers.any() or not (columns.integer & _in_use(parts)).any():
        return text
    fractional = replace(problem, columns=columns.changed(integer=False))
    return text + ", in whole numbers" * (not is_infeasible(replace(parts, whole=fractional)))


def _needed(count: int, suffice: Callable[[Bools], bool], context: Context) -> Bools:
    """Drops ever shorter runs of entries. Those that are left when the time is up are kept."""
    kept, runs = np.ones(count, bool), [np.arange(count)] * (count > 0)
    while runs and context.remaining:
        run = runs.pop()
        kept[run] = False
        if not suffice(kept):
            kept[run] = True
            runs += np.array_split(run, 2) * (len(run) > 1)
    return kept


def _needs_every_scenario(problem: Problem) -> bool:
    if problem.scenarios is None or problem.chances:
        return False
    weights = problem.scenarios.probabilities
    rarest = np.where(np.arange(len(weights)) == np.argmin(weights), np.inf, 0.0)
    return problem.criterion.of(rarest, weights) == np.inf


def _groups(names: np.ndarray, chosen: Bools) -> Ints:
    """The rows of one constraint share its name."""
    index: dict[str, int] = {}
    pairs = zip(names, chosen, strict=True)
    return np.array(
        [index.setdefault(name, len(index)) if own else NONE for name, own in pairs], int
    )


def _in_use(parts: _Parts) -> Bools:
    columns, rows = parts.whole.columns, parts.whole.rows.take(parts.rows)
    terms = Terms.stack([rows.terms, parts.whole.followers.objective.take(parts.followers)])
    held = np.isin(np.arange(len(columns)), [*terms.first, *terms.second, *rows.dual])
    empty = np.where(columns.integer, np.ceil(columns.lower), columns.lower) > columns.upper
    return np.asarray(held | empty)


def _described(parts: _Parts, free: Bools, sides: Bools) -> str:
    problem = parts.whole
    columns, rows = problem.columns, problem.rows.take(parts.rows & free)
    lower, upper = (parts.bounds & sides).reshape(2, -1)
    causes = [listed(rows.names, _MOST_NAMED)] * bool(len(rows))
    for kind, chosen in (
        ("bounds", lower & upper),
        ("lower bound", lower & ~upper),
        ("upper bound", upper & ~lower),
    ):
        if chosen.any():
            causes.append(f"the {kind} of {listed(columns.names[chosen])}")
    conflict = ", with ".join(causes)
    several = len(set(rows.names)) + (lower.sum() + upper.sum()) > 1
    followers = listed(problem.followers.names[parts.followers])
    replies = parts.followers.any()
    if (
        replies
        and not ((rows.owner == NONE) & rows.terms.holds(columns.followed)).any()
        and not _priced(parts, lower | upper)
    ):
        text = f"the follower {followers} has no optimal reply, since its objective is unbounded"
        text += f" wherever {conflict} hold{'s' * (not several)}" * bool(causes)
    else:
        text = f"{conflict} cannot hold{' together' * bool(several)}"
        if replies:
            which = "every" if problem.semantics == "pessimistic" else "any"
            text += f" for {which} optimal reply of {followers}"
        elif len(owners := np.unique(rows.owner)) == 1 and owners[0] != NONE:
            text = (
                f"the follower '{problem.followers.label(owners[0])}' has no feasible reply: {text}"
            )
    return text + _where(
        parts, bool(rows.random.any() or problem.followers.recourse[parts.followers].any())
    )


def _priced(parts: _Parts, bounded: Bools) -> bool:
    rows = parts.whole.rows
    prices = np.isin(np.arange(len(bounded)), rows.dual)
    return bool((prices & bounded).any() or rows.terms.take(parts.rows).touching(prices).any())


def _where(parts: _Parts, random: bool) -> str:
    scenarios, uncertainty = parts.whole.scenarios, parts.whole.uncertainty
    if not random or scenarios is None or uncertainty is None:
        return ""
    if not _needs_every_scenario(parts.whole):
        return ", in as many scenarios as must be covered"
    chosen = np.flatnonzero(parts.scenarios)
    places = []
    for scenario in chosen[:2]:
        data = zip(uncertainty.names[:3], scenarios.values[scenario], strict=False)
        number = 1 + (scenario if scenarios.rows is None else scenarios.rows[scenario])
        values = [f"{name} = {value:.8g}" for name, value in data]
        places.append(f"{number} ({', '.join(values + ['...'] * (len(uncertainty.names) > 3))})")
    more = f" and {len(chosen) - 2:,} more" * (len(chosen) > 2)
    return f", in scenario{'s' * (len(chosen) > 1)} {' and '.join(places)}{more}"
