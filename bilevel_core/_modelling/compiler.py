"""Compiling a Pyomo model to the sparse form."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE, Floats, Ints
from bilevel_core._form.curvature import without_functions
from bilevel_core._form.distributions import Marginal
from bilevel_core._form.functions import in_use
from bilevel_core._form.problem import Monotone, Problem, Replies, Semantics, criteria_of
from bilevel_core._form.tables import Columns, Followers
from bilevel_core._form.terms import Terms
from bilevel_core._form.uncertainty import Uncertainty
from bilevel_core._modelling.absolute_values import (
    Epigraphs,
    why_not_tolerant,
    with_epigraphs,
    with_exact_values,
)
from bilevel_core._modelling.components import mark_of, number_of
from bilevel_core._modelling.conditions import without_conditions
from bilevel_core._modelling.functions import functions_of, seen_through, with_nonlinear_abs
from bilevel_core._modelling.games import as_equilibrium
from bilevel_core._modelling.inventory import Inventory, member_name, take_inventory
from bilevel_core._modelling.measures import Composer, criterion_of
from bilevel_core._modelling.pessimism import why_not_pessimistic
from bilevel_core._modelling.places import Item
from bilevel_core._modelling.polynomials import TermsReader
from bilevel_core._modelling.prices import readings_of_prices
from bilevel_core._modelling.random_data import check_bounds, marginals_of
from bilevel_core._modelling.readings import readings, readings_if_pessimistic
from bilevel_core._modelling.rewriting import rewrite
from bilevel_core._modelling.seals import first_edit
from bilevel_core._modelling.structure import check_priced_followers, check_structure
from bilevel_core._modelling.tables import columns_of, owner_of, rows_of

Bind = Callable[[list[str]], Mapping[str, Marginal]]


@dataclass(frozen=True, eq=False)
class Compiled:
    """A problem, the model that it was read from, and remarks on that reading.

    The problem's first columns are the `variables`.
    """

    problem: Problem
    inventory: Inventory
    variables: list[Item]
    notes: tuple[str, ...]
    notes_if_pessimistic: tuple[str, ...]
    not_tolerant: str | None
    objective_name: str

    def notes_on(self, problem: Problem) -> tuple[str, ...]:
        """For the problem under a run's options. Refuses one that they make mean something else."""
        criteria = criteria_of(problem, in_limits=False)
        if self.not_tolerant and all(one.name == "quantile" and one.alpha < 1 for one in criteria):
            raise InputError(self.not_tolerant)
        return self.notes + self.notes_if_pessimistic * (problem.semantics == "pessimistic")

    def load(self, values: Floats) -> None:
        """Puts the first-stage values into the Pyomo model."""
        for item, value in zip(self.variables, values, strict=False):
            if item.place.recourse or np.isnan(value):
                continue
            item.data.set_value(float(value) + 0.0, skip_validation=True)
            for boolean in self.inventory.booleans.get(id(item.data), ()):
                boolean.set_value(bool(value))


def compile_model(model: Any, bind: Bind | None = None) -> Compiled:
    """`bind` is shown the random quantities' names, and gives or replaces the laws of some.

    A measure that was declared without a level has an `alpha` of NaN.
    """
    inventory = take_inventory(model)
    edited = first_edit(model, inventory)
    rewrite(inventory)
    quantities, uncertainty = _uncertainty(inventory.randoms, bind)
    reader = TermsReader([item.data for item in inventory.variables], quantities)
    problem, objective = _as_written(inventory, reader, uncertainty)

    composer = Composer(problem, reader.stand_ins)
    composed = bool(problem.objective.holds(composer.stands_in)[0])
    problem, epigraphs = with_epigraphs(composer.composed(objective), reader.stand_ins)
    outline = seen_through(problem)
    check_structure(outline, inventory, has_criterion=composed or bool(mark_of(objective.data)))
    notes = [*composer.notes, *readings(outline, inventory), *readings_of_prices(inventory)]
    notes_if_pessimistic = tuple(readings_if_pessimistic(outline, inventory))
    not_tolerant = why_not_tolerant(problem, epigraphs)
    problem = replace(problem, not_pessimistic=why_not_pessimistic(outline, inventory, epigraphs))
    users = [owner_of(one.user, inventory) for one in reader.stand_ins if one.operation]
    problem, game = as_equilibrium(problem, np.array(users, np.int64))
    problem = _with_cases_made_linear(problem, epigraphs, reader)
    problem = _with_functions_in_use(problem)
    unused = np.setdiff1d(
        len(inventory.variables) + np.arange(len(reader.stand_ins)),
        np.append(epigraphs.column, np.flatnonzero(problem.computed)),
    )
    problem = _with_replies_apart(problem, unused, inventory)
    check_priced_followers(problem)

    if not composed:
        problem = _with_criterion(problem, objective, quantities)
    if edited:
        problem = problem.changed()
        notes.append(
            f"'{edited}' has changed since the model was built, so its own shortcuts are not used"
        )
    variables = [item for item in inventory.variables if not item.place.reply]
    return Compiled(
        problem,
        inventory,
        variables,
        (*game, *notes),
        notes_if_pessimistic,
        not_tolerant,
        objective.name,
    )


