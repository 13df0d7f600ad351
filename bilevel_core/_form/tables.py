"""The three tables of a problem: its columns, its rows and its followers."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilevel_core._form.arrays import NONE, Bools, Floats, Ints, filled, lookup
from bilevel_core._form.terms import Terms

Names = Sequence[str] | NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class _Table:
    """Parallel read-only vectors with an entry per item. `+` appends another table."""

    names: NDArray[np.object_]
    recourse: Bools
    scenario: Ints

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: Self) -> Self:
        def joined(name: str) -> Any:
            pair = [getattr(self, name), getattr(other, name)]
            return Terms.stack(pair) if isinstance(pair[0], Terms) else np.concatenate(pair)

        return self._built({field.name: joined(field.name) for field in fields(self)})

    def take(self, chosen: Bools | Ints) -> Self:
        """The items that a mask or a list of indices chooses."""
        return self._built(
            {
                name: entries.take(chosen) if isinstance(entries, Terms) else entries[chosen]
                for name, entries in vars(self).items()
            }
        )

    def changed(self, **entries: Any) -> Self:
        """A copy with some vectors replaced. A scalar stands for a constant vector."""
        for name, new in entries.items():
            if not isinstance(new, Terms):
                entries[name] = filled(new, len(self), getattr(self, name).dtype)
        return self._built({**vars(self), **entries})

    def label(self, index: int) -> str:
        """An item's name for messages."""
        name, scenario = str(self.names[index]), int(self.scenario[index])
        return name if scenario == NONE else f"{name} (scenario {scenario + 1})"

    def _built(self, entries: dict[str, Any]) -> Self:
        for vector in entries.values():
            if isinstance(vector, np.ndarray):
                vector.flags.writeable = False
        return type(self)(**entries)


def _common(names: str | Names, count: int) -> tuple[Any, Any, Any]:
    return filled(names, count, object), filled(False, count, bool), filled(NONE, count, int)


@dataclass(frozen=True, eq=False)
class Columns(_Table):
    """Variables, as parallel read-only vectors. `+` appends others.

    Attributes:
        names: The name of each.
        recourse: Which exist once for each scenario.
        scenario: Once the scenarios are written out, the one that a copy belongs to, or NONE.
        lower: The lower bounds. Those of a follower's column are constraints of that follower.
        upper: The upper bounds.
        integer: Which take whole values.
        owner: A follower's index, or NONE for the leader.
        multiplier_bound: What the model declares about the multipliers of the bounds, or infinity.
        hidden: Which are left out of a result's decision.
    """

    lower: Floats
    upper: Floats
    integer: Bools
    owner: Ints
    multiplier_bound: Floats
    hidden: Bools

    @staticmethod
    def of(
        names: Names,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        integer: ArrayLike = False,
        owner: ArrayLike = NONE,
    ) -> "Columns":
        """A first-stage column for each name. Every other argument is a scalar or a vector."""
        count = len(names)
        return Columns(
            *_common(names, count),
            filled(lower, count, float),
            filled(upper, count, float),
            filled(integer, count, bool),
            filled(owner, count, int),
            filled(np.inf, count, float),
            filled(False, count, bool),
        )

    @property
    def followed(self) -> Bools:
        """Which columns belong to a follower."""
        owned: Bools = self.owner != NONE
        return owned


@dataclass(frozen=True, eq=False)
class Rows(_Table):
    """Constraints `lower <= terms <= upper`, as parallel read-only vectors. `+` appends others.

    Attributes:
        names: The name of each.
        recourse: Which exist once for each scenario.
        scenario: Once the scenarios are written out, the one that a copy belongs to, or NONE.
        terms: An expression for each row, without a constant.
        lower: The lower sides, which may be infinite.
        upper: The upper sides.
        owner: A follower's index, or NONE for the leader.
        multiplier_bound: What the model declares about the row's multiplier, or infinity.
        chance: The index of the chance constraint that the row is part of, or NONE.
        dual: The leader's column that must equal the row's shadow price, or NONE.
        switch: The binary column that must be 1 for the row to apply, or NONE.
    """

    terms: Terms
    lower: Floats
    upper: Floats
    owner: Ints
    multiplier_bound: Floats
    chance: Ints
    dual: Ints
    switch: Ints

    @staticmethod
    def of(
        names: str | Names,
        terms: Terms,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        owner: ArrayLike = NONE,
    ) -> "Rows":
        """A first-stage row for each expression of `terms`, whose constants move to the sides.

        Every other argument is a scalar or a vector.
        """
        count = terms.count
        absent = filled(NONE, count, int)
        rows = Rows(
            *_common(names, count),
            terms,
            filled(lower, count, float),
            filled(upper, count, float),
            filled(owner, count, int),
            filled(np.inf, count, float),
            absent,
            absent,
            absent,
        )
        return rows.with_terms(terms)

    def with_terms(self, terms: Terms) -> "Rows":
        """These rows over other terms, whose constants move to the bounds."""
        shift = terms.constant
        varying = terms.where((terms.first != NONE) | (terms.factor != NONE)).merged()
        return self.changed(terms=varying, lower=self.lower - shift, upper=self.upper - shift)

    def renumbered(self, column: Ints) -> "Rows":
        """Column j becomes `column[j]`."""
        return self.changed(
            terms=self.terms.renumbered(column),
            dual=lookup(column, self.dual, NONE),
            switch=lookup(column, self.switch, NONE),
        )

    def excesses(self) -> tuple[Terms, Ints]:
        """Every finite side as an expression that must be <= 0, and the row it comes from."""
        above, below = np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)
        sides = [
            self.terms.take(above) - Terms.constants(self.upper[above]),
            Terms.constants(self.lower[below]) - self.terms.take(below),
        ]
        return Terms.stack(sides), np.concatenate([above, below])

    @property
    def random(self) -> Bools:
        """Which rows exist once per scenario."""
        per_scenario: Bools = self.recourse | (self.chance != NONE)
        return per_scenario


@dataclass(frozen=True, eq=False)
class Followers(_Table):
    """Followers, as parallel read-only vectors. `+` appends others.

    Attributes:
        names: The name of each.
        recourse: Which exist once for each scenario.
        scenario: Once the scenarios are written out, the one that a copy belongs to, or NONE.
        objective: An expression for each follower, which it minimises.
        sign: -1 where the user maximised the negative of `objective`, and else 1.
    """

    objective: Terms
    sign: Floats

    @staticmethod
    def of(names: Names = (), objective: Terms | None = None, sign: ArrayLike = 1.0) -> "Followers":
        """A first-stage follower for each name. Without arguments, there is none."""
        count = len(names)
        return Followers(
            *_common(names, count),
            Terms.of(count) if objective is None else objective,
            filled(sign, count, float),
        )
