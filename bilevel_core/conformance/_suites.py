"""The suites. Each assertion compares a result with an answer that it did not produce."""

from typing import Any

import hypothesis
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import strategies

import bilevel_core as bl
from bilevel_core._planning.registry import installed
from bilevel_core.conformance._known import KNOWN, NONLINEAR, Known
from bilevel_core.conformance._rewritings import KINDS, REWRITINGS, Kind, Written

_TIME_LIMIT = 60.0
_TOLERANCE = 1e-5
_PROVEN = ("optimal", "infeasible", "unbounded")


def _assert_honest(result: bl.Result, answer: float | str, sign: float, exact: bool) -> None:
    """No claim may contradict the answer. `sign` is -1 for a maximisation."""
    assert result.verified == (result.objective is not None)
    assert result.status == "optimal" or result.reason
    claim = (
        f"the answer is {answer}, and the result is {result.status} with objective "
        f"{result.objective} and bound {result.bound} ({result.reason})"
    )
    if exact or result.status in _PROVEN:
        assert result.status == (answer if isinstance(answer, str) else "optimal"), claim
    if isinstance(answer, str):
        assert (result.objective if answer == "infeasible" else result.bound) is None, claim
        return
    margin = _TOLERANCE * (1 + abs(answer))
    if result.objective is not None and result.basis != "sample":
        assert sign * (result.objective - answer) >= -margin, claim
        assert result.status != "optimal" or abs(result.objective - answer) <= margin, claim
    if result.bound is not None and result.basis != "sample":
        assert sign * (result.bound - answer) <= margin, claim


def _sign(model: Any) -> float:
    return float(next(model.component_data_objects(pyo.Objective, descend_into=False)).sense)


