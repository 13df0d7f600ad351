"""The command's progress, in a real pseudo-terminal and redirected."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest

from bilevel_core._cli.live import fitted
from bilevel_core._running.progress import Progress, Stage
from support import ROOT, bilevel

_MODEL = """\
from small_models import market_split

def build():
    return market_split()
"""
_PATH = {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])}
_ERASE = "\r\x1b[2K"


@pytest.fixture
def endless(tmp_path):
    (tmp_path / "model.py").write_text(_MODEL)
    (tmp_path / "study.toml").write_text('model = "model.py:build"\n')
    return tmp_path / "study.toml"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no pseudo-terminals")
def test_one_line_is_rewritten_in_a_narrow_terminal_and_erased_after_ctrl_c(endless):
    """On SCIP, which muffles standard error while it searches."""
    import pty
    import termios

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 50))
    command = ["-m", "bilevel_core", "solve", endless, "--method", "kkt-sos1", "--json"]
    with subprocess.Popen(
        [sys.executable, *command, "--time-limit", "60"],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | _PATH | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown, pressed = "", False
        while more := _read(screen):
            shown += more
            if not pressed and len(set(re.findall(r"(\d\d:\d\d) [^\r]*gap", shown))) > 1:
                process.send_signal(signal.SIGINT)
                pressed = True
        result = json.load(process.stdout)
    os.close(screen)
    assert "interrupted" in result["reason"]
    assert "\n" not in shown
    assert shown.endswith(_ERASE)
    lines = [line.strip("\r") for line in shown.split(_ERASE)]
    assert max(map(len, lines)) < 50
    assert float(re.findall(r"best (\S+)", shown)[-1]) >= result["objective"] - 1e-6


def _read(screen):
    try:
        return os.read(screen, 4096).decode()
    except OSError:  # Linux's way to say that the other end is closed
        return ""


def test_redirected_progress_is_plain_lines(endless):
    arguments = ["--method", "kkt-sos1", "--time-limit", 2.6, "--json"]
    finished = bilevel("solve", endless, *arguments, env=_PATH | {"FORCE_COLOR": "1"})
    assert json.loads(finished.stdout)["status"] in ("feasible", "unknown")
    assert re.fullmatch(r"(\d\d:\d\d [a-z ]+(: [-\w ,.%>+]+)?\n)+", finished.stderr)


@pytest.mark.parametrize(
    ("width", "line"),
    [
        (80, "00:00  searching  best 1,500,000  bound 1,800,000  gap 20%  nodes 1,234"),
        (50, "00:00  best 1,500,000  bound 1,800,000  gap 20%"),
        (30, "00:00  best 1,500,000  gap 20%"),
        (8, "00:00"),
    ],
)
def test_a_narrow_line_loses_whole_parts(width, line):
    progress = Progress(clock=lambda: 0.0)
    progress.start(sign=-1.0)
    progress.enter(Stage.SEARCHING)
    progress.report(-1.5e6, -1.8e6, 1234)
    assert fitted(progress, width) == line


def test_the_line_has_no_clock_while_reading_and_no_exponent_in_a_gap():
    progress = Progress(clock=lambda: 0.0)
    assert fitted(progress, 80) == "reading"
    progress.enter(Stage.SEARCHING)
    progress.report(1e7, 1e7 - 1, 0)
    assert fitted(progress, 80).endswith("gap <0.001%")
