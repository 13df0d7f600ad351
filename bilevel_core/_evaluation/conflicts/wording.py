"""A conflict as a person reads it."""

import numpy as np

from bilevel_core._errors import quoted
from bilevel_core._evaluation.conflicts.parts import Parts
from bilevel_core._form.arrays import NONE
from bilevel_core._form.curvature import curved_followers, variables_in

_MOST_ROWS, _MOST_SCENARIOS, _MOST_QUANTITIES = 8, 2, 3


def described(parts: Parts, eased_is_feasible: bool) -> str:
    """The parts are eased by dropping their followers' optimality, or else their whole numbers."""
    problem, rows = parts.whole, parts.whole.rows.take(parts.suspect_rows)
    followers, conflict = problem.followers.take(parts.followers), _conflict(parts)
    replied = rows.terms.holds(problem.depending_on(problem.replied))
    coupled = replied[rows.owner == NONE].any() or parts.suspect_bounds.any()
    if len(followers) and not coupled:
        text = f"the follower {quoted(followers.names)} has no optimal reply"
        text += ", since its objective is unbounded" * eased_is_feasible
        curved = curved_followers(problem)[parts.followers].any()
        text += " or its best value is not attained" * bool(eased_is_feasible and curved)
        text += f", under {conflict}" * bool(conflict)
    else:
        several = len(set(rows.names)) + parts.suspect_bounds.sum() > 1
        text, owners = f"{conflict} cannot hold{' together' * bool(several)}", set(rows.owner)
        if len(followers):
            which = "every" if problem.semantics == "pessimistic" else "any"
            text += f" for {which} optimal reply of {quoted(followers.names)}"
        elif len(owners) == 1 and NONE not in owners:
            name = problem.followers.label(owners.pop())
            text = f"the follower '{name}' has no feasible reply: {text}"
        text += ", in whole numbers" * (eased_is_feasible and not len(followers))
    # Their big-Ms and bounds came from the whole model, parts of which may have been dropped.
    if (variables_in(problem, rows.terms) & problem.columns.hidden).any() and not len(followers):
        text += ", within the ranges that the rest of the model leaves"
    return text + _where(parts) * bool(rows.random.any() or followers.recourse.any())


def _conflict(parts: Parts) -> str:
    rows, names = parts.whole.rows.names[parts.suspect_rows], parts.whole.columns.names
    lower, upper = parts.suspect_bounds.reshape(2, -1)
    sides = {"bounds": lower & upper, "lower bound": lower & ~upper, "upper bound": upper & ~lower}
    bounds = [f"the {kind} of {quoted(names[own])}" for kind, own in sides.items() if own.any()]
    return ", with ".join(filter(None, [quoted(rows, _MOST_ROWS), " and ".join(bounds)]))


def _where(parts: Parts) -> str:
    scenarios, uncertainty = parts.whole.scenarios, parts.whole.uncertainty
    if scenarios is None or uncertainty is None or not uncertainty.names:
        return ""
    if not parts.needs_every_scenario:
        return ", in as many scenarios as must be covered"
    chosen, places = np.flatnonzero(parts.scenarios), []
    for scenario in chosen[:_MOST_SCENARIOS]:
        data = zip(uncertainty.names, scenarios.values[scenario], strict=True)
        values = [f"{name} = {value:.8g}" for name, value in data]
        values[_MOST_QUANTITIES:] = ["..."] * (len(values) > _MOST_QUANTITIES)
        number = 1 + (scenario if scenarios.rows is None else scenarios.rows[scenario])
        places.append(f"{number} ({', '.join(values)})")
    places += [f"{len(chosen) - len(places):,} more"] * (len(chosen) > len(places))
    return f", in scenario{'s' * (len(chosen) > 1)} {' and '.join(places)}"
