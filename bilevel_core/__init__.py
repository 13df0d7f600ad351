"""Bilevel optimisation for Pyomo: proven optima and independently checked answers.

The names here and in `bilevel_core.plugin` are the public interface. They are imported on
first use, which keeps the command's start quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bilevel_core._errors import BilevelError, InputError, NotApplicable, SolverError

if TYPE_CHECKING:
    from bilevel_core._api.comparing import compare
    from bilevel_core._api.export import write_mps
    from bilevel_core._api.solving import evaluate, solve
    from bilevel_core._modelling.components import (
        Chance,
        CVaR,
        Dual,
        Expectation,
        Follower,
        Quantile,
        Random,
        Recourse,
        Reply,
    )
    from bilevel_core._modelling.random_data import Scenarios
    from bilevel_core._modelling.seals import seal
    from bilevel_core._planning.registry import Command, Model, hookimpl
    from bilevel_core._running.result import Result

__all__ = [
    "BilevelError",
    "CVaR",
    "Chance",
    "Command",
    "Dual",
    "Expectation",
    "Follower",
    "InputError",
    "Model",
    "NotApplicable",
    "Quantile",
    "Random",
    "Recourse",
    "Reply",
    "Result",
    "Scenarios",
    "SolverError",
    "compare",
    "evaluate",
    "hookimpl",
    "seal",
    "solve",
    "write_mps",
]

_HOMES = {
    "compare": "_api.comparing",
    "evaluate": "_api.solving",
    "solve": "_api.solving",
    "write_mps": "_api.export",
    "Command": "_planning.registry",
    "Model": "_planning.registry",
    "hookimpl": "_planning.registry",
    "Result": "_running.result",
    "seal": "_modelling.seals",
    "Scenarios": "_modelling.random_data",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = importlib.import_module(f"{__name__}.{_HOMES.get(name, '_modelling.components')}")
        return getattr(home, name)

    def __dir__() -> list[str]:
        return __all__
