"""Removing products by adding multiples of expressions that are known to be zero."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Terms, tolerances
from bilevel_plugins.shared.graphs import components

_RIDGE = 1e-8
_REFINEMENTS, _BALANCINGS = 10, 30
_ROUND_OFF = tolerances.ROUND_OFF
"""A sum this far below the size of its terms has cancelled."""
_MOST_TERMS = 5_000_000

_last: dict[bytes, Floats] = {}

Harmless = Callable[[Ints, Ints], Bools]


def cancelled(targets: Terms, zeros: Terms, harmless: Harmless | None = None) -> Terms:
    """The targets, each less a combination of `zeros` that cancels its products.

    The zeros fall into groups that share no product. A target's products in one group go all
    together or not at all. Products whose two columns are `harmless` may stay, or appear.
    """
    both = Terms.stack([targets, zeros]).merged()
    lines = both.where(_unwanted(both, harmless))
    in_target = lines.row < targets.count
    if not in_target.any() or in_target.all():
        return targets
    product = np.unique(lines.first * (lines.first.max() + 1) + lines.second, return_inverse=True)[
        1
    ]
    count, zero = int(product.max()) + 1, lines.row[~in_target] - targets.count
    holds = sparse.csr_array(
        (lines.value[~in_target], (zero, product[~in_target])), (zeros.count, count)
    )
    groups, group = components(count + zeros.count, product[~in_target], count + zero)
    members = sparse.csr_array(
        (np.ones(zeros.count), (group[count:], np.arange(zeros.count))), (groups, zeros.count)
    )

    # A task is one target in one group.
    lines, product = lines.where(in_target), product[in_target]
    tasks, task = np.unique(lines.row * groups + group[product], return_inverse=True)
    its_target, its_group = np.divmod(tasks, groups)
    if (members @ np.diff(holds.indptr))[its_group].sum() > _MOST_TERMS:
        return targets
    goals = sparse.coo_array((lines.value, (task, product)), (len(tasks), count))
    weights, failed = _combinations(goals, holds, members[its_group].tocoo())

    change = zeros.take(weights.col.astype(np.int64)).scaled(weights.data)
    total = targets - change.summed_into(its_target[weights.row], targets.count)
    kept = _without_round_off(total.where(~_unwanted(total, harmless)))
    return kept + lines.where(failed[task]).changed(count=targets.count)


def _combinations(
    goals: sparse.coo_array, holds: sparse.csr_array, allowed: sparse.coo_array
) -> tuple[sparse.coo_array, Bools]:
    """Weights W with  W @ holds = goals  and the pattern `allowed`, and the rows that have none."""
    tasks, count = goals.shape
    of_weight, entries = allowed.row.astype(np.int64), holds[allowed.col].tocoo()
    # There is an equation for each task and each product that it meets.
    task = np.append(goals.row, of_weight[entries.row])
    keys = task * count + np.append(goals.col, entries.col)
    equations, equation = np.unique(keys, return_inverse=True)
    matrix = sparse.csr_array(
        (entries.data, (equation[goals.nnz :], entries.row)), (len(equations), allowed.nnz)
    )
    goal = np.bincount(equation[: goals.nnz], goals.data, len(equations)).astype(float)
    weight = _weights(matrix, goal, of_weight)
    left = np.abs(matrix @ weight - goal) > _ROUND_OFF * (abs(matrix) @ np.abs(weight) + abs(goal))
    failed = np.bincount(equations[left] // count, minlength=tasks) > 0
    used = ~failed[of_weight] & (weight != 0)
    places = of_weight[used], allowed.col[used]
    return sparse.coo_array((weight[used], places), allowed.shape), failed


def _unwanted(terms: Terms, harmless: Harmless | None) -> Bools:
    unwanted: Bools = terms.second != NONE
    if harmless is not None:
        unwanted &= ~harmless(terms.first, terms.second)
    return unwanted


def _weights(matrix: sparse.csr_array, goal: Floats, task: Ints) -> Floats:
    """The last answer is kept: scenarios that differ in their right-hand sides ask the same."""
    key = b"".join(
        part.tobytes() for part in (matrix.data, matrix.indices, matrix.indptr, goal, task)
    )
    weights = _last.get(key)
    if weights is None:
        _last.clear()
        weights = _last[key] = _least_squares(matrix, goal, task)
    return weights


def _least_squares(matrix: sparse.csr_array, goal: Floats, task: Ints) -> Floats:
    """With a small ridge, whose bias the refinements remove.

    The normal equations would square the condition number, which a power grid does not allow.
    """
    from scipy.sparse.linalg import splu

    weight = np.zeros(matrix.shape[1])
    if not len(weight):
        return weight
    row_size, length = _sizes(matrix)
    matrix = sparse.csr_array(sparse.diags_array(1 / row_size) @ matrix / length)
    goal = goal / row_size
    above, below = (_RIDGE * sparse.eye_array(size) for size in matrix.shape)
    factors = splu(sparse.block_array([[above, matrix], [matrix.T, -below]], format="csc"))
    for _ in range(_REFINEMENTS):
        weight += factors.solve(np.pad(goal - matrix @ weight, (0, len(weight))))[len(goal) :]
    largest = np.zeros(task.max() + 1)
    np.maximum.at(largest, task, np.abs(weight))
    return np.where(
        np.abs(weight) > tolerances.DATA_ROUND_OFF * largest[task], weight / length, 0.0
    )


def _sizes(matrix: sparse.csr_array) -> tuple[Floats, Floats]:
    """Divisors for the rows and the columns, which depend little on the model's units."""
    entries, (height, width) = matrix.tocoo(), matrix.shape
    logs, by_row, by_column = np.log(np.abs(entries.data)), np.zeros(height), np.zeros(width)
    across, down = (
        np.bincount(*side).clip(min=1)
        for side in ((entries.row, None, height), (entries.col, None, width))
    )
    for _ in range(_BALANCINGS):
        by_row = np.bincount(entries.row, logs - by_column[entries.col], height) / across
        by_column = np.bincount(entries.col, logs - by_row[entries.row], width) / down
    squares = np.exp(2 * (logs - by_row[entries.row]))
    return np.exp(by_row), np.sqrt(np.bincount(entries.col, squares, width))


def _without_round_off(terms: Terms) -> Terms:
    """Like `merged`, for coefficients that come from solving a linear system."""
    keys, line = np.unique(
        np.stack([terms.row, terms.first, terms.second]), axis=1, return_inverse=True
    )
    total, size = (np.bincount(line, v, keys.shape[1]) for v in (terms.value, np.abs(terms.value)))
    value = np.where(np.abs(total) > _ROUND_OFF * size, total, 0.0)
    return Terms.of(terms.count, keys[0], value, keys[1], keys[2])
