"""The distributions that a study file can name."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bilevel_core._errors import InputError, UnknownKey, unknown_name
from bilevel_core._form.arrays import LARGEST, Floats
from bilevel_core._form.distributions import Marginal, Normal, Univariate
from bilevel_core._modelling.random_data import marginal_of

# Beyond these, SciPy's quantile functions can run for ever.
_SHAPE_SIZES = (1e-9, 1e9)
_LARGEST_SEARCHED_SHAPE = 1e3
_LARGEST_SHAPE_OF = {"hypergeom": 1e6, "nct": 1e6}
_MOST_ADDED_UP = 10_000
_LEFT_OVER = 1e-6
_TRIED_LEVELS = np.array([1e-4, 0.5, 1 - 1e-4])
_OWN = {"normal": ("mean", "sd"), "lognormal": ("mean", "sd"), "uniform": ("low", "high")}


def law_from(name: str, entry: Any) -> Marginal:
    """A number, or a table with `distribution` and its parameters."""
    place = f"uncertainty.{name}"
    if _is_number(entry):
        _check_size(place, entry)
        return marginal_of(name, entry)
    if not isinstance(entry, Mapping) or not isinstance(entry.get("distribution"), str):
        raise _bad_value(
            place,
            f'must be a number or a table such as {{ distribution = "normal", '
            f"mean = 10, sd = 2 }}, not {entry!r}",
        )
    family = entry["distribution"]
    given = {key: value for key, value in entry.items() if key != "distribution"}
    if family not in _OWN:
        return _from_scipy(name, family, given)
    _check_keys(place, given, _OWN[family], ())
    first, second = (given[key] for key in _OWN[family])
    if family == "uniform":
        if first >= second:
            raise _refusal(place, "low must be below high")
        return _from_scipy(name, "uniform", {"loc": first, "scale": second - first})
    if second < 0:
        raise _bad_value(f"{place}.sd", f"cannot be negative, and it is {second}")
    if family == "lognormal" and (first < 0 or first == 0 < second):
        raise _bad_value(f"{place}.mean", f"must be positive for a lognormal, not {first}")
    # A lognormal as narrow as this is a normal, to the last digit.
    if family == "normal" or second <= _SHAPE_SIZES[0] * first:
        return Marginal(Normal(np.array([first], float), np.array([[second]], float)))
    if second > LARGEST * first:
        raise _bad_value(f"{place}.sd", f"is too large for a lognormal with the mean {first}")
    variance = math.log1p((second / first) ** 2)
    shape = {"s": math.sqrt(variance), "scale": first * math.exp(-variance / 2)}
    return _from_scipy(name, "lognorm", shape)


def correlated(laws: Mapping[str, Marginal], entries: Any) -> dict[str, Marginal]:
    """The joint law of the normal quantities in a list of [name, name, correlation]."""
    place = "uncertainty.correlations"
    shaped = isinstance(entries, list) and all(
        isinstance(entry, list) and len(entry) == 3 and _is_number(entry[2]) for entry in entries
    )
    if not shaped:
        raise _bad_value(place, 'must be a list such as [["a", "b", 0.5]]')
    names = list(dict.fromkeys(str(name) for entry in entries for name in entry[:2]))
    normals = []
    for name in names:
        if name not in laws:
            raise _refusal(place, unknown_name("quantity", name, laws))
        if not isinstance(law := laws[name].law, Normal):
            raise _refusal(place, f"'{name}' is not normal")
        normals.append(law)
    if not names:
        return {}
    matrix, given = np.eye(len(names)), np.eye(len(names), dtype=bool)
    for one, other, value in entries:
        first, second = names.index(str(one)), names.index(str(other))
        if given[first, second] or not -1 <= value <= 1:
            raise _refusal(
                place, f"'{one}' and '{other}' must differ and have one correlation, in [-1, 1]"
            )
        matrix[first, second] = matrix[second, first] = value
        given[first, second] = given[second, first] = True
    mean, deviation = np.array([(law.mean[0], law.root[0, 0]) for law in normals]).T
    try:
        joint = Normal.with_covariance(mean, matrix * np.outer(deviation, deviation))
    except InputError as error:
        raise _refusal(place, str(error)) from None
    return {name: Marginal(joint, position) for position, name in enumerate(names)}


def _from_scipy(name: str, family: str, given: dict[str, Any]) -> Marginal:
    from scipy import stats

    families = {
        key: value
        for key, value in vars(stats).items()
        if isinstance(value, stats.rv_continuous | stats.rv_discrete)
    }
    place = f"uncertainty.{name}"
    if family not in families:
        raise _refusal(place, unknown_name("distribution", family, [*_OWN, *families]))
    chosen: Any = families[family]
    shapes = tuple((chosen.shapes or "").replace(",", " ").split())
    _check_keys(place, given, shapes, ("loc",) if hasattr(chosen, "pmf") else ("loc", "scale"))
    least, most = _SHAPE_SIZES[0], _LARGEST_SHAPE_OF.get(family, _SHAPE_SIZES[1])
    # Without a formula a quantile is searched for, at a cost that may grow with the shape.
    if not hasattr(chosen, "pmf") and "_ppf" not in _own_methods(chosen):
        most = _LARGEST_SEARCHED_SHAPE
    for key in shapes:
        if given[key] and not least <= abs(given[key]) <= most:
            raise _bad_value(
                f"{place}.{key}", f"must be from {least:g} to {most:g} in size, not {given[key]!r}"
            )
    with _refusing_failure(place, family), warnings.catch_warnings():
        # SciPy only warns where its result cannot be trusted.
        warnings.simplefilter("error")
        return _tried(name, chosen(**given))


@contextlib.contextmanager
def _refusing_failure(place: str, family: str) -> Iterator[None]:
    try:
        # An overflow on the way can leave a quantile finite and wrong.
        with np.errstate(all="ignore", over="raise"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each family fails in its own way
        cause = " ".join(str(error).split())
        raise _refusal(
            place, f"SciPy cannot compute {family} with these parameters ({cause})"
        ) from None


def _tried(name: str, law: Any) -> Marginal:
    """The law, once it has shown that it can be sampled in both tails."""
    place, (low, high) = f"uncertainty.{name}", law.support()
    if not low <= high:
        raise _refusal(place, f"{law.dist.name} has invalid parameters")
    # Without a formula, a quantile costs an array of all the values below it.
    adds_up = hasattr(law.dist, "pmf") and "_cdf" not in _own_methods(law.dist)
    if (
        adds_up
        and high - low >= _MOST_ADDED_UP
        and not law.pmf(low + np.arange(_MOST_ADDED_UP)).sum() >= 1 - _LEFT_OVER
    ):
        raise _refusal(
            place,
            f"this {law.dist.name} reaches beyond its first {_MOST_ADDED_UP:,} values, "
            "which is too far to sample; use a continuous distribution or a table",
        )
    if np.abs(_quantiles(place, law, _TRIED_LEVELS)).max() >= LARGEST:
        raise _refusal(place, f"this {law.dist.name} gives values beyond {LARGEST:g} in size")
    marginal = marginal_of(name, law)
    if isinstance(marginal.law, Univariate):
        return Marginal(Univariate(functools.partial(_quantiles, place, law)))
    return marginal


def _quantiles(place: str, law: Any, levels: Floats) -> Floats:
    """SciPy may fail at any level, also at one that only a large sample reaches."""
    with _refusing_failure(place, law.dist.name):
        values = np.asarray(law.ppf(levels), dtype=float)
        if np.isnan(values).any():
            raise ArithmeticError("a quantile is not a number")
    return values


def _own_methods(family: Any) -> set[str]:
    """Those for which a family does not rely on SciPy's generic numerical ones."""
    own = (kind for kind in type(family).__mro__ if not kind.__name__.startswith("rv_"))
    return {name for kind in own for name in vars(kind)}


def _refusal(key: str, cause: str) -> InputError:
    return InputError(f"{key}: {cause}", key=key)


def _bad_value(key: str, predicate: str) -> InputError:
    return InputError(f"{key} {predicate}", key=key)


def _check_size(place: str, value: float) -> None:
    if abs(value) >= LARGEST:
        raise _bad_value(place, f"is too large; the limit is {LARGEST:g}")


def _check_keys(
    place: str, given: dict[str, Any], required: tuple[str, ...], optional: tuple[str, ...]
) -> None:
    for key, value in given.items():
        if key not in required + optional:
            cause = unknown_name("key", key, required + optional)
            raise UnknownKey(f"{place}: {cause}", key=f"{place}.{key}")
        if not _is_number(value):
            raise _bad_value(f"{place}.{key}", f"must be a finite number, not {value!r}")
        _check_size(f"{place}.{key}", value)
    for key in required:
        if key not in given:
            raise _bad_value(f"{place}.{key}", "is missing")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf
