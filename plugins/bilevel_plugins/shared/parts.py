"""The parts of a problem that share nothing, or nothing but a few rows."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bilevel_core import NotApplicable, SolverError
from bilevel_core.plugin import NONE, Bools, Context, Floats, Ints, Problem, Rows, Terms
from bilevel_plugins.shared.graphs import components
from bilevel_plugins.shared.search.stopping import uninterrupted

_MOST_LINKS = 0.5
"""The share of the rows that may link loose parts. A follower's equations may be a third of it."""
_FEWEST_LOOSE_PARTS = 3
_MOST_KINDS, _MOST_GROUPS = 8, 200
_ROUGH_GAP = 1e-4


@dataclass(frozen=True, eq=False)
class Parts:
    """A label for each column, and for each row; NONE for a row that links parts.

    In every part the leader has a choice and a follower has a column.
    """

    count: int
    of_column: Ints
    of_row: Ints

    def in_groups(self, most: int) -> "Parts":
        """Taking out a part costs as much as the whole, so very many are taken out in two steps."""
        size = -(-self.count // most)
        of_row = np.where(self.of_row == NONE, NONE, self.of_row // size)
        return Parts(-(-self.count // size), self.of_column // size, of_row)

    def problem(self, whole: Problem, part: int) -> Problem:
        """With the part's share of each objective. The first has the constant too."""
        own, fixed = self.of_column == part, _fixed(whole)
        place, replied = np.cumsum(own) - 1, whole.depending_on(whole.columns.followed)
        columns, rows = whole.columns.take(own), whole.rows.take(self.of_row == part)
        replying = np.isin(np.arange(len(whole.followers)), columns.owner)
        follower = np.append(np.where(replying, np.cumsum(replying) - 1, NONE), NONE)
        costs, loss = whole.followers.objective.fixed(fixed), whole.objective.fixed(fixed)
        followers = whole.followers.changed(
            objective=costs.where(costs.touching(own & replied)).renumbered(place)
        )
        if functions := whole.functions and whole.functions.take(own[whole.functions.column]):
            arguments = functions.arguments.fixed(fixed)
            functions = replace(functions, arguments=arguments).renumbered(place)
        loss = loss.where(loss.touching(own) | ((loss.first == NONE) & (part == 0)))
        rows = rows.with_terms(rows.terms.fixed(fixed)).renumbered(place)
        return whole.changed(
            columns=columns.changed(owner=follower[columns.owner]),
            rows=rows.changed(owner=follower[rows.owner]),
            objective=loss.renumbered(place),
            followers=followers.take(replying),
            pairs=place[whole.pairs[own[whole.pairs[:, 0]]]],
            functions=functions or None,
        )


def _fixed(problem: Problem) -> Floats:
    """The leader's columns that are only numbers, and so link nothing."""
    columns, rows = problem.columns, problem.rows
    named = np.isin(np.arange(len(columns)), [*rows.dual, *rows.switch, *problem.pairs.ravel()])
    held = ~columns.followed & (columns.lower == columns.upper) & ~named & ~problem.computed
    return np.where(held, columns.lower, np.nan)


def _incidences(rows: Rows, fixed: Floats) -> tuple[Ints, Ints]:
    """Columns, or NONE, and the rows that they stand in, price or switch."""
    terms, each = rows.terms.fixed(fixed), np.arange(len(rows))
    column = np.concatenate([terms.first, terms.second, rows.dual, rows.switch])
    return column, np.concatenate([terms.row, terms.row, each, each])


def _coupled_columns(problem: Problem, fixed: Floats) -> tuple[Ints, Ints]:
    """The pairs of columns that an objective, a function or an SOS1 constraint ties together."""
    costs = problem.followers.objective
    costs = costs.where(costs.touching(problem.depending_on(problem.columns.followed)))
    ties = [Terms.stack([problem.objective, costs]).fixed(fixed)]
    if (functions := problem.functions) is not None:
        # A function joins its column to each of its argument's, as a product of the two would.
        lines = functions.arguments.fixed(fixed)
        own = functions.column[lines.row]
        ties += [lines.changed(first=j, second=own) for j in (lines.first, lines.second)]
    products, pairs = Terms.stack(ties).products, problem.pairs
    return np.append(products.first, pairs[:, 0]), np.append(products.second, pairs[:, 1])


def parts_without(problem: Problem, links: Bools) -> Parts:
    """What lacks a leader's choice or a follower joins a part beside it, or the first."""
    columns, rows = problem.columns, problem.rows
    count, fixed = len(columns), _fixed(problem)
    column, row = _incidences(rows, fixed)
    tied, linking = (column != NONE) & ~links[row], (column != NONE) & links[row]
    one, other = _coupled_columns(problem, fixed)
    found, label = components(
        count + len(rows), np.append(column[tied], one), np.append(count + row[tied], other)
    )
    chosen = ~columns.followed & ~problem.computed & (columns.lower < columns.upper)
    chosen[rows.dual[rows.dual != NONE]] = False
    proper = np.logical_and(
        *(np.bincount(label[:count][kind], minlength=found) for kind in (chosen, columns.followed))
    )
    of_label = np.where(proper, np.cumsum(proper) - 1, 0)
    beside, linked = np.zeros(len(rows), np.int64), label[column[linking]]
    np.maximum.at(beside, row[linking], of_label[linked])
    np.maximum.at(of_label, linked, np.where(proper[linked], 0, beside[row[linking]]))
    part = of_label[label]
    return Parts(int(proper.sum()), part[:count], np.where(links, NONE, part[count:]))


@functools.lru_cache(maxsize=1)
def independent_parts(problem: Problem) -> Parts:
    return parts_without(problem, np.zeros(len(problem.rows), bool))


def _likely_links(problem: Problem) -> Iterator[Bools]:
    """Rows of one kind: the leader's, or a follower's inequalities, or those of one shape."""
    rows, followed = problem.rows, problem.columns.followed
    leaders, unpriced = rows.owner == NONE, rows.dual == NONE
    among_replies = ~leaders & unpriced & ~rows.terms.holds(~followed)
    length = np.bincount(rows.terms.row, minlength=len(rows))
    shape = np.where(among_replies, 2 * length + (rows.lower == rows.upper), NONE)
    shapes, counts = np.unique(shape[among_replies], return_counts=True)
    few = (shapes % 2 == 0) | (counts <= _MOST_LINKS / 3 * len(rows))
    kinds = [shape == one for one in shapes[few][np.argsort(-counts[few])][:_MOST_KINDS]]
    yield leaders
    for kind in (among_replies & (rows.lower < rows.upper), *kinds):
        yield from (kind, kind | leaders)


def loose_parts(problem: Problem) -> Parts | None:
    """The most parts that leaving out one kind of rows gives, as ramps tie the hours of a day."""
    tried = (links for links in _likely_links(problem) if 0 < links.mean() <= _MOST_LINKS)
    found = [parts_without(problem, links) for links in tried] if len(problem.rows) else []
    if not found:
        return None
    best = max(found, key=lambda parts: (parts.count, (parts.of_row != NONE).sum()))
    if best.count < max(_FEWEST_LOOSE_PARTS, 1 + independent_parts(problem).count):
        return None
    # A row of that kind may well lie within one part.
    within = common_labels(problem.rows.terms, best.of_column)
    return replace(best, of_row=np.where(within == NONE, best.of_row, within))


def coarsened(problem: Problem, parts: Parts) -> Parts:
    """With each part joined to one that it is linked with, as far as that goes."""
    terms = problem.rows.terms
    links = terms.where((parts.of_row[terms.row] == NONE) & (terms.first != NONE))
    holds = Terms.of(terms.count, links.row, 1.0, parts.of_column[links.first]).matrix(parts.count)
    shared = sparse.triu(holds.sign().T @ holds.sign(), 1).tocoo()
    partner = np.arange(parts.count)
    taken = np.zeros(parts.count, bool)
    for link in np.lexsort((shared.col, shared.row, -shared.data)).tolist():
        one, other = shared.row[link], shared.col[link]
        if not (taken[one] or taken[other]):
            partner[other], taken[one], taken[other] = one, True, True
    labels, label = np.unique(partner if taken.any() else 0 * partner, return_inverse=True)
    of_column = label[parts.of_column]
    return Parts(len(labels), of_column, common_labels(terms, of_column))


def common_labels(terms: Terms, of_column: Ints) -> Ints:
    """By expression, the label that all its labelled columns share, or NONE."""
    lowest, highest = np.full(terms.count, len(of_column)), np.full(terms.count, NONE)
    for side in (terms.first, terms.second):
        label = np.append(of_column, NONE)[side]
        np.minimum.at(lowest, terms.row[label != NONE], label[label != NONE])
        np.maximum.at(highest, terms.row, label)
    return np.where(lowest == highest, highest, NONE)


def start_from_parts(problem: Problem, context: Context) -> Floats | None:
    """Each loose part's optimum by itself. Together they may break the rows that link them."""
    if (parts := loose_parts(problem)) is None:
        return None
    columns, options = problem.columns, context.options.model_copy(update={"gap": _ROUGH_GAP})
    values: Floats = np.clip(0.0, columns.lower, columns.upper)
    parts = parts.in_groups(_MOST_GROUPS)
    for part in range(parts.count):
        if not context.remaining:
            return None if part == 0 else values
        share = context.remaining * min(1.0, 3 / (parts.count - part))
        hurried = replace(context.aside(share), options=options)
        with contextlib.suppress(NotApplicable, SolverError):
            found = uninterrupted(hurried.solve_problem(parts.problem(problem, part)))
            if found.values is not None:
                values[parts.of_column == part] = found.values
    return values
