"""The rules on what may appear where in a model."""

import numpy as np

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE, Bools, first_true, lookup
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.inventory import Inventory

_ORDERED_SETS = ("sosno", "ref")


def check_structure(problem: Problem, inventory: Inventory, has_criterion: bool) -> None:
    _check_owners(problem, inventory)
    _check_stages(problem, has_criterion)
    _check_prices(problem)
    for name, suffix, _ in inventory.suffixes:
        if suffix.local_name in _ORDERED_SETS and len(suffix):
            raise InputError(f"the suffix '{name}' would be ignored; declare an SOSConstraint")


def _check_owners(problem: Problem, inventory: Inventory) -> None:
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    # Binaries that were added for it are no choice of its own, unless it pays for them.
    added = [item.place.hidden or item.place.rewritten is not None for item in inventory.variables]
    costs = followers.objective
    paid = np.isin(np.arange(len(added)), [costs.first, costs.second])
    owners = columns.owner[: len(added)][~np.array(added, bool) | paid]
    if (found := first_true(~np.isin(np.arange(len(followers)), owners))) is not None:
        own = [rows.terms.take(rows.owner == found), followers.objective.take(np.array([found]))]
        held = columns.names[Terms.stack(own[::-1]).first.clip(min=0)][:1]
        raise InputError(
            f"the follower '{followers.label(found)}' has no variable of its own, so the leader "
            "would decide everything. Declare its variables inside it, or name them, as in "
            f"Follower(variables=[model.{held[0] if len(held) else 'y'}])"
        )
    in_reply = rows.owner >= len(followers)
    outside = Terms.stack([rows.terms.take(~in_reply), followers.objective, problem.objective])
    used = np.isin(np.arange(len(columns)), [outside.first, outside.second])
    if (found := first_true(used & (columns.owner >= len(followers)))) is not None:
        raise InputError(f"'{columns.label(found)}' belongs to a Reply and is used outside it")


def _check_stages(problem: Problem, has_criterion: bool) -> None:
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    if (found := first_true(_second_stage(rows.terms, columns) & ~rows.random)) is not None:
        raise InputError(
            f"'{rows.label(found)}' holds random data or recourse variables, so it must stand "
            "in a Recourse or a Chance block"
        )
    late = _second_stage(followers.objective, columns) & ~followers.recourse
    if (found := first_true(late)) is not None:
        raise InputError(
            f"the objective of '{followers.label(found)}' holds random data or recourse "
            "variables, so this follower must stand in a Recourse block"
        )
    if not has_criterion and _second_stage(problem.objective, columns)[0]:
        raise InputError(
            "the objective holds random data or recourse variables: declare it with Quantile, "
            "Expectation or CVaR"
        )


def _check_prices(problem: Problem) -> None:
    columns, rows, followers = problem.columns, problem.rows, problem.followers
    is_dual = np.isin(np.arange(len(columns)), rows.dual)
    theirs = rows.take(rows.owner != NONE)
    for table, terms in ((theirs, theirs.terms), (followers, followers.objective)):
        if (line := first_true(terms.touching(is_dual))) is not None:
            price = terms.first[line] if is_dual[terms.first[line]] else terms.second[line]
            raise InputError(
                f"'{table.label(terms.row[line])}' holds the shadow price "
                f"'{columns.label(price)}', which only the leader may use"
            )


def check_priced_followers(problem: Problem) -> None:
    """Once the rewriting has added its binaries."""
    columns, rows = problem.columns, problem.rows
    priced = np.isin(np.arange(len(problem.followers)), rows.owner[rows.dual != NONE])
    if (found := first_true(columns.integer & lookup(priced, columns.owner, False))) is not None:
        raise InputError(
            f"a follower with the integer variable '{columns.label(found)}' has no shadow prices"
        )


def _second_stage(terms: Terms, columns: Columns) -> Bools:
    random = np.bincount(terms.row[terms.factor != NONE], minlength=terms.count) > 0
    return random | terms.holds(columns.recourse)
