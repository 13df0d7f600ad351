"""Measuring the variables in units in which the coefficients are near 1."""

import functools
from dataclasses import replace

from bilevel_core.plugin import (
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Solution,
    in_units,
    natural_units,
    symbolic,
)
from bilevel_plugins.shared.kkt.system import why_no_kkt

_units = functools.lru_cache(maxsize=1)(natural_units)


class NaturalUnits(Reformulation):
    """Each continuous variable becomes  z_j = u_j z'_j,  for its natural unit u_j.

    Scaling rows is not enough: under  y_k >= 10 y_(k-1)  every row looks fine, but the last
    multiplier is so large, and a reduced cost so small, that a solver's tolerances hide them.
    """

    name = "natural-units"
    summary = "rescales variables whose natural units are far apart"
    treats = "units"
    order = Place.FOLLOWERS + 5
    handles = frozenset({"pessimistic", "nonlinear"})
    implied = True

    def accepts(self, problem: Problem, context: Context) -> str | None:
        nonlinear = symbolic.is_nonlinear(problem)
        if not nonlinear and (problem.semantics == "pessimistic" or why_no_kkt(problem)):
            return "it serves an optimist's convex continuous followers, and nonlinear problems"
        if _units(problem) is None:
            return "the variables' units are close enough as they are"
        return None

    def apply(self, problem: Problem, context: Context) -> Reduction:
        units = _units(problem)
        assert units is not None

        def invert(solution: Solution) -> Solution:
            assert solution.values is not None
            return replace(solution, values=solution.values * units)

        return Reduction(in_units(problem, units), invert)
