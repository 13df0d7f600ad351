"""The binaries of the scenarios that may be given up, and the row that weighs them."""

import numpy as np

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Rows, Terms, tolerances
from bilevel_plugins.quantile.scenario_milp.builder import ProblemBuilder

_BASE = 1000
_FINEST = 10**12


def add_switches(
    builder: ProblemBuilder,
    name: str,
    forced: Bools,
    optional: Bools,
    probabilities: Floats,
    level: float,
) -> Ints:
    """Adds a binary per optional scenario, and  Σ p_k δ_k >= level.  NONE for the others."""
    switch = np.full(len(probabilities), NONE)
    labels = [f"{name}[{k + 1}]" for k in np.flatnonzero(optional)]
    switch[optional] = builder.add_columns(labels, 0, 1, integer=True)
    spare = probabilities[forced | optional].sum() - tolerances.least_mass(level)
    if spare < 0:
        builder.add_contradiction(name)
    elif spare < probabilities[optional].sum():
        _add_budget(builder, name, switch[optional], probabilities[optional], spare)
    return switch


def _add_budget(
    builder: ProblemBuilder, name: str, switch: Ints, weights: Floats, spare: float
) -> None:
    """Σ w_k (1 - δ_k) <= spare, in whole numbers so small that no tolerance spans one.

    Long weights are added up digit by digit, with an integer carry from each row to the next.
    """
    whole, unit = _whole_numbers(weights)
    budget, label = int(spare / unit), f"probability[{name}]"
    carried = Terms.of(1)
    if whole.max() > _BASE:
        # Implied by the digits, but this is the row that a solver derives its cuts from.
        share = weights / weights.max()
        least = share.sum() - spare / weights.max() - tolerances.CLEARLY_VIOLATED
        builder.add_rows(Rows.of(label, Terms.of(1, 0, share, switch), least))
    while whole.max() > _BASE:
        (whole, digits), (budget, allowed) = np.divmod(whole, _BASE), divmod(budget, _BASE)
        carry = builder.add_columns([f"carry[{name}]"], 0, len(switch) + 1, integer=True)
        used = carried - Terms.of(1, 0, digits, switch) - Terms.of(1, 0, _BASE, carry)
        builder.add_rows(Rows.of(label, used, upper=allowed - digits.sum()))
        carried = Terms.of(1, 0, 1.0, carry)
    used = carried - Terms.of(1, 0, whole, switch)
    builder.add_rows(Rows.of(label, used, upper=budget - whole.sum()))


def _whole_numbers(weights: Floats) -> tuple[Ints, float]:
    """The weights as multiples of one unit: exactly if they have a common one, else to 1e-12."""
    least = weights.min()
    if weights.max() <= _BASE * least:
        ratios = np.unique(weights) / least
        for parts in range(1, int(_BASE / ratios[-1]) + 1):
            if (
                np.abs(parts * ratios - np.round(parts * ratios)).max()
                <= tolerances.ROUND_OFF * parts
            ):
                return np.round(weights / least * parts).astype(np.int64), float(least / parts)
    whole = np.round(weights * _FINEST).astype(np.int64)
    common = max(int(np.gcd.reduce(whole)), 1)
    return whole // common, common / _FINEST
