"""Joining an MPS file and its AUX file into a problem."""

from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from bilevel_core._errors import InputError
from bilevel_core._files.mps.auxiliary import Entries, Listing, Token, parse_aux
from bilevel_core._files.mps.interdiction import with_interdictor
from bilevel_core._files.mps.single_level import SingleLevel, parse_mps
from bilevel_core._files.mps.syntax import Fault, stem
from bilevel_core._files.text import read_text
from bilevel_core._form.arrays import NONE, Ints
from bilevel_core._form.problem import Problem
from bilevel_core._form.tables import Followers, Names
from bilevel_core._form.terms import Terms

_MOST_HINTS = 20
_AUX_SUFFIXES = (".aux", ".AUX", ".aux.gz", ".txt", ".TXT", ".txt.gz")


def read_mps(path: Path, aux: Path | None = None) -> Problem:
    """The problem in an MPS file and an AUX file, by default the one beside it."""
    try:
        model = parse_mps(read_text(path))
    except Fault as fault:
        raise fault.within(path) from None
    aux = aux or _aux_beside(path)
    names = chain(model.columns.names, model.rows.names)
    hints = list(islice((name for name in names if not name.isascii()), _MOST_HINTS))
    try:
        return _problem(model, parse_aux(read_text(aux, hints)))
    except Fault as fault:
        raise fault.within(aux) from None


def _aux_beside(path: Path) -> Path:
    candidates = [path.with_name(stem(path) + suffix) for suffix in _AUX_SUFFIXES]
    for candidate in candidates:
        if candidate.exists():
            return candidate
    raise InputError(
        f"{candidates[0]}: no such file; an AUX file must list the follower's part",
        file=candidates[0],
    )


def _problem(model: SingleLevel, listing: Listing) -> Problem:
    if listing.interdiction:
        model = with_interdictor(model, listing.interdiction)
    columns = _located(listing.columns, model.columns.names, "column")
    if listing.interdiction:
        _check_none_interdicts(listing.columns.tokens, columns, len(listing.interdiction.costs))
    rows = _located_rows(listing.rows, model)
    if listing.interdiction and not listing.rows.are_indices:
        # The links are the last rows, and have no names in the MPS file to be listed by.
        rows = np.append(rows, np.arange(len(model.rows))[-len(listing.interdiction.costs) :])
    column_owner, row_owner = np.full(len(model.columns), NONE), np.full(len(model.rows), NONE)
    followers = Followers.of()
    # With nothing to choose there is no follower, and its rows simply bind the leader.
    if len(columns):
        column_owner[columns] = row_owner[rows] = 0
        costs = Terms.of(1, 0, listing.costs, columns).scaled(listing.sign)
        followers = Followers.of(["follower"], costs, listing.sign)
    return Problem(
        model.columns.changed(owner=column_owner),
        model.rows.changed(owner=row_owner).take(~model.spare),
        model.objective,
        followers,
        model.sign,
    )


def _check_none_interdicts(tokens: Sequence[Token], columns: Ints, count: int) -> None:
    for token, column in zip(tokens, columns, strict=True):
        if column < count:
            raise Fault(
                token.line,
                f"the column {token.text} is the leader's: with IC and IB, "
                f"the follower's are {count} to {2 * count - 1}",
            )


def _located_rows(rows: Entries, model: SingleLevel) -> Ints:
    """Programs differ on whether further N rows count, so indices must make sense in one way."""
    tokens, names = rows.tokens, model.rows.names
    counted = _located(rows, names, "row")
    if not model.spare.any() or not rows.are_indices:
        return counted
    real = np.flatnonzero(~model.spare)
    if (counted >= len(real)).any():
        return counted
    skipped = real[counted]
    if model.spare[counted].any() or set(skipped) == set(counted):
        return skipped
    at = int((skipped != counted).argmax())
    raise Fault(
        tokens[at].line,
        f"LR {tokens[at].text} is {names[counted[at]]!r} if the N row "
        f"{names[model.spare][0]!r} counts and {names[skipped[at]]!r} if not; "
        "remove that row or list the rows by name",
    )


def _located(entries: Entries, names: Names, kind: str) -> Ints:
    by_index = entries.are_indices
    index = {str(at) if by_index else name: at for at, name in enumerate(names)}
    found: dict[int, None] = {}
    for line, text in entries.tokens:
        at = index.get((text.lstrip("0") or "0") if by_index else text)
        if at is None and by_index:
            cause = f"there is no {kind} {text}: the {len(names)} {kind}s count from 0"
            raise Fault(line, cause + (", without the objective" if kind == "row" else ""))
        if at is None:
            what = "constraint" if kind == "row" else kind
            raise Fault(line, f"the MPS file has no {what} {text!r}")
        if at in found:
            raise Fault(line, f"the {kind} {names[at]!r} is listed twice")
        found[at] = None
    return np.array(list(found), dtype=np.int64)