def _with_functions_in_use(problem: Problem) -> Problem:
    """A function with the coefficient 0 leaves a model linear."""
    if problem.functions is None:
        return problem
    terms = Terms.stack([problem.rows.terms, problem.objective, problem.followers.objective])
    return replace(problem, functions=in_use(problem.functions, terms, len(problem.columns)))


def _with_cases_made_linear(problem: Problem, epigraphs: Epigraphs, reader: TermsReader) -> Problem:
    if not len(epigraphs.column) and (problem.rows.switch == NONE).all():
        return problem
    stated = len(problem.rows)
    problem, boxes = with_exact_values(problem, epigraphs, reader.absolute)
    rows = without_conditions(problem, stated, boxes, reader.absolute)
    return replace(problem, rows=rows, formulas=tuple(reader.formulas))


def _as_written(
    inventory: Inventory, reader: TermsReader, uncertainty: Uncertainty
) -> tuple[Problem, Item]:
    """With a column for each of the reader's stand-ins. Also the leader's objective."""
    columns, bound_rows = columns_of(inventory, reader)
    rows = rows_of(inventory.constraints + bound_rows, inventory, reader)
    followers = _followers(inventory, reader)
    objective, loss = _leaders_objective(inventory, reader)
    reader.stand_ins = with_nonlinear_abs(reader.stand_ins, len(columns))
    problem = Problem(
        _with_stand_ins(columns, inventory, reader),
        rows,
        loss.scaled(_sign(objective)),
        followers,
        _sign(objective),
        _semantics(inventory),
        uncertainty,
        tuple(reader.formulas),
        chances=tuple(inventory.chances),
        functions=functions_of(reader.stand_ins, len(columns)),
        convex=frozenset(one.name for one in inventory.followers if mark_of(one.data).convex),
    )
    return problem, objective


def _with_stand_ins(columns: Columns, inventory: Inventory, reader: TermsReader) -> Columns:
    """An absolute value is a follower's if it is of a reply. What is random is recourse."""
    count, stand_ins = len(columns), reader.stand_ins
    names = [f"{one.kind}[{k + 1}] in {one.user.name}" for k, one in enumerate(stand_ins)]
    lower = [-np.inf if one.operation else 0.0 for one in stand_ins]
    columns += Columns.of(names, lower).changed(hidden=True)
    owner, recourse = columns.owner.copy(), columns.recourse.copy()
    for column, one in enumerate(stand_ins, start=count):
        if one.is_measure:
            continue
        argument, place = one.argument, one.user.place
        held = np.append(argument.first, argument.second)
        held = held[held != NONE]
        replied = place.follower != NONE and (owner[held] != NONE).any()
        if replied if one.is_absolute else place.reply:
            owner[column], recourse[column] = owner_of(one.user, inventory), place.recourse
        else:
            recourse[column] = recourse[held].any() or (argument.factor != NONE).any()
    return columns.changed(owner=owner, recourse=recourse)


def _with_replies_apart(problem: Problem, unused: Ints, inventory: Inventory) -> Problem:
    """A reply's own columns come last, so that the problem stands without them. Unused ones go."""
    count, columns = len(problem.followers), problem.columns
    if not (len(unused) or inventory.replying):
        return problem
    kept = ~np.isin(np.arange(len(columns)), unused)
    own, replied = kept & (columns.owner < count), kept & (columns.owner >= count)
    order = np.append(np.flatnonzero(own), np.flatnonzero(replied))
    place: Ints = np.full(len(columns), NONE)
    place[order] = np.arange(len(order))
    rows, costs = problem.rows.renumbered(place), problem.followers.objective.renumbered(place)
    added, replying = columns.take(replied), rows.take(rows.owner >= count)
    functions = inner = problem.functions
    if functions is not None:
        inner, functions = (functions.take(some[functions.column]) for some in (replied, own))
    replies = Replies(
        np.isin(np.arange(count), list(inventory.replying)),
        added.changed(owner=added.owner - count),
        replying.changed(owner=replying.owner - count),
        inner.renumbered(place) if inner else None,
    )
    return replace(
        problem,
        columns=columns.take(own),
        rows=rows.take(rows.owner < count),
        objective=problem.objective.renumbered(place),
        followers=problem.followers.changed(objective=costs),
        functions=functions.renumbered(place) if functions else None,
        replies=replies if inventory.replying else None,
    )


