"""The manual's examples run as they are printed."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import LINEAR, ROOT, bilevel_json

BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if re.search(r"```(python|sh)\b", page.read_text("utf-8"))
    and not page.is_relative_to(ROOT / "docs" / "studies")  # the site's build runs those
]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    finished = subprocess.run(
        command, cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_page(page, tmp_path):
    """A block with a title is a file. Then the shell blocks run, and then the Python ones."""
    programs = {"sh": [], "python": []}
    for language, title, text in BLOCK.findall(page.read_text("utf-8")):
        if title:
            (tmp_path / title).write_text(text, "utf-8")
        elif language in programs:
            included = re.fullmatch(r'--8<-- "(.*)"\n', text)
            programs[language].append((ROOT / included[1]).read_text("utf-8") if included else text)
    for interpreter, blocks in zip(
        (["bash", "-e"], [sys.executable]), programs.values(), strict=True
    ):
        if blocks:
            (tmp_path / "page").write_text("\n".join(blocks), "utf-8")
            run([*interpreter, "page"], tmp_path)


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_an_example(script, tmp_path):
    run([sys.executable, script], tmp_path)


def test_the_manuals_reformulation_proves_a_known_optimum(tmp_path):
    blocks = BLOCK.findall((ROOT / "docs" / "how-to" / "reformulation.md").read_text("utf-8"))
    (source,) = (text for _, title, text in blocks if title == "my-method.py")
    (tmp_path / "mine.py").write_text(source, "utf-8")
    result = bilevel_json("solve", LINEAR / "ties-lp-2.mps", "--method", tmp_path / "mine.py")
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(-46.153846))


@pytest.mark.parametrize(
    "module", ["bilevel_core", "bilevel_core.plugin", "bilevel_core.conformance"]
)
def test_the_api_reference_has_every_public_name(module):
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    listed = re.findall(rf"^::: {re.escape(module)}\.(\w+)$", pages, re.MULTILINE)
    assert sorted(listed) == sorted(importlib.import_module(module).__all__)
