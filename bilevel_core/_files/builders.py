"""Finding and calling the function that builds a study's model."""

import contextlib
import importlib.util
import inspect
import logging
import os
import re
import sys
import traceback
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bilevel_core._errors import BilevelError, InputError, UnknownKey, blamed, unknown_name
from bilevel_core._planning.options import validated
from bilevel_core._planning.registry import Model, Registry


def find_model(name: str, folder: Path, registry: Registry) -> Model:
    """A registered model, or `file.py:function`, for which that file is run."""
    file, colon, function = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"model = '{name}' names no function; write '{name}:build'")
    if not (colon and file.endswith(".py")):
        return registry.model(name)
    # Unlike Path's method, this one takes a name that no file can have.
    if not os.path.isfile(folder / file):  # noqa: PTH113
        raise InputError(f"the model's file {folder / file} does not exist")
    path = (folder / file).resolve()
    spec = importlib.util.spec_from_file_location(f"_study_{zlib.crc32(bytes(path))}", path)
    if spec is None:
        raise InputError(f"the model's file {folder / file} is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with users_code(path):
        # Not the loader's own method, whose cache misses an edit made within a second.
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    functions = {key: value for key, value in vars(module).items() if inspect.isfunction(value)}
    if not callable(build := getattr(module, function, None)):
        raise blamed(path, InputError(unknown_name("function", function, functions)))

    def guarded(**arguments: Any) -> Any:
        import pyomo.environ as pyo

        with users_code(path):
            built = build(**arguments)
        if not isinstance(built, pyo.Block) or not built.is_constructed():
            what = "nothing; end it with `return m`" if built is None else type(built).__name__
            cause = f"{function}() must return a constructed Pyomo model, and returns {what}"
            raise blamed(path, InputError(cause))
        return built

    guarded.__wrapped__ = build  # type: ignore[attr-defined]
    return Model(name, "", guarded)


@contextlib.contextmanager
def users_code(path: Path) -> Iterator[None]:
    """Lets the file import its neighbours, and turns its failure into a message."""
    # Pyomo logs a failure before it raises it, so its errors wait until the outcome is known.
    pyomo_log = logging.getLogger("pyomo.core")
    held: list[logging.LogRecord] = []

    def passes(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            held.append(record)
        return record.levelno < logging.ERROR

    sys.path.insert(0, str(path.parent))
    pyomo_log.addFilter(passes)
    try:
        yield
    except BilevelError:
        raise
    except (Exception, SystemExit) as error:
        raise _failure(error, path, held) from error
    finally:
        pyomo_log.removeFilter(passes)
        sys.path.remove(str(path.parent))
    for record in held:
        pyomo_log.handle(record)


def _failure(error: BaseException, path: Path, logged: list[logging.LogRecord]) -> InputError:
    """The error at the last line of the file that ran, with where else it came from."""
    cause = f"{type(error).__name__}: {error}"
    if isinstance(error, SystemExit):
        cause = f"the code calls exit({error.code!r}) before it returns a model"
    frames = traceback.extract_tb(error.__traceback__)
    users = [frame for frame in frames if _is_users(frame.filename, path.parent)]
    if users and users[-1].filename != str(path):
        neighbour = Path(users[-1].filename).relative_to(path.parent)
        cause += f" (raised in {neighbour}, line {users[-1].lineno})"
    # Pyomo tells the index at which a rule failed only to its log.
    if logged and (rule := re.search(r"(\S+) with index (?!None)(.+?):\s", logged[0].getMessage())):
        cause += f" (in the rule of {rule[1]} at index {rule[2]})"
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    if isinstance(error, SyntaxError) and error.filename == str(path):
        cause, lines = f"SyntaxError: {error.msg}", [error.lineno]
    return blamed(path, InputError(cause, line=lines[-1] if lines else None))


def _is_users(filename: str, folder: Path) -> bool:
    """A library may lie under the study's folder too, in a virtual environment or a clone."""
    file = Path(filename)
    library = "site-packages" in file.parts or file.is_relative_to(Path(__file__).parents[1])
    return file.is_relative_to(folder) and not library


def parameter_names(build: Callable[..., Any]) -> list[str]:
    """The keys of `[parameters]` that the function declares."""
    if (schema := _schema(build)) is not None:
        return list(schema.model_fields)
    return list(inspect.signature(build).parameters)


def _schema(build: Callable[..., Any]) -> type[BaseModel] | None:
    """The pydantic model that annotates the argument `parameters`, if there is one."""
    argument = inspect.signature(build).parameters.get("parameters")
    schema = None if argument is None else argument.annotation
    if isinstance(schema, str):
        schema = vars(sys.modules[inspect.unwrap(build).__module__]).get(schema)
    return schema if isinstance(schema, type) and issubclass(schema, BaseModel) else None


def call_builder(
    build: Callable[..., Any], parameters: dict[str, Any], offered: dict[str, Any]
) -> Any:
    """Passes the `offered` values that the function names, and the study's parameters.

    An argument called `parameters` takes them all, validated if its annotation is a pydantic
    model. Otherwise they are keyword arguments.
    """
    wanted = dict(inspect.signature(build).parameters)
    arguments = {
        name: value
        for name, value in offered.items()
        if name in wanted and (value is not None or wanted[name].default is inspect.Parameter.empty)
    }
    if "parameters" in wanted:
        schema = _schema(build)
        arguments["parameters"] = (
            validated(schema, parameters, "parameters") if schema else parameters
        )
        return build(**arguments)
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in wanted.values())
    own = {
        name: argument
        for name, argument in wanted.items()
        if name not in offered
        and argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    }
    for name in parameters:
        if name not in own and not takes_any:
            raise UnknownKey(
                f"parameters: {unknown_name('key', name, own)}", key=f"parameters.{name}"
            )
    for name, argument in own.items():
        if argument.default is argument.empty and name not in parameters:
            raise InputError(f"parameters.{name} is missing", key=f"parameters.{name}")
    return build(**{**parameters, **arguments})
