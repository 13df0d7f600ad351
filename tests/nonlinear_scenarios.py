"""Nonlinear models with random data, each with its loss worked out apart from the product.

A loss takes a column of decisions and gives a row of scenarios for each.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import bilevel_core as bl


@dataclass
class Case:
    """The model's one decision is `x`, and it minimises `model.loss` once `judged`."""

    model: pyo.ConcreteModel
    losses: Callable

    def judged(self, criterion, alpha=0.75):
        kind = {"quantile": bl.Quantile, "cvar": bl.CVaR}.get(criterion)
        loss = self.model.loss
        self.model.aim = kind(loss, alpha=alpha) if kind else bl.Expectation(loss)
        return self.model

    def optimum(self, value):
        """The least `value` of a matrix of losses, on ever finer grids."""
        low, high = self.model.x.bounds
        for _ in range(5):
            grid = np.linspace(low, high, 2001)
            with np.errstate(all="ignore"):
                values = value(self.losses(grid[:, None]))
            best = int(np.argmin(values))
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, 2000)]
        return values[best]


def measure(criterion, alpha=0.75):
    """Of equally likely losses along the last axis."""

    def value(losses):
        count = losses.shape[-1]
        level = np.sort(losses)[..., int(np.ceil(alpha * count - 1e-9)) - 1]
        if criterion == "cvar":
            tail = level + np.maximum(losses - level[..., None], 0).mean(-1) / (1 - alpha)
            return np.where(np.isnan(tail), np.inf, tail)
        return level if criterion == "quantile" else losses.mean(-1)

    return value


def blank(data, low, high):
    m = pyo.ConcreteModel()
    listed = isinstance(data, list | np.ndarray)
    m.xi = bl.Random(data=bl.Scenarios({"xi": data})["xi"] if listed else data)
    m.x = pyo.Var(bounds=(low, high))
    m.later = bl.Recourse()
    return m, np.asarray(data) if listed else None


def retailer(tastes):
    """A price per MWh, against a consumer with a logarithmic utility."""
    m, taste = blank(tastes, 30, 300)
    c = m.later.consumer = bl.Follower()
    c.use = pyo.Var(bounds=(0, 500))
    c.surplus = pyo.Objective(
        expr=40 * m.xi * pyo.log(1 + c.use / 40) - m.x * c.use, sense=pyo.maximize
    )
    m.loss = pyo.Expression(expr=(35 - m.x) * c.use)
    return Case(m, lambda x: (35 - x) * np.clip(40 * (taste / x - 1), 0, 500))


def fund(returns):
    """A cap on risk, for a manager who fills it with two assets. The cap has a price."""
    m, gain = blank(returns, 1e3, 1e5)
    f = m.later.manager = bl.Follower()
    f.held = pyo.Var([0, 1], bounds=(0, 1e6))
    f.risk = pyo.Constraint(expr=(0.2 * f.held[0]) ** 2 + (0.1 * f.held[1]) ** 2 <= m.x**2)
    f.aim = pyo.Objective(expr=m.xi * f.held[0] + 0.03 * f.held[1], sense=pyo.maximize)
    m.loss = pyo.Expression(expr=4e-6 * m.x**2 - m.xi * f.held[0] - 0.03 * f.held[1])
    return Case(m, lambda x: 4e-6 * x**2 - x * np.hypot(np.maximum(gain, 0) / 0.2, 0.3))


def platform(elasticities):
    """A price with exponential demand, which a carrier serves by rail up to 300 t, else by road."""
    m, slope = blank(elasticities, 20, 200)
    demand, c = 2000 * pyo.exp(-m.xi * m.x), bl.Follower()
    m.later.carrier = c
    c.rail, c.road = pyo.Var(bounds=(0, 300)), pyo.Var(bounds=(0, 500))
    c.served = pyo.Constraint(expr=c.rail + c.road >= demand)
    c.cost = pyo.Objective(expr=10 * c.rail + 18 * c.road)
    m.loss = pyo.Expression(expr=12 * c.rail + 25 * c.road - m.x * demand)

    def losses(x):
        tons = 2000 * np.exp(-slope * x)
        loss = 12 * np.minimum(tons, 300) + 25 * np.maximum(tons - 300, 0) - x * tons
        return np.where(tons <= 800, loss, np.inf)

    return Case(m, losses)


def plant(demands):
    """Capacity with economies of scale, and overtime at a rising cost. There is no follower."""
    m, demand = blank(demands, 50, 1500)
    m.later.extra = pyo.Var(bounds=(0, None))
    m.later.met = pyo.Constraint(expr=m.x + m.later.extra >= m.xi)
    m.loss = pyo.Expression(expr=300 * m.x**0.7 + 4 * m.later.extra**1.5)
    return Case(m, lambda x: 300 * x**0.7 + 4 * np.maximum(demand - x, 0) ** 1.5)


def buyer(values):
    """Whole lots with a square-root utility."""
    m, value = blank(values, 5, 60)
    b = m.later.buyer = bl.Follower()
    b.lots = pyo.Var(within=pyo.Integers, bounds=(0, 4))
    b.surplus = pyo.Objective(expr=m.xi * pyo.sqrt(b.lots) - m.x * b.lots, sense=pyo.maximize)
    m.loss = pyo.Expression(expr=(4 - m.x) * b.lots)

    def losses(x):
        steps = np.diff(np.sqrt(np.arange(5)))[:, None, None]
        return (4 - x) * (value * steps >= x).sum(axis=0)

    return Case(m, losses)


