"""A step that lives in one file of the user's, and is named as `file.py` or `file.py:Class`."""

import functools
import importlib.util
import inspect
import sys
import zlib
from pathlib import Path

from bilevel_core._errors import InputError, blamed, in_file, quoted, unknown_name
from bilevel_core._files.builders import users_code
from bilevel_core._planning.registry import STEP_ATTRIBUTES, Registry, file_and_class, installed
from bilevel_core._planning.steps import Algorithm, Reformulation, Step


def relative_to(folder: Path, method: str) -> str:
    """The method of a study file, whose paths are relative to that file's folder."""
    parts = installed().parts_of(method)
    return "+".join(str(folder / part) if file_and_class(part) else part for part in parts)


def load_method_files(method: str, registry: Registry) -> None:
    """Makes the steps in the method's files known to the registry. `auto` never takes them."""
    for part in registry.parts_of(method):
        if (named := file_and_class(part)) is None:
            continue
        path, class_name = named
        try:
            source = path.read_bytes()
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(
                f"the method's file {path} cannot be read: {cause}", key="method"
            ) from None
        step = _step_in(path.resolve(), source, class_name)
        if step.name in {"auto", *registry.steps}:
            raise blamed(path, InputError(f"the name '{step.name}' is in use; choose another"))
        registry.file_steps[part] = step


@functools.lru_cache(maxsize=64)
def _step_in(path: Path, source: bytes, class_name: str) -> Step:
    """The file is run again only when it has been edited."""
    # With this prefix, worker processes and clusters are sent the code and need no file.
    spec = importlib.util.spec_from_file_location(f"_study_method_{zlib.crc32(bytes(path))}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with in_file(path), users_code(path):
        exec(compile(source, str(path), "exec"), vars(module))
    classes = {
        name: value
        for name, value in inspect.getmembers(module, inspect.isclass)
        if issubclass(value, Reformulation | Algorithm) and value.__module__ == spec.name
    }
    chosen = _chosen(path, classes, class_name)
    with users_code(path):
        step: Step = chosen()
    if lacking := [name for name in STEP_ATTRIBUTES if not hasattr(step, name)]:
        raise blamed(path, InputError(f"{chosen.__name__} must set {quoted(lacking)}"))
    return step


def _chosen(path: Path, classes: dict[str, type], name: str) -> type:
    if name in classes:
        return classes[name]
    if not classes:
        cause = "it defines no subclass of Reformulation or Algorithm"
    elif name:
        cause = unknown_name("class", name, classes)
    elif len(classes) > 1:
        cause = f"it defines {quoted(classes)}; name one, as in '{path.name}:{min(classes)}'"
    else:
        return next(iter(classes.values()))
    raise blamed(path, InputError(cause))
