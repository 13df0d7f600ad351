"""Problems as symbolic expressions. Plugins reach these as `bilevel_core.plugin.symbolic`.

They serve the built-in nonlinear methods, and may change between releases.
"""

from bilevel_core._form.curvature import is_nonlinear, variables_in
from bilevel_core._form.magnitudes import units_of
from bilevel_core._form.propagation import level_bounds
from bilevel_core._symbolic.algebra import Algebra, Expression
from bilevel_core._symbolic.convexity import (
    as_cone,
    as_squares,
    is_affine_in,
    is_convex_in,
    is_convex_set,
)
from bilevel_core._symbolic.levels import (
    Constraint,
    Level,
    Levels,
    is_convex_program,
    joined,
    single_level,
    symbolic_program,
)

__all__ = [
    "Algebra",
    "Constraint",
    "Expression",
    "Level",
    "Levels",
    "as_cone",
    "as_squares",
    "is_affine_in",
    "is_convex_in",
    "is_convex_program",
    "is_convex_set",
    "is_nonlinear",
    "joined",
    "level_bounds",
    "single_level",
    "symbolic_program",
    "units_of",
    "variables_in",
]
