"""Filling the suffixes `dual` and `rc`, in which Pyomo's users look for prices."""

from dataclasses import replace
from typing import Any

import numpy as np

from bilevel_core._errors import BilevelError, quoted
from bilevel_core._evaluation.reply_sets import at_decision, cost_units
from bilevel_core._evaluation.semantics import careful
from bilevel_core._form.arrays import NONE, Floats, lookup
from bilevel_core._form.curvature import curved_followers
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Followers
from bilevel_core._modelling.compiler import Compiled
from bilevel_core._modelling.prices import side_of
from bilevel_core._planning.context import Context


def fill_suffixes(compiled: Compiled, values: Floats | None, context: Context) -> list[str]:
    """With what Pyomo would report for each follower, were the leader's decisions parameters.

    Returns notes on what stays empty.
    """
    inventory, notes = compiled.inventory, []
    imported = [item for item in inventory.suffixes if item.data.import_enabled()]
    found: dict[str, list[tuple[Any, float]]] = {"dual": [], "rc": []}
    curved: list[str] = []
    if values is not None and any(item.data.local_name in found for item in imported):
        problem = _with_a_follower(compiled.problem)
        curved = list(problem.followers.names[curved_followers(problem)])
        duals, reduced_costs = _multipliers(problem, values, context)
        owners = {id(item.data): item.place.follower for item in compiled.variables}
        for item in inventory.constraints:
            if item.name in duals and not item.place.hidden:
                found["dual"].append((item.data, side_of(item, owners) * duals[item.name] + 0.0))
        pairs = zip(compiled.variables, reduced_costs, strict=False)
        found["rc"] = [(item.data, cost + 0.0) for item, cost in pairs if not np.isnan(cost)]
    for name, suffix, _ in imported:
        if suffix.local_name not in found:
            notes.append(f"the suffix '{name}' stays as it is: only `dual` and `rc` are filled")
            continue
        suffix.clear_all_values()
        suffix.update((data, float(value)) for data, value in found[suffix.local_name])
        if curved:
            whose = quoted(curved) if inventory.followers else "the model"
            notes.append(
                f"the suffix '{name}' holds nothing for {whose}: it is filled only where the "
                "constraints are linear and the objective is at most a convex quadratic. For a "
                "price of a convex nonlinear follower, use Dual"
            )
        elif values is not None and _leaves_out(compiled, found["dual"]):
            notes.append(
                f"the suffix '{name}' holds the duals of continuous, convex followers that reply "
                "before any draw, or of a plain convex program; no other constraint has one. For "
                "a price in each scenario, use Dual"
            )
    return notes


def _leaves_out(compiled: Compiled, filled: list[tuple[Any, float]]) -> bool:
    stated = [item for item in compiled.inventory.constraints if not item.place.reply]
    return len(filled) < len(stated)


def _with_a_follower(problem: Problem) -> Problem:
    """A plain program becomes one."""
    if len(problem.followers) or problem.uncertainty is not None:
        return problem
    columns = problem.columns.changed(owner=np.where(problem.computed, NONE, 0))
    alone = Followers.of(["the model"], problem.objective, problem.sign)
    return replace(problem, columns=columns, rows=problem.rows.changed(owner=0), followers=alone)


def _multipliers(
    problem: Problem, values: Floats, context: Context
) -> tuple[dict[str, float], Floats]:
    """By row's name and by column, in each follower's own sense."""
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    smooth = ~followers.recourse & ~curved_followers(problem)
    smooth[columns.owner[columns.integer & columns.followed & (columns.lower < columns.upper)]] = (
        False
    )
    own, point = lookup(smooth, columns.owner, False), np.nan_to_num(problem.filled(values))
    rows, reduced_costs = rows.take(lookup(smooth, rows.owner, False)), np.full(len(own), np.nan)
    # A Dual has settled its price, and the others must go with that one.
    given = lookup(point, rows.dual, 0.0)
    moved = rows.terms.scaled(given * followers.sign[rows.owner])
    unit = cost_units(problem, point)
    costs = (followers.objective - moved.summed_into(rows.owner, len(followers))).scaled(1 / unit)
    costs = at_decision(costs.take(smooth), point, own).merged().summed_into(0, 1)
    free = rows.take(rows.dual == NONE)
    free = free.with_terms(at_decision(free.terms, point, own))
    program = Problem(columns.take(own).changed(integer=False), free, costs).program()
    try:
        solution = careful(context, strict=False).solve(program) if own.any() else None
    except BilevelError:
        solution = None
    if solution is None or solution.duals is None or solution.reduced_costs is None:
        return {}, reduced_costs
    to_own_units = unit * followers.sign
    given[rows.dual == NONE] = solution.duals * to_own_units[free.owner]
    reduced_costs[own] = solution.reduced_costs * to_own_units[columns.owner[own]]
    duals: dict[str, float] = {}
    for name, dual in zip(rows.names, given, strict=True):
        duals[name] = duals.get(name, 0.0) + dual
    return duals, reduced_costs
