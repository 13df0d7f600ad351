"""Finding plugins. Nothing heavy is imported until a hook's results are needed."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pluggy

from bilevel_core._errors import InputError, unknown_name

if TYPE_CHECKING:
    from bilevel_core._form.arrays import Floats
    from bilevel_core._form.problem import Problem
    from bilevel_core._form.program import Solution
    from bilevel_core._planning.chain import Chain
    from bilevel_core._planning.context import Context
    from bilevel_core._planning.steps import Step
    from bilevel_core._solving.solver import Solver

STEP_ATTRIBUTES = ("name", "treats", "order", "summary")

_GROUP = "bilevel"
_hookspec = pluggy.HookspecMarker(_GROUP)
hookimpl = pluggy.HookimplMarker(_GROUP)
"""Marks a plugin's function as one of the hooks `bilevel_models`, `bilevel_reformulations`,
`bilevel_solvers`, `bilevel_commands` and `bilevel_recourse`."""
_log = logging.getLogger("bilevel")


@dataclass(frozen=True)
class Model:
    """A model that study files can name.

    Attributes:
        name: What a study file gives as its `model`.
        summary: One line for `bilevel list`.
        build: Returns a Pyomo model, from the study's parameters.
        examples: Study files for `bilevel example`. Files with the same stem are copied along.
        describe: Gives a result's `details`. It is called with the problem, the decision, and the
            random data of the scenario that sets the quantile. If it has an argument `validation`,
            it gets the result's.
    """

    name: str
    summary: str
    build: Callable[..., Any]
    examples: tuple[Path, ...] = ()
    describe: Callable[..., dict[str, Any]] | None = None


@dataclass(frozen=True)
class Command:
    """A subcommand of `bilevel`.

    Attributes:
        name: The word after `bilevel`.
        function: What it runs. Typer makes the flags from its annotations.
    """

    name: str
    function: Callable[..., None]


class _Hooks:
    @_hookspec
    def bilevel_models(self) -> Iterable[Model] | None:
        """The models that a plugin offers."""

    @_hookspec
    def bilevel_reformulations(self) -> Iterable[Step] | None:
        """The reformulations and algorithms that a plugin offers."""

    @_hookspec
    def bilevel_solvers(self) -> Iterable[Solver] | None:
        """The solver back ends that a plugin offers."""

    @_hookspec(firstresult=True)
    def bilevel_recourse(
        self, problem: Problem, values: Floats, data: Floats
    ) -> tuple[Floats, Floats] | None:
        """Without a solver: the best plan and its loss for each row of random data.

        Both are NaN where a solver must find them. Chance constraints are left out. A problem
        with nonlinear functions is never passed.
        """

    @_hookspec
    def bilevel_commands(self) -> Iterable[Command] | None:
        """The subcommands that a plugin offers."""


class Registry:
    """What the plugins offer. A plugin that fails is listed in `faults`; the rest go on."""

    def __init__(self, entry_points: Iterable[metadata.EntryPoint]) -> None:
        self.faults: list[str] = []
        self.file_steps: dict[str, Step] = {}
        """The steps in users' own files, by the part of a method that names the file."""
        self._manager = pluggy.PluginManager(_GROUP)
        self._manager.add_hookspecs(_Hooks)
        # The project's own plugins come first, so that a stranger's cannot take their names.
        for entry in sorted(entry_points, key=lambda e: not (e.dist and e.dist.name == _GROUP)):
            try:
                self._manager.register(entry.load(), f"{entry.name} ({entry.value})")
            except Exception as error:
                self._fault(f"the plugin {entry.name} ({entry.value}) failed to load: {error!r}")

    @functools.cached_property
    def models(self) -> dict[str, Model]:
        return self._collect("bilevel_models", "model")

    @functools.cached_property
    def steps(self) -> dict[str, Step]:
        return self._collect("bilevel_reformulations", "method", STEP_ATTRIBUTES)

    @functools.cached_property
    def solvers(self) -> dict[str, Solver]:
        return self._collect("bilevel_solvers", "solver", ("summary", "features"))

    @functools.cached_property
    def commands(self) -> dict[str, Command]:
        return self._collect("bilevel_commands", "command")

    def model(self, name: str) -> Model:
        if name not in self.models:
            raise InputError(unknown_name("model", name, self.models), key="model")
        return self.models[name]

    def solver(self, name: str) -> Solver:
        base, colon, argument = name.partition(":")
        if base not in self.solvers:
            raise InputError(unknown_name("solver", name, ["auto", *self.solvers]), key="solver")
        solver = self.solvers[base]
        return solver.variant(argument) if colon else solver

    def method(self, name: str) -> list[Step]:
        """The steps that a method's name asks for."""
        steps: list[Step] = []
        for part in self.parts_of(name):
            if part == "auto":
                continue
            step = self.steps.get(part) or self.file_steps.get(part)
            if step is None:
                known = [step.name for step in self.steps.values() if not step.implied]
                raise InputError(unknown_name("method", part, ["auto", *known]), key="method")
            for other in steps:
                if other.treats == step.treats:
                    raise InputError(
                        f"'{other.name}' and '{part}' both treat the {step.treats}; choose one",
                        key="method",
                    )
            steps.append(step)
        return steps

    def parts_of(self, method: str) -> list[str]:
        """Split at each +, but for those within the path of a file."""
        parts: list[str] = []
        for part in method.split("+"):
            while file_and_class(part.strip()) and parts and not self._is_whole(parts[-1].strip()):
                part = f"{parts.pop()}+{part}"
            parts.append(part)
        return list(dict.fromkeys(part.strip() for part in parts))

    def _is_whole(self, part: str) -> bool:
        return part == "auto" or part in self.steps or file_and_class(part) is not None

    def plan(
        self, problem: Problem, context: Context, log: Callable[[str], None] = lambda _: None
    ) -> Chain:
        """A chain that holds the steps of the context's method."""
        from bilevel_core._planning.planner import plan

        named = self.method(context.options.method)
        own = [step for step in named if step.name not in self.steps]
        return plan(problem, context, [*self.steps.values(), *own], named, log)

    def solve(self, problem: Problem, context: Context) -> Solution:
        return self.run(self.plan(problem, context), context)[1]

    def run(self, chain: Chain, context: Context) -> tuple[Chain, Solution]:
        """Under `auto`, another chain may take over."""
        from bilevel_core._planning.contest import solved

        return solved(chain, context, list(self.steps.values()))

    def recourse(
        self, problem: Problem, values: Floats, data: Floats
    ) -> tuple[Floats, Floats] | None:
        from bilevel_core._form.curvature import without_functions

        if (shown := without_functions(problem)) is None:
            return None
        hook = self._manager.hook.bilevel_recourse
        found: tuple[Floats, Floats] | None = hook(problem=shown, values=values, data=data)
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process finds its own plugins."""
        return installed, ()

    def _collect(self, hook: str, kind: str, required: tuple[str, ...] = ()) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for implementation in getattr(self._manager.hook, hook).get_hookimpls():
            plugin = implementation.plugin_name
            try:
                for offer in implementation.function() or ():
                    for attribute in required:
                        getattr(offer, attribute)
                    if found.setdefault(offer.name, offer) is not offer:
                        self._fault(f"the plugin {plugin} offers the {kind} '{offer.name}', "
                                    "a name that is in use")  # fmt: skip
            except Exception as error:
                self._fault(f"the plugin {plugin} failed in {hook}: {error!r}")
        return found

    def _fault(self, message: str) -> None:
        self.faults.append(message)
        _log.warning(message)


def file_and_class(part: str) -> tuple[Path, str] | None:
    """What a part of a method names, if it is `file.py` or `file.py:Class`."""
    file, _, name = (part, "", "") if part.endswith(".py") else part.rpartition(":")
    return (Path(file), name) if file.endswith(".py") else None


@functools.cache
def installed() -> Registry:
    return Registry(metadata.entry_points(group=_GROUP))
