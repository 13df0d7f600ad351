"""The nonlinear functions among a model's stand-ins."""

from dataclasses import replace

import numpy as np

from bilevel_core._form.functions import Functions
from bilevel_core._form.problem import Problem
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.polynomials import StandIn


def with_nonlinear_abs(stand_ins: list[StandIn], first: int) -> list[StandIn]:
    """An absolute value inside a function, or of one, is a function too: no row makes it linear.

    The stand-ins' columns start at `first`.
    """
    nonlinear = {k for k, one in enumerate(stand_ins) if one.operation}
    if not nonlinear:
        return stand_ins
    absolute = {k for k, one in enumerate(stand_ins) if one.is_absolute}
    held = [
        {int(j) - first for j in np.append(one.argument.first, one.argument.second)}
        for one in stand_ins
    ]
    while True:
        inside = set().union(*(held[k] for k in nonlinear))
        if not (more := {k for k in absolute - nonlinear if k in inside or held[k] & nonlinear}):
            break
        nonlinear |= more
    return [
        one._replace(operation="abs") if k in absolute and k in nonlinear else one
        for k, one in enumerate(stand_ins)
    ]


def functions_of(stand_ins: list[StandIn], first: int) -> Functions | None:
    own = {first + k: one for k, one in enumerate(stand_ins) if one.operation}
    if not own:
        return None
    return Functions(
        np.array(list(own)),
        np.array([one.operation for one in own.values()], object),
        np.array([one.exponent for one in own.values()], float),
        Terms.stack([one.argument for one in own.values()]),
    )


def seen_through(problem: Problem) -> Problem:
    """For the rules that ask only which variables stand where."""
    if (functions := problem.functions) is None:
        return problem
    rows, followers, followed = problem.rows, problem.followers, problem.columns.followed
    return replace(
        problem,
        rows=rows.changed(terms=functions.seen_through(rows.terms, followed)),
        objective=functions.seen_through(problem.objective, followed),
        followers=followers.changed(
            objective=functions.seen_through(followers.objective, followed)
        ),
    )