def _uncertainty(randoms: list[Item], bind: Bind | None) -> tuple[list[Any], Uncertainty]:
    quantities, names, limits = [], [], []
    laws: dict[str, Marginal] = {}
    for name, component, _ in randoms:
        mark, keys = mark_of(component), list(component.index_set())
        members = [member_name(name, key) for key in keys]
        if mark.data is not None:
            laws.update(zip(members, marginals_of(members, keys, mark.data), strict=True))
        ends = [
            absent if end is None else number_of(f"a bound of '{name}'", end)
            for end, absent in zip(mark.bounds, (-np.inf, np.inf), strict=True)
        ]
        limits += [ends] * len(keys)
        quantities += [component[key] for key in keys]
        names += members
    laws.update(bind(names) if bind else {})
    for name, limit in zip(names, limits, strict=True):
        if name not in laws:
            raise InputError(f"no data is given for the random quantity '{name}'")
        check_bounds(name, laws[name], *limit)
    lower, upper = np.array(limits, dtype=float).reshape(-1, 2).T
    return quantities, Uncertainty(tuple(names), tuple(laws[name] for name in names), lower, upper)


def _only(found: list[Item], whose: str) -> Item:
    if len(found) != 1:
        names = ", ".join(f"'{item.name}'" for item in found) or "none"
        raise InputError(f"{whose} needs exactly one active objective, and has {names}")
    if found[0].data.expr is None:
        raise InputError(f"the objective '{found[0].name}' has no expression")
    return found[0]


def _leaders_objective(inventory: Inventory, reader: TermsReader) -> tuple[Item, Terms]:
    """Of several, a measure that is a term of something else is no objective by itself."""
    found = [item for item in inventory.objectives if item.place.follower == NONE]
    if len(found) > 1:
        probe = reader.copy()
        probe.read(found, [_only([item], "").data.expr for item in found])
        inner = {id(one.node) for one in probe.stand_ins}
        found = [item for item in found if id(item.data) not in inner] or found
    objective = _only(found, "the model")
    return objective, reader.read([objective], [objective.data.expr])


def _sign(objective: Item) -> float:
    return 1.0 if objective.data.sense == pyo.minimize else -1.0


def _followers(inventory: Inventory, reader: TermsReader) -> Followers:
    by_follower: list[list[Item]] = [[] for _ in inventory.followers]
    for item in inventory.objectives:
        if item.place.follower != NONE:
            if mark_of(item.data) is not None:
                raise InputError(f"'{item.name}' is a follower's objective: use pyo.Objective")
            by_follower[item.place.follower].append(item)
    names = [item.name for item in inventory.followers]
    pairs = zip(by_follower, names, strict=True)
    objectives = [_only(found, f"the follower '{name}'") for found, name in pairs]
    signs = [_sign(item) for item in objectives]
    terms = reader.read(objectives, [item.data.expr for item in objectives])
    followers = Followers.of(names, terms.scaled(signs), signs)
    return followers.changed(recourse=[item.place.recourse for item in inventory.followers])


def _semantics(inventory: Inventory) -> Semantics:
    declared: set[Semantics] = {mark_of(item.data).semantics for item in inventory.followers} - {
        None
    }
    if len(declared) > 1:
        raise InputError("the followers declare different semantics; all must share one")
    return declared.pop() if declared else "optimistic"


def _with_criterion(problem: Problem, objective: Item, quantities: list[Any]) -> Problem:
    mark = mark_of(objective.data)
    if mark is None:
        staged = problem.columns.recourse.any() or problem.rows.random.any()
        return problem if quantities or staged else replace(problem, uncertainty=None)
    monotone = None
    for direction, quantity in ((-1, mark.nonincreasing_in), (1, mark.nondecreasing_in)):
        if quantity is not None:
            found = [index for index, other in enumerate(quantities) if other is quantity]
            if not found:
                raise InputError(f"'{objective.name}' can be monotone only in one Random quantity")
            monotone = Monotone(found[0], direction * int(problem.sign))
    criterion = criterion_of(objective)
    evaluator = mark.evaluator
    shown = (
        "nonlinear" in getattr(evaluator, "handles", ()) or without_functions(problem) is problem
    )
    if hasattr(evaluator, "second_stage") and not shown:
        # That method would read the problem and drop its functions. The call itself reads none.
        evaluator = functools.partial(evaluator)
    return replace(problem, criterion=criterion, monotone=monotone, evaluator=evaluator)
