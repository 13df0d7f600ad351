"""Names that every reader of LP and MPS files takes for names."""

import re
from collections import Counter

from bilevel_core._form.arrays import NONE
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Columns, Rows

OBJECTIVE, SIDES, BOUNDS = "obj", "rhs", "bounds"
"""No row or column keeps such a name."""

_LONGEST_NAME = 200
_KEYWORD = re.compile(
    r"[\d.,()]|inf|nan|free|s\.t\.|subj|such|min|max|bound|gen|int|bin|semi|sos|end|obj"
    r"|(|e\d*|st\.?|s[12]|name|rows|columns|rhs|ranges|marker|lazy(cons)?|user(cuts)?|pwlobj"
    r"|q(c?matrix|section|uadobj)|csection|indicators|sets|delayedrows|modelcuts|scenarios?)$",
    re.IGNORECASE,
)
"""How a name may not start, or what it may not be."""


def with_legal_names(problem: Problem) -> Problem:
    columns, rows = problem.columns, problem.rows
    return problem.changed(
        columns=columns.changed(names=_names(columns)), rows=rows.changed(names=_names(rows))
    )


def _names(table: Columns | Rows) -> list[str]:
    seen, names = Counter[str](), []
    for given, scenario in zip(table.names, table.scenario.tolist(), strict=True):
        name = _legal(given) + ("" if scenario == NONE else f"@{scenario + 1}")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return names


def _legal(name: str) -> str:
    text = name.replace("[", "(").replace("]", ")").replace("*", "_times_")
    text = re.sub(r"[^\w().,]+", "_", text).encode()[:_LONGEST_NAME].decode(errors="ignore")
    return f"_{text}" if _KEYWORD.match(text) else text
