"""Runs the README's main command and every example on the lowest versions that we declare."""

import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SECONDS_PER_EXAMPLE = 5


def pins() -> list[str]:
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for requirement in declared["dependencies"]:
        if not re.fullmatch(r"[\w-]+[>=]=[\d.]+", requirement):
            sys.exit(f"'{requirement}' needs a lower bound, and nothing else")
    return [requirement.replace(">=", "==") for requirement in declared["dependencies"]]


def run(command: str, folder: Path) -> str:
    done = subprocess.run(command, shell=True, cwd=folder, capture_output=True, encoding="utf-8")
    if done.returncode:
        sys.exit(f"{command}\n{done.stdout}{done.stderr}")
    return done.stdout


def check_readme(folder: Path) -> None:
    """The command's own first steps make the environment, which is here already."""
    lines = (ROOT / "README.md").read_text("utf-8").splitlines()
    command = next(line for line in lines if " compare " in line and ".venv/bin/bilevel" in line)
    table = run(command[command.index(".venv/bin/bilevel") :], folder)
    print(table)
    if table.count(" optimal ") != command.count("--method"):
        sys.exit("a method of the README's command proves no optimum")


def check_example(name: str, folder: Path) -> None:
    run(f".venv/bin/bilevel example {name}", folder)
    if not (folder / f"{name}.toml").exists():
        run(f".venv/bin/bilevel estimate {name}.csv", folder)
        return
    command = f".venv/bin/bilevel solve {name}.toml --time-limit {SECONDS_PER_EXAMPLE} --json"
    result = json.loads(run(command, folder))
    print(f"{name}: {result['status']}, {result['objective']}", flush=True)
    if not result["verified"]:
        sys.exit(f"{name} has no checked point: {result['reason']}")


def main(folder: Path) -> None:
    venv.create(folder / ".venv", with_pip=True, symlinks=True)
    pip = [str(folder / ".venv/bin/pip"), "install", "--quiet"]
    subprocess.run([*pip, str(ROOT), *pins()], check=True)
    check_readme(folder)
    run(".venv/bin/bilevel solve --help", folder)
    models = json.loads(run(".venv/bin/bilevel list --json", folder))["models"]
    names = [name for model in models for name in model["examples"]]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda name: check_example(name, folder), names))
    for script in sorted((ROOT / "examples").glob("*.py")):
        run(f".venv/bin/python '{script}'", folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        main(Path(scratch))
