"""The objective that stands for a risk measure, and stays one in every expression."""

import operator
from collections.abc import Callable
from typing import Any

from pyomo.core.base.objective import ScalarObjective


def _in_place(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> Any:
        result = operation(self, other)
        self._last_in_place = result, operation(self.expr, other)
        return result

    return apply


class MeasureObjective(ScalarObjective):  # type: ignore[misc]
    """Pyomo's own  `total += term`  would go on with the bare expression, without the measure.

    `model.risk += term`  still changes the measure's expression, as it does any objective's.
    """

    _last_in_place: tuple[Any, Any] = (None, None)

    __iadd__, __isub__ = _in_place(operator.add), _in_place(operator.sub)
    __imul__, __itruediv__ = _in_place(operator.mul), _in_place(operator.truediv)
    __ipow__ = _in_place(operator.pow)

    def set_value(self, expr: Any) -> Any:
        result, bare = self._last_in_place
        return super().set_value(bare if expr is result else expr)
