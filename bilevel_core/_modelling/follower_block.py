"""The block of a follower, which a single-level solver must not mistake for the leader's.

Several of Pyomo's interfaces take one of a model's objectives without a word, and call its
optimum optimal. They offer no hook, so the block looks at who is asking for its objective.
"""

import inspect
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock

from bilevel_core._errors import InputError

_INTERFACES = ("pyomo.solvers.", "pyomo.repn.")


class FollowerData(BlockData):  # type: ignore[misc]
    def _component_data_itervalues(self, ctype: Any, *args: Any, **kwargs: Any) -> Any:
        if ctype is pyo.Objective:
            _refuse_single_level_solvers(self)
        return super()._component_data_itervalues(ctype, *args, **kwargs)


class ScalarFollower(FollowerData, ScalarBlock):  # type: ignore[misc]
    def __init__(self, **block: Any) -> None:
        ScalarBlock.__init__(self, **block)


class IndexedFollower(IndexedBlock):  # type: ignore[misc]
    _ComponentDataClass = FollowerData


def _refuse_single_level_solvers(follower: Any) -> None:
    """The follower by itself, or a model with only one active objective, may be solved."""
    caller = inspect.currentframe()
    while caller and caller.f_globals.get("__name__", "").startswith((__name__, "pyomo.core.")):
        caller = caller.f_back
    if not (caller and caller.f_globals.get("__name__", "").startswith(_INTERFACES)):
        return
    held, outer = {id(value) for value in caller.f_locals.values()}, follower
    while (outer := outer.parent_block()) is not None and id(outer) not in held:
        continue
    if outer is not None and 0 < _objectives(follower) < _objectives(outer):
        raise InputError(
            f"'{follower.name}' is a follower, whose objective this solver would mistake for the "
            "model's; use bilevel_core.solve(model)"
        )


def _objectives(block: Any) -> int:
    components = block.component_objects(pyo.Objective, active=True)
    return sum(data.active for component in components for data in component.values())
