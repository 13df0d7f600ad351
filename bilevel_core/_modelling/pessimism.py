"""Where the rewritten model would mean something else to a pessimist.

A leader's variable is fixed before the reply. One that was added to describe the reply, such as
the segment of a Piecewise, would then have to suit all the optimal replies at once.
"""

import numpy as np

from bilevel_core._form.arrays import NONE, Bools, first_true, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.absolute_values import Epigraphs
from bilevel_core._modelling.inventory import Inventory
from bilevel_core._modelling.measures import multiple


def why_not_pessimistic(problem: Problem, inventory: Inventory, epigraphs: Epigraphs) -> str | None:
    columns, rows = problem.columns, problem.rows
    added = np.zeros(len(columns), bool)
    added[: len(inventory.variables)] = [
        place.hidden and place.rewritten is not None for _, _, place in inventory.variables
    ]
    replied = problem.replied
    coupling = (rows.owner == NONE) & rows.terms.holds(replied)
    described = rows.terms.holds(added & ~replied) | lookup(added, rows.switch, False)
    if (row := first_true(coupling & described)) is not None:
        return (
            f"'{rows.label(row)}' chooses between cases by a follower's variable, and the case "
            "could differ between its optimal replies"
        )
    return _why_no_values(problem, replied, coupling, epigraphs) or _why_no_sums(problem, replied)


def _why_no_values(
    problem: Problem, replied: Bools, coupling: Bools, epigraphs: Epigraphs
) -> str | None:
    """An epigraph finds the worst reply for its own value, which must be the worst for all."""
    columns, rows, measures = problem.columns, problem.rows, problem.measures
    dependent = coupling[epigraphs.rows[: len(epigraphs.column)]]
    if not dependent.any():
        return None
    values = np.isin(np.arange(len(columns)), epigraphs.column[dependent])
    stated = (rows.owner == NONE) & ~np.isin(np.arange(len(rows)), epigraphs.rows)
    totals = measures.losses.summed_into(measures.total, len(measures.allowance))
    aims = Terms.stack([totals, rows.terms.take(stated)])
    aims = (aims + problem.objective.summed_into(0, aims.count)).merged()
    factors = sum(lookup(values | replied, index, False) * 1 for index in (aims.first, aims.second))
    lines = aims.where(np.bincount(aims.row, factors, aims.count)[aims.row] > 1)
    shared = np.isin(epigraphs.column, [lines.first, lines.second])
    if (found := first_true(dependent & (shared | epigraphs.binds))) is not None:
        value = epigraphs.column[found]
        return (
            f"'{columns.label(value)}' is of a follower's variable, and has a worst reply only "
            "where the leader wants it small and nothing beside it depends on the reply"
        )
    return None


def _why_no_sums(problem: Problem, replied: Bools) -> str | None:
    measures = problem.measures
    losses = Terms.stack([problem.objective, measures.losses]).merged()
    losses, total = losses.where(losses.touching(replied)), np.append(0, measures.total)
    first: dict[int, Terms] = {}
    for index in np.unique(losses.row):
        loss = losses.take(np.array([index]))
        if multiple(loss, first.setdefault(total[index], loss)) is None:
            return (
                f"'{measures.each[index - 1].name}' adds risk measures of different losses, "
                "for which different replies may be the worst"
            )
    return None
