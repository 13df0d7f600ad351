"""Reformulations and algorithms that treat random data."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bilevel_core import hookimpl

if TYPE_CHECKING:
    from bilevel_core.plugin import Floats, Problem, Step


@hookimpl
def bilevel_reformulations() -> list[Step]:
    from bilevel_plugins.quantile.by_scenario import ByScenario
    from bilevel_plugins.quantile.guaranteeing import Guaranteeing
    from bilevel_plugins.quantile.monotone import Monotone
    from bilevel_plugins.quantile.quasi_gradient import QuasiGradient
    from bilevel_plugins.quantile.sample import Sample
    from bilevel_plugins.quantile.scenario_milp import ScenarioMilp, TextbookScenarioMilp
    from bilevel_plugins.quantile.scenario_milp.size import SampleSize
    from bilevel_plugins.quantile.scenario_search import ScenarioSearch
    from bilevel_plugins.quantile.search_and_prove import SearchAndProve
    from bilevel_plugins.quantile.single_scenario import SingleScenario

    return [
        Monotone(),
        Guaranteeing(),
        SampleSize(),
        Sample(),
        QuasiGradient(),
        ByScenario(),
        ScenarioSearch(),
        SearchAndProve(),
        ScenarioMilp(),
        TextbookScenarioMilp(),
        SingleScenario(),
    ]


@hookimpl(trylast=True)
def bilevel_recourse(
    problem: Problem, values: Floats, data: Floats
) -> tuple[Floats, Floats] | None:
    from bilevel_plugins.shared.parametric.evaluation import derived_recourse
    from bilevel_plugins.shared.scenarios.discrete import is_nonlinear

    return None if is_nonlinear(problem, data) else derived_recourse(problem, values, data)
