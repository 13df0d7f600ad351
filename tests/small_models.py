"""The README's model, and one that no solver finishes."""

import numpy as np
import pyomo.environ as pyo

import bilevel_core as bl


def rival(most=2):
    """The optimum is −1 − most, at x = most."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, most))
    m.rival = bl.Follower()
    m.rival.y = pyo.Var(bounds=(0, 50))
    m.rival.cover = pyo.Constraint(expr=m.rival.y >= m.x - 1)
    m.rival.cost = pyo.Objective(expr=m.rival.y)
    m.loss = pyo.Objective(expr=m.rival.y - 2 * m.x)
    return m


def market_split():
    """Cornuéjols and Dawande's problem beside `rival`: points are easy, and a proof takes days."""
    m, shares = rival(), np.random.default_rng(0).integers(0, 100, (6, 50)).tolist()
    m.z = pyo.Var(range(50), within=pyo.Binary)
    m.miss = pyo.Var(range(6), range(2), bounds=(0, 5000))
    m.split = pyo.ConstraintList()
    for row, own in enumerate(shares):
        taken = sum(share * m.z[column] for column, share in enumerate(own))
        m.split.add(taken + m.miss[row, 0] - m.miss[row, 1] == sum(own) // 2)
    m.loss.expr += sum(m.miss.values())
    return m
