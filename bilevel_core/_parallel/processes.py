"""Starting other processes, and waiting for them, so that Ctrl-C means the same everywhere."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from typing import Any

SECONDS_PER_WAIT = 0.2
"""Ctrl-C on Windows, and a notebook's interrupt, are noticed only between two waits."""

_START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "import importlib, json, sys; sys.path[:], module, name, given = json.loads(sys.argv[1]); "
    "getattr(importlib.import_module(module), name)(*given)"
)


def started(function: Any, *arguments: str, **streams: Any) -> subprocess.Popen[bytes]:
    """A new Python that calls a module's function, and that Ctrl-C does not end.

    Windows sends Ctrl-C to every process of the console but those that lead a group of their own.
    """
    call = json.dumps([list(map(str, sys.path)), function.__module__, function.__name__, arguments])
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _START, call],
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **streams,
    )


def kill_with_children(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(OSError):
        if sys.platform != "win32":
            os.killpg(process.pid, signal.SIGKILL)
        elif process.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)


def ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
