"""What the replies to one decision prove about it, and about the decisions around it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bilevel_core.plugin import Bools, Context, Floats, Session, Solution, Terms, tolerances
from bilevel_plugins.followers.reply_search.cubes import Cube
from bilevel_plugins.followers.reply_search.switchboard import Switchboard
from bilevel_plugins.shared.search.stopping import solved


@dataclass(frozen=True, eq=False)
class Finding:
    """Where only the switches that are not `held` differ, the loss without its prices is at least
    `value`. A `reply` of this `cost` stays feasible where only those not `needed` differ.
    """

    value: float
    held: Bools
    cost: float = np.inf
    needed: Bools | None = None


class Replies:
    """`reach` is how many switches two decisions can differ in."""

    def __init__(self, board: Switchboard, pessimistic: bool, reach: int, context: Context) -> None:
        self._board, self._pessimistic, self.context = board, pessimistic, context
        self._cost_unit, self._loss_unit = (
            float(Terms.linear(vector[None]).scale[0]) for vector in (board.cost, board.loss)
        )
        loose = np.full(len(board.ends), np.inf)
        self._follower, self._leader, self._relaxed = (
            context.session(board.program(cost, loose))
            for cost in (board.cost / self._cost_unit, *2 * [board.loss / self._loss_unit])
        )
        entries = board.slope.tocoo()
        self._limit, self._switch, self._slope = entries.row, entries.col, entries.data
        self._own = ~np.tile(board.leaders, 2)
        self._reach, self._everything = reach, np.ones(len(board.price), bool)

    def bound(self, flipped: Bools, open_: Bools) -> float:
        """On every decision that adds open flips, whatever the followers want."""
        board = self._board
        relaxed = self._solved(self._relaxed, board.ends_at(board.levels(flipped, open_)))
        prices = board.price @ flipped + np.minimum(board.price, 0) @ open_
        return float(relaxed.bound * self._loss_unit + board.fixed_loss + prices)

    def threshold(self, cutoff: float) -> float:
        """A decision is below the cutoff only if no feasible reply costs less than this."""
        board, every = self._board, self._everything
        most = cutoff - board.fixed_loss - np.minimum(board.price, 0).sum()
        if board.max_min or np.isinf(most):
            return float(-most)
        program = board.program(board.cost, board.ends_at(board.levels(~every, every)))
        loss = sparse.csr_array(board.loss[None])
        wanted = replace(
            program,
            matrix=sparse.csr_array(sparse.vstack([program.matrix, loss])),
            row_lower=np.append(program.row_lower, -np.inf),
            row_upper=np.append(program.row_upper, most + tolerances.LP_MARGIN * abs(most)),
        )
        least = self.context.aside().solve(wanted).bound
        return least - tolerances.LP_MARGIN * (self._cost_unit + min(abs(least), 1e300))

    def at(self, flipped: Bools, threshold: float) -> Finding | None:
        """None where floating point or an unbounded program leaves it to the check."""
        board, levels = self._board, self._board.levels(flipped)
        ends, change = board.ends_at(levels), np.where(flipped[self._switch], -1, 1) * self._slope
        reply = self._solved(self._follower, np.where(self._own, ends, np.inf))
        if reply.infeasible:
            return Finding(np.inf, self._loosening(self._refuting(reply, ends), change))
        if reply.values is None or reply.duals is None:
            return None
        cost, reached = reply.objective * self._cost_unit, board.reached(reply.values)
        needed = self._breaking(reached, levels, change)
        if board.max_min:
            return Finding(-cost, needed)
        if cost < threshold:
            return Finding(-np.inf, needed, cost, needed)
        pull = self._multipliers(reply)
        if ((pull > tolerances.RESIDUAL) & (pull < tolerances.LP_MARGIN)).any():
            return None
        binding = pull >= tolerances.LP_MARGIN
        if not np.isfinite(ends[binding]).all():
            return None
        opposite = np.roll(np.arange(len(ends)), len(ends) // 2)
        face = ends.copy()
        face[opposite[binding]] = -ends[binding]
        if self._pessimistic:
            return self._worst(face, binding, levels, change)
        return self._best(face, binding, needed, change)

    def cube(self, flipped: Bools, finding: Finding, cutoff: float) -> Cube | None:
        """Around a decision that is not below the cutoff."""
        if finding.needed is not None:
            return Cube(finding.needed, cutoff)
        board = self._board
        loss = finding.value + board.fixed_loss + float(board.price @ flipped)
        if loss < cutoff:
            return None
        gain = np.where(finding.held, 0.0, np.maximum(np.where(flipped, 1, -1) * board.price, 0))
        if loss == np.inf or not gain.any():
            return Cube(finding.held, loss)
        together = min(np.count_nonzero(gain), self._reach)
        return Cube(finding.held | (together * gain > loss - cutoff), cutoff)

    def _best(self, face: Floats, binding: Bools, needed: Bools, change: Floats) -> Finding | None:
        best = self._solved(self._leader, face)
        if best.infeasible:
            if not self._board.leaders.any():
                return None
            return Finding(np.inf, needed | self._loosening(np.ones(len(face), bool), change))
        if best.values is None or best.duals is None:
            return None
        binding = binding | (self._multipliers(best) > tolerances.DATA_ROUND_OFF)
        return Finding(best.bound * self._loss_unit, needed | self._loosening(binding, change))

    def _worst(
        self, face: Floats, binding: Bools, levels: Floats, change: Floats
    ) -> Finding | None:
        """Each of the leader's limits, and then its loss, meets the reply that is worst for it."""
        board, half = self._board, len(face) // 2
        replies, count = np.where(self._own, face, np.inf), len(board.cost)
        for end in (*np.flatnonzero(~self._own & np.isfinite(face)).tolist(), None):
            aim = board.loss / self._loss_unit
            if end is not None:
                aim = board.matrix[[end % half - count]].toarray()[0] * (1 if end >= half else -1)
            self._leader.set_cost(-aim)
            worst = self._solved(self._leader, replies)
            if worst.values is None:
                return None
            value = -worst.objective * self._loss_unit
            if end is not None:
                if -worst.objective <= face[end] + tolerances.CLEARLY_VIOLATED * (
                    1 + abs(face[end])
                ):
                    continue
                binding[end], value = True, np.inf
            held = self._breaking(board.reached(worst.values), levels, change)
            return Finding(value, held | self._loosening(binding, change))
        raise AssertionError("the loss is the last aim")

    def _breaking(self, reached: Floats, levels: Floats, change: Floats) -> Bools:
        """The switches to hold, so that a reply meets the followers' limits whatever others do."""
        limit, slot = self._limit, self._board.slot
        harms = (change < 0) & self._own[slot][limit]
        together = np.minimum(np.bincount(limit[harms], minlength=len(levels)), self._reach)
        needs = reached[slot][limit]
        breaks = levels[limit] + together[limit] * change < needs - tolerances.ZERO
        return self._switches(harms & breaks)

    def _loosening(self, ends: Bools, change: Floats) -> Bools:
        return self._switches((change > 0) & ends[self._board.slot][self._limit])

    def _switches(self, entries: Bools) -> Bools:
        chosen = ~self._everything
        chosen[self._switch[entries]] = True
        return chosen

    def _refuting(self, failure: Solution, ends: Floats) -> Bools:
        """The ends that together leave no reply."""
        if (crossed := self._crossed(ends) & ~self._board.leaders).any():
            return np.tile(crossed, 2)
        if failure.ray is None:
            return self._own
        matrix, ray = self._board.matrix, failure.ray
        weights = np.abs(np.concatenate((ray @ matrix, ray)))
        return np.tile(weights > tolerances.DATA_ROUND_OFF * weights.max(), 2)

    @staticmethod
    def _multipliers(solution: Solution) -> Floats:
        """By end."""
        assert solution.reduced_costs is not None
        assert solution.duals is not None
        rates = np.concatenate((solution.reduced_costs, solution.duals))
        return np.concatenate((rates, -rates))

    def _crossed(self, ends: Floats) -> Bools:
        """The quantities whose ends cross by more than the check would let pass."""
        excess = -ends.reshape(2, -1).sum(axis=0)
        return np.asarray(
            excess > tolerances.CLEARLY_VIOLATED / tolerances.ZERO * self._board.round_off
        )

    def _solved(self, session: Session, ends: Floats) -> Solution:
        count, (lower, upper) = len(self._board.cost), ends.reshape(2, -1)
        if (-lower - upper > self._board.round_off).any():
            return Solution(bound=np.inf if self._crossed(ends).any() else -np.inf)
        lower = np.minimum(-lower, upper)
        session.set_bounds(lower[:count], upper[:count])
        session.set_row_bounds(lower[count:], upper[count:])
        return solved(session, self.context)
