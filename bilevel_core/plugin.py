"""What a reformulation, an algorithm or a solver back end is written against."""

from typing import Any

from bilevel_core import _symbolic as symbolic
from bilevel_core import _tolerances as tolerances
from bilevel_core._evaluation.check import checked
from bilevel_core._evaluation.completion import completed, responses
from bilevel_core._evaluation.feasibility import rows_hold
from bilevel_core._evaluation.losses import scenario_losses
from bilevel_core._evaluation.recourse import best_recourse
from bilevel_core._files.tables import Table, read_table
from bilevel_core._form.arrays import NONE, Bools, Floats, Ints
from bilevel_core._form.criterion import quantile
from bilevel_core._form.curvature import curved_followers
from bilevel_core._form.distributions import Discrete, Marginal
from bilevel_core._form.expansion import expand
from bilevel_core._form.functions import Functions
from bilevel_core._form.monotonicity import favourable_scenarios, why_not_monotone
from bilevel_core._form.problem import Problem, Semantics
from bilevel_core._form.program import Program, Solution, hessian, is_convex
from bilevel_core._form.propagation import propagated, tightened_box
from bilevel_core._form.second_stage import Bounds, Goal, SecondStage
from bilevel_core._form.tables import Columns, Followers, Rows
from bilevel_core._form.terms import Terms
from bilevel_core._form.units import in_units, natural_units
from bilevel_core._parallel.compiling import machine_code
from bilevel_core._parallel.engine import Engine
from bilevel_core._parallel.locks import pyomo_lock
from bilevel_core._planning.context import Context
from bilevel_core._planning.steps import Algorithm, Place, Preserves, Reduction, Reformulation, Step
from bilevel_core._solving.solver import Session, Settings, Solver
from bilevel_core._statistics.appraisal import appraised
from bilevel_core._statistics.intervals import sure_successes
from bilevel_core._statistics.validation import affordable_scenarios
from bilevel_core._tolerances import PROBABILITY_TOLERANCE

__all__ = [
    "NONE",
    "PROBABILITY_TOLERANCE",
    "Algorithm",
    "Bools",
    "Bounds",
    "Columns",
    "Context",
    "Discrete",
    "Engine",
    "Floats",
    "Followers",
    "Functions",
    "Goal",
    "Ints",
    "Marginal",
    "Place",
    "Preserves",
    "Problem",
    "Program",
    "Reduction",
    "Reformulation",
    "Rows",
    "SecondStage",
    "Semantics",
    "Session",
    "Settings",
    "Solution",
    "Solver",
    "Step",
    "Table",
    "Terms",
    "affordable_scenarios",
    "appraised",
    "best_recourse",
    "checked",
    "compile_model",
    "completed",
    "curved_followers",
    "expand",
    "favourable_scenarios",
    "hessian",
    "in_units",
    "is_convex",
    "machine_code",
    "natural_units",
    "propagated",
    "pyomo_lock",
    "quantile",
    "read_table",
    "responses",
    "rows_hold",
    "scenario_losses",
    "sure_successes",
    "symbolic",
    "tightened_box",
    "tolerances",
    "why_not_monotone",
]


def compile_model(model: Any) -> Problem:
    """The sparse form of a Pyomo model, which is left as it was.

    Raises:
        InputError: If the model is not a valid problem.
    """
    from bilevel_core._modelling import compiler

    with pyomo_lock:
        return compiler.compile_model(model).problem
