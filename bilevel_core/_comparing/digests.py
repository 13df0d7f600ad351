"""A hash of what a run depends on.

It is taken of the compiled problem and not of the files. So an edited comment reruns nothing,
and an edit to any file that the model reads reruns the rows that it affects. A pickle would not
do: its bytes differ between processes.
"""

import copyreg
import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from bilevel_core._form.distributions import Discrete, Univariate
from bilevel_core._form.problem import Problem, Replies
from bilevel_core._form.uncertainty import Uncertainty
from bilevel_core._parallel.cluster import users_modules

_LEVELS = np.concatenate([[1e-9, 1e-6], np.linspace(0, 1, 4098)[1:-1], [1 - 1e-6, 1 - 1e-9]])
_CACHED: Any = type(functools.cache(abs))
_CODE = ModuleType | type | FunctionType | BuiltinFunctionType | CodeType
_IF_USED = ("functions", "convex")
"""Rows that were saved before a problem had these parts must keep their digests."""


def digest_of(value: Any) -> str:
    digest = _Digest()
    digest.add(value)
    return digest.hash.hexdigest()


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._open: set[int] = set()
        self._read: set[int] = set()

    @functools.cached_property
    def _users(self) -> set[str]:
        return {"__main__", *(module.__name__ for module in users_modules())}

    def add(self, value: Any) -> None:
        if value is None or isinstance(value, int | float | complex | str | bytes):
            self.hash.update(f"{value!r},".encode(errors="backslashreplace"))
        elif isinstance(value, np.ndarray):
            self.add(f"{value.dtype}{value.shape}")
            self.hash.update(
                ascii(value.tolist()).encode() if value.dtype == object else value.tobytes()
            )
        elif id(value) not in self._open:
            self._open.add(id(value))
            self.hash.update(f"{type(value).__name__}(".encode())
            for part in self._parts(value):
                self.add(part)
            self.hash.update(b")")
            self._open.remove(id(value))

    def _parts(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return value
        if isinstance(value, dict | MappingProxyType):
            return value.items()
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, Uncertainty):
            # Quantities that share a law depend on each other; equal laws do not.
            laws = list(dict.fromkeys(marginal.law for marginal in value.marginals))
            sources = [(laws.index(each.law), each.position) for each in value.marginals]
            return value.names, value.lower, value.upper, laws, sources
        if isinstance(value, Discrete):
            return value.values, value.probabilities
        if isinstance(value, Univariate):
            return [value.transform(_LEVELS[:, None])]
        if isinstance(value, _CODE):
            return self._code(value)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod | _CACHED):
            return [value.__wrapped__]
        own = [type(value)]
        if dataclasses.is_dataclass(value):
            names = [entry.name for entry in dataclasses.fields(value)]
            if isinstance(value, Problem | Replies):
                names = [name for name in names if name not in _IF_USED or getattr(value, name)]
            return *own, *(getattr(value, name) for name in names)
        reducer = copyreg.dispatch_table.get(type(value))
        try:
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        except TypeError:
            # A lock, say. Data in such an object could not reach a worker either.
            return own
        return *own, *(list(part) if isinstance(part, Iterator) else part for part in reduced)

    def _code(self, value: Any) -> list[Any]:
        """A user's code goes by its content. A library's goes by its name."""
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__
        parts: list[Any] = [getattr(value, "__qualname__", name)]
        if id(value) in self._read:
            return parts
        self._read.add(id(value))
        if isinstance(value, FunctionType):
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts += [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
            if name in self._users:
                parts += [value.__globals__.get(used) for used in _names(value.__code__)]
        elif name in self._users:
            members = vars(value).items()
            parts += [item for item in members if item[0] == "__call__" or item[0][:2] != "__"]
            parts += getattr(value, "__bases__", ())
        return parts


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
