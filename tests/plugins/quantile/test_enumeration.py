"""The exact methods against enumeration of the scenario subsets."""

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from oracles.quantile import Instance, optimum, random_instance

METHODS = ("scenario-milp", "scenario-milp-textbook")


def as_model(instance: Instance, maximise: bool, bounds_as_rows: bool) -> pyo.ConcreteModel:
    columns = {}

    def random(values):
        if np.ptp(values) == 0:
            return lambda: float(values[0])
        columns[name := f"r{len(columns)}"] = values
        return lambda: m.data[name]

    def affine(coefficients, constants):
        parts, last = [random(column) for column in coefficients.T], random(constants)
        return lambda: sum(c() * v for c, v in zip(parts, variables, strict=True)) + last()

    def rows(block):
        return [affine(block.matrix[:, i], -block.limit[:, i]) for i in range(block.limit.shape[1])]

    loss = affine(instance.cost, instance.offset)
    blocks = [rows(block) for block in (instance.hard, *instance.chances)]
    m = pyo.ConcreteModel()
    columns["index"] = np.arange(len(instance.probabilities))
    table = bl.Scenarios(columns, [float(p) for p in instance.probabilities])
    m.data = bl.Random(list(columns), data=table)
    m.later = bl.Recourse()
    m.rows, m.later.rows = pyo.ConstraintList(), pyo.ConstraintList()
    variables = []
    for j, (low, high) in enumerate(zip(instance.lower, instance.upper, strict=True)):
        home = m if j < instance.first else m.later
        variable = pyo.Var(within=pyo.Integers if instance.integer[j] else pyo.Reals)
        home.add_component(f"v{j}", variable)
        if bounds_as_rows:
            home.rows.add((low, variable, high))
        else:
            variable.bounds = low, high
        variables.append(variable)
    weights, low, high = instance.budget
    m.rows.add((low, sum(w * v for w, v in zip(weights, variables, strict=False)), high))
    # A variable fixed at 0 keeps a row with no other variable a constraint to Pyomo.
    m.zero = pyo.Var(bounds=(0, 0))
    for row in blocks[0]:
        m.later.rows.add(row() + m.zero <= 0)
    for index, (block, own) in enumerate(zip(instance.chances, blocks[1:], strict=True)):
        m.add_component(f"chance{index}", chance := bl.Chance(level=float(block.level)))
        chance.rows = pyo.ConstraintList()
        for row in own:
            chance.rows.add(row() + m.zero <= 0)
    sense = pyo.maximize if maximise else pyo.minimize
    m.loss = bl.Quantile(int(sense) * loss(), alpha=float(instance.alpha), sense=sense)
    return m


def check(seed: int, criterion: str, recourse: bool, chances: int) -> None:
    instance = random_instance(seed, criterion, recourse, chances)
    expected, maximise = optimum(instance), seed % 2 == 1
    model = as_model(instance, maximise, bounds_as_rows=seed % 3 == 0)
    for method in METHODS:
        result = bl.solve(model, method=method, solver="highs", criterion=criterion)
        assert result.status == ("infeasible" if expected == np.inf else "optimal"), (seed, result)
        if expected < np.inf:
            found = -result.objective if maximise else result.objective
            assert found == pytest.approx(expected, abs=1e-4), (seed, method)


@pytest.mark.parametrize("chances", [0, 1, 2])
@pytest.mark.parametrize("recourse", [False, True])
@pytest.mark.parametrize("criterion", ["quantile", "expectation", "cvar"])
@pytest.mark.slow
def test_the_optimum_is_that_of_the_best_subset(criterion, recourse, chances):
    for seed in range(20 // (1 + chances) if criterion == "quantile" else 3):
        check(seed, criterion, recourse, chances)
