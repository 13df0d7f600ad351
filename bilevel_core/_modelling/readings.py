"""Notes on what is valid, and yet often meant otherwise than it is read."""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

from bilevel_core._errors import quoted
from bilevel_core._form.arrays import NONE, Bools
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.inventory import Inventory
from bilevel_core._modelling.random_data import Table

_HAND_OVER = "if the follower chooses such a variable, name it in Follower(variables=...)"


def readings(problem: Problem, inventory: Inventory) -> Iterator[str]:
    if len(problem.followers):
        yield from _of_owners(problem, inventory)
    yield from _of_random_data(problem, inventory)


def _held(terms: Terms, count: int) -> Bools:
    return np.isin(np.arange(count), [terms.first, terms.second])


def _of_owners(problem: Problem, inventory: Inventory) -> Iterator[str]:
    columns, rows, costs = problem.columns, problem.rows, problem.followers.objective
    count, followed = len(columns), columns.followed
    free = np.zeros(count, bool)
    free[: len(inventory.variables)] = [not one.place.rewritten for one in inventory.variables]
    free &= columns.lower < columns.upper
    idle = _held(costs, count) & ~_held(costs.where(costs.touching(followed)), count)
    if len(names := columns.names[idle & free & ~followed]):
        yield (
            f"a follower's objective has terms in the leader's {quoted(names)} alone, which do not "
            f"affect its reply; {_HAND_OVER}"
        )
    leaders = {id(item.data) for item in inventory.variables if item.place.follower == NONE}
    if borrowed := [item.data.name for item in inventory.borrowed if id(item.data) in leaders]:
        yield f"a Reference in a follower leaves {quoted(borrowed)} the leader's; {_HAND_OVER}"
    own = (rows.owner != NONE) & (rows.owner < len(problem.followers))
    leaders_only = (
        own & ~rows.terms.holds(followed) & rows.terms.holds(free) & (rows.switch == NONE)
    )
    if len(names := rows.names[leaders_only]):
        yield (
            f"none of its follower's variables is in {quoted(names)}, which therefore restricts "
            f"the leader; {_HAND_OVER}"
        )
    theirs = _held(Terms.stack([rows.terms.take(rows.owner != NONE), costs]), count)
    used = _held(Terms.stack([rows.terms, problem.objective]), count)
    if len(names := columns.names[free & followed & used & ~theirs]):
        yield (
            f"the follower is indifferent to its own {quoted(names)}, which only the leader uses, "
            "so the semantics picks the value; declare the leader's decisions outside the Follower"
        )


def _of_random_data(problem: Problem, inventory: Inventory) -> Iterator[str]:
    early = [
        item.name
        for item in inventory.variables
        if item.place.in_chance and not item.place.recourse
    ]
    if early:
        yield (
            f"a Chance block does not make {quoted(early)} wait for the draw; what is decided in "
            "each scenario belongs in a Recourse block"
        )
    valued = [
        name
        for name, component, _ in inventory.randoms
        if any(pyo.value(data, exception=False) is not None for data in component._data.values())
    ]
    if valued:
        yield f"the value assigned to the random {quoted(valued)} is ignored: its `data` counts"
    tables: dict[bytes, dict[Table, str]] = {}
    uncertainty = problem.uncertainty
    for name, marginal in (
        zip(uncertainty.names, uncertainty.marginals, strict=True) if uncertainty else ()
    ):
        law = marginal.law
        if isinstance(law, Table) and marginal.constant is None:
            tables.setdefault(law.probabilities.tobytes(), {}).setdefault(law, name)
    for alike in (alike for alike in tables.values() if len(alike) > 1):
        yield (
            f"{quoted(alike.values())} come from different tables, so they are independent, and "
            "every row of one meets every row of another; columns of one Scenarios vary together"
        )


def readings_if_pessimistic(problem: Problem, inventory: Inventory) -> Iterator[str]:
    columns, rows = problem.columns, problem.rows
    leaders = ~columns.followed & ~columns.integer & (columns.lower < columns.upper)
    leaders[rows.dual[rows.dual != NONE]] = False
    curves = [item.name for item in inventory.constraints if item.place.rewritten]
    defining = (rows.lower == rows.upper) | np.isin(rows.names, curves)
    defining &= (rows.owner == NONE) & rows.terms.holds(leaders)
    if len(names := rows.names[defining & rows.terms.holds(columns.followed)]):
        yield (
            f"{quoted(names)} must hold for every optimal reply with the leader's variables fixed "
            "beforehand; to give a name to a function of the reply, use an Expression"
        )
