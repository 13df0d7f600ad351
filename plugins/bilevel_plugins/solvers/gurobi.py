"""Gurobi, through gurobipy."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core import NotApplicable, SolverError
from bilevel_core.plugin import (
    NONE,
    Floats,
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
from bilevel_plugins.solvers.inputs import bad_option, fits, refuse_cutoffs
from bilevel_plugins.solvers.interrupts import LONG_LP, holding_ctrl_c

_OPTIMAL, _INFEASIBLE, _UNDECIDED, _UNBOUNDED = 2, 3, 4, 5
_STOPS = {
    6: "cutoff",
    7: "iteration limit",
    8: "node limit",
    9: "time limit",
    10: "solution limit",
    11: "interrupted",
    12: "numerical trouble",
    13: "numerical trouble",
    15: "objective limit",
    16: "work limit",
    17: "memory limit",
    18: "a local optimum",
    19: "locally infeasible",
}
_WITHOUT_BOUND = (6, 12, 18, 19)
_HUGE = 1e99
"""Gurobi gives 1e100 for a missing objective or bound."""
_NO_LICENCE, _SIZE_LIMIT = 10009, 10010
_RENEW = (
    "Gurobi has no valid licence. The one that comes with gurobipy expires: run "
    "`pip install --upgrade gurobipy`, install a licence of your own, or set the solver to "
    "highs or scip"
)
_TOO_LARGE = (
    "the model is too large for Gurobi's size-limited licence (2000 variables and 2000 "
    "constraints, or 200 variables with products). Install a full licence, or set the solver "
    "to highs or scip"
)
_thread = threading.local()


class Gurobi(Solver):
    name = "gurobi"
    summary = "Gurobi; the licence that comes with gurobipy is size-limited"
    features = frozenset(
        {"integer", "sos1", "indicator", "convex objective", "products", "nonlinear"}
    )

    def unavailable(self) -> str | None:
        return missing("Gurobi", "gurobipy")

    def solve(self, program: Program, settings: Settings) -> Solution:
        deadline = time.monotonic() + settings.time_limit
        session = GurobiSession(program, settings)
        return session.solve(max(0.0, deadline - time.monotonic()))

    def session(self, program: Program, settings: Settings) -> Session:
        return GurobiSession(program, settings)


@contextlib.contextmanager
def explaining_errors() -> Iterator[None]:
    import gurobipy

    try:
        yield
    except gurobipy.GurobiError as error:
        if error.errno == _NO_LICENCE:
            # The same code stands for an expired licence, another host's and a server that is down.
            raise NotApplicable(f"{_RENEW}. Gurobi says: {error}") from error
        if error.errno == _SIZE_LIMIT:
            raise NotApplicable(_TOO_LARGE) from error
        raise SolverError(f"Gurobi failed with error {error.errno}: {error}") from error


def _environment() -> Any:
    """Threads may not share one."""
    import gurobipy

    if not hasattr(_thread, "environment"):
        _thread.environment = gurobipy.Env(params={"OutputFlag": 0})
    return _thread.environment


class GurobiSession(Session):
    def __init__(self, program: Program, settings: Settings) -> None:
        import gurobipy

        with explaining_errors():
            self.model = gurobipy.Model(env=_environment())
            # Gurobi ignores case and underscores in an option's name.
            self._own_limit = "timelimit" in {n.lower().replace("_", "") for n in settings.options}
            self._searches = bool(program.needs - {"convex objective"})
            self._progress = settings.progress
            self._long = program.matrix.nnz >= LONG_LP
            self._configure(program, settings)
            kinds = np.where(program.integer, "I", "C")
            kinds[program.integer & (program.lower >= 0) & (program.upper <= 1)] = "B"
            vector = self.model.addMVar(
                len(kinds), program.lower, program.upper, program.cost, kinds
            )
            self.variables: list[Any] = vector.tolist()
            self.model.ObjCon = program.offset
            self._sides: list[tuple[Any, Any]] = []
            self._matrices: list[sparse.csr_array] = []
            self._row_count = 0
            self._add_all_rows(program)
            if program.functions:
                self._add_functions(program.functions)
            for pair in program.pairs:
                self.model.addSOS(1, [self.variables[column] for column in pair], [1, 2])
            if program.objective_products:
                linear = gurobipy.LinExpr(program.cost, self.variables) + program.offset
                self.model.setObjective(linear + self._products(program.objective_products))
            if program.start is not None:
                vector.Start = program.start

    def _configure(self, program: Program, settings: Settings) -> None:
        import gurobipy

        refuse_cutoffs("Gurobi", settings.options)
        parameters = {
            "MIPGap": settings.gap,
            "MIPGapAbs": settings.absolute_gap,
            "Seed": settings.seed,
            "Threads": settings.threads,
            # At the default of 1e-5, big-M rows leak.
            "IntFeasTol": tolerances.STRICT if settings.strict else tolerances.SOLVER_FEASIBILITY,
            **(
                {"FeasibilityTol": tolerances.STRICT, "OptimalityTol": tolerances.STRICT}
                if settings.strict
                else {}
            ),
            **({"NonConvex": 2} if program.needs & {"products", "nonlinear"} else {}),
            **(
                {"BarConvTol": tolerances.SHORT_ROUND_OFF}
                if "convex objective" in program.needs
                else {}
            ),
            **({} if settings.presolve else {"Presolve": 0}),
            **settings.options,
        }
        for name, value in parameters.items():
            try:
                # A name with a wildcard could stand for any option.
                info = None if {"*", "?"} & set(name) else self.model.getParamInfo(name)
                if info is None or not fits(value, info[1]):
                    raise bad_option("Gurobi", name, value)
                self.model.setParam(name, value)
            except (gurobipy.GurobiError, OverflowError, TypeError, ValueError):
                raise bad_option("Gurobi", name, value) from None

    def require_search(self) -> None:
        """Gurobi calls back with solutions and nodes only if some column is an integer."""
        if not self._searches:
            self.model.addVar(vtype="B")
            self._searches = True

    def _products(self, terms: Terms) -> Any:
        import gurobipy

        total = gurobipy.QuadExpr()
        first, second = ([self.variables[j] for j in side] for side in (terms.first, terms.second))
        total.addTerms(terms.value.tolist(), first, second)
        return total

    def _add_all_rows(self, program: Program) -> None:
        import gurobipy

        count, products, matrix = len(program.row_lower), program.row_products, program.matrix
        switch = np.full(count, NONE) if program.switch is None else program.switch
        special = switch != NONE
        if products:
            special[products.row] = True
        self.add_rows(
            matrix,
            np.where(special, -np.inf, program.row_lower),
            np.where(special, np.inf, program.row_upper),
        )
        for row in np.flatnonzero(special):
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            used = [self.variables[column] for column in matrix.indices[entries]]
            body = gurobipy.LinExpr(matrix.data[entries], used)
            if products and (own := products.where(products.row == row)):
                value = self.model.addVar(lb=-np.inf)
                self.model.addQConstr(body + self._products(own) == value)
                body = 1.0 * value
            for sense, side in ((">", program.row_lower[row]), ("<", program.row_upper[row])):
                if np.isfinite(side) and switch[row] == NONE:
                    self.model.addLConstr(body, sense, side)
                elif np.isfinite(side):
                    self.model.addGenConstrIndicator(
                        self.variables[switch[row]], True, body, sense, side
                    )

    def _add_functions(self, functions: Functions) -> None:
        """Gurobi searches globally. A variable for each argument carries the function's domain."""
        from gurobipy import LinExpr, nlfunc

        for index, column in enumerate(functions.column):
            name, power = functions.operation[index], float(functions.exponent[index])
            lines, result = functions.arguments.take(np.array([index])), self.variables[column]
            result.LB, result.UB = -np.inf, np.inf
            linear = lines.where((lines.first != NONE) & (lines.second == NONE))
            body = LinExpr(linear.value, [self.variables[j] for j in linear.first])
            body += self._products(lines.products) + lines.constant[0]
            inner = self.model.addVar(lb=0.0 if name == "log" or power % 1 else -np.inf)
            self.model.addConstr(body == inner)
            if name == "abs":
                self.model.addGenConstrAbs(result, inner)
            else:
                value = inner**power if name == "power" else getattr(nlfunc, name)(inner)
                self.model.addConstr(result == value)

    def add_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        """Gurobi has no ranges, so a row is one constraint, or two if its sides differ."""
        self._matrices.append(matrix)
        equal = lower == upper
        for sense, side, chosen in (
            ("=", lower, equal),
            (">", lower, ~equal & (lower > -np.inf)),
            ("<", upper, ~equal & (upper < np.inf)),
        ):
            if len(rows := np.flatnonzero(chosen)):
                added = self.model.addMConstr(matrix[rows], self.variables, sense, side[rows])
                self._sides.append((self._row_count + rows, added))
        self._row_count += len(lower)

    def set_cost(self, cost: Floats) -> None:
        self.model.setAttr("Obj", self.variables, cost.tolist())

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self.model.setAttr("LB", self.variables, lower.tolist())
        self.model.setAttr("UB", self.variables, upper.tolist())

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        # A changed side may change a row's sense, so the rows are written anew.
        matrix = sparse.csr_array(sparse.vstack(self._matrices))
        for _, added in self._sides:
            self.model.remove(added)
        self._matrices, self._sides, self._row_count = [], [], 0
        self.add_rows(matrix, lower, upper)

    def solve(self, time_limit: float = np.inf, callback: Any = None) -> Solution:
        model = self.model
        with explaining_errors():
            if not self._own_limit:
                model.Params.TimeLimit = time_limit
            if callback is None and (self._searches or self._long):
                self._optimize_watching()
            else:
                model.optimize(callback)
            if model.Status in (_UNDECIDED, _UNBOUNDED) and not self._searches:
                return self._unbounded_if_feasible()
            if model.Status == _INFEASIBLE:
                return Solution(bound=np.inf)
            if model.Status in (_UNDECIDED, _UNBOUNDED):
                return Solution(unbounded=True)
            return self._solution()

    def _optimize_watching(self) -> None:
        """Gurobi hears the system's Ctrl-C, but a notebook's only reaches Python, in a callback."""
        from gurobipy import GRB

        def watch(model: Any, where: int) -> None:
            codes = GRB.Callback
            if pressed.is_set():
                model.terminate()
            elif where == codes.MIP and self._progress is not None:
                best, bound = model.cbGet(codes.MIP_OBJBST), model.cbGet(codes.MIP_OBJBND)
                self._progress(
                    best if abs(best) < _HUGE else np.inf,
                    bound if abs(bound) < _HUGE else -np.inf,
                    int(model.cbGet(codes.MIP_NODCNT)),
                )

        with holding_ctrl_c() as pressed:
            self.model.optimize(watch)
            if self._searches and _STOPS.get(self.model.Status) == "interrupted":
                pressed.clear()  # the search's point and bound are the answer to it

    def _unbounded_if_feasible(self) -> Solution:
        """Gurobi's "unbounded" says that there is a ray, not that there is a point."""
        model, objective, spent = self.model, self.model.getObjective(), self.model.Runtime
        model.setObjective(0)
        if not self._own_limit:
            model.Params.TimeLimit = max(0.0, model.Params.TimeLimit - spent)
        model.optimize()
        probe = Solution(bound=np.inf) if model.Status == _INFEASIBLE else self._solution()
        model.setObjective(objective)
        return probe if probe.values is None else Solution(unbounded=True)

    def _solution(self) -> Solution:
        model = self.model
        stopped = None if model.Status == _OPTIMAL else _STOPS.get(model.Status, "no verdict")
        bound = getattr(model, "ObjBound", -np.inf) if self._searches else -np.inf
        if self._searches and not stopped and not hasattr(model, "ObjBound"):
            bound = model.ObjVal  # the products were convex, and there was no search
        bound = bound if abs(bound) < _HUGE and model.Status not in _WITHOUT_BOUND else -np.inf
        nodes = int(model.NodeCount)
        # The point of an unfinished LP need not be feasible.
        if not model.SolCount or (
            stopped and not self._searches and model.MaxVio > tolerances.FEASIBILITY
        ):
            return Solution(bound=bound, stopped=stopped, nodes=nodes)
        values = np.array(model.getAttr("X", self.variables))
        if self._searches or stopped:
            return Solution(values, model.ObjVal, bound, stopped=stopped, nodes=nodes)
        duals = np.zeros(self._row_count)
        for rows, added in self._sides:
            duals[rows] += added.Pi
        reduced_costs = np.array(model.getAttr("RC", self.variables))
        return Solution(
            values, model.ObjVal, model.ObjVal, duals=duals, reduced_costs=reduced_costs
        )
