"""Whole runs on random hubs against a literal reading of the paper."""

import pytest

import bilevel_core as bl
from oracles import hub as paper
from support import hub_model


def assert_optimal(case, method, semantics="optimistic", **options):
    parameters, demands, probabilities, alpha = case
    model = hub_model(parameters, demands, probabilities)
    result = bl.solve(model, alpha=alpha, method=method, semantics=semantics, **options)
    best = paper.first_stage_optimum(*case, semantics).objective
    assert (result.status, result.verified) == ("optimal", True), result.reason
    assert result.objective == pytest.approx(best, rel=2e-6, abs=1e-4)
    fleet, *tariffs = result.decision.values()
    reached = paper.objective(parameters, fleet, tariffs, demands, probabilities, alpha, semantics)
    assert reached == pytest.approx(result.objective, rel=1e-7, abs=1e-4)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_one_direction_without_return_flow(seed):
    case = paper.random_hub(seed, directions=1, stepped=seed % 3 == 0)
    case[1][:, 0, int(seed % 5 > 0)] = 0
    for method in ("closed-form", "kkt-bigm", "kkt-pao", "scenario-milp+closed-form"):
        assert_optimal(case, method)


@pytest.mark.parametrize("seed", range(100, 110))
def test_one_direction_with_return_flow_through_the_generic_chain(seed):
    case = paper.random_hub(seed, directions=1, scenarios=3, stepped=seed % 2 == 0)
    assert_optimal(case, "scenario-milp")


@pytest.mark.parametrize("seed", range(200, 204))
def test_two_directions_through_the_generic_chain(seed):
    assert_optimal(paper.random_hub(seed, directions=2, scenarios=2), "scenario-milp")


@pytest.mark.parametrize("semantics", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("seed", range(300, 318))
@pytest.mark.slow
def test_up_to_three_directions_by_search(seed, semantics):
    assert_optimal(paper.random_hub(seed, directions=1 + seed % 3), "hub-search", semantics)


@pytest.mark.parametrize("seed", [1054, 1249])
def test_models_on_which_scips_knapsack_covers_cut_off_the_optimum(seed):
    case = paper.random_hub(seed, directions=1, scenarios=3)
    assert_optimal(case, "scenario-milp+kkt-bigm", solver="scip")
