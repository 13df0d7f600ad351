"""Random polynomial problems in x, y in [-1, 1] and a whole k, with replies listed by roots."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from numpy.polynomial import polynomial as poly

import bilevel_core as bl

TIE = 1e-9


@dataclass
class Polynomials:
    """Entry [i, j, l] of each is the coefficient of x^i y^j k^l. The rows are <= 0."""

    loss: np.ndarray
    cost: np.ndarray
    rows: list
    coupling: list
    most: int

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        most = int(rng.choice([0, 0, 2]))

        def draw(terms, degrees, constant=0):
            table = np.zeros((4, 5, 3))
            for _ in range(terms):
                place = tuple(rng.integers(0, degree + 1) for degree in (*degrees, most))
                table[place] += rng.choice([-4, -3, -2, -1, 1, 2, 3, 4]) / 2
            table[0, 0, 0] = constant
            return table

        rows = [draw(3, (2, 2), -rng.integers(0, 4) / 4) for _ in range(rng.integers(0, 3))]
        coupling = [draw(3, (2, 2), -0.75) for _ in range(rng.integers(0, 4) // 3)]
        loss, cost = draw(5, (3, 3)), draw(5, (2, 4))
        loss[2, 0, 0] += 1
        cost[1, 1, 0] += 0.75
        return cls(loss, cost, rows, coupling, most)

    def model(self, unit=1.0, money=1.0, bounded=True):
        """With x and y counted in a `unit`, and both objectives in `money`. Unless `bounded`, only
        rows limit y.
        """
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(-unit, unit))
        f = m.f = bl.Follower()
        f.y = pyo.Var(bounds=(-unit, unit) if bounded else (None, None))
        f.limits = pyo.Constraint(expr=pyo.Constraint.Skip if bounded else (-unit, f.y, unit))
        f.k = pyo.Var(within=pyo.Integers, bounds=(0, self.most)) if self.most else 0

        def written(table):
            return sum(
                float(value) * (m.x / unit) ** i * (f.y / unit) ** j * f.k**power
                for (i, j, power), value in np.ndenumerate(table)
                if value
            )

        for block, rows in ((f, self.rows), (m, self.coupling)):
            block.rows = pyo.ConstraintList()
            for row in rows:
                block.rows.add(written(row) + 0 * m.x <= 0)
        f.cost = pyo.Objective(expr=money * written(self.cost))
        m.loss = pyo.Objective(expr=money * written(self.loss))
        return m

    def value(self, x, semantics, tie=TIE):
        """The leader's loss at x, or infinity. Replies within `tie` of the best count."""
        replies = []
        for k in range(self.most + 1):
            cost, loss, *sides = (
                poly.polyval(k, poly.polyval(x, table).T)
                for table in (self.cost, self.loss, *self.rows, *self.coupling)
            )
            rows = sides[: len(self.rows)]
            curves = [poly.polyder(cost), *rows]
            if np.abs(cost[1:]).max() <= tie:
                # Every y is optimal, so the leader's own polynomials have candidates too.
                curves += [*sides, *map(poly.polyder, (loss, *sides))]
            roots = [poly.polyroots(poly.polytrim(curve, 1e-12)) for curve in curves]
            ys = np.concatenate([[-1, 1], *roots])
            ys = ys.real[(np.abs(ys.imag) < 1e-5) & (np.abs(ys.real) <= 1 + TIE)]
            for y in ys:
                excesses = [poly.polyval(y, side) <= max(tie, TIE) for side in sides]
                if all(excesses[: len(rows)]):
                    worth = poly.polyval(y, loss) if all(excesses) else np.inf
                    replies.append((poly.polyval(y, cost), worth))
        least = min((cost for cost, _ in replies), default=0)
        pick = min if semantics == "optimistic" else max
        return pick((loss for cost, loss in replies if cost <= least + tie), default=np.inf)

    def on_a_grid(self, semantics, points=801):
        return min(self.value(x, semantics) for x in np.linspace(-1, 1, points))
