"""Rational arithmetic, against scipy's solvers and against enumeration."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize, sparse

from bilevel_core._solving.rational.numbers import rationals
from bilevel_core._solving.rational.solver import solve_exactly
from bilevel_core._solving.rational.tableau import Budget
from bilevel_core.plugin import NONE, Program, Terms


def random_program(seed, whole_share=0.0):
    random = np.random.default_rng(seed)
    width, count = random.integers(2, 7, 2)
    lower = np.where(random.random(width) < 0.8, 0, -np.inf)
    upper = np.where(random.random(width) < 0.7, 5, np.inf)
    limit = random.integers(-2, 12, count).astype(float)
    return Program(
        random.integers(-4, 5, width).astype(float),
        sparse.csr_array(random.integers(-4, 5, (count, width)).astype(float)),
        np.where(random.random(count) < 0.2, limit, -np.inf),
        limit,
        lower,
        upper,
        (random.random(width) < whole_share) & np.isfinite(upper - lower),
    )


def by_scipy(program, lower, upper, kept=slice(None)):
    def solve(cost):
        rows = program.matrix[kept], program.row_lower[kept], program.row_upper[kept]
        options = {"constraints": rows, "bounds": (lower, upper), "options": {"presolve": False}}
        return optimize.milp(cost, integrality=program.integer, **options)

    if (lower > upper).any() or solve(0 * program.cost).status == 2:
        return np.inf
    found = solve(program.cost)
    return found.fun if found.status == 0 else -np.inf


def minimum(program):
    found = solve_exactly(program, Budget(1e6))
    assert not found.stopped
    return -np.inf if found.unbounded else found.objective


@pytest.mark.parametrize("whole_share", [0, 0.6])
def test_linear_and_mixed_integer_programs(whole_share):
    for seed in range(120):
        program = random_program(seed, whole_share)
        assert minimum(program) == pytest.approx(
            by_scipy(program, program.lower, program.upper), abs=1e-5
        )


def test_pairs_and_switches():
    for seed in range(60):
        plain = random_program(seed)
        width, count, best = len(plain.cost), len(plain.row_lower), np.inf
        switch, binary = np.append(0, np.full(count - 1, NONE)), np.arange(width) == 0
        lower, upper = np.where(binary, 0.0, plain.lower), np.where(binary, 1.0, plain.upper)
        for on, zero in itertools.product([0, 1], [width - 2, width - 1]):
            low, high = np.where(binary, on, lower), np.where(binary, on, upper)
            low[zero], high[zero] = max(low[zero], 0), min(high[zero], 0)
            best = min(best, by_scipy(plain, low, high, slice(1 - on, None)))
        parts = plain.cost, plain.matrix, plain.row_lower, plain.row_upper, lower, upper, binary
        program = Program(*parts, pairs=np.array([[width - 2, width - 1]]), switch=switch)
        assert minimum(program) == pytest.approx(best, abs=1e-6), seed


def test_the_projection_onto_a_half_plane():
    """The nearest point to (3, 3) with x + 2 y <= 4 is (2, 1)."""
    program = Program(
        np.array([-6.0, -6]),
        sparse.csr_array([[1.0, 2]]),
        np.array([-np.inf]),
        np.array([4.0]),
        np.zeros(2),
        np.full(2, np.inf),
        np.zeros(2, bool),
        objective_products=Terms.of(1, 0, 1.0, [0, 1], [0, 1]),
    )
    found = solve_exactly(program, Budget(1e6))
    assert (found.values.tolist(), found.duals.tolist()) == ([2, 1], [-2])


def test_a_work_limit_claims_nothing():
    found = solve_exactly(random_program(1, 0.6), Budget(1))
    assert (found.stopped, found.bound) == ("work limit", -np.inf)


@pytest.mark.parametrize("scale", [1, 2**-17, 2**9])
def test_floats_are_read_as_the_numbers_that_were_meant(scale):
    meant = ["3/10", "1/3", "100000.01", "-3.999998", "1000000000.001", "0"]
    floats = np.array([0.1 + 0.2, 1 / 3, 100000.01, -3.999998, 1e9 + 0.001, 0]) * scale
    assert rationals(floats) == [Fraction(text) * Fraction(scale) for text in meant]
