"""The hub as the paper states it. Every answer is checked against this model."""

from collections.abc import Mapping
from typing import Any

import bilevel_core as bl
from bilevel_core.plugin import Marginal
from bilevel_models.hub.evaluator import HubEvaluator, demand_keys
from bilevel_models.hub.parameters import WAYS, Hub


def build(parameters: Hub, uncertainty: Mapping[str, Marginal]) -> Any:
    from bilevel_models.hub.carrier import add_carrier, add_one_way_reply
    from bilevel_models.hub.railway import Railway

    demand = {key: uncertainty[key] for key in demand_keys(parameters)}
    loaded = _only_loaded_way(parameters, demand)
    with_carrier = parameters.road_capacity > 0 or loaded is not None
    railway = Railway(parameters, demand, with_carrier)
    model, falls_with = railway.model, None
    if with_carrier:
        add_carrier(railway)
    if loaded is not None:
        add_one_way_reply(railway, loaded)
        falls_with = model.demand["_".join(loaded)]
    model.loss = bl.Quantile(
        railway.loss(), nonincreasing_in=falls_with, evaluator=HubEvaluator(parameters)
    )
    return bl.seal(model)


def _only_loaded_way(hub: Hub, demand: Mapping[str, Marginal]) -> tuple[str, str] | None:
    """The direction and way, if there is one direction and no return flow."""
    if len(hub.directions) == 1:
        name = hub.directions[0].name
        for way, back in (WAYS, WAYS[::-1]):
            if demand[f"{name}_{back}"].constant == 0:
                return name, way
    return None
