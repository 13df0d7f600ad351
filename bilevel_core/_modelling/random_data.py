"""From the random data that users give to the laws of the sparse form."""

import difflib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.expr.numvalue import NumericValue

from bilevel_core._errors import FileRows, InputError, unknown_name
from bilevel_core._form.arrays import Floats
from bilevel_core._form.distributions import Discrete, Marginal, Normal, Univariate
from bilevel_core._modelling.components import number_of
from bilevel_core._modelling.distributions import Intact, is_a

PROBABILITY = "probability"

_SUM_TOLERANCE = 1e-6
_LARGEST_LISTED_SUPPORT = 10_000


class Table(Discrete):
    """The law of a `Scenarios`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyMarginal(Marginal):
    """A law that a study gives under this dotted key."""

    key: str


class Scenarios:
    """A table of scenarios, with a column for each quantity and a probability for each row.

    `table["name"]` is the data of one `Random`. The columns of one table vary together.

    ```python
    table = bl.Scenarios({"demand": [10, 20, 30]}, probabilities=[0.5, 0.3, 0.2])
    m.demand = bl.Random(data=table["demand"])
    ```

    Args:
        columns: A dict of sequences, or a pandas frame. A column `probability` weighs the rows.
        probabilities: In place of that column. Without either, the rows are equally likely.

    Raises:
        InputError: If a value is not a finite number, the lengths differ, or the probabilities are
            negative or do not sum to 1.
    """

    def __init__(self, columns: Any, probabilities: ArrayLike | None = None) -> None:
        names = list(columns.keys())
        vectors = {name: _vector(f"column '{name}'", columns[name]) for name in names}
        if len({len(vector) for vector in vectors.values()}) != 1:
            raise InputError("a scenario table needs columns, all of the same length")
        weights = None if probabilities is None else _vector("probabilities", probabilities)
        for name in filter(_is_probability, names):
            if weights is not None:
                raise InputError(
                    f"the scenario table's probabilities are given twice; leave out its column "
                    f"'{name}' or the other ones"
                )
            weights = vectors.pop(name)
        if not vectors:
            raise InputError("the scenario table has no column of random data")
        if weights is None:
            _refuse_misnamed_probabilities(vectors)
        self._names = list(vectors)
        law = weighted(np.column_stack(list(vectors.values())), weights, "the scenario table")
        self._law = Table(**vars(law))

    def __getitem__(self, name: object) -> Marginal:
        if _is_probability(name):
            raise InputError(f"the column '{name}' weighs the scenarios; it is not random data")
        if name not in self._names:
            raise InputError(unknown_name("scenario column", str(name), map(str, self._names)))
        return Marginal(self._law, self._names.index(name))


def _is_probability(name: object) -> bool:
    return str(name).strip().casefold() == PROBABILITY


def _refuse_misnamed_probabilities(vectors: Mapping[Any, Floats]) -> None:
    """A column that no `Random` uses is ignored, which would make the rows equally likely."""
    for name, vector in vectors.items():
        word = str(name).strip().casefold()
        alike = word in ("prob", "probs") or difflib.get_close_matches(word, [PROBABILITY], 1, 0.8)
        if alike and abs(vector.sum() - 1) <= _SUM_TOLERANCE:
            raise InputError(
                f"the column '{name}' looks like the scenarios' probabilities; name it "
                f"'{PROBABILITY}', or pass `probabilities`"
            )


def _vector(what: str, values: Any) -> Floats:
    try:
        vector = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(f"{what} must be a sequence of finite numbers")
    return vector


def weighted(
    values: Floats, probabilities: Floats | None, source: str, where: FileRows | None = None
) -> Discrete:
    """Scenarios with checked probabilities. Those that cannot occur are left out."""
    count = len(values)
    if not count:
        raise InputError(f"{source} has no scenarios")
    if probabilities is None:
        return Discrete(values, np.full(count, 1 / count), where)
    if len(probabilities) != count:
        raise InputError(f"{source} has {count} scenarios and {len(probabilities)} probabilities")
    if (probabilities < 0).any():
        row = int(np.argmax(probabilities < 0))
        cause = f"the probability {probabilities[row]:g} is negative"
        raise (
            where.error(row, cause)
            if where
            else InputError(f"{source}, scenario {row + 1}: {cause}")
        )
    total = probabilities.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"{source}: the probabilities sum to {total:.9g}, not to 1",
            file=where.file if where else None,
        )
    kept = np.flatnonzero(probabilities)
    if where is not None and len(kept) < count:
        where = FileRows(where.file, [where.numbers[row] for row in kept.tolist()])
    return Discrete(values[kept], probabilities[kept] / total, where, kept)


def marginal_of(name: str, data: Any) -> Marginal:
    """The law of one quantity."""
    if isinstance(data, Marginal):
        return data
    data = data.distribution if isinstance(data, Intact) else data
    if isinstance(data, numbers.Real | NumericValue) and not isinstance(data, bool):
        constant = number_of(f"the data of '{name}'", data)
        return Marginal(Discrete.equally_likely(_vector(f"'{name}'", [constant])[:, None]))
    inverse_cdf = Intact(data) if hasattr(data, "icdf") else getattr(data, "ppf", None)
    if inverse_cdf is None:
        raise InputError(
            f"the data of '{name}' must be a number, a frozen scipy distribution or a column "
            f"of Scenarios, not {type(data).__name__}"
        )
    try:
        median = np.asarray(inverse_cdf(0.5), dtype=float)
    except TypeError as error:
        raise InputError(f"the distribution of '{name}' lacks parameters: {error}") from None
    if median.ndim or not np.isfinite(median):
        raise InputError(f"the distribution of '{name}' has invalid parameters")
    family = getattr(data, "dist", data)
    if _is_normal(data):
        deviation = data.std() if hasattr(data, "std") else data.standard_deviation()
        return Marginal(Normal(np.array([data.mean()]), np.array([[deviation]])))
    if hasattr(family, "xk"):
        shift = data.support()[0] - family.xk[0]
        return Marginal(weighted((family.xk + shift).astype(float)[:, None], family.pk, name))
    if (hasattr(family, "ppf") and hasattr(family, "pmf")) or is_a(data, "DiscreteDistribution"):
        low, high = data.support()
        if high - low < _LARGEST_LISTED_SUPPORT:
            support = np.arange(low, high + 1, dtype=float)
            return Marginal(weighted(support[:, None], data.pmf(support), name))
    return Marginal(Univariate(inverse_cdf))


def _is_normal(data: Any) -> bool:
    """Of the old style or of the new, in which  2 * Normal() + 3  is one too."""
    while is_a(data, "ShiftedScaledDistribution"):
        data = data._dist
    return getattr(getattr(data, "dist", data), "name", None) == "norm" or is_a(data, "Normal")


def marginals_of(names: Sequence[str], keys: Sequence[Any], data: Any) -> list[Marginal]:
    """The laws of an indexed quantity, whose members have these names and keys."""
    if hasattr(data, "cov_object"):
        if len(data.mean) != len(keys):
            raise InputError(
                f"'{names[0].split('[')[0]}' has {len(keys)} members, and its multivariate "
                f"normal has {len(data.mean)} dimensions"
            )
        law = Normal.with_covariance(np.asarray(data.mean, float), np.asarray(data.cov, float))
        return [Marginal(law, position) for position in range(len(keys))]
    if isinstance(data, Mapping):
        for name, key in zip(names, keys, strict=True):
            if key not in data:
                raise InputError(f"no data is given for '{name}'")
    by_key = isinstance(data, Mapping | Scenarios) and list(keys) != [None]
    return [
        marginal_of(name, data[key] if by_key else data)
        for name, key in zip(names, keys, strict=True)
    ]


def check_bounds(name: str, marginal: Marginal, lower: float, upper: float) -> None:
    """Refuses a scenario, or a whole distribution, that the quantity cannot take."""
    law = marginal.law
    if isinstance(law, Discrete):
        values = law.values[:, marginal.position]
    else:
        values = marginal.quantiles(np.array([0.5]))
    outside = (values < lower) | (values > upper)
    if not outside.any():
        return
    row = int(np.argmax(outside))
    value = values[row]
    limit = f"above {upper:g}" if value > upper else f"below {lower:g}" if lower else "negative"
    cause = f"'{name}' is {value:g}, and it cannot be {limit}"
    if not isinstance(law, Discrete):
        cause = f"the median of {cause}"
    elif isinstance(law.where, FileRows):
        raise law.where.error(row, cause)
    elif law.where:
        cause = f"{law.where(row)}: {cause}"
    raise InputError(cause, key=marginal.key if isinstance(marginal, StudyMarginal) else None)
