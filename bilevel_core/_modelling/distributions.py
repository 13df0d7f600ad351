"""scipy's new-style distributions, kept whole through copies and pickles.

`Normal.__new__` returns a standard normal when it gets no arguments, as it does from a copy. The
copy then has lost its parameters without a word, also inside a mixture or a truncation.
"""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle


def is_a(data: Any, kind: str) -> bool:
    """scipy does not export the base classes."""
    return any(base.__name__ == kind for base in type(data).__mro__)


@dataclass(frozen=True)
class Intact:
    """Called, it is the distribution's quantile function."""

    distribution: Any

    def __call__(self, levels: Any) -> Any:
        return self.distribution.icdf(levels)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Intact":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        _Pickler(file := io.BytesIO()).dump(self.distribution)
        return _restored, (file.getvalue(),)


def kept_intact(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: kept_intact(entry) for key, entry in data.items()}
    return Intact(data) if hasattr(data, "icdf") else data


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, part: Any) -> Any:
        if is_a(part, "Normal") and hasattr(part, "icdf"):
            return object.__new__, (type(part),), vars(part)
        return super().reducer_override(part)


def _restored(content: bytes) -> Intact:
    return Intact(pickle.loads(content))
