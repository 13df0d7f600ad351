"""Recognising an interdiction game, however its rows state it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Problem, Solution, Terms, tolerances
from bilevel_plugins.shared.bounds import implied_box


@dataclass(frozen=True, eq=False)
class Game:
    """The leader chooses binary moves x with `prices @ x <= budget`, to minimise

        offset + fees @ x + max { profits @ y : weights @ y <= capacity, lower <= y <= upper },

    where move `blocker[i]` holds item `blocked[i]` at 0, its lower bound. A move may block any
    number of items, and the reverse. Moves that leave the follower no reply are not allowed.

    Move k sets the problem's `column[k]` to the other value than it has in `untouched`. Fixed
    columns are neither moves nor items. Data may have any sign, an equation is two rows, and the
    limit of a row over whole numbers includes what adding it up can lose.
    """

    profits: Floats
    weights: sparse.csr_array
    capacity: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    blocker: Ints
    blocked: Ints
    prices: sparse.csr_array
    budget: Floats
    fees: Floats
    offset: float
    column: Ints
    untouched: Floats

    def solution(self, moves: Bools | Ints, objective: float) -> Solution:
        """The point at which these moves are made. The check finds the reply."""
        values, flipped = self.untouched.copy(), self.column[moves]
        values[flipped] = 1 - values[flipped]
        return Solution(values, objective)


def as_game(problem: Problem) -> Game | None:
    """The problem as an interdiction game, if that is all it is."""
    if not _is_plain(problem):
        return None
    columns, rows, count = problem.columns, problem.rows, len(problem.columns)
    own, whole = columns.followed, columns.integer
    lower = np.where(whole, np.ceil(columns.lower - tolerances.ZERO), columns.lower)
    upper = np.where(whole, np.floor(columns.upper + tolerances.ZERO), columns.upper)
    cost = problem.objective.matrix(count).toarray()[0]
    gain = -problem.followers.objective.matrix(count).toarray()[0]
    if not _proportional(cost[own & (lower < upper)], gain[own & (lower < upper)]):
        return None
    if (~own & (lower < upper) & ((lower < 0) | (upper > 1))).any():
        implied = implied_box(columns, rows, None)
        lower, upper = np.where(own, [lower, upper], [implied.lower, implied.upper])
    is_item, is_move = own & (lower < upper), ~own & (lower < upper)
    if (lower > upper).any() or not (whole & (lower == 0) & (upper == 1))[is_move].all():
        return None

    sides, origin = rows.excesses()
    fixed = np.where(lower == upper, lower, np.nan)
    # Where a row is tight, its positive and negative terms add up to the same.
    least, most = sides.line_ranges(lower, upper)
    parts = [np.bincount(sides.row, np.maximum(end, 0), sides.count) for end in (-least, most)]
    size = np.minimum(2 * np.minimum(*parts), sides.magnitude(np.nan_to_num(fixed, nan=1.0)))
    round_off = tolerances.LAST_PLACES * size
    round_off[sides.holds(is_item & ~whole)] = 0
    sides = sides.fixed(fixed)
    matrix, limit = sides.matrix(count), round_off - sides.constant
    on_items, on_moves = matrix[:, np.flatnonzero(is_item)], matrix[:, np.flatnonzero(is_move)]
    items_in, moves_in = np.diff(on_items.indptr), np.diff(on_moves.indptr)
    links = (items_in > 0) & (moves_in > 0)
    if (rows.owner[origin[items_in > 0]] == NONE).any() or ((items_in + moves_in)[links] > 2).any():
        return None

    # A row on one item bounds it from above: one way if its move is made, and another if not.
    lower, upper, whole = lower[is_item], upper[is_item], whole[is_item]
    caps = (items_in == 1) & (on_items.sum(axis=1) > 0)
    if (links & ~caps).any():
        return None
    item, weight = on_items[caps].indices.astype(np.int64), on_items[caps].data
    push = on_moves[caps].sum(axis=1)
    ends = (limit[caps] - np.array([np.maximum(push, 0), np.minimum(push, 0)])) / weight
    shut, most = np.where(whole[item], np.floor(ends), ends)
    np.minimum.at(upper, item, most)
    linked = links[caps]
    blocker, blocked = on_moves[links].indices.astype(np.int64), item[linked]
    open_at = np.zeros(is_move.sum())
    open_at[blocker] = push[linked] < 0
    blocks = (np.abs(shut) <= tolerances.DATA_ROUND_OFF * most)[linked] & (lower[blocked] == 0)
    if not blocks.all() or (open_at[blocker] != (push[linked] < 0)).any() or (lower > upper).any():
        return None

    untouched = fixed.copy()
    untouched[is_move] = open_at
    rest, way = np.nan_to_num(untouched), 1 - 2 * open_at
    shared, leads = (items_in > 0) & ~caps, items_in == 0
    left = limit - on_moves @ open_at
    leads &= (moves_in > 0) | (left < 0)
    blocker, blocked = np.unique([blocker, blocked], axis=1)
    return Game(
        profits=cost[is_item],
        weights=on_items[shared],
        capacity=limit[shared],
        lower=lower,
        upper=upper,
        integer=whole,
        blocker=blocker,
        blocked=blocked,
        prices=sparse.csr_array(on_moves[leads].multiply(way)),
        budget=left[leads],
        fees=cost[is_move] * way,
        offset=float(problem.objective.at(rest)[0]),
        column=np.flatnonzero(is_move),
        untouched=np.where(own, np.nan, untouched),
    )


def _is_plain(problem: Problem) -> bool:
    """Whether there is one follower, and nothing but linear rows and objectives."""
    rows = problem.rows
    if len(problem.followers) != 1 or problem.functions or len(problem.pairs):
        return False
    curved = Terms.stack([rows.terms, problem.objective, problem.followers.objective]).products
    return not (curved or (rows.switch != NONE).any() or (rows.dual != NONE).any())


def _proportional(cost: Floats, gain: Floats) -> bool:
    ratio = cost @ gain / (gain @ gain) if gain.any() else 0.0
    return bool(ratio > 0) and np.allclose(cost, ratio * gain, tolerances.SHORT_ROUND_OFF, 0)
