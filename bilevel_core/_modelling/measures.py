"""Sums of risk measures, as one criterion for each distinct loss.

A certain term leaves a measure unchanged, ρ(L + c) = ρ(L) + c, and so does a positive weight,
w ρ(L) = ρ(w L). A sum over multiples of one loss is therefore a `Blend` of that loss.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from bilevel_core._errors import InputError
from bilevel_core._form.arrays import NONE, Bools, first_true, lookup
from bilevel_core._form.criterion import Blend, ChanceConstraint, Criterion
from bilevel_core._form.measures import Measure
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Rows
from bilevel_core._form.terms import Terms
from bilevel_core._modelling.components import mark_of, probability_of
from bilevel_core._modelling.places import Item
from bilevel_core._modelling.polynomials import StandIn
from bilevel_core._tolerances import SHORT_ROUND_OFF

_KINDS = {"quantile": "Quantile", "expectation": "Expectation", "cvar": "CVaR"}


def criterion_of(measure: Item) -> Criterion:
    """A level that is left to the run's `alpha` is NaN."""
    mark = mark_of(measure.data)
    if mark.alpha is None:
        return Criterion(mark.criterion, 1.0 if mark.criterion == "expectation" else np.nan)
    return Criterion(mark.criterion, probability_of(f"the alpha of '{measure.name}'", mark.alpha))


def multiple(terms: Terms, other: Terms) -> float | None:
    """The positive number by which one merged expression is a multiple of another."""
    if any(
        not np.array_equal(getattr(terms, index), getattr(other, index))
        for index in ("first", "second", "factor")
    ):
        return None
    ratios = terms.value / other.value if len(terms) else np.ones(1)
    return float(ratios[0]) if np.ptp(ratios) < SHORT_ROUND_OFF * ratios[0] else None


class _Part(NamedTuple):
    criterion: Criterion
    loss: Terms


@dataclass
class _Sum:
    name: str
    certain: Terms = field(default_factory=lambda: Terms.of(1))
    parts: list[_Part] = field(default_factory=list)

    def by_loss(self, recourse: Bools) -> list[_Part]:
        """Those that hold recourse variables first. The first takes the certain terms."""
        parts = [part for part in self.parts if part.criterion.name != "expectation"]
        if means := [part.loss for part in self.parts if part.criterion.name == "expectation"]:
            parts.insert(0, _Part(Criterion(), sum(means[1:], means[0]).merged()))
        groups: list[tuple[Terms, dict[Criterion, float]]] = []
        for criterion, loss in [part for part in parts if len(part.loss)] or parts[:1]:
            for base, weights in groups:
                if (weight := multiple(loss, base)) is not None:
                    weights[criterion] = weights.get(criterion, 0.0) + weight
                    break
            else:
                groups.append((loss, {criterion: 1.0}))
        first, *others = sorted(
            (_blended(*group) for group in groups), key=lambda part: not part.loss.holds(recourse)
        )
        return [first._replace(loss=(first.loss + self.certain).merged()), *others]


def _blended(base: Terms, weights: dict[Criterion, float]) -> _Part:
    total = sum(weights.values())
    parts = tuple((weight / total, criterion) for criterion, weight in weights.items())
    return _Part(parts[0][1] if len(parts) == 1 else Blend(weighted=parts), base.scaled(total))


