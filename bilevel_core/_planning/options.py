"""The options of a run, and readable errors for any pydantic schema."""

import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bilevel_core._errors import InputError, UnknownKey, unknown_name
from bilevel_core._form.criterion import CriterionName
from bilevel_core._form.problem import Semantics
from bilevel_core._form.uncertainty import Sampling

MOST_SCENARIOS = 20_000_000


def _not_a_flag(value: Any) -> Any:
    # A strict integer would refuse 1e6 as well.
    if isinstance(value, bool):
        raise ValueError(f"a whole number is needed, not {str(value).lower()}")
    return value


_Schema = TypeVar("_Schema", bound=BaseModel)
_WHOLE = BeforeValidator(_not_a_flag)
_Count = Annotated[int, Field(ge=1, le=MOST_SCENARIOS), _WHOLE]


class Options(BaseModel):
    """What a study file, a flag or a keyword may set. None leaves the choice to the model."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    method: str = "auto"
    solver: str = "auto"
    semantics: Semantics | None = None
    alpha: Annotated[float, Field(gt=0, le=1, strict=True)] | None = None
    criterion: CriterionName | None = None
    samples: _Count = 1000
    sampling: Sampling = "random"
    validation_samples: _Count | None = None
    replications: Annotated[int, Field(ge=1, le=10_000), _WHOLE] | None = None
    seed: Annotated[int, Field(ge=0, lt=2 * 10**9), _WHOLE] = 0
    time_limit: Annotated[float, Field(gt=0, strict=True)] | None = None
    gap: Annotated[float, Field(ge=0, lt=1, strict=True)] = 1e-6
    second_opinion: Literal["auto", "always", "off"] = "auto"
    threads: Annotated[int, Field(ge=1, le=1024), _WHOLE] = 1
    scheduler: str | None = None
    solver_options: dict[str, dict[str, bool | int | float | str]] = {}


def validated(
    schema: type[_Schema], data: Any, prefix: str = "", also_known: tuple[str, ...] = ()
) -> _Schema:
    """Raises one InputError that names the key. `also_known` are keys worth suggesting."""
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also shows up as a missing one, and the spelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        kind = UnknownKey if error["type"] == "extra_forbidden" else InputError
        key = _dotted(prefix, error["loc"]) or None
        raise kind(_explained(schema, error, prefix, also_known), key=key) from None


def _explained(
    schema: type[BaseModel], error: Mapping[str, Any], prefix: str, also_known: tuple[str, ...]
) -> str:
    *parents, last = error["loc"] or [""]
    if error["type"] == "extra_forbidden":
        known = [*_keys_under(schema, parents), *also_known]
        place = _dotted(prefix, parents)
        return (f"{place}: " if place else "") + unknown_name("key", str(last), known)
    key = _dotted(prefix, error["loc"])
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}"
    if key == "alpha":
        return f"alpha must be a number in (0, 1], not {error['input']!r}"
    if error["type"] == "greater_than_equal" and error["ctx"]["ge"] == 0:
        return f"{key} cannot be negative, and it is {error['input']!r}"
    if error["type"] == "int_parsing_size":
        return f"{key} is out of range: it is {error['input']!r}"
    if error["type"] in ("model_type", "dict_type"):
        return f"{key} must be a table, not {error['input']!r}"
    if error["type"] == "too_short" and not error["input"]:
        return f"{key} cannot be empty"
    message = error["msg"].replace("Input should", "must").replace("valid tuple", "list")
    return f"{key} {message[0].lower()}{message[1:]}, not {error['input']!r}"


def _dotted(prefix: str, path: Any) -> str:
    return ".".join(str(part) for part in (prefix, *path) if part != "")


def _keys_under(schema: type[BaseModel], path: list[Any]) -> list[str]:
    for part in path:
        if part in schema.model_fields:
            pending = [schema.model_fields[part].annotation]
            while pending:
                kind = pending.pop()
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    schema = kind
                pending += typing.get_args(kind)
    return list(schema.model_fields)
