"""SCIP, through PySCIPOpt."""

import math
import time
from collections.abc import Callable
from concurrent.futures import wait
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core import SolverError
from bilevel_core.plugin import (
    NONE,
    Functions,
    Program,
    Session,
    Settings,
    Solution,
    Solver,
    Terms,
    tolerances,
)
from bilevel_plugins.solvers.availability import missing
from bilevel_plugins.solvers.chatter import muffled
from bilevel_plugins.solvers.inputs import (
    INFINITY,
    bad_option,
    fits,
    too_large,
    with_functions_as_products,
    within_range,
)
from bilevel_plugins.solvers.interrupts import hears_ctrl_c, holding_ctrl_c
from bilevel_plugins.solvers.scip_threads import scip_thread

_STOPS = {
    "timelimit": "time limit",
    "userinterrupt": "interrupted",
    "memlimit": "memory limit",
    "nodelimit": "node limit",
    "totalnodelimit": "node limit",
    "stallnodelimit": "node limit",
    "sollimit": "solution limit",
    "bestsollimit": "solution limit",
    "restartlimit": "restart limit",
    "primallimit": "objective limit",
    "duallimit": "objective limit",
}
_SOLVED = ("optimal", "gaplimit")
WITHOUT_FAULTY_CUTS = {"constraints/SOS1/sepafreq": -1, "separating/knapsackcover/freq": -1}
"""In SCIP 10 these two families of cuts can remove the optimum of well-scaled models."""
_WITHOUT_PRESOLVE = {"presolving/maxrounds": 0, "misc/usesymmetry": 0}
"""The search for symmetries divides by zero on some problems that have not been presolved."""
_MINDING_DOMAINS = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "constraints/nonlinear/checkvarlocks": "d",
    "nlhdlr/quotient/enabled": False,
}
"""SCIP 10's dual reductions move a variable out of a function's domain, and its propagation of
a quotient loses one side of the pole. Both end in wrong proofs."""
_WITHOUT_SUBSEARCHES = {
    f"heuristics/{name}/freq": -1 for name in ("alns", "multistart", "rens", "rins")
}
_SMALL_NONLINEAR = 300
"""Up to so many columns, those heuristics take half of a nonlinear search's time, and save none."""
_IPOPT_OPTIONS = Path(__file__).with_name("ipopt.opt")
_SECONDS_BETWEEN_LOOKS = 0.05
_MOST_NESTED = 100
"""A function of more functions gets a variable: PySCIPOpt repeats it wherever it is used."""


class Scip(Solver):
    name = "scip"
    summary = "SCIP, open source"
    features = frozenset(
        {"integer", "sos1", "indicator", "convex objective", "products", "nonlinear"}
    )
    open_source = True
    rank = 20

    def unavailable(self) -> str | None:
        return missing("SCIP", "pyscipopt")

    def solve(self, program: Program, settings: Settings) -> Solution:
        from bilevel_plugins.solvers.scip_lp import ScipLpSession

        deadline = time.monotonic() + settings.time_limit
        program = within_range(program, "SCIP")
        cheapest = np.where(program.cost > 0, program.lower, program.upper)
        linear = not (program.objective_products or program.row_products or program.functions)
        if linear and np.isinf(cheapest[program.cost != 0]).any():
            # If the relaxation is unbounded, SCIP can search for ever or prove a wrong optimum.
            relaxation = ScipLpSession(self, program.relaxed(), settings)
            if relaxation.has_ray(settings.time_limit):
                return Solution(unbounded=True)
        model, variables = build_model(program, settings)
        if settings.progress is not None:
            _report_progress(model, settings.progress)
        if "limits/time" not in settings.options:
            model.setParam("limits/time", min(max(0.0, deadline - time.monotonic()), INFINITY))
        with holding_ctrl_c() as pressed, scip_thread() as start:
            with muffled(is_quiet(settings)):
                search = start(model.optimizeNogil)
                try:
                    while wait([search], _SECONDS_BETWEEN_LOOKS).not_done and not pressed.is_set():
                        pass
                finally:  # also where the handler of another signal raises
                    while not search.done():
                        model.interruptSolve()
                        wait([search], _SECONDS_BETWEEN_LOOKS)
            try:
                found = _outcome(model, variables, search.exception())
            finally:
                # An event handler keeps the model alive. PySCIPOpt 6.0 cannot free it all at once.
                wait([start(getattr(model, "free", model.freeProb))])
            if found.stopped == "interrupted":
                pressed.clear()  # the search's point and bound are the answer to it
        return found

    def session(self, program: Program, settings: Settings) -> Session:
        if program.needs:
            return super().session(program, settings)
        from bilevel_plugins.solvers.scip_lp import ScipLpSession

        if settings.options:
            import pyscipopt

            # The LP solver takes none of SCIP's options, but a bad one is still an error.
            _configure(pyscipopt.Model(), settings)
        return ScipLpSession(self, program, settings)


