"""Separate models solved in threads of a new process, so that the first imports overlap too."""

import json
import subprocess
import sys

import pytest

from support import HUB, LINEAR, ROOT

PREAMBLE = f"""
import json, sys, threading
from concurrent.futures import ThreadPoolExecutor
sys.path.append({str(ROOT / "tests")!r})
sys.setswitchinterval(1e-4)
import pyomo.environ as pyo
import bilevel_core as bl
from small_models import market_split, rival
"""


def run(script):
    command = [sys.executable, "-c", PREAMBLE + script]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert finished.returncode == 0, finished.stderr
    return finished


def test_every_solver_and_pao():
    finished = run("""
def objective(job):
    method, solver, most = job
    return bl.solve(rival(most), method=method, solver=solver, threads=most - 1).objective

pairs = [("kkt-pao", solver) for solver in ("highs", "scip", "gurobi", "pyomo:highs")]
pairs += [("kkt-sos1", "scip"), ("kkt-indicator", "gurobi"), ("kkt-branch", "scip")]
with ThreadPoolExecutor(4) as pool:
    found = list(pool.map(objective, [(*pair, most) for most in (2, 3) for pair in pairs]))
import numpy
assert not hasattr(numpy, "NINF") and "pyutilib" not in sys.modules
print(json.dumps(found))
""")
    assert json.loads(finished.stdout) == pytest.approx([-3] * 7 + [-4] * 7)
    assert not finished.stderr


def test_models_that_pyomo_transforms():
    finished = run("""
from pyomo.gdp import Disjunction

def objective(most):
    m = rival(9)
    m.either = Disjunction(range(20), rule=lambda m, _: [[m.x <= 1], [m.x + 1 == most + 1]])
    m.on = pyo.BooleanVar(range(20))
    m.logic = pyo.LogicalConstraint(range(19), rule=lambda m, i: m.on[i].implies(m.on[i + 1]))
    return bl.solve(m, method="kkt-bigm").objective

with ThreadPoolExecutor(4) as pool:
    print(json.dumps(list(pool.map(objective, range(2, 10)))))
""")
    assert json.loads(finished.stdout) == pytest.approx([-1 - most for most in range(2, 10)])


@pytest.mark.slow
def test_every_method_that_applies():
    known = {str(HUB / "tie.toml"): -7_391_000, str(LINEAR / "ties-lp-1.mps"): -106}
    known[str(LINEAR / "ties-integer-1.mps")] = -35
    finished = run(f"""
from bilevel_core._planning.registry import installed

def proven(job):
    try:
        result = bl.solve(job[0], method=job[1], time_limit=2)
    except bl.NotApplicable:
        return []
    return [(job[0], result.objective)] * (result.status == "optimal")

methods = [name for name, step in installed().steps.items() if not step.implied]
with ThreadPoolExecutor(4) as pool:
    jobs = [(path, method) for method in methods for path in {list(known)!r}]
    print(json.dumps(sum(pool.map(proven, jobs), [])))
""")
    paths, objectives = zip(*json.loads(finished.stdout), strict=True)
    assert set(paths) == set(known)
    assert objectives == pytest.approx([known[path] for path in paths], rel=1e-5)


def test_scip_takes_products_from_any_number_of_threads():
    finished = run("""
from bilevel_core._planning.registry import installed
from bilevel_core.plugin import Settings, compile_model

m = pyo.ConcreteModel()
x = m.x = pyo.Var(range(4), bounds=(-1, 2))
m.curve = pyo.Constraint(expr=x[0] * x[3] + x[1] ** 2 == 0.7)
m.loss = pyo.Objective(expr=x[0] * x[1] - x[2] * x[3] + 2 * x[0] ** 2 + x[1] * x[2])
program, found = compile_model(m).program(), []

def solve():
    found.append(installed().solver("scip").solve(program, Settings(gap=1e-4)).stopped)

for _ in range(25):
    threads = [threading.Thread(target=solve) for _ in range(3)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
print(json.dumps(found))
""")
    assert json.loads(finished.stdout) == [None] * 75


def test_scip_swallows_neither_messages_nor_ctrl_c_of_the_main_thread():
    finished = run("""
import signal, time
signal.signal(signal.SIGINT, lambda *_: print("pressed", file=sys.stderr))
with ThreadPoolExecutor(1) as pool:
    search = pool.submit(bl.solve, market_split(), method="kkt-sos1", time_limit=2)
    presses = 0
    while not search.done():
        signal.raise_signal(signal.SIGINT)
        presses += 1
        time.sleep(0.05)
print(json.dumps([presses, search.result().reason]))
""")
    presses, reason = json.loads(finished.stdout)
    assert finished.stderr == "pressed\n" * presses
    assert "time limit" in reason
