"""Splitting a second stage into what is independent."""

import functools
from dataclasses import dataclass

import numpy as np

from bilevel_core.plugin import NONE, Bools, Floats, Ints, Problem, Rows, Terms
from bilevel_plugins.shared.graphs import components


@dataclass(frozen=True, eq=False)
class Part:
    """Columns of followers that share no row and no product with the followers' other columns.

    `cost` has an expression per follower. `prices` are the columns that equal shadow prices of
    `rows`, and `outputs` is the part's share of its block's.
    """

    columns: Ints
    prices: Ints
    rows: Rows
    cost: Terms
    outputs: Terms
    signs: Floats
    """By follower, -1 where the user wrote a maximisation."""

    @functools.cached_property
    def reply(self) -> Ints:
        return np.append(self.columns, self.prices)


@dataclass(frozen=True, eq=False)
class Block:
    """Parts that the leader's rows and its own `recourse` columns tie together.

    Its outputs are the loss, and then the sides of the leader's rows, which must be <= 0.
    `outputs` has the terms of these that hold no part's column. The `seen` recourse columns reach
    a follower or multiply its reply; the block then has one part.
    """

    parts: list[Part]
    recourse: Ints
    seen: Ints
    outputs: Terms

    @functools.cached_property
    def all_outputs(self) -> Terms:
        return sum((part.outputs for part in self.parts), self.outputs)

    @functools.cached_property
    def reads(self) -> Ints:
        """Every column that appears in the block."""
        own = [terms for part in self.parts for terms in (part.rows.terms, part.cost)]
        terms = Terms.stack([self.all_outputs, *own])
        return np.setdiff1d(np.append(terms.first, terms.second), NONE)


@dataclass(frozen=True, eq=False)
class Structure:
    """`upfront` is the part of the loss that holds no recourse column."""

    blocks: list[Block]
    upfront: Terms


@functools.lru_cache(maxsize=8)
def structure_of(problem: Problem) -> Structure:
    """Rows of chance constraints are left out. First-stage followers count as having replied."""
    columns = problem.columns
    later, followed = columns.recourse, columns.recourse & columns.followed
    rows, sides = _followers_rows_and_leaders_sides(problem)
    replied = followed | np.isin(np.arange(len(columns)), rows.dual)
    cost = problem.followers.objective
    cost = cost.where(cost.touching(followed))
    waits = problem.objective.touching(later)
    outputs = Terms.stack([problem.objective.where(waits), sides])

    # A shadow price belongs to its row, as if it stood in it.
    held = rows.terms + Terms.each(rows.dual).where(rows.dual != NONE)
    ties = [held, _one_each(cost), _one_each(outputs.products)]
    block_of = _components(Terms.stack([*ties, sides]), later)
    mixed = outputs.products.where(outputs.products.touching(replied))
    reaching = Terms.stack([rows.terms, cost, mixed])
    seen = later & ~replied & np.isin(np.arange(len(columns)), [reaching.first, reaching.second])
    part_of = _components(Terms.stack(ties), replied)
    merged = replied & np.isin(block_of, block_of[seen])
    part_of[merged] = len(columns) + block_of[merged]

    def part(label: int, its_outputs: Terms) -> Part:
        members = part_of == label
        its_rows = rows.take(part_of_row == label)
        return Part(
            np.flatnonzero(members & followed),
            its_rows.dual[its_rows.dual != NONE],
            its_rows,
            cost.where(cost.touching(members)),
            its_outputs.where(its_outputs.touching(members)),
            problem.followers.sign,
        )

    part_of_row, block_of_side = _labels(held, part_of), _labels(sides, block_of)
    blocks = []
    for label in np.union1d(block_of[later], block_of_side).tolist():
        members = later & (block_of == label)
        own = outputs.take(np.append(0, 1 + np.flatnonzero(block_of_side == label)))
        own = own.where((own.row > 0) | own.touching(members))
        blocks.append(
            Block(
                [part(each, own) for each in np.unique(part_of[members & replied]).tolist()],
                np.flatnonzero(members & ~replied),
                np.flatnonzero(members & seen),
                own.where(~own.touching(replied)),
            )
        )
    return Structure(blocks, problem.objective.where(~waits))


def _followers_rows_and_leaders_sides(problem: Problem) -> tuple[Rows, Terms]:
    """Of the second stage. The bounds of a shadow price are among the leader's sides."""
    columns = problem.columns
    rows = problem.rows.take(problem.rows.recourse & (problem.rows.chance == NONE))
    holds_reply = rows.terms.holds(columns.recourse & columns.followed)
    theirs = (rows.owner != NONE) & (holds_reply | (rows.dual != NONE))
    prices = rows.dual[theirs & (rows.dual != NONE)]
    limits = Rows.of("price", Terms.each(prices), columns.lower[prices], columns.upper[prices])
    return rows.take(theirs), (rows.take(~theirs) + limits).excesses()[0]


def _one_each(terms: Terms) -> Terms:
    """Each line as an expression of its own."""
    return terms.changed(count=len(terms), row=np.arange(len(terms)))


def _components(terms: Terms, among: Bools) -> Ints:
    """A label for each column `among` these, the same for two that share an expression."""
    column, row = np.append(terms.first, terms.second), np.tile(terms.row, 2)
    kept = np.append(among, False)[column]
    labels = components(len(among) + terms.count, column[kept], len(among) + row[kept])[1]
    return np.where(among, labels[: len(among)], NONE)


def _labels(terms: Terms, of_column: Ints) -> Ints:
    """The label of each expression's columns, or NONE."""
    padded, labels = np.append(of_column, NONE), np.full(terms.count, NONE)
    np.maximum.at(labels, terms.row, np.maximum(padded[terms.first], padded[terms.second]))
    return labels