class Composer:
    """Takes the columns that stand in for measures out of a problem's objective and rows."""

    def __init__(self, problem: Problem, stand_ins: list[StandIn]) -> None:
        self._problem, first = problem, len(problem.columns) - len(stand_ins)
        self._measures = {first + k: one for k, one in enumerate(stand_ins) if one.is_measure}
        self.notes: list[str] = []
        self.stands_in = np.isin(np.arange(len(problem.columns)), list(self._measures))
        for one in stand_ins:
            if one.is_measure and one.user.place.follower != NONE:
                raise InputError(
                    f"'{one.user.name}' is a follower's, and holds {_label(one)}; only the leader "
                    "can use a risk measure"
                )
            if not one.is_measure and one.argument.holds(self.stands_in)[0]:
                raise InputError(f"'{one.user.name}' takes the {one.kind} of a risk measure")

    def composed(self, objective: Item) -> Problem:
        problem, rows = self._problem, self._problem.rows
        limited = rows.terms.holds(self.stands_in)
        own: list[tuple[ChanceConstraint, Terms]] = []
        if problem.objective.holds(self.stands_in)[0]:
            first, *others = self._objective(objective).by_loss(problem.columns.recourse)
            problem = replace(problem, objective=first.loss, criterion=first.criterion)
            own += [(Measure(objective.name, 1.0, part.criterion, 0), part.loss) for part in others]
        own += self._limits(rows.take(limited))
        if not own:
            return problem
        own.sort(key=lambda entry: isinstance(entry[0], Measure))
        chances, losses = zip(*own, strict=True)
        added = Rows.of([chance.name for chance in chances], Terms.stack(losses), upper=0.0)
        return replace(
            problem,
            rows=rows.take(~limited)
            + added.changed(chance=len(problem.chances) + np.arange(len(own))),
            chances=problem.chances + chances,
        )

    def _objective(self, objective: Item) -> _Sum:
        total, problem = _Sum(objective.name), self._problem
        if mark_of(objective.data) is None:
            self._add_terms(problem.objective, 1.0, total)
        else:
            whole = StandIn(objective.data, problem.objective.scaled(problem.sign), objective)
            self._add_measure(whole, problem.sign, total)
        return total

    def _limits(self, rows: Rows) -> list[tuple[ChanceConstraint, Terms]]:
        """A limit on one quantile is a chance constraint."""
        if (row := first_true(rows.random | (rows.switch != NONE))) is not None:
            raise InputError(
                f"'{rows.label(row)}' limits a risk measure, which is about all the scenarios, so "
                "it must stand outside every Recourse block, Chance block and Disjunct"
            )
        excess, origin = rows.excesses()
        uppers, totals = int((rows.upper < np.inf).sum()), 0
        limits: list[tuple[ChanceConstraint, Terms]] = []
        for side, row in enumerate(origin):
            name, total = rows.label(row), _Sum(rows.label(row))
            self._add_terms(excess.take(np.array([side])), 1.0, total)
            parts = total.by_loss(self._problem.columns.recourse)
            if len(parts) == 1 and parts[0].criterion.name == "quantile":
                limits.append((ChanceConstraint(name, parts[0].criterion.alpha), parts[0].loss))
                continue
            totals += 1
            bound = (rows.upper[row], 1.0) if side < uppers else (rows.lower[row], -1.0)
            limits += [(Measure(name, 1.0, one, totals, *bound), loss) for one, loss in parts]
        return limits

    def _add_terms(self, terms: Terms, weight: float, total: _Sum) -> None:
        """Of an expression outside every measure."""
        if len(random := self._add_inner(terms, weight, total)):
            columns = self._problem.columns
            held = random.first[lookup(columns.recourse, random.first, False)]
            what = f"'{columns.label(held[0])}'" if len(held) else "random data"
            raise InputError(
                f"'{total.name}' holds {what} outside its risk measures; each term that differs "
                "between scenarios must stand inside one"
            )

    def _add_inner(self, terms: Terms, weight: float, total: _Sum) -> Terms:
        """Adds the measures and the certain terms. Returns the rest, weighted."""
        terms = terms.scaled(weight).merged()
        inner = terms.where(terms.touching(self.stands_in))
        for line in range(len(inner)):
            first, second = int(inner.first[line]), int(inner.second[line])
            measure = self._measures.get(first) or self._measures[second]
            if second != NONE or inner.factor[line] != NONE:
                raise InputError(
                    f"'{total.name}' multiplies {_label(measure)} by a variable or by random "
                    "data; its weight must be a number or a Param"
                )
            self._add_measure(measure, float(inner.value[line]), total)
        rest = terms.where(~terms.touching(self.stands_in))
        random = rest.touching(self._problem.columns.recourse) | (rest.factor != NONE)
        total.certain += rest.where(~random)
        return rest.where(random)

    def _add_measure(self, measure: StandIn, weight: float, total: _Sum) -> None:
        name = measure.node.name if measure.node.parent_block() else total.name
        criterion = criterion_of(Item(name, measure.node, measure.user.place))
        loss, minimised = self._add_inner(measure.argument, weight, total), weight > 0
        sought = minimised != (measure.node.sense == pyo.minimize)
        if sought and len(loss) and criterion.name != "expectation":
            bad, sense = ("low", "minimize") if minimised else ("high", "maximize")
            raise InputError(
                f"'{total.name}' gains as {_label(measure)} gets worse, and risk cannot be sought. "
                f"That measure takes {bad} values for the bad ones; if they are the good ones, "
                f"give it sense=pyo.{sense}"
            )
        if sought and minimised and criterion.name == "expectation":
            self.notes.append(
                f"'{total.name}' keeps {_label(measure)} low, although its own `sense` is to "
                "maximise: inside an expression, a mean has no sense of its own"
            )
        total.parts.append(_Part(criterion, loss))


def _label(measure: StandIn) -> str:
    kind = _KINDS[mark_of(measure.node).criterion]
    if measure.node.parent_block() is None:
        return f"an {kind}" if kind == "Expectation" else f"a {kind}"
    return f"the {kind} '{measure.node.name}'"
