"""The KKT/big-M MILP as the PAO package builds it."""

import numpy as np
from scipy import sparse

from bilevel_core.plugin import (
    NONE,
    Context,
    Place,
    Problem,
    Reduction,
    Reformulation,
    Rows,
    Terms,
    pyomo_lock,
)
from bilevel_plugins.followers.kkt_pao.adapter import build_milp
from bilevel_plugins.shared.kkt.pair_bounds import PairBounds, pair_bounds
from bilevel_plugins.shared.kkt.system import Kkt, kkt_system, why_no_kkt

_MOST_SIDES = 100_000


class KktPao(Reformulation):
    """The followers, merged into one, go to PAO in its standard form

        min c·v    subject to    A x + B v = b,    v >= 0,

    where v holds the rows' slacks and y = y⁺ - y⁻. PAO writes  c + B'λ - ν = 0  and has Pyomo
    turn each pair  v_j ν_j = 0  into a disjunction and big-M rows. Each M is the bound that
    kkt-bigm derives, so the same proof holds, and the same caveat where one is guessed.

    PAO knows only constant costs, so the varying part of ∇f is added to its rows afterwards.
    """

    name = "kkt-pao"
    summary = "convex continuous followers, through the PAO package; bounds as for kkt-bigm"
    treats = "follower"
    order = Place.FOLLOWERS + 18

    def accepts(self, problem: Problem, context: Context) -> str | None:
        if (reason := why_no_kkt(problem)) is not None:
            return reason
        rows = problem.rows
        if len(
            curved := np.intersect1d(rows.terms.products.row, np.flatnonzero(rows.owner != NONE))
        ):
            name = rows.label(curved[0])
            return f"PAO takes no product of variables in a follower's row, as in '{name}'"
        size = int((rows.owner != NONE).sum() + problem.columns.followed.sum())
        if size > _MOST_SIDES:
            return f"the followers have {size:,} rows and variables; the limit is {_MOST_SIDES:,}"
        return None

    def advises_against(self, problem: Problem, context: Context) -> str | None:
        return "kkt-bigm builds a smaller model with the same proof"

    def apply(self, problem: Problem, context: Context) -> Reduction:
        kkt = kkt_system(problem)
        bounds = pair_bounds(kkt, context)
        with pyomo_lock:
            return Reduction(_through_pao(kkt, bounds), None, bounds.preserves, bounds.caveat)


def _through_pao(kkt: Kkt, bounds: PairBounds) -> Problem:
    problem, relaxation = kkt.original, kkt.relaxation
    count, followed = len(problem.columns), problem.columns.followed
    matrix = kkt.sides.matrix(count)
    own = np.flatnonzero(followed)
    linking = np.flatnonzero(~followed & (abs(matrix).sum(axis=0) > 0))
    pair = np.flatnonzero(~kkt.equality)
    slacks = sparse.eye_array(kkt.sides.count, format="csr")[:, pair]
    cost, halves = kkt.gradient.constant[own], np.zeros(2 * len(own))
    milp = build_milp(
        matrix[:, linking],
        sparse.csr_array(sparse.hstack([matrix[:, own], -matrix[:, own], slacks])),
        -kkt.sides.constant,
        np.concatenate([cost, -cost, np.zeros(len(pair))]),
        np.concatenate([halves + np.inf, bounds.slack[pair]]),
        np.concatenate([halves, bounds.multiplier[pair]]),
    )

    # PAO's x, λ and y⁺ become our own columns. With y⁻ at 0, y⁺ takes the bounds of y.
    positive, negative = np.split(milp.follower[: len(halves)], 2)
    column = np.full(len(milp.problem.columns), NONE)
    column[milp.leader], column[milp.prices], column[positive] = linking, kkt.multiplier, own
    added = column == NONE
    column[added] = len(bounds.box) + np.arange(added.sum())
    theirs = milp.problem.columns
    is_negative = np.isin(np.arange(len(theirs)), negative)
    theirs = theirs.changed(upper=np.where(is_negative, 0, theirs.upper))

    varying = kkt.gradient.where(kkt.gradient.first != NONE).take(own)
    rows = milp.problem.rows.renumbered(column)
    target = milp.stationarity[: len(halves)]
    rows = rows.with_terms(
        rows.terms + Terms.stack([varying, -varying]).summed_into(target, len(rows))
    )
    return relaxation.changed(
        columns=bounds.box + theirs.take(added), rows=_not_rebuilt(kkt) + rows
    )


def _not_rebuilt(kkt: Kkt) -> Rows:
    """The relaxation's rows but for the followers' own and stationarity, which PAO writes."""
    problem, rows = kkt.original, kkt.relaxation.rows
    followed = problem.columns.followed
    kept = np.ones(len(rows), bool)
    kept[: len(problem.rows)] = (problem.rows.owner == NONE) | ~problem.rows.terms.holds(followed)
    kept[len(problem.rows) :][: followed.sum()] = False
    return rows.take(kept)
