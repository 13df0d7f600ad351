"""A small kernel, compiled by real processes from a cold cache."""

import os
import signal
import subprocess
import sys
import time

import pytest

KERNEL = """
import os, time
from pathlib import Path

def square(x):
    return x * x

def total(x):
    return square(x) + 1

def rehearse(run):
    from numba.core import event

    if "USER_PROCESS" not in globals():
        with open("children", "a") as file:
            print(os.getpid(), file=file)
        while Path("hold").exists():
            time.sleep(0.05)
    with event.install_recorder("numba:compile") as compiles:
        run(total, 1)
    if compiles.buffer:
        with open("compilers", "a") as file:
            print(os.getpid(), file=file)
"""
USER = """
import logging, time, kernel
from bilevel_core.plugin import machine_code

kernel.USER_PROCESS = True
logging.basicConfig(level="INFO", format="%(message)s")
while (run := machine_code(kernel.rehearse, kernel)) is None:
    time.sleep(0.05)
print(run(kernel.total, 7))
"""


class Folder:
    def __init__(self, path):
        self.path = path
        self.env = {"NUMBA_CACHE_DIR": str(path / "cache"), "TMPDIR": str(path)}
        (path / "kernel.py").write_text(KERNEL)

    def start(self):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, "-B", "-c", USER]
        return subprocess.Popen(command, cwd=self.path, env=os.environ | self.env, **pipes)

    def answer(self, process=None):
        out, self.log = (process or self.start()).communicate(timeout=120)
        assert out, self.log
        return int(out)

    def listed(self, name, at_least=0):
        for _ in range(1200):
            path = self.path / name
            if len(found := path.read_text().split() if path.exists() else []) >= at_least:
                return list(map(int, found))
            time.sleep(0.05)
        pytest.fail(f"too few {name}")

    def lose_numbas_folders(self):
        """Permissions would not stop root."""
        self.env["NUMBA_CACHE_DIR"] = str(self.path / "kernel.py" / "cache")
        self.env["NUMBA_CACHE_LOCATOR_CLASSES"] = "UserProvidedCacheLocator"


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_workers_that_start_cold_compile_once(folder):
    (folder.path / "hold").touch()
    users = [folder.start() for _ in range(3)]
    assert all("compiling" in user.stderr.readline() for user in users)
    (folder.path / "hold").unlink()
    assert [folder.answer(user) for user in users] == [50] * 3
    (compiler,) = folder.listed("compilers")
    assert compiler not in [user.pid for user in users]
    assert (folder.answer(), folder.log, folder.listed("compilers")) == (50, "", [compiler])


def test_the_compiler_outlives_ctrl_c_and_is_replaced_if_killed(folder):
    (folder.path / "hold").touch()
    user = folder.start()
    os.kill(folder.listed("children", 1)[0], signal.SIGTERM)
    second = folder.listed("children", 2)[1]
    # Windows sends Ctrl-C to every process of the console.
    os.kill(second, signal.SIGINT)
    (folder.path / "hold").unlink()
    assert (folder.answer(user), folder.listed("compilers")) == (50, [second])
    assert folder.log.count("compiling") == 1


@pytest.mark.slow
def test_an_edited_kernel_and_a_damaged_cache_are_compiled_anew(folder):
    assert folder.answer() == 50
    (folder.path / "kernel.py").write_text(KERNEL.replace("x * x", "x * x * x"))
    assert folder.answer() == 344
    for path in folder.path.rglob("*.nbi"):
        path.write_bytes(path.read_bytes()[:30])
    assert (folder.answer(), folder.answer(), folder.log) == (344, 344, "")


def test_without_numbas_folders_the_cache_is_a_private_temporary_one(folder):
    folder.lose_numbas_folders()
    assert (folder.answer(), folder.answer(), len(folder.listed("compilers"))) == (50, 50, 1)
    (cache,) = folder.path.glob("bilevel-numba*")
    cache.chmod(0o777)
    user = folder.start()
    assert (folder.answer(user), folder.listed("compilers")[1:]) == (50, [user.pid])