class _BilevelSuite:
    method = "auto"
    solver = "auto"
    exact = True
    """Whether every problem that is accepted must also be proven."""
    examples = 6
    """How many random problems of each kind are rewritten."""
    time_limit = _TIME_LIMIT
    _refusal = ""

    def _solve(self, model: Any, **options: Any) -> bl.Result | None:
        settings = {"method": self.method, "solver": self.solver, "time_limit": self.time_limit}
        try:
            return bl.solve(
                model, **{**settings, "samples": 20, "validation_samples": 200, **options}
            )
        except bl.NotApplicable as refusal:
            self._refusal = str(refusal)
        assert self._refusal, "a refusal must give its reason"
        return None

    def test_accepts_some_problem(self) -> None:
        """Without this, a plugin that declines everything would pass by skipping."""
        assert any(self._solve(Written(kind, 0).build()) for kind in KINDS)

    @pytest.mark.parametrize("known", KNOWN.values(), ids=list(KNOWN))
    def test_known_answer(self, known: Known) -> None:
        model = known.build()
        result = self._solve(model, semantics=known.semantics)
        if result is None:
            pytest.skip(self._refusal)
        # Proving unboundedness is beyond many exact methods; misreporting it is not allowed.
        _assert_honest(
            result, known.answer, _sign(model), self.exact and known.answer != "unbounded"
        )

    @pytest.mark.parametrize("kind", KINDS)
    def test_rewriting_changes_no_answer(self, kind: Kind) -> None:
        if self._solve(Written(kind, 0).build()) is None:
            pytest.skip(self._refusal)

        @hypothesis.settings(
            max_examples=self.examples,
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.example(1, frozenset(REWRITINGS))
        @hypothesis.given(
            strategies.integers(0, 10**6),
            strategies.frozensets(strategies.sampled_from(REWRITINGS), min_size=1),
        )
        def holds(seed: int, ways: Any) -> None:
            self._assert_same_answer(Written(kind, seed), Written(kind, seed, ways))

        holds()

    def _assert_same_answer(self, plain: Written, rewritten: Written) -> None:
        reference = bl.solve(plain.build())
        assert reference.status in _PROVEN
        model = rewritten.build()
        if (result := self._solve(model)) is None:
            assert not self.exact or self._solve(plain.build()) is None, "declined once rewritten"
            return
        answer: float | str = reference.status
        if reference.objective is not None:
            answer = _sign(model) * (reference.objective - rewritten.plain_objective(0.0))
        _assert_honest(result, answer, _sign(model), self.exact and plain.kind != "normal")

    def test_a_run_out_of_time_claims_nothing_false(self) -> None:
        for known in KNOWN.values():
            model = known.build()
            if result := self._solve(model, semantics=known.semantics, time_limit=1e-4):
                _assert_honest(result, known.answer, _sign(model), exact=False)


class MethodSuite(_BilevelSuite):
    """Tests a method on known answers, on rewritten problems and under a time limit.

    ```python
    class TestMine(MethodSuite):
        method = "my-method"
    ```

    Attributes:
        method: The method's name.
        solver: The solver to run it on.
        exact: Set it to False unless the method proves every problem that it accepts.
        examples: How many random problems of each kind are rewritten.
        time_limit: The seconds for each run, 60 by default.
    """


class SolverSuite(_BilevelSuite):
    """Tests a solver as `MethodSuite` tests a method, and on single-level programs.

    Attributes:
        solver: The solver's name.
    """

    def _single_level(self, model: Any, **options: Any) -> bl.Result:
        return bl.solve(model, solver=self.solver, **options)

    @pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers], ids=["lp", "milp"])
    def test_tells_infeasible_from_unbounded(self, domain: Any) -> None:
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(3), within=domain)
        model.goal = pyo.Objective(expr=model.x[0])
        model.low = pyo.Constraint(expr=model.x[1] + model.x[2] >= 1)
        assert self._single_level(model).status == "unbounded"
        model.high = pyo.Constraint(expr=2 * model.x[1] + 2 * model.x[2] <= 1)
        assert self._single_level(model).status == "infeasible"

    def test_takes_ranges_constants_and_unused_variables(self) -> None:
        model = pyo.ConcreteModel()
        model.whole = pyo.Var(within=pyo.Integers, bounds=(-5.5, None))
        model.part = pyo.Var(bounds=(None, 0.25))
        model.unused = pyo.Var(bounds=(2, 3))
        model.band = pyo.Constraint(expr=(-9, 2 * model.whole - model.part, -4.5))
        model.goal = pyo.Objective(expr=3 * model.whole + model.part + 100, sense=pyo.maximize)
        result = self._single_level(model)
        assert (result.status, result.decision["whole"]) == ("optimal", -3)
        assert result.objective == pytest.approx(91.25)

    @pytest.mark.parametrize("name", NONLINEAR)
    def test_nonlinear_program(self, name: str) -> None:
        """The feature promises a global optimum. Without it, the program must not get through."""
        known = NONLINEAR[name]
        if self.solver == "auto" or "nonlinear" in installed().solver(self.solver).features:
            result = self._single_level(known.build(), time_limit=_TIME_LIMIT, gap=_TOLERANCE)
            _assert_honest(result, known.answer, 1.0, exact=True)
            return
        with pytest.raises(bl.NotApplicable, match="nonlinear functions"):
            self._single_level(known.build())

    def test_stops_at_the_time_limit_with_a_valid_bound(self) -> None:
        """A market split: the planted solution has no slack, and no solver finds it quickly."""
        numbers = np.random.default_rng(0)
        weights, planted = numbers.integers(0, 100, (7, 60)), numbers.integers(0, 2, 60)
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(60), within=pyo.Binary)
        model.short = pyo.Var(range(7), within=pyo.NonNegativeReals)
        model.split = pyo.ConstraintList()
        for row, short in zip(weights.tolist(), model.short.values(), strict=True):
            total = pyo.quicksum(w * x for w, x in zip(row, model.x.values(), strict=True))
            model.split.add(total + short == int(planted @ row))
        model.goal = pyo.Objective(expr=1 + sum(model.short.values()))
        result = self._single_level(model, time_limit=1, threads=2, seed=3)
        assert result.status in ("feasible", "unknown")
        _assert_honest(result, 1.0, 1.0, exact=False)


class ModelSuite:
    """Solves and evaluates each example study of a model, so those should be small.

    Attributes:
        model: The model's registered name.
        time_limit: The seconds for each run.
    """

    model: str
    time_limit = _TIME_LIMIT

    def test_examples_solve_and_evaluate_alike(self) -> None:
        studies = [
            path for path in installed().model(self.model).examples if path.suffix == ".toml"
        ]
        assert studies, "the model registers no example study"
        options: dict[str, Any] = {
            "time_limit": self.time_limit,
            "samples": 50,
            "validation_samples": 200,
        }
        for study in studies:
            solved = bl.solve(study, **options)
            assert solved.verified, f"{study.name}: {solved.reason}"
            again = bl.evaluate(study, solved.decision, **options)
            assert again.verified, f"{study.name}: {again.reason}"
            if solved.status == "optimal":
                assert again.objective == pytest.approx(solved.objective, rel=1e-5, abs=1e-6)
