"""Our wheel, and strangers' plugins, installed as separate packages outside the checkout."""

import os
import subprocess
import sys
import zipfile

import pytest

from support import HUB, LINEAR, ROOT, bilevel, bilevel_json

KINDS = {"model": "shop", "reformulation": "high-point", "solver": "scipy-milp"}


def pip(*arguments):
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--quiet")
    subprocess.run(
        [sys.executable, "-m", "pip", *map(str, arguments), *offline],
        check=True,
        capture_output=True,
    )


def test_the_wheel_solves_the_hub(tmp_path):
    pip("wheel", ROOT, "--wheel-dir", tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    packages = {name.split("/")[0] for name in zipfile.ZipFile(wheel).namelist()}
    assert {name for name in packages if "dist-info" not in name} == {
        "bilevel_core",
        "bilevel_models",
        "bilevel_plugins",
    }
    pip("install", wheel, "--target", tmp_path / "site")
    where = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    probe = "import bilevel_models, bilevel_plugins; print(bilevel_models, bilevel_plugins)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", probe], cwd=tmp_path, env={**os.environ, **where["env"]}, text=True
    )
    assert loaded.count(str(tmp_path)) == 2
    assert bilevel("example", "one-way-20", **where).returncode == 0
    assert bilevel_json("solve", "one-way-20.toml", **where)["objective"] == -7_644_000


@pytest.fixture(scope="module")
def strangers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strangers")
    for kind, name in KINDS.items():
        assert bilevel("new", name, "--kind", kind, cwd=folder).returncode == 0
    pip("install", *(folder / name for name in KINDS.values()), "--target", folder / "site")
    return {"cwd": folder, "env": {"PYTHONPATH": str(folder / "site")}}


@pytest.mark.parametrize("name", KINDS.values())
@pytest.mark.slow
def test_a_new_plugin_passes_its_own_tests(strangers, name):
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", name],
        cwd=strangers["cwd"],
        env={**os.environ, **strangers["env"]},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout
    assert "passed" in finished.stdout


@pytest.mark.slow
def test_strangers_plugins_are_listed_solved_and_compared(strangers):
    listed = bilevel("list", **strangers).stdout
    assert all(name in listed for name in KINDS.values())
    assert bilevel("example", "shop", **strangers).returncode == 0
    result = bilevel_json("solve", "shop.toml", "--solver", "scipy-milp", **strangers)
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(50))
    methods = ("--method", "high-point", "--method", "kkt-bigm", "--solver", "scipy-milp")
    relaxed, exact = bilevel_json("compare", LINEAR / "ties-lp-2.mps", *methods, **strangers)
    assert (relaxed["method"], relaxed["solver"]) == ("high-point", "scipy-milp")
    assert relaxed["bound"] <= exact["objective"] + 1e-6
    assert exact["objective"] == pytest.approx(-46.153846)


def test_a_faulty_plugin_is_named_and_stops_nothing(tmp_path):
    modules = {
        "broken": "import no_such_module",
        "squatter": "import bilevel_core as bl\n@bl.hookimpl\ndef bilevel_models():\n"
        "    return [bl.Model('railway-hub', '', lambda: None)]",
        "failing": "import bilevel_core as bl\n@bl.hookimpl\ndef bilevel_solvers():\n    1 / 0",
    }
    (tmp_path / "a-1.dist-info").mkdir()
    (tmp_path / "a-1.dist-info" / "METADATA").write_text("Name: a\nVersion: 1\n")
    entries = "".join(f"{name} = {name}\n" for name in modules)
    (tmp_path / "a-1.dist-info" / "entry_points.txt").write_text(f"[bilevel]\n{entries}")
    for name, source in modules.items():
        (tmp_path / f"{name}.py").write_text(source)
    finished = bilevel("solve", HUB / "tie.toml", env={"PYTHONPATH": str(tmp_path)})
    assert (finished.returncode, "-7,391,000" in finished.stdout) == (0, True)
    assert all(f"the plugin {name}" in finished.stderr for name in modules)


def test_the_core_and_the_plugins_never_mention_the_hub():
    sources = [
        path for folder in ("bilevel_core", "plugins") for path in (ROOT / folder).rglob("*.py")
    ]
    assert sources
    assert not [path for path in sources if "hub" in path.read_text("utf-8").lower()]
