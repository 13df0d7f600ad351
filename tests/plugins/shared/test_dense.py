"""The dense tableau, beside scipy on the same changes of bounds and costs."""

import time

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Context, Program
from bilevel_plugins.shared.dense import session


def by_scipy(cost, matrix, sides, bounds):
    rows, limits = np.vstack([matrix, -matrix]), np.append(sides[1], -sides[0])
    known = np.isfinite(limits)
    found = linprog(cost, rows[known], limits[known], bounds=bounds.T, options={"presolve": False})
    return {0: found.fun, 2: np.inf, 3: -np.inf}[found.status]


@pytest.mark.parametrize("seed", range(6))
def test_answers_and_move_costs_hold(monkeypatch, seed):
    monkeypatch.setattr(session, "_FIRST_SOLVES", 0)
    while session.loaded_kernel() is None:
        time.sleep(0.1)
    random, (m, n) = np.random.default_rng(seed), (8, 12)
    matrix = random.integers(-5, 6, (m, n)) * (random.random((m, n)) < 0.6) * 1.0
    activity = matrix @ random.uniform(0, 3, n)
    sides = activity + np.array([-1, 1])[:, None] * random.choice([0, 2, np.inf], (2, m))
    root = np.array([random.choice([0, 0, -np.inf], n), random.choice([3, 3, np.inf], n)])
    cost = random.integers(-5, 6, n) * 1.0
    program = Program(cost, sparse.csr_array(matrix), *sides, *root, np.zeros(n, bool))
    dense, by_tableau = session.DenseSession(program, Context(Options(), installed())), 0
    for turn in range(50):
        bounds = np.where(random.random(n) < 0.2, random.integers(0, 4, n), root)
        if turn % 5 == 0:
            dense.set_cost(cost := random.integers(-5, 6, n) * 1.0)
        dense.set_bounds(*bounds)
        found, known = dense.solve(), by_scipy(cost, matrix, sides, bounds)
        assert (-np.inf if found.unbounded else found.bound) == pytest.approx(known, abs=1e-7)
        if found.values is None or (costs := dense.move_costs()) is None:
            continue
        by_tableau += 1
        column, way = random.integers(n), random.integers(2)
        goal = found.values[column] + way - 0.5
        if bounds[0, column] <= goal <= bounds[1, column]:
            bounds[:, column] = goal
            assert by_scipy(cost, matrix, sides, bounds) >= known + costs[way, column] / 2 - 1e-7
    assert by_tableau > 5