def _report_progress(model: Any, progress: Callable[[float, float, int], None]) -> None:
    """From the search's own thread: another may not look into a model that is being solved."""
    from pyscipopt import SCIP_EVENTTYPE as EVENT

    def report(model: Any, event: Any) -> None:
        best = model.getSolObjVal(model.getBestSol()) if model.getNSols() else np.inf
        # SCIP's bound is that of the open nodes, so it soars when they are dropped at a restart or
        # at the end. It holds after a branching, and at the root until that is dropped.
        holds = event.getType() == EVENT.NODEBRANCHED or (
            model.getStageName() == "SOLVING" and model.getDepth() == 0
        )
        bound = model.getDualbound() if holds else -np.inf
        if model.isInfinity(abs(bound)) or model.isGE(bound, best):
            bound = -np.inf
        progress(best, bound, model.getNTotalNodes())

    events = [EVENT.BESTSOLFOUND, EVENT.DUALBOUNDIMPROVED, EVENT.NODEBRANCHED]
    model.attachEventHandlerCallback(report, events, "progress")


def _outcome(model: Any, variables: list[Any], error: BaseException | None) -> Solution:
    if error is None:
        return read_solution(model, variables)
    if model.getStageName() != "SOLVING" or not model.getNSols():
        raise SolverError(f"SCIP failed: {error}") from error
    found = read_solution(model, variables)
    return Solution(found.values, found.objective, stopped=f"numerical trouble: {error}")


def build_model(program: Program, settings: Settings) -> tuple[Any, list[Any]]:
    """A SCIP model, and its variable for each column."""
    import pyscipopt

    program = with_functions_as_products(within_range(program, "SCIP"))
    for terms in (program.objective_products, program.row_products):
        if terms and np.abs(terms.value).max() >= INFINITY:
            raise too_large("SCIP")
    model = pyscipopt.Model()
    _configure(model, settings)
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    kinds = np.where(binary, "B", np.where(program.integer, "I", "C"))
    variables = [
        model.addVar("", kind, _finite(lower), _finite(upper), cost)
        for kind, lower, upper, cost in zip(
            kinds.tolist(), program.lower, program.upper, program.cost, strict=True
        )
    ]
    model.addObjoffset(program.offset)
    values = _with_functions(model, variables, functions := program.functions)
    if functions and _has_gaps(functions):
        model.setParams(_MINDING_DOMAINS)
    if (functions or program.typical is not None) and len(variables) <= _SMALL_NONLINEAR:
        model.setParams(
            {k: v for k, v in _WITHOUT_SUBSEARCHES.items() if k not in settings.options}
        )
    _add_rows(model, variables, values, program)
    if len(program.pairs):
        # With SOS1 constraints, SCIP 10's aggregations and dual reductions can lose the optimum.
        model.setParams({**_WITHOUT_PRESOLVE, "misc/allowstrongdualreds": False})
    for first, second in program.pairs:
        model.addConsSOS1([variables[first], variables[second]])
    if program.objective_products:
        # SCIP's objective is linear, so the products go into a constraint.
        level = model.addVar(lb=None, obj=1.0)
        model.addCons(_products(program.objective_products, values)[0] - level <= 0)
    if program.start is not None:
        start = model.createPartialSol()
        for variable, value in zip(variables, program.start, strict=True):
            model.setSolVal(start, variable, value)
        model.addSol(start)
    return model, variables


def read_solution(model: Any, variables: list[Any]) -> Solution:
    status = model.getStatus()
    if status == "infeasible":
        return Solution(bound=np.inf)
    if status in ("unbounded", "inforunbd"):
        return Solution(unbounded=True)
    stopped = None if status in _SOLVED else _STOPS.get(status, "no verdict")
    bound = model.getDualbound()
    bound = -np.inf if model.isInfinity(abs(bound)) else bound
    nodes = model.getNTotalNodes()
    if not model.getNSols():
        return Solution(bound=bound, stopped=stopped, nodes=nodes)
    best = model.getBestSol()
    values = np.array([model.getSolVal(best, variable) for variable in variables])
    return Solution(values, model.getSolObjVal(best), bound, stopped=stopped, nodes=nodes)


def is_quiet(settings: Settings) -> bool:
    return "display/verblevel" not in settings.options


