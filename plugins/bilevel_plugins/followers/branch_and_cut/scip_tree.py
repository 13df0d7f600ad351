"""The search tree on SCIP, with the followers' optimality as a constraint handler."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT, Conshdlr

from bilevel_core import SolverError
from bilevel_core.plugin import Columns, Floats, Program, Rows, Settings, Solution, Terms
from bilevel_plugins.followers.branch_and_cut.cuts import Cut, Node
from bilevel_plugins.followers.branch_and_cut.scip_bases import Bases
from bilevel_plugins.followers.branch_and_cut.separation import Backoff, ConeOf, Separator
from bilevel_plugins.followers.branch_and_cut.turns import Turns
from bilevel_plugins.shared.integer.hierarchy import Hierarchy
from bilevel_plugins.shared.search.stopping import reason_for
from bilevel_plugins.solvers.chatter import audible, muffled
from bilevel_plugins.solvers.scip import build_model, is_quiet, read_solution

_WHILE_LAZY = {
    # Each of these reasons from the rows that SCIP sees, as if there were no others.
    "misc/allowstrongdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    # The cuts are written in the problem's own columns.
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    "presolving/maxrestarts": 0,
    "estimation/restarts/restartpolicy": "n",
}
_CHEAP_AIDS = {
    "heuristics/simplerounding/freq": 1,
    "heuristics/rounding/freq": 1,
    "heuristics/locks/freq": 0,
    "constraints/knapsack/sepafreq": 0,
    "constraints/linear/sepafreq": 0,
    "constraints/nonlinear/sepafreq": 1,
    "separating/clique/freq": 0,
    "separating/impliedbounds/freq": 0,
}
_LAST = -9_000_000
_ROUNDS_AT_ROOT, _ROUNDS = 20, 2
_MOST_ENFORCING_ROUNDS = 20


def search(hierarchy: Hierarchy, settings: Settings) -> Solution:
    """SCIP is never given a solution, only the incumbent's objective as a limit. So it ends by
    proving that nothing better exists.
    """
    separator = Separator(hierarchy, covers=False)
    turns = Turns(separator)
    model, variables = build_model(_program(hierarchy), settings)
    variables = variables[: len(hierarchy.lower)]
    for constraint in () if hierarchy.is_linear else model.getConss():
        # They only bound. Enforcing one, SCIP drops a node that it cannot cut, as at a root of 0.
        model.setEnforced(constraint, not constraint.isNonlinear())
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.FAST)
    model.setParams({**_CHEAP_AIDS, **settings.options, **_WHILE_LAZY})
    # Against an opponent, the bound moves only once the decision is known. That is worth
    # branching for unless the leader's own problem is the larger part.
    replying = hierarchy.problem.columns.followed.sum()
    if separator.opposed and 2 * replying >= len(hierarchy.linking):
        for column in hierarchy.linking:
            model.chgVarBranchPriority(variables[column], 1)
    handler = _Optimality(separator, turns, variables, is_quiet(settings))
    model.includeConshdlr(
        handler,
        "followers",
        "every follower replies optimally",
        sepapriority=1,
        enfopriority=_LAST,
        chckpriority=_LAST,
        sepafreq=1,
    )
    model.addPyCons(model.createCons(handler, "followers", propagate=False))
    try:
        with hierarchy.clock.deferring_interrupts(), muffled(is_quiet(settings)):
            model.optimize()
    except Exception as error:  # PySCIPOpt raises nothing more specific
        raise SolverError(f"SCIP failed: {error}") from error
    found, nodes = read_solution(model, variables), model.getNTotalNodes()
    bound, stopped = found.bound, found.stopped
    if found.unbounded:
        stopped = "numerical trouble"
    if handler.ending is not None:
        bound, cause = handler.ending
        stopped = reason_for(cause)
    model.freeProb()
    return separator.candidates.solution(max(bound * hierarchy.unit, turns.bound), stopped, nodes)


def _program(hierarchy: Hierarchy) -> Program:
    """Each function that a cut may hold gets a variable, which a row ties to it."""
    relaxation, held = hierarchy.relaxation, hierarchy.cut_functions
    if relaxation.functions is None or not len(held):
        return hierarchy.scaled_program
    columns, functions = relaxation.columns, relaxation.functions
    place, names = np.arange(len(columns)), columns.names[held]
    lower, upper = columns.lower.copy(), columns.upper.copy()
    lower[held], upper[held] = hierarchy.lower[held], hierarchy.upper[held]
    place[held] = len(columns) + np.arange(len(held))
    tied = relaxation.changed(
        columns=columns.changed(lower=lower, upper=upper) + Columns.of(names),
        rows=relaxation.rows + Rows.of(names, Terms.each(held) - Terms.each(place[held]), 0, 0),
        functions=replace(functions, column=place[functions.column]),
    )
    return hierarchy.scaled(tied)


class _Optimality(Conshdlr):  # type: ignore[misc]
    """`ending` is the bound at which the search was broken off, and the exception that did it."""

    def __init__(
        self, separator: Separator, turns: Turns, variables: list[Any], quiet: bool
    ) -> None:
        self._turns, self._quiet = turns, quiet
        self._separator, self._hierarchy = separator, separator.hierarchy
        self._originals = variables
        self._variables: list[Any] = []
        self._column_of: dict[int, int] = {}
        self._bases = Bases(self._column_of)
        self._count = 0
        # SCIP has the other functions written out, and their columns rest at 0.
        hierarchy = self._hierarchy
        resting = hierarchy.relaxation.computed
        resting[hierarchy.cut_functions] = False
        self._box = np.where(resting, 0.0, [hierarchy.lower, hierarchy.upper])
        self._names = (f"reply{number}" for number in itertools.count())
        self._candidate: Floats | None = None
        self._limit = np.inf
        self._node = self._rounds = 0
        self._separating = Backoff()
        # Continuous replies leave no room around a fractional point for a cut to be deep.
        self._all_integer = all(follower.integer.all() for follower in self._hierarchy.followers)
        self.ending: tuple[float, BaseException | None] | None = None

    def conslock(self, constraint: Any, kind: int, up: int, down: int) -> None:
        transformed = constraint is not None and not constraint.isOriginal()
        for variable in self._originals:
            locked = self.model.getTransformedVar(variable) if transformed else variable
            self.model.addVarLocksType(locked, kind, up + down, up + down)

    def consinitsol(self, constraints: Any) -> None:
        self._variables = [self.model.getTransformedVar(one) for one in self._originals]
        self._column_of.update({one.getIndex(): j for j, one in enumerate(self._variables)})

    def _meet_new_variables(self) -> None:
        """SCIP adds some for nonlinear terms. They are in its basis, and so in the cuts."""
        self._count = self.model.getNVars()
        for one in self.model.getVars(transformed=True):
            if one.getIndex() not in self._column_of:
                self._column_of[one.getIndex()] = len(self._variables)
                self._variables.append(one)
                self._box = np.hstack([self._box, [[-np.inf], [np.inf]]])

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        """What a heuristic finds is a decision to try, until there is an incumbent."""
        if self._variables and self._separator.incumbent.values is None:
            self._candidate = np.array([solution[variable] for variable in self._originals])
        return {"result": SCIP_RESULT.INFEASIBLE}

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return self._guarded(self._separate, SCIP_RESULT.DIDNOTRUN)

    def consenfolp(self, constraints: Any, useful: int, infeasible: bool) -> dict[str, Any]:
        if infeasible:
            return {"result": SCIP_RESULT.INFEASIBLE}
        return self._guarded(self._enforce, SCIP_RESULT.INFEASIBLE)

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return self._guarded(lambda: self._branch(self._here()), SCIP_RESULT.INFEASIBLE)

    def _guarded(self, step: Callable[[], Any], otherwise: Any) -> dict[str, Any]:
        """An exception cannot pass through SCIP, so it ends the search and is kept."""
        if self.ending is not None:
            return {"result": otherwise}
        with audible(self._quiet):
            return self._stepped(step, otherwise)

    def _stepped(self, step: Callable[[], Any], otherwise: Any) -> dict[str, Any]:
        model, incumbent, unit = self.model, self._separator.incumbent, self._hierarchy.unit
        bound = model.getDualbound()
        bound = -np.inf if model.isInfinity(-bound) else bound
        try:
            self._hierarchy.clock.watch(self._hierarchy.context)
            self._turns.take(bound * unit, self._share_done)
            bound = max(bound, self._turns.bound / unit)
            result = otherwise if incumbent.closes(bound * unit) else step()
            # A limit that cuts off nodes just after a branching makes SCIP's estimator of the tree
            # forget this node, and then read a null pointer. So it waits for the next call.
            if incumbent.objective < self._limit and result != SCIP_RESULT.BRANCHED:
                self._limit = incumbent.objective
                model.setObjlimit(self._limit / unit)
                model.setParams({name: -1 for name in _CHEAP_AIDS if name.startswith("heuristics")})
            self._hierarchy.context.progress(incumbent.objective, bound * unit, model.getNNodes())
            if not incumbent.closes(bound * unit):
                return {"result": result}
            self.ending = (bound, None)
        except BaseException as cause:
            result, self.ending = otherwise, (bound, cause)
        model.interruptSolve()
        return {"result": result}

    def _share_done(self) -> float:
        """Each branching halves a node's share of the tree."""
        nodes = [self.model.getCurrentNode(), *itertools.chain(*self.model.getOpenNodes())]
        return 1 - float(sum(0.5 ** node.getDepth() for node in nodes))

    def _here(self) -> Node:
        if self.model.getNVars() != self._count:
            self._meet_new_variables()
        variables, number = self._variables, self.model.getCurrentNode().getNumber()
        self._rounds = self._rounds + 1 if number == self._node else 1
        self._node = number
        lower = np.array([variable.getLbLocal() for variable in variables])
        upper = np.array([variable.getUbLocal() for variable in variables])
        return Node(
            np.array([variable.getLPSol() for variable in variables]),
            np.maximum(np.where(lower <= -1e20, -np.inf, lower), self._box[0]),
            np.minimum(np.where(upper >= 1e20, np.inf, upper), self._box[1]),
        )

    def _separate(self) -> Any:
        # Where the followers rarely object, asking at every node costs more than the nodes.
        if self._candidate is not None:
            candidate, self._candidate = self._candidate, None
            self._separator.visit(self._hierarchy.snapped(candidate))
        if not self._separating.due():
            return SCIP_RESULT.DIDNOTRUN
        node = self._here()
        self._separator.round_off(node)
        early = self._rounds <= (_ROUNDS if self.model.getDepth() else _ROUNDS_AT_ROOT)
        cone = functools.cache(
            lambda: self._bases.cone(self.model, node) if early and self._all_integer else None
        )
        return self._cut_off(node, cone) or SCIP_RESULT.DIDNOTFIND

    def _enforce(self) -> Any:
        node = self._here()
        cone = functools.cache(lambda: self._bases.cone(self.model, node))
        if self._rounds <= _MOST_ENFORCING_ROUNDS and (result := self._cut_off(node, cone)):
            return result
        # A nonlinear objective may be lower elsewhere in the node than at this point.
        settled = self._separator.accepts(node.point) and self._hierarchy.is_linear
        return SCIP_RESULT.CUTOFF if settled else self._branch(node)

    def _cut_off(self, node: Node, cone: ConeOf) -> Any:
        separator = self._separator
        cuts = separator.from_known_replies(node, cone) or separator.from_best_replies(node, cone)
        if not cuts:
            return None
        self._separating.succeeded()
        return self._add(cuts)

    def _branch(self, node: Node) -> Any:
        """Once the linking columns are fixed, one MILP settles the node."""
        hierarchy = self._hierarchy
        own = self._variables[: len(self._originals)]
        free = np.array([one.getUbLocal() - one.getLbLocal() > 0.5 for one in own])
        free &= hierarchy.program.integer
        linking = hierarchy.linking
        loose = linking[free[linking]]
        tied = linking[~hierarchy.program.integer[linking]]
        if (
            not len(loose)
            and ((node.upper - node.lower)[tied] > 0.5 * hierarchy.spacing[tied]).any()
        ):
            loose = np.flatnonzero(free)
        point = hierarchy.snapped(np.clip(node.point, node.lower, node.upper))
        if not len(loose):
            self._separator.candidates.complete(point)
            return SCIP_RESULT.CUTOFF
        column = loose[0]
        self.model.branchVarVal(self._variables[column], point[column])
        return SCIP_RESULT.BRANCHED

    def _add(self, cuts: list[Cut]) -> Any:
        model = self.model
        for cut in cuts:
            used = np.flatnonzero(cut.coefficients)
            if not len(used):
                return SCIP_RESULT.CUTOFF
            row = model.createEmptyRowUnspec(
                next(self._names), lhs=None, rhs=cut.limit, local=cut.local
            )
            model.cacheRowExtensions(row)
            for column, value in zip(used.tolist(), cut.coefficients[used].tolist(), strict=True):
                model.addVarToRow(row, self._variables[column], value)
            model.flushRowExtensions(row)
            self._bases.remember(row, (used, cut.coefficients[used], cut.limit))
            infeasible = model.addCut(row, forcecut=True)
            if not cut.local and not infeasible:
                model.addPoolCut(row)
            model.releaseRow(row)
            if infeasible:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED
