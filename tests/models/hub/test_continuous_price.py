"""Table 1, with the carrier as the paper writes it: a continuous price times a volume."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy import stats

import bilevel_core as bl


def hub(alpha, disjunctive):
    m = pyo.ConcreteModel()
    m.fleet = pyo.Var(within=pyo.Integers, bounds=(0, 400))
    m.tariff = pyo.Var(bounds=(0, 80))
    m.demand = bl.Random(data=stats.norm(500_000, 24_000), bounds=(0, None))
    period = m.period = bl.Recourse()
    period.own = pyo.Var(within=pyo.Integers, bounds=(0, 400))
    period.hired = pyo.Var(within=pyo.Integers, bounds=(0, 400))
    trains = period.own + period.hired
    rest = m.demand - 5000 * trains
    carrier = period.carrier = bl.Follower()
    carrier.price = pyo.Var(bounds=(0, 80))
    carrier.volume = pyo.Var(bounds=(0, 100_000))
    carrier.demand = pyo.Constraint(expr=carrier.volume <= m.demand)
    if disjunctive:
        carrier.either = Disjunction(expr=[[carrier.price <= m.tariff], [carrier.volume <= rest]])
    else:
        carrier.dear = pyo.Var(within=pyo.Binary)
        carrier.cheap = pyo.Constraint(expr=carrier.price <= m.tariff + 80 * carrier.dear)
        carrier.rest = pyo.Constraint(expr=carrier.volume <= rest + 1e6 * (1 - carrier.dear))
    carrier.loss = pyo.Objective(expr=(50 - carrier.price) * carrier.volume)
    period.locomotives = pyo.Constraint(expr=period.own <= m.fleet)
    period.room = pyo.Constraint(expr=carrier.volume <= rest)
    loss = 2000 * m.fleet + (300_000 - 5000 * m.tariff) * trains + 5000 * period.hired
    m.loss = bl.Quantile(loss, alpha=alpha, nonincreasing_in=m.demand)
    return m


@pytest.mark.parametrize("disjunctive", [False, True])
@pytest.mark.parametrize(
    ("alpha", "fleet", "tariff", "objective"),
    [
        (0.8, 76, 79.940327, -7_425_324.30),
        (0.9, 74, 79.772829, -7_167_946.63),
        (0.95, 72, 80, -7_056_000),
    ],
)
@pytest.mark.slow
def test_table_1(alpha, fleet, tariff, objective, disjunctive):
    result = bl.solve(hub(alpha, disjunctive))
    assert (result.status, result.basis, result.decision["fleet"]) == ("optimal", "exact", fleet)
    assert result.decision["tariff"] == pytest.approx(tariff, abs=1e-5)
    assert result.objective == pytest.approx(objective, rel=1e-6)
