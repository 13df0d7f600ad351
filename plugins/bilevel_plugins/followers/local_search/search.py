"""The order in which the heuristics are tried, and when they give up."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from bilevel_core.plugin import Context, Floats, Solution, Terms, tolerances
from bilevel_plugins.followers.local_search.descent import Descent, Point
from bilevel_plugins.followers.local_search.neighbourhoods import Neighbourhoods
from bilevel_plugins.shared.complementarity.form import ZERO, form_of
from bilevel_plugins.shared.kkt.system import Kkt
from bilevel_plugins.shared.parts import start_from_parts
from bilevel_plugins.shared.search.incumbent import Incumbent
from bilevel_plugins.shared.search.stopping import Ending, Stopped

_PATIENCE, _MORE_PATIENCE = 1.0, 6.0
"""Seconds without a gain after which the first turn ends, and how that grows with each."""
_TRIES_PER_CHOICE, _FEWEST_REHEATS = 20, 15
_SHARE_FOR_PARTS, _MOST_SECONDS_FOR_PARTS = 0.5, 60.0
_FIRST_PENALTY, _LAST_FRESH_PENALTY = 0.02, 0.08
_SHARES = np.array([0.15, 0.7, 0.15])
_BOLDER = 0.2
"""How much more of the decision is changed for each round of alternating that gained nothing."""
_SETBACK = 1e-3
"""About how much worse a point may be, relatively, for the search to go on from it."""


class Search:
    """After the first points, three kinds of move share the time."""

    def __init__(self, kkt: Kkt, context: Context) -> None:
        self._kkt, self._form, self._context = kkt, form_of(kkt), context
        self._descent, self._numbers = Descent(kkt, self._form, context), context.generator("moves")
        columns, seen = kkt.original.columns, Terms.stack([kkt.sides, kkt.gradient])
        chosen = np.flatnonzero(~columns.followed & (columns.lower < columns.upper))
        self._linking = np.intersect1d(chosen, np.append(seen.first, seen.second))
        self._neighbourhoods = Neighbourhoods(kkt, self._form, self._linking, self._numbers)
        self._incumbent = Incumbent.of(kkt.original, context)
        self._current: Point | None = None
        self._gained_at, self._patience, self._penalty = 0.0, _PATIENCE, 1.0
        self._idle = np.zeros(len(_SHARES), np.int64)

    @property
    def _best(self) -> Point | None:
        values, objective = self._incumbent.values, self._incumbent.objective
        return None if values is None else Point(objective / self._form.unit, values)

    def run(self, context: Context, start: Floats | None) -> Solution:
        """Goes on from where an earlier call stopped."""
        self._context, began = context, time.perf_counter()
        self._descent.heed(context)
        with Ending() as ending:
            if start is not None:
                self._take(self._descent.from_start(start))
            if self._patience == _PATIENCE or self._best is None:
                for found in self._first_points():
                    self._take(found)
            self._improve(began)
        self._patience *= _MORE_PATIENCE
        return self._incumbent.solution(-np.inf, ending.reason, 0)

    def _first_points(self) -> Iterator[Point | None]:
        form, descent, context = self._form, self._descent, self._context
        hurried = context.aside(min(_SHARE_FOR_PARTS * context.remaining, _MOST_SECONDS_FOR_PARTS))
        if (decision := start_from_parts(self._kkt.original, hurried)) is not None:
            yield descent.from_decision(np.pad(decision, (0, len(form.dual) - len(decision))))
        root = descent.relaxation.solve(form.box)
        if root.objective == np.inf:
            return
        point = root.point if root.objective > -np.inf else descent.relaxation.far_point(form.box)
        yield descent.from_relaxed(point)
        level = form.program.objective_at(point)
        gap = abs(level) + 1 if self._best is None else self._best.objective - level
        self._penalty = descent.penalty(point, max(gap, ZERO))
        yield descent.by_alternating(point, form.box, _FIRST_PENALTY * self._penalty)
        if self._best is None:
            yield descent.from_pairs(self._neighbourhoods.everywhere(point, context))

    def _improve(self, began: float) -> None:
        moves: list[Callable[[Point], Point | None]] = [self._kick, self._reheat, self._by_milp]
        spent, self._gained_at = np.zeros(len(moves)), time.perf_counter()
        most = _TRIES_PER_CHOICE * (self._form.own + len(self._form.integer))
        while (
            self._best is not None
            and self._idle.sum() < most
            and not self._neighbourhoods.exhausted
        ):
            now, move = time.perf_counter(), int((spent / _SHARES).argmin())
            waited = now - self._gained_at > max(self._patience, (self._gained_at - began) / 2)
            if waited and self._idle[1] >= _FEWEST_REHEATS:
                return
            self._idle[move] += 1
            self._take(moves[move](self._current or self._best))
            spent[move] += time.perf_counter() - now

    def _take(self, found: Point | None) -> None:
        if found is None:
            return
        gain = np.inf if self._best is None else self._best.objective - found.objective
        setback = _SETBACK * abs(found.objective) * self._numbers.exponential()
        if self._current is None or found.objective < self._current.objective + setback:
            self._current = found
        if gain > max(self._context.options.gap, tolerances.SAME_LOSS) * abs(found.objective):
            self._gained_at, self._idle[:] = time.perf_counter(), 0
        objective, unbounded = found.objective * self._form.unit, found.objective == -np.inf
        if self._incumbent.offer(Solution(found.values, objective, unbounded=unbounded)):
            self._current = found
        self._context.progress(self._incumbent.objective, -np.inf, 0)
        if unbounded:
            raise Stopped("unbounded")

    def _kick(self, current: Point) -> Point | None:
        return self._descent.from_decision(self._kicked(current.values))

    def _reheat(self, current: Point) -> Point | None:
        """Alternates again from nearby, with the integers held and a low penalty."""
        form, box = self._form, self._form.box.copy()
        box[:, form.integer] = np.round(current.values[form.integer])
        share = np.exp(self._numbers.uniform(*np.log([_FIRST_PENALTY, _LAST_FRESH_PENALTY])))
        point = self._kicked(current.values)
        return self._descent.by_alternating(point, box, share * self._penalty)

    def _by_milp(self, _: Point) -> Point | None:
        assert self._best is not None
        return self._descent.from_pairs(self._neighbourhoods.near(self._best, self._context))

    def _kicked(self, point: Floats) -> Floats:
        """With a few of the leader's columns moved, by anything from a thirtieth of their range."""
        numbers, form, point = self._numbers, self._form, point.copy()
        count = min(len(self._linking), numbers.geometric(0.3 / (1 + _BOLDER * self._idle[1])))
        moved = numbers.choice(self._linking, count, replace=False)
        lower, upper = form.box[:, moved]
        width = np.minimum(upper - lower, 2 * np.abs(point[self._linking]).max(initial=0) + 1)
        step = numbers.normal(size=count) * width * 10 ** numbers.uniform(-1.5, 0)
        step = np.where(np.isin(moved, form.integer), np.sign(step) * np.ceil(np.abs(step)), step)
        blocked = np.where(step > 0, point[moved] >= upper, point[moved] <= lower)
        point[moved] = np.clip(point[moved] + np.where(blocked, -step, step), lower, upper)
        return point
