"""min quantile_α(-capital · Σ return_i share_i)  over shares that are >= 0 and sum to 1."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

import bilevel_core as bl
from bilevel_core.plugin import Marginal, tolerances
from bilevel_models.schema import Positive, Table


class Portfolio(Table):
    """The `[parameters]` table."""

    capital: Positive = 1.0
    max_share: Annotated[float, Field(gt=0, le=1, strict=True)] = 1.0
    assets: Annotated[tuple[str, ...], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _assets_differ(self) -> Self:
        assets = self.assets or ()
        for name in assets:
            if assets.count(name) > 1:
                raise ValueError(f"the asset '{name}' is listed twice")
        return self


def build(parameters: Portfolio, uncertainty: Mapping[str, Marginal]) -> Any:
    import pyomo.environ as pyo

    # The quantities that `assets` leaves out are declared too: a table may hold a whole market.
    returns = {name: uncertainty[name] for name in uncertainty}
    assets = list(parameters.assets or returns)
    returns |= {name: uncertainty[name] for name in assets}
    if not assets:
        raise bl.InputError(
            "a portfolio needs assets: give their returns in [uncertainty]", key="uncertainty"
        )
    if parameters.max_share * len(assets) < 1 - tolerances.SHORT_ROUND_OFF:
        raise bl.InputError(
            f"{len(assets)} assets with max_share = {parameters.max_share:g} cannot hold all "
            "the capital",
            key="parameters.max_share",
        )
    model = pyo.ConcreteModel()
    model.returns = bl.Random(list(returns), data=returns)
    model.share = pyo.Var(assets, bounds=(0, parameters.max_share))
    model.invested = pyo.Constraint(expr=sum(model.share.values()) == 1)
    gain = sum(model.returns[name] * model.share[name] for name in assets)
    model.loss = bl.Quantile(-parameters.capital * gain)
    return model
