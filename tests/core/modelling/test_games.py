"""Followers that see each other, against listed equilibria and Cournot's formula."""

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Context, Solution, checked, compile_model
from oracles import games

KINDS = [
    *((seed, False, 1, "auto") for seed in range(12)),
    *((seed, False, 1, f"kkt-{name}") for seed in (12, 13) for name in ("bigm", "sos1", "pao")),
    *((seed, True, 1, "auto") for seed in range(6)),
    *((seed, False, 3, f"scenario-{name}") for seed in (0, 1) for name in ("milp", "search")),
]


@pytest.mark.parametrize(("seed", "whole", "scenarios", "method"), KINDS)
def test_the_best_equilibrium_agrees_with_enumeration(seed, whole, scenarios, method):
    game = games.random_game(seed, whole, scenarios)
    best, result = games.optimum(game), bl.solve(games.model_of(game), method=method)
    assert result.status == ("optimal" if best < np.inf else "infeasible")
    assert best == np.inf or result.objective == pytest.approx(best, abs=1e-5)


def cournot(firms=2, unit=1.0):
    """The margin is 16 less the total. The leader sells 8 and earns 64 / (firms + 1)."""
    m = pyo.ConcreteModel()
    m.lead, m.firm = pyo.Var(bounds=(0, 16 * unit)), bl.Follower(range(firms))
    for firm in m.firm.values():
        firm.sold = pyo.Var(bounds=(0, 16 * unit))
    margin = 16 - (m.lead + sum(firm.sold for firm in m.firm.values())) / unit
    for firm in m.firm.values():
        firm.profit = pyo.Objective(expr=margin * firm.sold, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=margin * m.lead, sense=pyo.maximize)
    return m


@pytest.mark.parametrize(("firms", "unit"), [(2, 1), (3, 1e4), (10, 1)])
def test_a_stackelberg_leader_over_cournot_followers(firms, unit):
    result = bl.solve(cournot(firms, unit))
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective == pytest.approx(64 * unit / (firms + 1), rel=1e-6)
    assert list(result.decision) == ["lead", *(f"firm[{k}].sold" for k in range(firms))]
    assert "read as a Nash game" in result.notes[0]


def test_a_decision_is_valued_at_its_equilibrium():
    result = bl.evaluate(cournot(), {"lead": 4})
    assert result.decision == pytest.approx({"lead": 4, "firm[0].sold": 4, "firm[1].sold": 4})


def test_the_check_refuses_what_is_no_equilibrium():
    problem, context = compile_model(cournot()), Context(Options(), installed())
    assert checked(problem, Solution(np.array([4.0, 4, 4, 4, 4])), context).objective == -16
    assert checked(problem, Solution(np.array([4.0, 3, 3, 3, 3])), context) is None


def test_a_linear_game_is_written_as_one_follower(tmp_path):
    """Each takes what the other leaves of 4 + x, so every split is an equilibrium."""
    m = pyo.ConcreteModel()
    m.x, m.firm = pyo.Var(bounds=(0, 2)), bl.Follower([0, 1])
    for firm in m.firm.values():
        firm.y = pyo.Var(bounds=(0, 5))
    for firm in m.firm.values():
        firm.room = pyo.Constraint(expr=m.firm[0].y + m.firm[1].y <= 4 + m.x)
        firm.gain = pyo.Objective(expr=firm.y, sense=pyo.maximize)
    m.loss = pyo.Objective(expr=3 * m.firm[0].y + m.firm[1].y - 2 * m.x)
    bl.write_mps(m, tmp_path / "game.mps")
    assert [bl.solve(one).objective for one in (m, tmp_path / "game.mps")] == pytest.approx([3, 3])


def test_a_pessimistic_game_is_declined():
    with pytest.raises(bl.NotApplicable, match=r"'firm\[0\]' and 'firm\[1\]' play a Nash game"):
        bl.solve(cournot(), semantics="pessimistic")


def test_another_followers_term_that_changes_no_reply_makes_no_game():
    m = cournot()
    for k, firm in m.firm.items():
        firm.profit.expr = (16 - m.lead - 2 * firm.sold) * firm.sold + m.firm[1 - k].sold
    result = bl.solve(m)
    assert (result.objective, result.notes) == (pytest.approx(32, rel=1e-5), [])
