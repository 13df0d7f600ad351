"""A decision's scenarios, one row each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bilevel_core._evaluation.findings import Checked
from bilevel_core._evaluation.outcomes import outcomes
from bilevel_core._evaluation.recourse import best_recourse, steerable
from bilevel_core._form.criterion import quantile
from bilevel_core._form.problem import Problem, alpha_of
from bilevel_core._planning.context import Context


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    """Worked out on request, since a method need not plan the scenarios that it gives up."""

    problem: Problem
    checked: Checked
    context: Context

    def frame(self) -> Any:
        import pandas as pd

        problem, values = self.problem, self.checked.values
        context = replace(self.context, deadline=np.inf).aside()
        assert problem.uncertainty is not None
        scenarios = problem.scenarios or context.sample(problem)
        plans = best_recourse(problem, values, scenarios.values, context).plans
        if steerable(problem).any() and self.checked.plans is not None:
            # Where a chance constraint is met is part of the answer.
            plans = np.where(np.isnan(self.checked.plans), plans, self.checked.plans)
        found = outcomes(problem, values, plans, scenarios.values, context)
        sets_quantile = np.zeros(len(scenarios), bool)
        if alpha_of(problem) is not None:
            level = quantile(found.losses, scenarios.probabilities, problem.criterion.alpha)
            sets_quantile[np.argmax(found.losses == level)] = True
        later, chances = (
            problem.columns.take(problem.columns.recourse),
            problem.measuring(None).chances,
        )
        named = [
            *zip(problem.uncertainty.names, scenarios.values.T, strict=True),
            *zip(later.names[~later.hidden], found.plans[:, ~later.hidden].T + 0.0, strict=True),
            *zip((chance.name for chance in chances), found.chances_hold.T, strict=False),
        ]
        table = {
            "probability": scenarios.probabilities,
            "loss": found.losses + 0.0,
            "objective": problem.sign * found.losses + 0.0,
            "sets_quantile": sets_quantile,
        }
        for name, column in named:
            table[f"model.{name}" if name in (*table, "scenario") else name] = column
        rows = np.arange(len(scenarios)) if scenarios.rows is None else scenarios.rows
        return pd.DataFrame(table, pd.Index(rows + 1, name="scenario"))
