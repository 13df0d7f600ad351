"""The simplex method on a sparse tableau of fractions."""

import copy
import itertools
import time
from collections.abc import Mapping
from math import inf

from gmpy2 import mpq

from bilevel_core._solving.rational.numbers import Rational

NOUGHT = mpq(0)
_OBJECTIVE, _GUIDE = -1, -2
_STEPS_BEFORE_BLAND = 20
_BITS_PER_UNIT_OF_WORK = 400


class OutOfWork(Exception):
    """Which limit was reached."""


class Budget:
    """Work counts multiplications, weighted by their length, so a limit repeats on any machine."""

    def __init__(self, work: float, seconds: float = inf) -> None:
        self.left, self._deadline = work, time.monotonic() + seconds

    def spend(self, work: float) -> None:
        self.left -= work
        if self.left < 0:
            raise OutOfWork("work limit")
        if time.monotonic() > self._deadline:
            raise OutOfWork("time limit")


class Tableau:
    """The variables are the columns and then the rows' activities, each between its bounds.

    `rows` gives each basic variable, and the objective, in terms of the others. A nonbasic one may
    rest anywhere within its bounds. A reduced cost is a tie if the `noise` in the costs of the
    columns that move along its edge could make it 0.
    """

    def __init__(
        self,
        cost: list[Rational],
        rows: list[dict[int, Rational]],
        lower: list[Rational],
        upper: list[Rational],
        noise: Mapping[int, float],
        budget: Budget,
    ) -> None:
        self.lower, self.upper = [*lower, -inf, -inf], [*upper, inf, inf]
        self._noise, self._budget = noise, budget
        self.rows = dict(enumerate(rows, start=len(cost)))
        self.rows[_OBJECTIVE] = {j: price for j, price in enumerate(cost) if price}
        self.value = [NOUGHT] * len(self.lower)
        for j, price in enumerate(cost):
            cheapest = lower[j] if price > 0 else upper[j] if price < 0 else inf
            finite = abs(cheapest) < inf
            self.value[j] = cheapest if finite else min(max(NOUGHT, lower[j]), upper[j])
        for basic, row in self.rows.items():
            self.value[basic] = sum((a * self.value[j] for j, a in row.items()), NOUGHT)

    @property
    def objective(self) -> Rational:
        return self.value[_OBJECTIVE]

    def copy(self) -> "Tableau":
        twin = copy.copy(self)
        twin.lower, twin.upper, twin.value = self.lower[:], self.upper[:], self.value[:]
        twin.rows = {basic: row.copy() for basic, row in self.rows.items()}
        self._budget.spend(40 + 2 * len(self.value))
        return twin

    def bound(self, variable: int, lower: Rational, upper: Rational) -> None:
        self.lower[variable], self.upper[variable] = lower, upper
        value = self.value[variable]
        if variable not in self.rows and lower <= upper and not lower <= value <= upper:
            self._move(variable, min(max(value, lower), upper) - value)

    def solve(self, cutoff: Rational = inf) -> Rational:
        """The minimum: -inf at a point on a ray, and inf if no point is below the cutoff."""
        crossed = any(low > high for low, high in zip(self.lower, self.upper, strict=True))
        if crossed or not self._make_feasible(cutoff):
            return inf
        if not self._make_optimal():
            return -inf
        return self.objective if self.objective < cutoff else inf

    def multipliers(self) -> list[float]:
        """The reduced cost of each variable, with ties as 0."""
        found = [0.0] * (len(self.value) - 2)
        for j, price in self.rows[_OBJECTIVE].items():
            found[j] = 0.0 if self._is_tie(j, price) else float(price)
        return found

    def _is_tie(self, variable: int, price: Rational) -> bool:
        if not self._noise:
            return False
        along = (
            noise * abs(float(self.rows[basic].get(variable, 0)))
            for basic, noise in self._noise.items()
            if basic in self.rows
        )
        return abs(float(price)) <= self._noise.get(variable, 0.0) + sum(along)

    def _can_move(self, variable: int, up: bool) -> bool:
        value = self.value[variable]
        return bool(value < self.upper[variable] if up else value > self.lower[variable])

    def _make_feasible(self, cutoff: Rational) -> bool:
        """The dual simplex method, guided by those reduced costs that have the right sign."""
        rows, value, lower, upper = self.rows, self.value, self.lower, self.upper
        guide = {j: d for j, d in rows[_OBJECTIVE].items() if not self._can_move(j, d < 0)}
        bounding = len(guide) == len(rows[_OBJECTIVE])
        if not bounding:
            rows[_GUIDE] = guide
        for step in itertools.count():
            outside = [b for b in rows if not lower[b] <= value[b] <= upper[b]]
            if not outside:
                break
            if bounding and self.objective >= cutoff:
                return False
            bland = step > _STEPS_BEFORE_BLAND + 2 * len(rows)
            leaving = min(outside) if bland else min(outside, key=lambda b: len(rows[b]))
            row, up = rows[leaving], value[leaving] < lower[leaving]
            guide = rows[_OBJECTIVE if bounding else _GUIDE]
            ratios = [
                (abs(guide.get(j, NOUGHT) / a), j)
                for j, a in row.items()
                if self._can_move(j, (a > 0) == up)
            ]
            if not ratios:
                break
            entering, target = min(ratios)[1], lower[leaving] if up else upper[leaving]
            self._move(entering, (target - value[leaving]) / row[entering])
            self._pivot(leaving, entering)
        rows.pop(_GUIDE, None)
        return not outside

    def _make_optimal(self) -> bool:
        """The primal simplex method. False if it meets a ray."""
        rows, stalled = self.rows, 0
        while gains := [
            (j, d)
            for j, d in rows[_OBJECTIVE].items()
            if self._can_move(j, d < 0) and not self._is_tie(j, d)
        ]:
            bland = stalled > _STEPS_BEFORE_BLAND
            entering, price = min(gains) if bland else max(gains, key=lambda gain: abs(gain[1]))
            rates = [(b, row[entering]) for b, row in rows.items() if entering in row]
            stops = []
            for variable, rate in [(entering, 1), *rates]:
                limit = (self.upper if (rate > 0) == (price < 0) else self.lower)[variable]
                if abs(limit) < inf:
                    stops.append((abs((limit - self.value[variable]) / rate), variable))
            if not stops:
                return False
            length, leaving = min(stops)
            stalled = 0 if length else stalled + 1
            self._move(entering, length if price < 0 else -length)
            if leaving != entering:
                self._pivot(leaving, entering)
        return True

    def _move(self, nonbasic: int, step: Rational) -> None:
        value = self.value
        value[nonbasic] += step
        for basic, row in self.rows.items():
            if nonbasic in row:
                value[basic] += row[nonbasic] * step
        self._budget.spend(20 + 2 * len(self.rows))

    def _pivot(self, leaving: int, entering: int) -> None:
        old = self.rows.pop(leaving)
        pivot = old.pop(entering)
        new = {j: -a / pivot for j, a in old.items()}
        new[leaving] = 1 / pivot
        touched = [row for row in self.rows.values() if entering in row]
        bits = pivot.numerator.bit_length() + pivot.denominator.bit_length()
        self._budget.spend((2 + len(touched)) * len(new) * (1 + bits / _BITS_PER_UNIT_OF_WORK) ** 2)
        for row in touched:
            factor = row.pop(entering)
            for j, a in new.items():
                if total := row.get(j, NOUGHT) + factor * a:
                    row[j] = total
                else:
                    del row[j]
        self.rows[entering] = new