def _configure(model: Any, settings: Settings) -> None:
    model.hideOutput(is_quiet(settings))
    parameters = {
        "limits/time": min(settings.time_limit, INFINITY),
        # SCIP divides by the smaller of objective and bound, which is never looser than ours.
        "limits/gap": settings.gap,
        "limits/absgap": settings.absolute_gap,
        "randomization/randomseedshift": settings.seed,
        "lp/threads": min(settings.threads, 64),
        "parallel/maxnthreads": min(settings.threads, 64),
        "timing/clocktype": 2,
        # SCIP's own handler also stops its heuristics, but takes the signal from the whole process.
        "misc/catchctrlc": hears_ctrl_c(),
        **WITHOUT_FAULTY_CUTS,
        "nlpi/ipopt/optfile": str(_IPOPT_OPTIONS),
        **({} if settings.presolve else _WITHOUT_PRESOLVE),
        **({"numerics/feastol": tolerances.STRICT} if settings.strict else {}),
        **settings.options,
    }
    for name, value in parameters.items():
        try:
            if not fits(value, type(model.getParam(name))):
                raise bad_option("SCIP", name, value)
            model.setParam(name, value)
        except (LookupError, OverflowError, TypeError, ValueError):
            raise bad_option("SCIP", name, value) from None


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _products(terms: Terms, variables: list[Any]) -> dict[int, Any]:
    parts: dict[int, list[Any]] = {}
    for row, first, second, value in zip(
        terms.row.tolist(), terms.first, terms.second, terms.value.tolist(), strict=True
    ):
        factors = [variables[column] for column in (first, second) if column != NONE]
        parts.setdefault(row, []).append(math.prod(factors, start=value))
    return {row: _sum(products) for row, products in parts.items()}


def _sum(parts: list[Any]) -> Any:
    """PySCIPOpt adds polynomials in place, but copies any other sum for each term."""
    import pyscipopt
    from pyscipopt.scip import GenExpr

    general = [part for part in parts if isinstance(part, GenExpr)]
    general.append(pyscipopt.quicksum(part for part in parts if not isinstance(part, GenExpr)))
    while len(general) > 1:
        general = [sum(general[k + 1 : k + 2], general[k]) for k in range(0, len(general), 2)]
    return general[0]


def _has_gaps(functions: Functions) -> bool:
    """Whether one of them is undefined somewhere."""
    power = functions.exponent
    return bool(((functions.operation == "log") | (power < 0) | (power % 1 != 0)).any())


def _with_functions(model: Any, variables: list[Any], functions: Functions | None) -> list[Any]:
    """What each column stands for. SCIP sees convexity only in a function that is written out."""
    import pyscipopt
    from pyscipopt.scip import buildGenExprObj

    values, sizes = list(variables), np.zeros(len(variables) + 1)
    for layer in functions.layers if functions else ():
        lines, name = layer.arguments, layer.operation[0]
        arguments = _products(lines, values)
        nested = 1 + np.bincount(lines.row, sizes[lines.first] + sizes[lines.second], len(layer))
        for index, column in enumerate(layer.column):
            # PySCIPOpt would multiply a polynomial's powers and products out.
            value, power = buildGenExprObj(arguments.get(index, 0.0)), float(layer.exponent[index])
            if name != "power":
                value = abs(value) if name == "abs" else getattr(pyscipopt, name)(value)
            elif power != 1:
                value **= power
            if nested[index] <= _MOST_NESTED:
                values[column], sizes[column] = value, nested[index]
            else:
                values[column] = model.addVar(lb=None)
                model.addCons(value - values[column] == 0)
    return values


def linear_expressions(matrix: sparse.csr_array, variables: list[Any]) -> list[Any]:
    from pyscipopt.scip import Expr, Term

    terms = [Term(variable) for variable in variables]
    keys, values = [terms[column] for column in matrix.indices], matrix.data.tolist()
    return [
        Expr(dict(zip(keys[start:end], values[start:end], strict=True)))
        for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    ]


def _add_rows(model: Any, variables: list[Any], values: list[Any], program: Program) -> None:
    from pyscipopt.scip import ExprCons

    curved = _products(program.row_products, values) if program.row_products else {}
    for row, linear in enumerate(linear_expressions(program.matrix, variables)):
        body = linear + curved[row] if row in curved else linear
        lower, upper = _finite(program.row_lower[row]), _finite(program.row_upper[row])
        if lower is None and upper is None:
            continue
        if program.switch is None or program.switch[row] == NONE:
            model.addCons(ExprCons(body, lhs=lower, rhs=upper))
            continue
        if row in curved:
            # An indicator constraint is linear.
            value = model.addVar(lb=None)
            model.addCons(
                ExprCons(body - value, *(side if side is None else 0 for side in (lower, upper)))
            )
            body = 1.0 * value
        switch = variables[program.switch[row]]
        if upper is not None:
            model.addConsIndicator(body <= upper, switch)
        if lower is not None:
            model.addConsIndicator(-body <= -lower, switch)
