"""Sums of risk measures, in the objective and in limits, as rows of the MILP.

A quantile of L is a column φ with  P(L <= φ) >= α.  A CVaR is  t + Σ p_k e_k / (1 - α)  with
e_k >= L_k - t  and  e_k >= 0,  and a mean is  Σ p_k e_k  with  e_k >= L_k.  Each is at least its
measure, and can equal it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel_core.plugin import (
    NONE,
    Columns,
    Floats,
    Ints,
    Problem,
    Rows,
    Terms,
    propagated,
    quantile,
)
from bilevel_plugins.quantile.scenario_milp.events import averaged, realised, typical_size, with_one
from bilevel_plugins.shared.scenarios.discrete import scenarios_of


class _Term(NamedTuple):
    """`alpha` is None for a mean. `planned` says that it needs a plan wherever it counts."""

    name: str
    total: int
    loss: Terms
    alpha: float | None
    is_quantile: bool
    planned: bool


@dataclass(frozen=True, eq=False)
class Composed:
    """`simple` has one criterion and plain chance constraints. The `later` terms join the rows of
    all scenarios, so they are added once those are written out, to the `certain` part of each sum.
    """

    simple: Problem
    later: list[_Term]
    certain: Terms
    names: list[str]

    def completed(self, milp: Problem, place: Ints, column: Ints | None) -> Problem:
        """Column j stands at `place[j]`, or in scenario k at `column[k, j]`."""
        scenarios, sums = scenarios_of(self.simple), self.certain.renumbered(place)
        factors, weights = with_one(self.simple.factors(scenarios.values)), scenarios.probabilities
        each = np.arange(len(weights))
        for term in self.later:
            losses = realised(term.loss, np.zeros_like(each), factors, each)
            if column is not None and term.loss.holds(self.simple.columns.recourse)[0]:
                places = np.column_stack([column, np.full(len(column), NONE)])
                losses = losses.changed(
                    first=places[losses.row, losses.first], second=places[losses.row, losses.second]
                )
            else:
                losses = losses.renumbered(place)
            unit, first = typical_size(term.loss, factors, weights)[0], len(milp.columns)
            tail = term.alpha is not None
            names = [f"excess[{term.name}]"] * len(each) + [f"quantile[{term.name}]"] * tail
            lower = np.append(np.full(len(each), 0.0 if tail else -np.inf), [-np.inf] * tail)
            above = losses - Terms.each(first + each, unit)
            value = Terms.of(1, 0, unit * weights / (1 - (term.alpha or 0)), first + each)
            if tail:
                above -= Terms.each(np.full(len(each), first + len(each)), unit)
                value += Terms.of(1, 0, unit, first + len(each))
            rows = Rows.of(term.name, above, upper=0.0).changed(scenario=each)
            milp = milp.extended(Columns.of(names, lower), rows)
            sums += value.summed_into(term.total, sums.count)
        limits = Rows.of(self.names[1:], sums.take(np.arange(1, sums.count)), upper=0.0)
        objective = milp.objective + sums.take(np.zeros(1, np.int64))
        return milp.extended(rows=limits).changed(objective=objective)


def composed(problem: Problem) -> Composed:
    terms, plain = _terms_of(problem), problem.measuring(None)
    scenarios, recourse = scenarios_of(problem), problem.columns.recourse
    factors, weights = with_one(problem.factors(scenarios.values)), scenarios.probabilities
    names = list({0: "the objective", **{term.total: term.name for term in terms}}.values())
    loss, criterion = Terms.of(1), problem.criterion.parts[0][1]
    if any(term.planned and not term.is_quantile for term in terms):
        criterion = replace(criterion, name="expectation", alpha=1.0)
    else:
        # Only scenarios of the highest level among the objective's quantiles need a plan.
        highest = max((one for one in terms if not one.total), key=lambda term: term.alpha or 0)
        terms = [term for term in terms if term is not highest]
        loss, criterion = (
            highest.loss,
            replace(criterion, name="quantile", alpha=highest.alpha or 1),
        )
    certain, later = Terms.of(len(names)), []
    for term in terms:
        if term.is_quantile:
            in_doubt = term.planned and criterion.name == "quantile"
            plain, value = _with_quantile(plain, term, in_doubt, factors, weights)
        elif term.alpha is None and not term.total:
            value = term.loss
        elif term.alpha is None and not term.loss.holds(recourse)[0]:
            value = averaged(term.loss, factors, weights)
        else:
            later.append(term)
            continue
        if term.total:
            certain += value.summed_into(term.total, certain.count)
        else:
            loss += value
    return Composed(
        plain.changed(objective=loss.merged(), criterion=criterion), later, certain, names
    )


def _terms_of(problem: Problem) -> list[_Term]:
    measures, terms = problem.measures, []
    sums = [("the objective", 0, problem.objective, problem.criterion, True)]
    sums += [
        (
            one.name,
            one.total,
            measures.losses.take(np.array([k])),
            one.criterion,
            measures.planned[k],
        )
        for k, one in enumerate(measures.each)
    ]
    for name, total, loss, criterion, planned in sums:
        for share, part in criterion.parts:
            alpha = None if part.name == "expectation" else part.alpha
            terms.append(_Term(name, total, loss.scaled(share), alpha, part.is_quantile, planned))
    return terms


def _with_quantile(
    problem: Problem, term: _Term, in_doubt: bool, factors: Floats, weights: Floats
) -> tuple[Problem, Terms]:
    """Also returns the quantile. A scenario whose plan is `in_doubt` counts only if it has one."""
    columns, rows, alpha = problem.columns, problem.rows, term.alpha or 1.0
    count, each, unit = (
        len(columns),
        np.arange(len(weights)),
        typical_size(term.loss, factors, weights)[0],
    )
    plain = (np.bincount(rows.terms.row, rows.terms.factor != NONE, len(rows)) == 0) & (
        rows.chance == NONE
    )
    box = propagated(columns, rows.take(plain))
    lows = realised(term.loss, np.zeros_like(each), factors, each).ranges(box.lower, box.upper)[0]
    added = Columns.of([f"quantile[{term.name}]"], quantile(lows, weights, alpha) / unit)
    above = term.loss - Terms.of(1, 0, unit, count)
    if in_doubt and (columns.recourse.any() or rows.recourse.any()):
        added += Columns.of(["planned"], 0, 0).changed(recourse=True)
        above += Terms.of(1, 0, unit, count + 1)
    row = Rows.of(term.name, above, upper=0.0)
    return problem.extended(added).with_chance(row, alpha), Terms.of(1, 0, unit, count)
