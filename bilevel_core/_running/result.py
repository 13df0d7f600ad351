"""What a run returns."""

import html
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, TypeVar

from bilevel_core._errors import InputError
from bilevel_core._running.wording import Aim, summary

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown", "not_applicable"]
PROVEN = ("optimal", "infeasible", "unbounded")
Basis = Literal["exact", "sample", "guarantee"]
Trace = list[tuple[float, float | None, float | None]]
"""Seconds, best objective and bound, each time that one of the two changed."""


class _Attached:
    """What a result holds beside its fields. A copy or a pickle of it has no scenarios."""

    __slots__ = ("_aim", "_scenarios", "_trace")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_trace": getattr(self, "_trace", []), "_aim": _aim_of(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True)
class Result(_Attached):
    """What a run found. The attributes are the keys of the JSON result.

    Attributes:
        status: `optimal`, `infeasible` or `unbounded`, which are proven; `feasible`, for a checked
            point without a proof; `unknown`; or, in a comparison, `not_applicable`.
        reason: Why the status is not `optimal`.
        objective: The checked objective of the decision, in the model's own sense.
        bound: A proven bound on the optimum, in the same sense.
        gap: The distance between the two, relative to the objective.
        decision: The value of each variable that is decided before the random data is known.
        basis: What the objective is about: the problem as stated (`exact`), a `sample` drawn from
            it, or a safe bound on the true value (`guarantee`).
        validation: For a sample or a guarantee, the decision's objective on fresh samples, with a
            confidence interval.
        verified: Whether the decision passed the independent check.
        method: The steps that ran, joined by `+`.
        solver: The solver that they ran on, or `none`.
        semantics: `optimistic` or `pessimistic`.
        seconds: The time of the run, without that for reading the model.
        alpha: The level of the objective's quantile or CVaR.
        size: The `variables`, `integers`, `constraints` and `nonzeros` of the reformulated model.
        effort: The `build_seconds`, `solve_seconds` and `nodes`.
        notes: Remarks that do not change the status.
        details: The model's own description of the answer.
        assumptions: The model's declarations that the bound takes on trust.
        second_opinion: What a second solve said of the proof, if one was made.
        follower_tolerance: For a nonlinear follower, how near optimal its reply is proven,
            relatively.
    """

    status: Status
    reason: str | None = None
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    decision: dict[str, float] = field(default_factory=dict)
    basis: Basis = "exact"
    validation: dict[str, Any] | None = None
    verified: bool = False
    method: str
    solver: str
    semantics: str
    seconds: float = 0.0
    alpha: float | None = None
    size: dict[str, int] | None = None
    effort: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] | None = None
    assumptions: list[str] = field(default_factory=list)
    second_opinion: str | None = None
    follower_tolerance: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The attributes, as `--json` prints them."""
        return asdict(self)

    def to_frame(self) -> Any:
        """A pandas frame of one row, with nested keys as columns such as `decision.fleet`."""
        import pandas as pd

        return pd.json_normalize(self.to_dict())

    def scenario_frame(self) -> Any:
        """The decision's outcome in each scenario of the table or of the run's sample.

        Returns:
            A pandas frame with each scenario's probability, objective, random data and replies.

        Raises:
            InputError: There is no random data or no decision, or the result is from `compare`.
        """
        table = getattr(self, "_scenarios", None)
        if table is None:
            raise InputError(
                "this result has no scenarios: only `solve` and `evaluate` give them, for a model "
                "with random data and a decision that was found"
            )
        return table()

    def progress_frame(self) -> Any:
        """The best objective and the bound against time.

        Returns:
            A pandas frame with the columns `seconds`, `objective` and `bound`, NaN where there was
            none yet. Each row holds until the next, and the last is this result. A long run is
            thinned to a few hundred rows.
        """
        import pandas as pd

        return pd.DataFrame(trace_of(self), columns=["seconds", "objective", "bound"], dtype=float)

    def __str__(self) -> str:
        lines = lines_of(self)
        width = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in lines)

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for label, text in lines_of(self)
        )
        # The classes keep Jupyter from reading a name with two dollar signs as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


_SomeResult = TypeVar("_SomeResult", bound=Result)


def attached(
    result: _SomeResult,
    trace: Trace,
    scenarios: Callable[[], Any] | None = None,
    aim: Aim | None = None,
) -> _SomeResult:
    object.__setattr__(result, "_aim", aim)
    object.__setattr__(result, "_trace", trace)
    object.__setattr__(result, "_scenarios", scenarios)
    return result


def _aim_of(result: _Attached) -> Aim:
    return getattr(result, "_aim", None) or Aim()


def lines_of(result: Result) -> list[tuple[str, str]]:
    return summary(vars(result), _aim_of(result))


def trace_of(result: Result) -> Trace:
    """It ends on the result, which is all there is for a row that an earlier release saved."""
    return [*getattr(result, "_trace", []), (result.seconds, result.objective, result.bound)]