def well(tilts):
    """A concave follower, who goes to the end of [-1, 2] that is farther from x - ξ."""
    m, tilt = blank(tilts, 0, 3)
    f = m.later.f = bl.Follower()
    f.y = pyo.Var(bounds=(-1, 2))
    f.cost = pyo.Objective(expr=-((f.y - m.x + m.xi) ** 2))
    m.loss = pyo.Expression(expr=(m.x - 1) ** 2 + f.y * m.xi)
    return Case(m, lambda x: (x - 1) ** 2 + np.where(x - tilt >= 0.5, -1, 2) * tilt)


def borrower(debts):
    """The follower's logarithm is defined only if the grant x exceeds the debt."""
    m, debt = blank(debts, 0, 100)
    f = m.later.f = bl.Follower()
    f.spent = pyo.Var(bounds=(0, 100))
    f.utility = pyo.Objective(expr=pyo.log(m.x - m.xi - f.spent) + f.spent / 5, sense=pyo.maximize)
    m.loss = pyo.Expression(expr=0.05 * m.x**2 - 4 * f.spent)
    return Case(
        m, lambda x: np.where(x > debt, 0.05 * x**2 - 4 * np.maximum(x - debt - 5, 0), np.inf)
    )


def twins(sizes, semantics):
    """The follower is indifferent between y = ±√(ξ x), which needs ξ >= 0."""
    m, size = blank(sizes, 0.5, 4)
    f = m.later.f = bl.Follower()
    f.y = pyo.Var(bounds=(-5, 5))
    f.square = pyo.Constraint(expr=f.y**2 == m.xi * m.x)
    f.cost = pyo.Objective(expr=f.y**2)
    m.loss = pyo.Expression(expr=(m.x - 2) ** 2 + f.y)
    sign = 1 if semantics == "pessimistic" else -1
    return Case(m, lambda x: np.where(size < 0, np.inf, (x - 2) ** 2 + sign * np.sqrt(size * x)))


def insurer(claims):
    """A reserve x, whose logarithm counts where it covers the claim. Nothing is chosen later."""
    m, claim = blank(claims, 0, 1e6)
    m.loss = pyo.Expression(expr=0.05 * m.x - 4000 * pyo.log(m.x - m.xi))
    return Case(m, lambda x: np.where(x > claim, 0.05 * x - 4000 * np.log(x - claim), np.inf))


def discounter(tastes):
    """A list price x, and a rebate that is set once the consumer's taste is known."""
    m, taste = blank(tastes, 2, 12)
    m.later.rebate = pyo.Var(within=pyo.Binary)
    c, price = bl.Follower(), m.x - 2 * m.later.rebate
    m.later.consumer = c
    c.use = pyo.Var(bounds=(0, 50))
    c.surplus = pyo.Objective(expr=m.xi * pyo.log(1 + c.use) - price * c.use, sense=pyo.maximize)
    m.loss = pyo.Expression(expr=(1.5 - price) * c.use)

    def loss(price):
        return (1.5 - price) * np.clip(taste / price - 1, 0, 50)

    return Case(m, lambda x: np.minimum(loss(x), loss(x - 2)))


def shipper(values):
    """A fare against a shipper who pays 300 to ship at all, and then chooses the tons."""
    m, value = blank(values, 10, 80)
    s = m.later.shipper = bl.Follower()
    s.ships, s.tons = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 400))
    s.link = pyo.Constraint(expr=s.tons <= 400 * s.ships)
    gain = m.xi * pyo.log(1 + s.tons) - m.x * s.tons - 300 * s.ships
    s.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    m.loss = pyo.Expression(expr=(8 - m.x) * s.tons)

    def losses(x):
        tons = np.clip(value / x - 1, 0, 400)
        return (8 - x) * tons * (value * np.log1p(tons) - x * tons >= 300)

    return Case(m, losses)


def quota(needs, domain):
    """The follower has a reply only where log x reaches the need. Its variables lack bounds."""
    m, need = blank(needs, 0, 10)
    f, whole = bl.Follower(), domain is pyo.Integers
    m.later.f = f
    f.y = pyo.Var(within=domain, bounds=(-3, 10) if whole else (None, None))
    f.spare = pyo.Var(bounds=(None, 20))
    f.cap = pyo.Constraint(expr=pyo.exp(f.y) <= m.x)
    f.rest = pyo.Constraint(expr=f.spare == f.y - m.xi)
    f.met = pyo.Constraint(expr=f.spare >= 0)
    f.cost = pyo.Objective(expr=(f.y - 1.8) ** 2)
    m.loss = pyo.Expression(expr=0.3 * m.x - f.spare)

    def losses(x):
        low, high = (np.ceil(need), np.floor(np.log(x))) if whole else (need, np.log(x))
        reply = np.clip(2 if whole else 1.8, low, np.maximum(low, high))
        return np.where(low <= high, 0.3 * x - reply + need, np.inf)

    return Case(m, losses)
