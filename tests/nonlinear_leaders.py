"""Models with a nonlinear leader over linear followers, and their values by plain arithmetic.

Each takes its functions from `maths`, which is Pyomo for the model and numpy for the answer.
"""

import itertools
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import bilevel_core as bl


class Tolls:
    """Each group of drivers takes the cheapest of a few routes, which pass some toll roads."""

    AIMS: ClassVar = {
        "linear": lambda maths, revenue, tolls: revenue - 400 * sum(tolls),
        "exp": lambda maths, revenue, tolls: revenue - 900 * sum(maths.exp(t / 5) for t in tolls),
        "log": lambda maths, revenue, tolls: 5e4 * maths.log(1 + revenue / 1e4) - 400 * sum(tolls),
    }

    def __init__(self, seed, roads, groups, aim, routes=3):
        numbers, self.aim = np.random.default_rng(seed), self.AIMS[aim]
        self.drivers = 100.0 * numbers.integers(2, 20, groups)
        self.passes = np.zeros((groups, routes + 1, roads))
        for group, route in itertools.product(range(groups), range(routes)):
            self.passes[group, route, numbers.integers(roads, size=2)] = 1
        self.length = numbers.integers(10, 20, (groups, routes + 1)).astype(float)
        self.length[:, -1] += 9

    def model(self):
        groups, routes, roads = map(range, self.passes.shape)
        m = pyo.ConcreteModel()
        m.toll = pyo.Var(roads, bounds=(0, 15))
        f = m.drivers = bl.Follower()
        f.share = pyo.Var(groups, routes, within=pyo.NonNegativeReals)
        f.travel = pyo.Constraint(groups, rule=lambda f, g: sum(f.share[g, :]) == 1)
        paid = {(g, r): sum(m.toll[a] for a in roads if self.passes[g, r, a]) for g, r in f.share}
        f.cost = pyo.Objective(expr=sum((self.length[k] + paid[k]) * f.share[k] for k in paid))
        revenue = sum(self.drivers[g] * paid[g, r] * f.share[g, r] for g, r in paid)
        m.aim = pyo.Objective(expr=self.aim(pyo, revenue, [*m.toll[:]]), sense=pyo.maximize)
        return m

    def best(self):
        """Of two tolls. The lengths are whole, so this grid has every tie. Both semantics have
        this supremum."""
        tolls = np.array(np.meshgrid(*[np.arange(241) / 16] * 2)).reshape(2, -1)
        paid = self.passes @ tolls
        cost = self.length[:, :, None] + paid
        taken = np.where(cost == cost.min(axis=1, keepdims=True), paid, 0).max(axis=1)
        return self.aim(np, self.drivers @ taken, tolls).max()


class Capacity:
    """A planner builds clean plants with economies of scale, and a market dispatches by merit."""

    def __init__(self, seed, plants, hours, power=0.7, yields=1.0):
        numbers, self.power, self.yields = np.random.default_rng(seed), power, yields
        self.price = numbers.uniform(25, 40, plants) * hours * 400 ** (1 - power)
        self.bid = numbers.uniform(10, 60, plants)
        self.weather = numbers.uniform(0.2, 1, (plants, hours))
        self.demand = numbers.uniform(150, 400, hours) * plants

    def model(self):
        plants, hours = map(range, self.weather.shape)
        m = pyo.ConcreteModel()
        m.size = pyo.Var(plants, bounds=(0, 800))
        f = m.market = bl.Follower()
        f.clean = pyo.Var(plants, hours, within=pyo.NonNegativeReals)
        f.coal = pyo.Var(hours, bounds=(0, 100 * len(plants)))
        f.gas = pyo.Var(hours, within=pyo.NonNegativeReals)
        f.limit = pyo.Constraint(
            plants,
            hours,
            rule=lambda f, p, h: f.clean[p, h] <= self.weather[p, h] * m.size[p] ** self.yields,
        )
        f.meet = pyo.Constraint(
            hours, rule=lambda f, h: sum(f.clean[:, h]) + f.coal[h] + f.gas[h] == self.demand[h]
        )
        bids = sum(self.bid[p] * f.clean[p, h] for p, h in f.clean)
        f.cost = pyo.Objective(expr=bids + 30 * sum(f.coal[:]) + 70 * sum(f.gas[:]))
        building = sum(self.price[p] * m.size[p] ** self.power for p in plants)
        m.cost = pyo.Objective(expr=building + 140 * sum(f.coal[:]) + 90 * sum(f.gas[:]))
        return m

    def best(self):
        """Of two plants, on a grid that is refined around its best point."""
        centre, reach = np.full(2, 400.0), 400.0
        for _ in range(4):
            axes = np.clip(centre[:, None] + np.linspace(-reach, reach, 201), 0, 800)
            size = np.array(np.meshgrid(*axes)).reshape(2, -1)
            offers = [*(self.weather[:, :, None] * size[:, None] ** self.yields), 200.0, np.inf]
            cost, left = self.price @ size**self.power, self.demand[:, None]
            for source in np.argsort([*self.bid, 30, 70]):
                made = np.minimum(left, offers[source])
                cost, left = cost + [0, 0, 140, 90][source] * made.sum(axis=0), left - made
            centre, reach = size[:, cost.argmin()], reach / 20
        return cost.min()


