"""Small random Nash games under a whole leader, whose equilibria are found by listing.

Nothing here comes from the package, apart from the components that `model_of` writes with.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import bilevel_core as bl

TOP = 3


@dataclass
class Game:
    """Player i picks 0 <= y_i <= TOP with  y_i + share_i Σ y_j <= room_i + x,  to minimise

    curve_i y_i² / 2 + (cross_i·y + cost_i + priced_i x + wind_i ξ) y_i.
    """

    curve: np.ndarray
    cross: np.ndarray
    cost: np.ndarray
    priced: np.ndarray
    wind: np.ndarray
    share: np.ndarray
    room: np.ndarray
    loss: np.ndarray
    upfront: float
    whole: bool
    draws: np.ndarray


def random_game(seed, whole=False, scenarios=1):
    numbers = np.random.default_rng(seed)
    count = int(numbers.integers(2, 4))

    def some(low, high, *shape):
        return numbers.integers(low, high + 1, shape or count) * 1.0

    return Game(
        some(0, 3) * (not whole),
        some(-2, 2, count, count) * (1 - np.eye(count)),
        some(-6, 2),
        some(-1, 1),
        some(-1, 1),
        some(0, 1) * (numbers.random() < 0.5),
        some(1, 5),
        some(-5, 5),
        float(numbers.integers(-2, 3)),
        whole,
        np.arange(scenarios) * 1.0,
    )


def model_of(game):
    m, players = pyo.ConcreteModel(), range(len(game.cost))
    m.x, stage, xi = pyo.Var(within=pyo.Integers, bounds=(0, TOP)), m, 0
    if len(game.draws) > 1:
        xi = m.xi = bl.Random(data=bl.Scenarios({"xi": game.draws})["xi"])
        stage = m.day = bl.Recourse()
    stage.player = bl.Follower(players)
    for player in stage.player.values():
        player.y = pyo.Var(within=pyo.Integers if game.whole else pyo.Reals, bounds=(0, TOP))
    y = [player.y for player in stage.player.values()]
    for i, player in stage.player.items():
        others = sum(y[j] for j in players if j != i)
        player.room = pyo.Constraint(expr=y[i] + game.share[i] * others <= game.room[i] + m.x)
        slope = sum(game.cross[i, j] * y[j] for j in players) + game.cost[i]
        slope += game.priced[i] * m.x + game.wind[i] * xi
        player.cost = pyo.Objective(expr=game.curve[i] / 2 * y[i] ** 2 + slope * y[i])
    loss = game.upfront * m.x + sum(game.loss[i] * y[i] for i in players)
    m.loss = bl.Expectation(loss) if len(game.draws) > 1 else pyo.Objective(expr=loss)
    return m


def _regret(game, x, xi, y):
    """The most that a player gains by deviating; infinite where it breaks its constraints."""
    slope = game.cross @ y + game.cost + game.priced * x + game.wind * xi
    top = np.minimum(TOP, game.room + x - game.share * (y.sum() - y))
    if (y < -1e-9).any() or (y > top + 1e-9).any():
        return np.inf
    best = np.clip(-slope / game.curve.clip(min=1e-30), 0, top)
    return (game.curve / 2 * (y**2 - best**2) + slope * (y - best)).max()


def _corners(game, x, xi):
    """Every vertex of the set of equilibria makes as many of these equations hold as players."""
    count, unit = len(game.cost), np.eye(len(game.cost))
    sides = np.vstack(
        [unit, unit, unit + game.share[:, None] * (1 - unit), game.cross + np.diag(game.curve)]
    )
    values = np.concatenate(
        [
            np.zeros(count),
            np.full(count, TOP),
            game.room + x,
            -game.cost - game.priced * x - game.wind * xi,
        ]
    )
    for active in map(list, itertools.combinations(range(len(values)), count)):
        if abs(np.linalg.det(sides[active])) > 1e-9:
            yield np.linalg.solve(sides[active], values[active])


def best_equilibrium(game, x, xi):
    grid = map(np.array, itertools.product(range(TOP + 1), repeat=len(game.cost)))
    points = grid if game.whole else _corners(game, x, xi)
    losses = [game.loss @ y for y in points if _regret(game, x, xi, y) <= 1e-12]
    return game.upfront * x + min(losses, default=np.inf)


def optimum(game):
    return min(
        np.mean([best_equilibrium(game, x, xi) for xi in game.draws]) for x in range(TOP + 1)
    )
