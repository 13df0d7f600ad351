"""Dropping the packing rows that tighter ones imply."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Floats, Problem, tolerances

_FEWEST_ROWS = 8
_LEAST_DENSITY = 0.25
_REWEIGHTINGS = 8


def without_implied_rows(problem: Problem) -> Problem:
    """Only a follower's own rows may imply one of its rows; any may imply one of the leader's."""
    rows, columns = problem.rows, problem.columns
    one_sided = (np.isinf(rows.lower) != np.isinf(rows.upper)) & (rows.switch == NONE)
    one_sided[rows.terms.products.row] = False
    sign = np.where(np.isinf(rows.lower), 1.0, -1.0)
    terms = rows.terms.scaled(sign)
    one_sided[terms.row[(terms.value < 0) | np.isinf(columns.lower[terms.first])]] = False
    matrix = terms.matrix(len(columns))
    room = np.where(sign > 0, rows.upper, -rows.lower)
    room = room - matrix @ np.where(np.isinf(columns.lower), 0.0, columns.lower)
    packing, kept = one_sided & (room > 0), np.ones(len(rows), bool)
    for owner in np.unique(rows.owner[packing])[::-1]:
        group = np.flatnonzero(packing & kept & ((rows.owner == owner) | (owner == NONE)))
        block = matrix[group]
        used = np.unique(block.indices)
        if len(group) >= _FEWEST_ROWS and block.nnz >= _LEAST_DENSITY * len(group) * len(used) > 0:
            implied = _implied(block[:, used].toarray() / room[group, None])
            kept[group[implied & (rows.owner[group] == owner)]] = False
    return problem if kept.all() else problem.changed(rows=rows.take(kept))


def _implied(shares: Floats) -> Bools:
    """Of the rows `shares @ z <= 1` over z >= 0, those that lie below an average of fuller ones."""
    order = np.argsort(-shares.sum(axis=1))
    implied = np.zeros(len(shares), bool)
    for count in 2 ** np.arange(int(np.log2(len(shares)))):
        fullest, rest = shares[order[:count]], order[count:]
        weights = np.ones(count)
        # Weight moves to the rows that cover the columns where the average is thinnest.
        for _ in range(_REWEIGHTINGS):
            average = weights @ fullest / weights.sum()
            implied[rest] |= (shares[rest] <= average * (1 - tolerances.ZERO)).all(axis=1)
            cover = fullest @ ((average.min() + 1e-9) / (average + 1e-9)) ** 8 + 1e-300
            weights *= (cover / cover.max()) ** 0.3
    return implied