class Interdiction:
    """A smuggler packs what the leader has not blocked, and blocking gets dearer."""

    AIMS: ClassVar = {
        "linear": lambda maths, packed, spent: packed + 8 * spent,
        "square": lambda maths, packed, spent: packed + 0.03 * spent**2,
        "exp": lambda maths, packed, spent: packed + 400 * maths.exp(spent / 120),
        "log": lambda maths, packed, spent: 4e3 * maths.log(100 + packed) + spent**1.3,
    }

    def __init__(self, seed, items, aim):
        numbers, self.aim = np.random.default_rng(seed), self.AIMS[aim]
        self.profit = 10.0 * numbers.integers(5, 100, items)
        self.weight = numbers.integers(5, 100, items).astype(float)
        self.effort = numbers.uniform(5, 60, items)
        self.room = self.weight.sum() // 3

    def model(self):
        items = range(len(self.profit))
        m = pyo.ConcreteModel()
        m.block = pyo.Var(items, within=pyo.Binary)
        m.spent = pyo.Var(bounds=(0, 300))
        m.spending = pyo.Constraint(expr=m.spent >= sum(self.effort[i] * m.block[i] for i in items))
        f = m.smuggler = bl.Follower()
        f.pack = pyo.Var(items, within=pyo.Binary)
        f.open = pyo.Constraint(items, rule=lambda f, i: f.pack[i] + m.block[i] <= 1)
        f.fits = pyo.Constraint(expr=sum(self.weight[i] * f.pack[i] for i in items) <= self.room)
        packed = sum(self.profit[i] * f.pack[i] for i in items)
        f.gain = pyo.Objective(expr=packed, sense=pyo.maximize)
        m.loss = pyo.Objective(expr=self.aim(pyo, packed, m.spent))
        return m

    def best(self):
        sets = np.array([*itertools.product((0.0, 1.0), repeat=len(self.profit))])
        packs, blocks = sets[sets @ self.weight <= self.room], sets[sets @ self.effort <= 300]
        packed = np.where(blocks @ packs.T == 0, packs @ self.profit, 0).max(axis=1)
        return self.aim(np, packed, blocks @ self.effort).min()


