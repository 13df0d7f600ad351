"""Everything that it takes to use PAO 1.0.2 on current Python, numpy and Pyomo."""

import contextlib
import functools
import logging
import sys
import types
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Floats, Ints, Problem, compile_model

_INFINITIES = {"NINF": -np.inf, "PINF": np.inf}


class _Bunch(dict[str, Any]):
    """PyUtilib's dictionary with attribute access."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.get(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _no_commands(*_: Any, **__: Any) -> None:
    raise RuntimeError("PAO was imported without PyUtilib, so it cannot run commands")


@contextlib.contextmanager
def _stand_ins() -> Iterator[None]:
    """PAO imports PyUtilib, which fails on Python 3.12, and uses names that numpy 2 removed."""
    misc, commands = types.ModuleType("pyutilib.misc"), types.ModuleType("pyutilib.subprocess")
    vars(misc).update(Bunch=_Bunch, Options=_Bunch)
    vars(commands).update(run_command=_no_commands)
    modules = {
        "pyutilib": types.ModuleType("pyutilib"),
        **{m.__name__: m for m in (misc, commands)},
    }
    displaced = {name: sys.modules[name] for name in modules if name in sys.modules}
    lacking = {name: value for name, value in _INFINITIES.items() if name not in vars(np)}
    sys.modules.update(modules)
    vars(np).update(lacking)
    try:
        yield
    finally:
        for name in lacking:
            del vars(np)[name]
        for name in modules:
            del sys.modules[name]
        sys.modules.update(displaced)


@functools.cache
def load_pao() -> Any:
    """The PAO package. Only its own modules keep a numpy with the old names."""
    import pyomo.environ  # noqa: F401  (so that none of Pyomo's imports sees the stand-ins)
    from pyomo.common.log import LoggingIntercept

    # PAO's import uses a deprecated helper of Pyomo's, which users can do nothing about.
    with _stand_ins(), LoggingIntercept(None, "pyomo", logging.ERROR), warnings.catch_warnings():
        # Nor about its invalid escapes, which Python reports when it first compiles PAO.
        warnings.simplefilter("ignore", SyntaxWarning)
        warnings.filterwarnings("ignore", "invalid escape sequence", DeprecationWarning)
        import pao
    old_numpy = types.ModuleType("numpy")
    vars(old_numpy).update(_INFINITIES, __getattr__=functools.partial(getattr, np))
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "pao" and vars(module).get("np") is np:
            vars(module)["np"] = old_numpy
    return pao


@dataclass(frozen=True, eq=False)
class PaoMilp:
    """PAO's MILP in sparse form, and where its parts are.

    `leader` and `follower` are the columns of u and v, and `prices` those of the rows'
    multipliers. `stationarity` has the row of each entry of v.
    """

    problem: Problem
    leader: Ints
    follower: Ints
    prices: Ints
    stationarity: Ints


def build_milp(
    on_leader: sparse.csr_array,
    on_follower: sparse.csr_array,
    rhs: Floats,
    cost: Floats,
    value_bound: Floats,
    multiplier_bound: Floats,
) -> PaoMilp:
    """PAO's big-M MILP for  min cost·v  subject to  on_leader u + on_follower v = rhs,  v >= 0.

    These are the steps of `pao.mpr.FA`, with a big-M per pair in place of its single one. A
    pair with a bound of 0 needs no binary. The leader's own rows and objective are kept away
    from PAO, which drops or mishandles some of them, and u is nonnegative only in its eyes.
    """
    import pyomo.environ as pyo

    pao = load_pao()
    bilevel = pao.mpr.LinearMultilevelProblem()
    leader = bilevel.add_upper(nxR=on_leader.shape[1])
    follower = leader.add_lower(nxR=on_follower.shape[1])
    for level in (leader, follower):
        level.x.lower_bounds = np.zeros(len(level.x))
        level.inequalities = False
    follower.c[follower] = cost
    follower.A[leader] = sparse.csr_matrix(on_leader)
    follower.A[follower] = sparse.csr_matrix(on_follower)
    follower.b = rhs
    bilevel.check()
    model = pao.mpr.solvers.reg.create_model_replacing_LL_with_kkt(bilevel)

    values, conditions = model.L[0].xR, model.kkt[0]
    for index, pair in enumerate(conditions.slackness.values()):
        values[index].setub(float(value_bound[index]))
        conditions.nu[index].setub(float(multiplier_bound[index]))
        if not (value_bound[index] and multiplier_bound[index]):
            pair.deactivate()
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(model)
    # Given no M, Pyomo takes each from the bounds of the pair's variables.
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    return _compiled(model)


def _compiled(model: Any) -> PaoMilp:
    import pyomo.environ as pyo
    from pyomo.core.expr import identify_variables

    # Pyomo leaves the binaries inside deactivated blocks; a flat model refers to what is used.
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    conditions = model.kkt[0]
    parts = [
        list(variable.values()) if variable is not None else []
        for variable in (model.U.xR, model.L[0].xR, conditions.lam, conditions.nu)
    ]
    named = [variable for part in parts for variable in part]
    used = (variable for row in rows for variable in identify_variables(row.body))
    flat = pyo.ConcreteModel()
    flat.pao = pyo.Reference(list({id(v): v for v in (*named, *used)}.values()))
    flat.rows = pyo.Reference(rows)
    flat.objective = pyo.Objective(expr=0)
    position = {id(row): index for index, row in enumerate(rows)}
    stationarity = np.array([position[id(row)] for row in conditions.stationarity.values()])
    leader, follower, prices, _ = np.split(
        np.arange(len(named)), np.cumsum([len(part) for part in parts[:-1]])
    )
    return PaoMilp(compile_model(flat), leader, follower, prices, stationarity)
