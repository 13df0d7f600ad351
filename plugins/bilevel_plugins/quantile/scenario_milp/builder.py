"""A problem without random data, while it is being written."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bilevel_core.plugin import Columns, Ints, Problem, Rows, Terms


@dataclass
class ProblemBuilder:
    problem: Problem

    def add_columns(
        self, names: Sequence[str], lower: ArrayLike, upper: ArrayLike, integer: bool = False
    ) -> Ints:
        """Returns the new columns' indices."""
        first = len(self.problem.columns)
        self.problem = self.problem.extended(Columns.of(names, lower, upper, integer))
        return first + np.arange(len(names))

    def add_rows(self, rows: Rows) -> None:
        self.problem = self.problem.extended(rows=rows)

    def add_contradiction(self, name: str) -> None:
        self.add_rows(Rows.of(name, Terms.of(1), lower=1.0))
