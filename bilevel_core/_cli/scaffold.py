"""The `new` subcommand."""

import enum
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from bilevel_core._cli.catalogue import write_new_files
from bilevel_core._errors import InputError
from bilevel_core._planning.registry import installed

_PROJECT = """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "bilevel-{name}"
version = "0.1.0"
requires-python = ">=3.11"
# Install bilevel first, from its repository or a wheel.
dependencies = []

[project.optional-dependencies]
test = ["hypothesis", "pytest"]

[project.entry-points.bilevel]
{name} = "{package}"

[tool.hatch.build.targets.wheel]
packages = ["src/{package}"]
"""
_STUDY = """\
model = "{name}"

[parameters]
unit_cost = 2
rival_price = 7
demand = 10
"""
_TESTS = {
    "model": """\
import bilevel_core as bl
from bilevel_core import conformance

from {package} import build


class TestConformance(conformance.ModelSuite):
    model = "{name}"


def test_the_shop_matches_its_rival():
    result = bl.solve(build(unit_cost=2, rival_price=7, demand=10))
    assert result.status == "optimal"
    assert abs(result.objective - (7 - 2) * 10) < 1e-4
""",
    "reformulation": """\
from bilevel_core import conformance


class TestConformance(conformance.MethodSuite):
    method = "{name}"
    exact = False  # a relaxation proves only some optima; an exact method must prove them all
""",
    "solver": """\
from bilevel_core import conformance


class TestConformance(conformance.SolverSuite):
    solver = "{name}"
""",
}


class Kind(enum.StrEnum):
    model = "model"
    reformulation = "reformulation"
    solver = "solver"


def new(
    name: Annotated[
        str, typer.Argument(help="The name that study files will use, or NAME.py for one file.")
    ],
    kind: Annotated[Kind, typer.Option(help="What the plugin offers.")] = Kind.model,
) -> None:
    """Write a working plugin package into the folder NAME, or a reformulation into NAME.py."""
    name, one_file = name.removesuffix(".py"), name.endswith(".py")
    if not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name):
        raise InputError(f"'{name}' must be lower-case letters, digits and hyphens, as in my-model")
    if one_file and kind is not Kind.reformulation:
        raise InputError("only a reformulation is written as one file; give --kind reformulation")
    registry, package = installed(), f"bilevel_{name.replace('-', '_')}"
    if (
        name in {"auto", *registry.models, *registry.steps, *registry.solvers}
        or package in sys.modules
    ):
        raise InputError(f"the name '{name}' is in use; choose another")
    template = (Path(__file__).parent / "templates" / f"{kind}.py").read_text(encoding="utf-8")
    source = template.replace("my-plugin", name)
    if one_file:
        write_new_files({Path(f"{name}.py"): source.encode()})
        print(f"\nRun it with:  bilevel solve STUDY.toml --method {name}.py")
        return
    files = {
        "pyproject.toml": _PROJECT.format(name=name, package=package),
        f"src/{package}/__init__.py": source,
        "tests/test_plugin.py": _TESTS[kind].format(name=name, package=package),
    }
    if kind is Kind.model:
        files[f"src/{package}/{name}.toml"] = _STUDY.format(name=name)
    write_new_files({Path(name, path): text.encode() for path, text in files.items()})
    print(f'\nInstall and test it with:  pip install -e "./{name}[test]" && pytest {name}')