class Game:
    """Two whole x and a continuous t against three y, with functions wherever they may stand.

    `whole` replies have costs with ties. Continuous ones have generic costs, and so no ties.
    """

    OWN = (
        lambda maths, x, t, y: maths.exp(x[0] / 2 - x[1] / 3),
        lambda maths, x, t, y: 3 * (x[0] + 2 * x[1] + 1) ** 0.6,
        lambda maths, x, t, y: (t - x[0] / 3) ** 2,
        lambda maths, x, t, y: y[0] * maths.log(2 + x[1]),
        lambda maths, x, t, y: y[2] / (1 + x[0]),
        lambda maths, x, t, y: maths.cos(t + x[1]),
    )
    OF_REPLIES = (
        lambda maths, x, t, y: 3 * maths.sqrt(1 + y[0] + 2 * y[1]),
        lambda maths, x, t, y: (t - y[1] / 2 - 0.3) ** 2,
        lambda maths, x, t, y: 2 * maths.sin(x[0] + y[2]),
        lambda maths, x, t, y: maths.exp((y[0] - y[2] + t) / 3),
    )
    UPPER = (3, 4, 2)

    def __init__(self, seed, whole, of_replies, seen):
        numbers = np.random.default_rng([seed, whole, of_replies, seen])
        self.whole, self.seen = whole, seen
        self.parts = [*numbers.choice(self.OWN, 2, replace=False)]
        self.parts += [*numbers.choice(self.OF_REPLIES, 2 * of_replies, replace=False)]
        self.weights = numbers.choice([-2.0, -1.0, 1.0, 2.0], len(self.parts))
        self.on_x, self.on_y = numbers.integers(-3, 4, (2, 2)), numbers.integers(-2, 5, (2, 3))
        self.room = numbers.integers(3, 9, 2)
        self.cost = numbers.integers(-2, 2, 3) if whole else numbers.uniform(-3, 1, 3)
        self.worth = numbers.integers(-3, 4, 5) - np.append([0, 0], np.round(self.cost))
        self.limit, self.of_replies = numbers.uniform(1.2, 2.6), of_replies

    def _levels(self, maths, x, t, y):
        """The leader's loss and excess, and the follower's costs per unit and right-hand sides."""
        loss = sum(float(a) * v for a, v in zip(self.worth, [*x, *y], strict=True))
        for weight, part in zip(self.weights, self.parts, strict=True):
            loss = loss + float(weight) * part(maths, x, t, y)
        inside, outside = (y[1], 0) if self.of_replies else (0, y[1] / 4)
        excess = maths.log(1 + x[0] + x[1] + inside) + outside - self.limit
        sides = [
            float(room) - int(a) * x[0] - int(b) * x[1]
            for room, (a, b) in zip(self.room, self.on_x, strict=True)
        ]
        costs = [float(cost) for cost in self.cost]
        if self.seen:
            sides[0] = sides[0] + 2 * maths.sqrt(x[0] + x[1])
            costs[1] = costs[1] + maths.log(1 + x[0]) * (self.seen - 1)
        return loss, excess, costs, sides

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 4))
        m.t = pyo.Var(bounds=(0, 2))
        f = m.follower = bl.Follower()
        kind = pyo.Integers if self.whole else pyo.Reals
        f.y = pyo.Var(range(3), within=kind, bounds=lambda _, j: (0, self.UPPER[j]))
        loss, excess, costs, sides = self._levels(pyo, [*m.x[:]], m.t, [*f.y[:]])
        f.rows = pyo.Constraint(
            range(2), rule=lambda f, i: sum(int(self.on_y[i, j]) * f.y[j] for j in f.y) <= sides[i]
        )
        f.cost = pyo.Objective(expr=sum(costs[j] * f.y[j] for j in f.y))
        m.row = pyo.Constraint(expr=excess <= 0)
        m.loss = pyo.Objective(expr=loss)
        return m

    def _replies(self, x):
        _, _, costs, sides = self._levels(np, x, 0.0, np.zeros(3))
        if not self.whole:
            found = linprog(costs, self.on_y, sides, bounds=[(0, most) for most in self.UPPER])
            return found.x[None] if found.success else np.empty((0, 3))
        y = np.array([*itertools.product(*(range(most + 1) for most in self.UPPER))], float)
        y = y[(y @ self.on_y.T <= np.array(sides) + 1e-9).all(axis=1)]
        return y[y @ costs <= (y @ costs).min(initial=np.inf) + 1e-9]

    def best(self, semantics):
        """By enumeration, with t on a grid that is refined around its best point."""
        best, pick = np.inf, np.min if semantics == "optimistic" else np.max
        for x in itertools.product(np.arange(5.0), repeat=2):
            y, t = self._replies(x).T[:, :, None], np.linspace(0, 2, 401)
            for _ in range(3 * bool(y.size)):
                loss, excess, _, _ = self._levels(np, x, t[None], y)
                values = pick(np.where(excess <= 0, loss + 0 * t, np.inf), axis=0)
                t = np.clip(t[values.argmin()] + np.linspace(-1, 1, 401) * np.ptp(t) / 400, 0, 2)
                best = min(best, values.min())
        return best
