"""Every tolerance that bears on a claim, with its reason.

Plugins reach them as `bilevel_core.plugin.tolerances`. The values may change between releases.
"Scaled" means that a row or an objective has been divided by its typical coefficient.
"""

from typing import Final

# Arithmetic.

LAST_PLACES: Final = 1e-14
"""Relative to the terms of a sum of data: what adding them up in floating point can lose."""
DATA_ROUND_OFF: Final = 1e-13
"""Relative: two numbers that come from the data alone and differ by less are the same."""
SHORT_ROUND_OFF: Final = 1e-12
"""Relative: what a few operations on data can lose, and so what keeps a derived bound safe."""
ROUND_OFF: Final = 1e-11
"""Relative to the size of the terms that a linear solver computed."""
RESIDUAL: Final = 1e-10
"""What solving a scaled linear system may leave over, or a zero eigenvalue may come out as."""
ZERO: Final = 1e-9
"""A scaled value this small is 0, and a value this near a whole number is that number."""
DRIFT: Final = 1e-8
"""Relative: what a run of pivots or an inverted matrix may be off by."""
PROBABILITY_TOLERANCE: Final = 1e-9
"""Probabilities that sum to a level within this reach it, as 0.7 + 0.1 must reach 0.8."""

# What solvers allow.

STRICT: Final = 1e-9
"""The tightest tolerance that they work well with."""
SOLVER_FEASIBILITY: Final = 1e-7
"""What they allow a scaled row or a reduced cost."""
SOLVER_INTEGRALITY: Final = 1e-6
"""How far from a whole number they let an integer be."""
LP_MARGIN: Final = 1e-6
"""Relative: added to a value that a linear program gave, before anything is cut off by it."""
PRESOLVE_MARGIN: Final = 2.0**-10
"""How far a derived bound keeps from a number that it does not equal. From a difference near their
tolerances, the presolves of HiGHS and CBC have proven wrong optima."""
CLEARLY_VIOLATED: Final = 1e-5
"""A scaled row that must give by more than this is infeasible on any of them."""

# Whether a point is feasible.

FEASIBILITY: Final = 1e-6
"""How far a continuous variable may be from meeting a bound or a row."""

# Whether a reply is optimal.

TIE: Final = 1e-7
"""Relative to a continuous price that a convex follower pays: less is no preference."""
VALUE_TIE: Final = 1e-9
"""The same for any other follower, whose replies are compared by their values."""
REPLY_GAP: Final = 1e-6
"""Relative to the terms of its objective: how near its bound a curved follower's reply is."""
ACTIVE: Final = 1e-5
"""A row or bound with a multiplier is taken to bind if it is this near, relatively."""
EPSILON: Final = 1e-5
"""Scaled: how far a method stays from a jump where the optimum is not attained."""
SHADOW_PRICE: Final = 1e-6
"""The share of a follower's objective that stated shadow prices may leave unexplained."""
SAME_LOSS: Final = 1e-7
"""A loss that is lower by less than this, relatively, is only a solver's tolerance spent."""

# Whether a bound is a proof.

NO_GAP: Final = 1e-8
"""Relative to the objective without its constant: the least gap that a search is held to."""
NEGLIGIBLE: Final = 1e-6
"""Near an objective of 0, only a difference below this is measured in absolute terms."""
INSIDE_GAP: Final = 0.99
"""The share of the gap that a search uses, so that round-off in the check cannot push it over."""
REFUTED: Final = 1e-5
"""A checked objective this far below a bound, relatively, shows that the bound is wrong."""
SAME_OBJECTIVE: Final = 1e-5
"""Two proven optima that differ by more than this, relatively, contradict each other."""
FARTHEST: Final = 1e4
"""A bound is made safe for points up to this many times as far out as the solver's own."""

# Where floating point is not trusted by itself.

SAFE_BIG_M: Final = 1e4
"""The largest scaled big-M that `auto` takes: a binary's tolerance lets 1% of a unit leak."""
LARGEST_BIG_M: Final = 1e6
"""Scaled, for a multiplier or a cut: beyond this, a binary's tolerance switches a row off."""
LARGEST_SLACK: Final = 1e8
"""The same for a slack, whose leak the polishing closes."""
MOST_STEPS: Final = 1e7
"""A coefficient or a bound of more steps than this hides a step in a solver's tolerance."""
WIDE: Final = 1e5
"""The ratio of two numbers in one row or objective from which a proof gets a second opinion."""
NEAR_TIE: Final = 1e-5
"""So does one on costs or whole-number rows that differ from a tie by less, relatively."""
RARE: Final = 1e-5
"""And one on a scenario of a lower probability."""
WIDEST_COSTS: Final = 1e12
"""No floating-point proof counts where an objective's coefficients span more than this."""


def least_mass(level: float) -> float:
    """The probability that reaches a level. The tolerance shrinks towards 0 and 1."""
    distance = min(level, 1 - level)
    return level - min(PROBABILITY_TOLERANCE, 1e-4 * distance if distance > 0 else 1.0)
