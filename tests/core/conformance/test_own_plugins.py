"""Every method, solver and model that ships goes through the suite that plugin authors get."""

import shutil

import pytest

import bilevel_core as bl
from bilevel_core import conformance
from bilevel_core._planning.registry import installed
from bilevel_core.conformance._rewritings import Written

UNPROVEN = {"guaranteeing", "quasi-gradient", "local-search"}
FOR_ONE_STRUCTURE = {"hub-search", "part-bounds", "search-and-prove", "separate", "shortest-paths"}
"""The suite has no problem of theirs, and their own tests stand in."""


def _add(suite, label, marks=(), **settings):
    name = f"Test{suite.__name__}[{label}]"
    globals()[name] = type(name, (suite,), {"pytestmark": list(marks), **settings})


for _step in installed().steps.values():
    if not _step.implied and _step.name not in FOR_ONE_STRUCTURE:
        _exact = _step.name not in UNPROVEN
        _add(
            conformance.MethodSuite,
            _step.name,
            method=_step.name,
            exact=_exact,
            examples=6 if _exact else 2,
        )

for _solver in ("highs", "scip", "gurobi", "pyomo:highs"):
    _slow = [pytest.mark.slow] * (_solver != "highs")
    _add(conformance.SolverSuite, _solver, _slow, solver=_solver, examples=3)

for _solver, _program in (("pyomo:cbc", "cbc"), ("pyomo:glpk", "glpsol")):
    _absent = pytest.mark.skipif(not shutil.which(_program), reason=f"{_program} is not installed")
    _add(conformance.SolverSuite, _solver, [_absent], solver=_solver, examples=1)

for _model in installed().models:
    _add(conformance.ModelSuite, _model, model=_model, time_limit=4)


def test_a_proof_that_the_check_pushes_just_past_the_gap_is_repeated_more_closely():
    model = Written("continuous", 10010, frozenset(["leader maximises"])).build()
    result = bl.solve(model, method="strong-duality")
    assert (result.status, result.objective) == ("optimal", pytest.approx(327 / 14))
