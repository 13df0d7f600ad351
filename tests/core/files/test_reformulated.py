"""Written models have the same optimum for each solver's own reader."""

import itertools

import numpy as np
import pytest

from bilevel_core._files.reformulated import write_model
from bilevel_core.plugin import NONE, Columns, Problem, Rows, Terms
from oracles.readers import by_gurobi, by_highs, by_scip

ODD_NAMES = [
    *(
        "x[1,'a b']",
        "x(1,_a_b_)",
        "x",
        "x",
        "x#2",
        "1st",
        ".5",
        "(a)",
        ",",
        "",
        "a:b",
        "a<=b",
        "a-b",
    ),
    *("север", "東京", "×", "w" * 300, "w" * 301, "e", "E1", "e1x", "ee", "inf", "Infinity", "nan"),
    *("free", "st", "ST.", "s.t.", "subject", "to", "that", "min", "Maximize", "Bounds", "End"),
    *(
        "General",
        "binary",
        "integers",
        "semi",
        "SOS",
        "S1",
        "s2",
        "sos1",
        "obj",
        "constant",
        "lazy",
    ),
    *("NAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", "MARKER", "'MARKER'", "user"),
    *("OBJSENSE", "QUADOBJ", "QMATRIX", "QCMATRIX", "QSECTION", "CSECTION", "INDICATORS", "SETS"),
    *("LAZYCONS", "USERCUTS", "PWLOBJ", "Scenario", "IF", "UP", "N", "$a", "*a", "\\a", "٣"),
]


def random_problem(seed, features):
    """Five small whole columns, so that every point can be tried."""
    random, count = np.random.default_rng(seed), 5

    def terms(rows, curved):
        linear = Terms.linear(random.integers(-3, 4, (rows, count)))
        row, first, second = (random.integers(0, top, 3 * curved) for top in (rows, count, count))
        return linear + Terms.of(rows, row, random.integers(-2, 3, 3 * curved), first, second)

    lower = np.array([0, random.choice([0, 0, 1]), -2, 0, -3])
    upper = np.array([random.choice([0, 1, 1]), 1, 2, 3, -1])
    columns = Columns.of(random.choice(ODD_NAMES, count).tolist(), lower, upper, True)
    body = terms(6, "products" in features).summed_into([0, 1, 2, 3, 4, NONE], 6)
    at = body.at(random.integers(lower, upper + 1).astype(float))
    below, above = random.choice([0, 2, 4, np.inf, np.inf], (2, 6))
    rows = Rows.of(random.choice(ODD_NAMES, 6).tolist(), body, at - below, at + above)
    if "indicators" in features:
        rows = rows.changed(switch=random.integers(NONE, 2, 6))
    objective = terms(1, "products" in features) + Terms.constants(random.normal(0, 100, 1))
    pairs = np.array([[2, 3], [0, 2]] if "pairs" in features else np.empty((0, 2)), np.int64)
    return Problem(columns, rows, objective, sign=random.choice([-1.0, 1.0]), pairs=pairs)


def by_enumeration(problem):
    columns, rows = problem.columns, problem.rows
    points = np.array(list(itertools.product(*map(np.arange, columns.lower, columns.upper + 1))))
    activity, off = rows.terms.at(points), (rows.switch != NONE) & (points[:, rows.switch] == 0)
    holds = (off | ((rows.lower <= activity) & (activity <= rows.upper))).all(axis=1)
    holds &= (points[:, problem.pairs].prod(axis=2) == 0).all(axis=1)
    return problem.sign * problem.objective.at(points[holds]).min() if holds.any() else None


@pytest.fixture(params=[".lp", ".mps"])
def optima(request, tmp_path):
    def optima(problem, readers=(by_gurobi, by_scip, by_highs)):
        write_model(problem, path := tmp_path / f"model{request.param}")
        return [read(path) for read in readers]

    return optima


@pytest.mark.parametrize(
    "features", ["", "pairs", "indicators", "products", "pairs indicators products"]
)
def test_random_models_keep_their_optimum(optima, features):
    readers = [by_gurobi, by_scip] if features else [by_gurobi, by_scip, by_highs]
    for seed in range(20):
        problem = random_problem(seed, features)
        known = [by_enumeration(problem)] * len(readers)
        assert optima(problem, readers) == pytest.approx(known, abs=1e-4), seed


def test_no_name_is_taken_for_anything_else(optima):
    count = len(ODD_NAMES)
    each, weights = np.arange(count), np.arange(1.0, count + 1)
    columns = Columns.of(ODD_NAMES, -np.inf, 3, each % 2 == 0)
    rows = Rows.of(ODD_NAMES, Terms.each(each, 2), 1, 5)
    problem = Problem(columns, rows, Terms.of(1, 0, weights, each))
    assert optima(problem) == pytest.approx([weights[::2].sum() + weights[1::2].sum() / 2] * 3)

    columns = Columns.of(ODD_NAMES, 0, 1, True)
    rows = Rows.of(ODD_NAMES, Terms.each(each), upper=1).changed(switch=np.roll(each, 1))
    pairs = np.column_stack([each[:-1], each[1:]])
    problem = Problem(columns, rows, Terms.of(1, 0, -1, each), pairs=pairs)
    assert optima(problem, [by_gurobi, by_scip]) == pytest.approx([-((count + 1) // 2)] * 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_convex_objective_without_rows(optima, sign):
    """x² + xy + y² − 3x + 7 is least at (2, −1)."""
    objective = Terms.of(1, 0, [1, 1, 1, -3, 7], [0, 1, 1, 0, NONE], [0, 0, 1, NONE, NONE])
    problem = Problem(Columns.of(["x", "y"], -9, 9), Rows.of([], Terms.of(0)), objective, sign=sign)
    assert optima(problem) == pytest.approx([4 * sign] * 3, abs=1e-4)
