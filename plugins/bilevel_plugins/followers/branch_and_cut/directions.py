"""Finding the short steps that are open at a point."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Engine, Floats, Ints, tolerances
from bilevel_plugins.followers.branch_and_cut import chains
from bilevel_plugins.followers.branch_and_cut.cuts import Node
from bilevel_plugins.shared.integer.disjunctions import Disjunction
from bilevel_plugins.shared.integer.lines import Lines, entries_of, line_of, taken, without_small
from bilevel_plugins.shared.integer.steps import IMPROVES, Steps

_MOST_CELLS = 30_000
_MOST_PAIRED, _LARGEST_TABLE = 800, 400_000
"""Up to so many moves, and so many of their pushes, all pairs are tried with no compiled code."""
_LENGTHS_AT_A_NODE, _LENGTHS_IN_A_ROUND = (1, 4), ((1, 2), (3, 4), (5, 6), (7, 12))
_WORK_AT_A_NODE, _WORK_IN_A_ROUND = 30_000, 5_000_000
_INTERPRETED_SLOWER = 100
_CALLS_BEFORE_CHAINS = 500
"""A shorter search does not repay loading the kernel."""
_MOST_AT_A_NODE, _MOST_IN_A_ROUND = 40, 150
_MARGIN = 0.05
"""The share of a unit by which a step must be open at a fractional point to give a cut."""


class Directions:
    """A step is a chain of moves, each of which changes one column by 1."""

    def __init__(self, steps: Steps) -> None:
        self._steps, follower, free = steps, steps.follower, steps.free
        self._rising = steps.rows.maximum(0)
        # Move i changes `_column[i]` by `_sign[i]`, towards the bound `_sign[i] * _bound[i]`.
        self._column, self._sign = np.repeat(free, 2), np.tile([1.0, -1.0], len(free))
        self._bound = np.stack([follower.upper[free], -follower.lower[free]], axis=1).ravel()
        self._whole = follower.integer[self._column] * 1.0
        self._cost = follower.cost[self._column] * self._sign
        self._push = taken(steps.pushes, self._column)
        self._push.data *= self._sign[line_of(self._push)]
        self._most_push = np.zeros(len(follower.limit))
        np.maximum.at(self._most_push, self._push.indices, self._push.data)
        count = len(self._column)
        small = count <= _MOST_PAIRED and count * len(follower.limit) <= _LARGEST_TABLE
        self._table = self._push.toarray() if small else None
        self._calls = 0

    def open_at(self, point: Floats) -> list[Disjunction]:
        """Many of the shortest steps at an integer point."""
        steps, follower = self._steps, self._steps.follower
        room = np.maximum(follower.limit - steps.rows @ point[steps.columns], 0) + tolerances.ZERO
        units = self._bound - self._sign * point[follower.own][self._column] + tolerances.ZERO
        _ENGINE.is_compiled(len(self._push.data) / 10_000)
        found: list[Ints] = []
        for lengths in _LENGTHS_IN_A_ROUND:
            if len(found) < _MOST_IN_A_ROUND / 5:
                found += list(
                    self._chains(room, units, lengths, _WORK_IN_A_ROUND, _MOST_IN_A_ROUND)
                )
        return [self._disjunction(chain) for chain in found]

    def violated(self, node: Node) -> list[Disjunction]:
        """Of the steps that are open at an LP solution, the one that is hardest to close."""
        steps, follower, columns = self._steps, self._steps.follower, self._steps.columns
        point, lower, upper = node.point[columns], node.lower[columns], node.upper[columns]
        lower, upper = np.maximum(lower, -1e9), np.minimum(upper, 1e9)
        value = steps.rows @ point
        rise = steps.rows @ lower + self._rising @ (upper - lower) - value
        room = follower.limit + steps.grid - value
        place, up = len(follower.linking) + self._column, self._sign > 0
        at = self._sign * point[place]
        distance = self._bound + self._whole - at
        reach = np.where(up, upper[place], -lower[place]) - at
        clear = np.maximum(room - _MARGIN * steps.grid - 1e-3, tolerances.SHORT_ROUND_OFF)
        self._calls += 1
        if self._table is None or (
            self._calls > _CALLS_BEFORE_CHAINS and _ENGINE.is_compiled(np.inf)
        ):
            rows = np.arange(len(room))
            found = self._chains(
                clear, distance - _MARGIN, _LENGTHS_AT_A_NODE, _WORK_AT_A_NODE, _MOST_AT_A_NODE
            )
            push = self._pushes(found)
        else:
            rows = np.flatnonzero(2 * self._most_push >= room - rise - tolerances.ZERO)
            found, push = self._pairs(
                self._table[:, rows], clear[rows], np.flatnonzero(distance > 1 + _MARGIN)
            )
        if not len(found):
            return []
        left = np.where(push > tolerances.SHORT_ROUND_OFF, room[rows] - push, np.inf)
        score = np.where(rise[rows] >= left - tolerances.ZERO, rise[rows] / left, 0).sum(axis=1)
        times = (found[:, :, None] == found[:, None, :]).sum(axis=2)
        short, reach = np.where(found >= 0, distance[found] - times, np.inf), reach[found]
        score += np.where(reach >= short - tolerances.ZERO, reach / short / times, 0).sum(axis=1)
        return [self._disjunction(found[np.argmin(score)])]

    def _disjunction(self, chain: Ints) -> Disjunction:
        moves, times = np.unique(chain[chain >= 0], return_counts=True)
        return self._steps.disjunction(self._column[moves], self._sign[moves] * times)

    def _pushes(self, found: Ints) -> Floats:
        """What each chain adds to each row."""
        push, width = self._push, self._push.shape[1]
        places, starts = entries_of(push, found[found >= 0])
        cells = np.repeat(np.nonzero(found >= 0)[0], np.diff(starts)) * width + push.indices[places]
        sums = np.bincount(cells, push.data[places], len(found) * width)
        return sums.astype(float).reshape(len(found), width)

    def _pairs(self, table: Floats, room: Floats, moves: Ints) -> tuple[Ints, Floats]:
        """The chains of one or two moves, and what each adds to the rows."""
        # The index one past the last move stands for no second move.
        cost, push = np.append(self._cost[moves], 0), np.vstack([table[moves], np.zeros(len(room))])
        # A row that one move overfills must be eased by the other.
        stuck = (push > room) * 1.0 @ (push >= 0).T > 0
        first, second = np.nonzero(np.triu(cost[:, None] + cost < -IMPROVES, 1) & ~stuck & ~stuck.T)
        if len(first) * len(room) > _MOST_CELLS:
            strain = np.maximum(push, 0) @ (1 / (room + 1e-3))
            kept = np.argsort(strain[first] + strain[second])[: _MOST_CELLS // len(room) + 1]
            first, second = first[kept], second[kept]
        both = push[first] + push[second]
        fits = (both <= room).all(axis=1)
        return np.append(moves, -1)[np.stack([first[fits], second[fits]], axis=1)], both[fits]

    @cached_property
    def _graph(self) -> tuple[chains.Table, chains.Table]:
        """Every move has an entry in the cost's row, where the kernel looks for that row."""
        cost = np.where(self._cost == 0, tolerances.LAST_PLACES, self._cost)
        pushes = sparse.hstack([self._push, Lines(cost[:, None])], "csr")
        easing = without_small((-pushes).maximum(0).T)
        cheapest = np.lexsort((self._cost[easing.indices], line_of(easing)))
        easing.indices, easing.data = easing.indices[cheapest], easing.data[cheapest]
        return _arrays(pushes), _arrays(easing)

    def _chains(
        self, room: Floats, units: Floats, lengths: tuple[int, int], work: int, most: int
    ) -> Ints:
        room, found = np.append(room, -IMPROVES), np.empty((most, lengths[1]), np.int64)
        times = np.minimum(units, lengths[1]).astype(np.int64)
        work //= 1 if _ENGINE.is_compiled() else _INTERPRETED_SLOWER
        scratch = _scratch(len(room), len(units), lengths[1])
        return found[
            : _ENGINE.run(chains.search, *self._graph, room, times, lengths, work, scratch, found)
        ]


def _arrays(lines: Lines) -> chains.Table:
    return lines.indptr.astype(np.int64), lines.indices.astype(np.int64), lines.data


def _scratch(rows: int, moves: int, longest: int) -> tuple[Any, ...]:
    whole = (np.zeros(size, np.int64) for size in (moves, longest, longest, longest))
    return np.zeros(rows, np.int64), np.zeros(rows), *whole


def _rehearse(run: Callable[..., Any]) -> None:
    table, units = _arrays(Lines((1, 1))), np.zeros(1, np.int64)
    found = np.zeros((1, 1), np.int64)
    run(chains.search, table, table, np.zeros(1), units, (1, 1), 1, _scratch(1, 1, 1), found)


_ENGINE = Engine(_rehearse, chains)
