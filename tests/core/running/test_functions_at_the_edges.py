"""What reads a problem beside the methods: suffixes, files, digests, causes and fallbacks."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel_core as bl
from bilevel_core._comparing.digests import digest_of
from bilevel_core._planning.options import Options
from bilevel_core._planning.registry import installed
from bilevel_core._running.plain_points import plain_points
from bilevel_core.plugin import Context, compile_model


def model(price=lambda x: x, need=lambda x: x, loss=lambda x, y: y - x):
    """The reply is y = need(x), bought at price(x)."""
    m = pyo.ConcreteModel()
    m.x, m.rival = pyo.Var(bounds=(1, 2)), bl.Follower()
    m.rival.y, m.rival.spare = pyo.Var(bounds=(0, 99)), pyo.Var(bounds=(0, 99))
    m.rival.cover = pyo.Constraint(expr=m.rival.y + m.rival.spare - need(m.x) >= 0)
    m.rival.cost = pyo.Objective(expr=price(m.x) * m.rival.y + 20 * m.rival.spare)
    m.loss = pyo.Objective(expr=loss(m.x, m.rival.y))
    return m


def with_suffixes(m):
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def test_a_linear_follower_has_duals_beside_a_curved_one():
    m = with_suffixes(model(pyo.exp, pyo.sqrt, lambda x, y: -pyo.log(y)))
    m.other = bl.Follower()
    m.other.z = pyo.Var(bounds=(0.1, 9))
    m.other.budget = pyo.Constraint(expr=m.other.z <= m.x)
    m.other.joy = pyo.Objective(expr=pyo.log(m.other.z), sense=pyo.maximize)
    result = bl.solve(m)
    assert m.x.value == pytest.approx(2)
    assert dict(m.dual) == {m.rival.cover: pytest.approx(math.exp(2))}
    assert m.rc[m.rival.spare] == pytest.approx(20 - math.exp(2))
    assert m.other.z not in m.rc
    assert any("'dual' holds nothing for 'other'" in note for note in result.notes)


def test_a_nonlinear_program_gets_no_duals_of_another():
    m = with_suffixes(pyo.ConcreteModel())
    m.x = pyo.Var(bounds=(0, 5))
    m.limit, m.loss = pyo.Constraint(expr=pyo.exp(m.x) <= 9), pyo.Objective(expr=-m.x)
    result = bl.solve(m)
    assert (len(m.dual), len(m.rc)) == (0, 0)
    assert any("'rc' holds nothing for the model" in note for note in result.notes)


@pytest.mark.parametrize(
    ("parts", "named"),
    [
        ({"need": pyo.exp}, "the function exp in the constraint 'rival.cover'"),
        ({"price": lambda x: 1 / x}, "the quotient in the objective of 'rival'"),
        ({"loss": lambda x, y: x**2.5 + y}, "the power 2.5 in the leader's objective"),
    ],
)
def test_no_file_is_written_without_a_function(tmp_path, parts, named):
    with pytest.raises(bl.InputError, match=f"cannot hold {named}"):
        bl.write_mps(model(**parts), tmp_path / "whole.mps")
    for name in ("reformulated.lp", "reformulated.mps"):
        with pytest.raises(bl.NotApplicable, match=f"cannot hold {named.partition(' in ')[0]} in"):
            bl.solve(model(**parts), write=tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_models_that_differ_inside_a_function_have_different_digests():
    needs = pyo.sin, pyo.cos, lambda x: pyo.sin(2 * x), lambda x: x**3, lambda x: x**4
    digests = [digest_of(compile_model(model(need=need))) for need in (*needs, pyo.sin)]
    assert (len(set(digests)), digests[-1]) == (len(needs), digests[0])


def test_a_model_without_functions_keeps_the_digest_of_its_saved_rows():
    assert (
        digest_of(compile_model(model()))
        == "13743981511eb48f5dd9b558d3ca98290bebd08d66857d54b008765e6d6d503b"
    )


@pytest.mark.parametrize(
    ("parts", "row", "cause"),
    [
        ({}, lambda m: pyo.exp(m.x) <= 2, "'c', with the lower bound of 'x' cannot hold together"),
        (
            {"need": lambda x: 1},
            lambda m: pyo.exp(m.rival.y) >= 3,
            "'c' cannot hold for any optimal reply of 'rival'",
        ),
        (
            {"loss": lambda x, y: pyo.sqrt(x - 3)},
            lambda m: m.x <= 2,
            "the objective is undefined wherever the constraints hold",
        ),
    ],
)
def test_a_conflict_is_traced_through_functions(parts, row, cause):
    m = model(**parts)
    m.c = pyo.Constraint(expr=row(m))
    assert bl.solve(m).reason == f"no decision is feasible: {cause}"


@pytest.mark.parametrize(("x", "holds"), [(1.4, False), (math.log(1e8) / 10 - 1e-9, True)])
def test_a_flat_function_is_not_within_tolerance_of_everything(x, holds):
    """At 1.4 the risk is 83 times its limit, and still below 1e-6."""
    m = model()
    m.risk = pyo.Constraint(expr=pyo.exp(-10 * m.x) <= 1e-8)
    result = bl.evaluate(m, {"x": x})
    assert result.verified == holds
    assert holds or "'risk' is violated" in result.reason


def test_a_plain_point_fixes_what_a_follower_sees_and_keeps_the_leader_s_functions():
    m = model(price=lambda x: 1, need=pyo.sqrt)
    m.c = pyo.Constraint(expr=m.x**3 <= 1.331)
    found = list(plain_points(compile_model(m), Context(Options(), installed())))
    # The middle of the bounds is 1.5, and the search for the nearest may stop at a gap of a half.
    assert 1 <= found[0].values[0] <= 1.1 + 1e-6
    assert np.isfinite(found[0].objective)


def test_a_shadow_price_is_checked_beside_a_function_of_the_reply():
    """The price is x, and so is the reply."""
    m = model()
    m.price = bl.Dual(m.rival.cover, bounds=(0, 20))
    m.loss.set_value(pyo.exp(m.rival.y) - 4 * m.price)
    result = bl.solve(m, gap=1e-4)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(4 - 4 * math.log(4), rel=1e-3)
