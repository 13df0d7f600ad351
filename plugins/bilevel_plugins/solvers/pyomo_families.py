"""What differs between the solvers behind Pyomo: their options, and how their endings read."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

from bilevel_core.plugin import Settings, tolerances
from bilevel_plugins.solvers.inputs import INFINITY
from bilevel_plugins.solvers.scip import WITHOUT_FAULTY_CUTS

_NAMES: dict[str, tuple[str | None, ...]] = {
    "cbc": ("seconds", "ratioGap", "allowableGap", "randomCbcSeed", "threads"),
    "cplex": (
        "timelimit",
        "mip_tolerances_mipgap",
        "mip_tolerances_absmipgap",
        "randomseed",
        "threads",
    ),
    "glpk": ("tmlim", "mipgap", None, "seed", None),
    "gurobi": ("TimeLimit", "MIPGap", "MIPGapAbs", "Seed", "Threads"),
    "highs": ("time_limit", "mip_rel_gap", "mip_abs_gap", "random_seed", "threads"),
    "scip": (
        "limits/time",
        "limits/gap",
        "limits/absgap",
        "randomization/randomseedshift",
        "lp/threads",
    ),
    "xpress": ("maxtime", "miprelstop", "mipabsstop", "randomseed", "threads"),
}
"""Each family's names for the time limit, the two gaps, the seed and the threads."""
_ALWAYS: dict[str, dict[str, Any]] = {
    # By default CBC counts processor time, and skips improvements of less than 1e-5.
    "cbc": {"timeMode": "elapsed", "increment": tolerances.STRICT},
    "highs": {"small_matrix_value": tolerances.SHORT_ROUND_OFF},
    "scip": WITHOUT_FAULTY_CUTS,
}
_TOLERANCES = {
    "cbc": ("integerTolerance", "dualTolerance"),
    "gurobi": ("IntFeasTol", "FeasibilityTol", "OptimalityTol"),
    "highs": ("mip_feasibility_tolerance", "dual_feasibility_tolerance"),
    "scip": ("numerics/feastol",),
}
_STOPS = {
    "optimal": None,
    "maxTimeLimit": "time limit",
    "maxIterations": "iteration or node limit",
    "maxEvaluations": "node limit",
    "minFunctionValue": "objective limit",
    "userInterrupt": "interrupted",
    "resourceInterrupt": "interrupted",
    "intermediateNonInteger": "a limit was reached",
}
CBC_COMPLAINT = re.compile(
    "No match for|Short match for|Multiple matches for|is illegal for|valid range|Possible options"
)
"""CBC says one of these about a bad option, and carries on without it."""


def family_of(target: str) -> str | None:
    return next((family for family in _NAMES if family in target), None)


def options_for(family: str | None, settings: Settings) -> dict[str, Any]:
    seconds = None if settings.time_limit == math.inf else settings.time_limit
    gap, seed, threads, own = settings.gap, settings.seed, settings.threads, settings.options
    if seconds is not None and family in ("glpk", "xpress"):
        seconds = math.ceil(seconds)
    if family == "cbc":
        # CBC divides by the larger of objective and bound, and a seed of 0 is the time of day.
        gap, seed = gap / (1 + gap), seed + 1
    if family == "scip":
        threads = min(threads, 64)
    if family == "glpk":
        # A switch of glpsol's takes no value.
        own = {name: "" if v is True else v for name, v in own.items() if v is not False}
    values = (seconds, gap, settings.absolute_gap, seed, threads)
    named = zip(_NAMES.get(family or "", ()), values, strict=False)
    return {
        **_ALWAYS.get(family or "", {}),
        **dict.fromkeys(
            _TOLERANCES.get(family or "", ()) if settings.strict else (), tolerances.STRICT
        ),
        **{name: value for name, value in named if name is not None and value is not None},
        **own,
    }


def cbc_seconds(settings: Settings) -> float:
    """CBC's time limit: the user's own option, under any abbreviation, or else ours."""
    own = [value for name, value in settings.options.items() if name.lower().startswith("sec")]
    return float(own[-1]) if own else settings.time_limit


@dataclass(frozen=True)
class Ending:
    """`gap` is a relative gap that is certain to be met, where no exact `bound` is reported."""

    stopped: str | None
    bound: float = -math.inf
    unbounded: bool = False
    gap: float | None = None


def read_ending(
    family: str | None, results: Any, log: str, settings: Settings, seconds: float, discrete: bool
) -> Ending:
    """`seconds` is how long the solver ran."""
    condition, reported = str(results.solver.termination_condition), results.problem.lower_bound
    ending = Ending(_STOPS.get(condition, condition))
    if isinstance(reported, int | float) and abs(reported) < INFINITY:
        ending = replace(ending, bound=reported)
    if family == "glpk":
        return _glpk_ending(ending, log, has_point=len(results.solution) > 0)
    # A solver that we do not know may be a local one.
    if condition == "infeasible" and (family is not None or not discrete):
        ending = Ending(None, math.inf)
    if condition in ("unbounded", "infeasibleOrUnbounded"):
        ending = Ending(None, unbounded=True)
    return _cbc_ending(ending, settings, seconds) if family == "cbc" else ending


def _cbc_ending(ending: Ending, settings: Settings, seconds: float) -> Ending:
    late = seconds >= cbc_seconds(settings)
    if ending.bound == math.inf:
        # When time runs out in its preprocessing, CBC calls the problem infeasible.
        return Ending("time limit") if late else ending
    own_gap = any(name.lower().startswith(("ratio", "allow", "inc")) for name in settings.options)
    return replace(
        ending,
        stopped="time limit" if late and ending.stopped else ending.stopped,
        # Pyomo takes the bound from the log, where it may have only six digits.
        bound=ending.bound - tolerances.CLEARLY_VIOLATED / 2 * abs(ending.bound),
        gap=None if ending.stopped or own_gap else settings.gap,
    )


def _glpk_ending(ending: Ending, log: str, has_point: bool) -> Ending:
    """Pyomo misses most of GLPK's verdicts, and takes an unfinished LP for an infeasible one."""
    if not has_point and re.search("HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION", log):
        return Ending(None, math.inf)
    if re.search("HAS (NO DUAL FEASIBLE|UNBOUNDED)", log):
        return Ending(None, unbounded=True)
    bounds = re.findall(r"^\+ *\d+: .* >= +(-?\d\.\d+e[-+]\d+)", log, re.MULTILINE)
    bound = float(bounds[-1]) if bounds else -math.inf
    if "TIME LIMIT EXCEEDED" in log:
        return Ending("time limit", bound)
    if "MIP GAP TOLERANCE REACHED" in log:
        return Ending(None, bound)
    return ending if ending.stopped is None else Ending("no verdict")
