"""An AUX file on its own: what it lists, before that is matched with the MPS file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bilevel_core._files.mps.single_level import SENSES
from bilevel_core._files.mps.syntax import Fault, coefficient

_SYNONYMS = {
    "@NUMVARS": "N",
    "@NUMCONSTRS": "M",
    "@NUMCONSTR": "M",
    "@OBJSENSE": "OS",
    "@CONSTRBEGIN": "@CONSTRSBEGIN",
    "@CONSTSBEGIN": "@CONSTRSBEGIN",
    "@CONSTREND": "@CONSTRSEND",
    "@CONSTSEND": "@CONSTRSEND",
}
_WITH_A_VALUE = ("N", "M", "LC", "LR", "LO", "OS", "IC", "IB")
_REPEATED = {"LC", "LR", "LO", "IC"}
_BLOCKS = {"@VARSBEGIN": "@VARSEND", "@CONSTRSBEGIN": "@CONSTRSEND"}
_NOTES = {"@NAME", "@MPS", "@LP"}
_ENDS_A_BLOCK = {*_BLOCKS, *_BLOCKS.values(), *_NOTES, *_SYNONYMS}
_SENSES = {**SENSES, "1": 1.0, "+1": 1.0, "1.0": 1.0, "-1": -1.0, "-1.0": -1.0}


class Token(NamedTuple):
    line: int
    text: str

    @property
    def key(self) -> str:
        return _SYNONYMS.get(self.text.upper(), self.text.upper())


@dataclass(frozen=True)
class Interdiction:
    line: int
    costs: list[float]
    budget: float


@dataclass(frozen=True)
class Entries:
    """Columns or rows. Unless they come from a block, whole numbers are their indices."""

    tokens: list[Token]
    from_block: bool

    @property
    def are_indices(self) -> bool:
        return not self.from_block and all(
            token.text.removeprefix("-").isdecimal() for token in self.tokens
        )


@dataclass(frozen=True)
class Listing:
    """The follower's columns and rows, its cost for each column, and -1 if it maximises."""

    columns: Entries
    rows: Entries
    costs: list[float]
    sign: float
    interdiction: Interdiction | None


def parse_aux(text: str) -> Listing:
    file = _Keywords(text)
    columns, rows = file.entries("@VARSBEGIN", "LC"), file.entries("@CONSTRSBEGIN", "LR")
    costs = file.entries("@VARSBEGIN", "LO").tokens
    if columns.from_block:
        if len(costs) % 2:
            raise Fault(costs[-1].line, f"the column {costs[-1].text!r} has no coefficient")
        columns, costs = Entries(costs[0::2], True), costs[1::2]
    file.check_count("N", columns.tokens, "columns" if columns.from_block else "LC entries")
    file.check_count("M", rows.tokens, "rows" if rows.from_block else "LR entries")
    file.check_count("N", costs, "LO entries")
    # OS follows LO, so a default there would turn a truncated maximisation into a minimisation.
    optional = not file.values.keys() & {"LO", "OS"}
    sign = 1.0 if optional else _sign(file.only("OS"))
    interdiction = None
    if "IC" in file.values or "IB" in file.values:
        budget, prices = file.only("IB"), file.values.get("IC", [])
        interdiction = Interdiction(budget.line, _numbers(prices), _numbers([budget])[0])
    return Listing(columns, rows, _numbers(costs), sign, interdiction)


class _Keywords:
    """`values` has what follows each keyword. As in MibS, the dialects' keywords may be mixed."""

    def __init__(self, text: str) -> None:
        self.values: dict[str, list[Token]] = {}
        self._keywords: dict[str, Token] = {}
        self._any_closed = False
        self._unclosed: tuple[int, str] | None = None
        # Read lazily, so that a large file of another kind is refused at its first word.
        self._tokens, self._line = _tokens(text), 1
        self._next = next(self._tokens, None)
        if self._next is None:
            raise Fault(1, "the file is empty")
        while self._next is not None:
            self._read(self._take())

    def only(self, key: str) -> Token:
        if key not in self.values:
            spellings = [key, *(name for name, same in _SYNONYMS.items() if same == key)][:2]
            raise Fault(self._line, f"the file ends without a value for {' or '.join(spellings)}")
        return self.values[key][0]

    def entries(self, block: str, key: str) -> Entries:
        if block in self.values and key in self.values:
            raise Fault(self._keywords[key].line, f"the file has both {key} and {block}; keep one")
        return Entries(self.values.get(block, self.values.get(key, [])), block in self.values)

    def check_count(self, key: str, found: list[Token], what: str) -> None:
        stated = self.only(key)
        if coefficient(stated.text, stated.line) != len(found):
            raise Fault(
                stated.line,
                f"{self._keywords[key].text} is {stated.text}, "
                f"but the file lists {len(found)} {what}",
            )

    def _take(self) -> Token:
        token, self._next = self._next, next(self._tokens, None)
        assert token is not None
        self._line = token.line
        return token

    def _read(self, keyword: Token) -> None:
        key, line = keyword.key, keyword.line
        if key.startswith("#"):
            while self._next and self._next.line == line:
                self._take()
        elif key in _NOTES:
            line = self._next.line if self._next else line
            while self._next and self._next.line == line and self._next.text[0] != "@":
                self._take()
        elif key in _BLOCKS or key in _WITH_A_VALUE:
            if key in self.values and key not in _REPEATED:
                raise Fault(line, f"a second {keyword.text}")
            if self._next is None:
                raise Fault(line, f"{keyword.text} has no value, so the file seems to be cut short")
            self._keywords.setdefault(key, keyword)
            self.values.setdefault(key, []).extend(
                self._block(key) if key in _BLOCKS else [self._take()]
            )
        elif key.startswith("@") and key not in _BLOCKS.values():
            raise Fault(line, f"the keyword {keyword.text[:40]} is not supported")
        else:
            known = ", ".join([*_WITH_A_VALUE, *_BLOCKS])
            raise Fault(line, f"expected one of {known}, found {keyword.text[:40]!r}")

    def _block(self, key: str) -> list[Token]:
        """A file closes all of its blocks or none. One that is not closed ends by its count."""
        count, width = ("N", 2) if key == "@VARSBEGIN" else ("M", 1)
        full = width * _numbers(self.values[count])[0] if count in self.values else float("inf")
        entries: list[Token] = []
        while self._next and self._next.text.upper() not in _ENDS_A_BLOCK:
            if len(entries) == full and self._next.key in _WITH_A_VALUE:
                break
            entries.append(self._take())
        closed = self._next is not None and self._next.key == _BLOCKS[key]
        if closed:
            self._take()
        else:
            self._unclosed = self._unclosed or (self._next.line if self._next else self._line, key)
        self._any_closed |= closed
        if self._any_closed and self._unclosed:
            line, key = self._unclosed
            raise Fault(line, f"expected {_BLOCKS[key]}, since another block has its end")
        return entries


def _tokens(text: str) -> Iterator[Token]:
    for number, line in enumerate(text.split("\n"), 1):
        if not line.lstrip().startswith(("#", "*")):
            yield from (Token(number, word) for word in line.split())


def _sign(token: Token) -> float:
    if token.key not in _SENSES:
        raise Fault(token.line, f"the sense must be 1 or MIN, or -1 or MAX, not {token.text!r}")
    return _SENSES[token.key]


def _numbers(tokens: list[Token]) -> list[float]:
    return [coefficient(token.text, token.line) for token in tokens]
