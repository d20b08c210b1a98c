"""Interdiction: the leader blocks items of a follower whose profit is the leader's loss.

The follower is monotone: a reply stays feasible when it drops items. So any reply ẑ, less the
blocked items, is feasible for every decision x. With xⱼ = 1 for a blocked item, the follower's
optimal profit w obeys

    w ≥ profit·ẑ − Σⱼ profitⱼ ẑⱼ xⱼ.

These are the interdiction cuts of Fischetti, Ljubić, Monaci and Sinnl (2019). As there, each reply
is first made maximal, and fractional decisions are cut off too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import power_of_two
from robustsc._checks import Array
from robustsc.bilevel import value_function
from robustsc.bilevel.integer_follower import ROUNDING, IntegerBilevel, offer
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, scaled
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.mip.lazy_constraints import WIDEST_RANGE, branch_and_cut


@dataclass(frozen=True)
class Interdiction:
    """Which of the leader's binaries block which of the follower's columns, and what is at stake.

    Attributes
    ----------
    closing, opening
        0/1 matrices with a row for each of the follower's columns and a column for each binary.
        `closing` marks the binaries that block when they are one, and `opening` those that block
        when they are zero.
    loss
        What a unit of each of the follower's columns costs the leader.
    """

    closing: sp.csr_array
    opening: sp.csr_array
    loss: Array

    @property
    def is_item(self) -> Array:
        """A mask of the follower's columns that the leader can block."""
        return (self.closing + self.opening).sum(axis=1) > 0

    def blocks(self, decision: Array) -> Array:
        """For each of the follower's columns, how many binaries block it under `decision`."""
        return self.closing @ decision + self.opening @ (1 - decision)


def recognised(game: IntegerBilevel) -> Interdiction | None:
    """The interdiction structure of `game`, or None if it is not an interdiction problem."""
    leader, alone = game.leader, game.follower_program
    if not len(game.x) or game.cost[:, :-1].count_nonzero() or leader.products.size:
        return None
    is_binary = (leader.lower[game.x] >= 0).all() and (leader.upper[game.x] <= 1).all()
    is_involved = leader.is_nonlinear | (abs(leader.rows.matrix).sum(axis=0) > 0)
    profit, loss = -game.cost[:, [-1]].toarray().ravel(), leader.cost[game.z]
    if not is_binary or is_involved[game.z].any() or not loss @ profit > 0:
        return None
    if not np.allclose(loss, profit * (loss @ profit) / (profit @ profit), rtol=ROUNDING, atol=0):
        return None

    # Each follower's row whose right-hand side depends on the leader's decision x must switch one
    # item zⱼ off: zⱼ ≤ u (1 − xₖ) or zⱼ ≤ u xₖ, for a constant u.
    is_moved = abs(game.limit[:, :-1]).sum(axis=1) > 0
    items, switches = game.matrix[is_moved], sp.csr_array(game.limit[is_moved][:, :-1])
    switches.eliminate_zeros()
    constants = game.limit[is_moved][:, [-1]].toarray().ravel()
    if any((np.diff(part.indptr) != 1).any() for part in (items, switches)):
        return None
    if (items.data <= 0).any() or (constants != (-switches.data).clip(min=0)).any():
        return None
    uses = game.matrix[:, items.indices]
    is_monotone = (uses.data >= 0).all() and not uses[alone.rows.equal].count_nonzero()
    if not is_monotone or alone.lower[items.indices].any():
        return None
    closing, opening = (
        sp.csr_array(1.0 * (items.T @ (sign * switches > 0) > 0)) for sign in (-1, 1)
    )
    return Interdiction(closing, opening, loss)


def search(game: IntegerBilevel, structure: Interdiction, state: SearchState[Array]) -> None:
    """Leave the best plan and a bound in `state`, even if a TimeoutError ends the search."""
    settings, game.method = state.settings, "interdiction"
    unblocked = game.run(_unblocked(game), settings)
    if unblocked.status != "solved" or unblocked.x is None:
        value_function.search(game, state)
        return
    cuts = _InterdictionCuts(game, structure, unblocked.x, state)
    if game.solver in (None, "SCIP") and (master := cuts.well_scaled()) is not None:
        game.label = "SCIP+" + game.label if game.solver is None else game.label
        bound = branch_and_cut(master, cuts, settings) * cuts.unit
        # An infinite bound from branch and cut claims infeasibility. That claim is discarded, and
        # left for the loop below to confirm, whose solves are verified.
        state.bound = min(bound, state.value) if bound < math.inf else -math.inf
    while not state.is_closed:
        outcome = game.run(cuts.master.with_rows(Rows.stack(cuts.pool)), settings)
        if outcome.status == "unbounded":
            state.value = -math.inf
        bound = math.inf if outcome.status == "infeasible" else outcome.bound
        state.bound = min(max(state.bound, bound), state.value)
        state.record()
        if outcome.x is None or not cuts.settle(outcome.x, is_checked=True):
            return


def _unblocked(game: IntegerBilevel) -> Program:
    """The follower's program with no item blocked, even if no single decision achieves that."""
    off, on = (game.follower_at(np.full(len(game.x), value)) for value in (0.0, 1.0))
    return replace(off, rows=replace(off.rows, limit=np.maximum(off.rows.limit, on.rows.limit)))


class _InterdictionCuts:
    """The master problem, its pool of interdiction cuts, and their `Separator` for branch and cut.

    The `master` holds the leader's loss w, as a multiple of `unit`, in the extra column
    `game.spare`. It starts with the cut of `reply`, the follower's optimum when nothing is blocked.
    """

    def __init__(
        self,
        game: IntegerBilevel,
        structure: Interdiction,
        reply: Array,
        state: SearchState[Array],
    ) -> None:
        self.game, self.state, self.settings = game, state, state.settings
        self.structure, self.loss = structure, structure.loss
        self.unblocked = _unblocked(game)
        self.items = np.flatnonzero(structure.is_item & (self.loss > 0))
        self.uses = game.matrix[:, self.items].toarray().T
        self.base = np.where(structure.is_item, 0, reply)
        self.unit = float(power_of_two(np.abs(self.loss) @ np.abs(reply) or 1.0)) / 128
        self.replies: dict[bytes, Array] = {}
        self.pool = [self._cut(reply)]

        leader = game.leader
        cost, lower, upper = leader.cost.copy(), leader.lower.copy(), leader.upper.copy()
        cost[game.z] = lower[game.z] = upper[game.z] = 0
        cost[game.spare], lower[game.spare], upper[game.spare] = self.unit, -np.inf, np.inf
        self.master = replace(leader, cost=cost, lower=lower, upper=upper)

    def well_scaled(self) -> Program | None:
        """The scaled master with its cuts, or None if it is not safe to solve in one tree.

        It is safe if it is linear, the leader's variables are all small integers, and the
        coefficients are of similar size. Otherwise it is solved afresh after each cut, with each
        answer verified.
        """
        master, game = self.master, self.game
        is_leaders = ~np.isin(np.arange(master.size), [*game.z, game.spare])
        is_small = master.integer & (np.maximum(-master.lower, master.upper) <= WIDEST_RANGE)
        if not master.is_linear or master.curves or not is_small[is_leaders].all():
            return None
        row_sizes = abs(master.rows.matrix).max(axis=1).toarray().ravel() if len(master.rows) else 1
        factors = 1 / np.where(row_sizes > 0, row_sizes, 1.0)
        matrix = scaled(master.rows.matrix, factors, 1.0)
        costs = np.append(master.cost[is_leaders], self.loss) / (128 * self.unit)
        sizes = np.abs(np.concatenate([matrix.data, costs, [1.0]]))
        if sizes.max() > WIDEST_RANGE * sizes[sizes > 0].min():
            return None
        rows = Rows(matrix, master.rows.limit * factors, master.rows.equal)
        cost, offset = master.cost / self.unit, master.offset / self.unit
        return replace(master, cost=cost, offset=offset, rows=Rows.stack([rows, *self.pool]))

    @property
    def cutoff(self) -> float:
        return self.state.relative_cutoff / self.unit

    def report_bound(self, bound: float) -> None:
        self.settings.show(self.state.value, bound * self.unit)

    def separate_fractional(self, x: Array) -> Rows:
        """The cut of a greedy reply, if `x` violates it.

        The greedy choice discounts each item's profit by the fraction to which `x` blocks the item.
        """
        unblocked_share = (1 - self.structure.blocks(x[self.game.x])).clip(min=1e-6)
        return _if_violated(
            self._cut(self._filled(self.base, self.loss * unblocked_share)), x, 1e-2
        )

    def separate_integer(self, x: Array) -> Rows:
        """A cut that `x` violates, if any: the greedy one, or else that of an optimal reply."""
        if len(rows := self.separate_fractional(x)):
            return rows
        point = self.master.tidy(x)
        self.settle(point, is_checked=False)
        reply = self.replies.get(point[self.game.x].tobytes())
        return Rows.stack([]) if reply is None else _if_violated(self._cut(reply), x, 1e-7)

    def settle(self, point: Array, is_checked: bool) -> bool:
        """Complete the master's `point` with an optimal reply, and offer it as an incumbent.

        Returns whether a new cut was added to the pool. `is_checked` says that the point comes from
        a verified solve of the master. Any other point is offered only if it meets the leader's
        rows.
        """
        game, decision = self.game, point[self.game.x] + 0.0
        blocks = self.structure.blocks(decision)
        if is_new := (key := decision.tobytes()) not in self.replies:
            outcome = game.run(game.follower_at(decision), self.settings)
            if outcome.status != "solved" or outcome.x is None:
                return False
            # The cut subtracts an item's profit once for each binary that blocks it. So the reply
            # is extended only by items that are blocked exactly once: their profit cancels, and the
            # cut stays tight at this decision.
            self.replies[key] = self._filled(outcome.x, self.loss * (blocks == 1))
            self.pool.append(self._cut(self.replies[key]))
        plan = point.copy()
        plan[game.z] = np.where(blocks > 0, 0, self.replies[key])
        plan[game.spare] = 0
        if is_checked or game.leader.rows.hold(plan, ROUNDING * np.abs(plan)):
            offer(self.state, game.leader, plan)
        return is_new

    def _filled(self, reply: Array, worth: Array) -> Array:
        """`reply` made maximal, by greedily adding as much of each item as fits.

        Items of positive `worth` are taken in order of worth per share of the remaining capacity
        that they use.
        """
        follower, reply = self.unblocked, reply.copy()
        room = (follower.rows.limit - follower.rows.matrix @ reply).clip(min=0)
        is_shared = (np.count_nonzero(self.uses, axis=0) > 1) & (room > 0)
        shares = self.uses[:, is_shared] @ (1 / room[is_shared])
        for k in np.argsort(-worth[self.items] / (shares + 1e-9)):
            item, uses = self.items[k], self.uses[k]
            if worth[item] > 0:
                most = min(
                    (room[uses > 0] / uses[uses > 0]).min(), follower.upper[item] - reply[item]
                )
                more = max(math.floor(most) if follower.integer[item] else most, 0)
                reply[item] += more
                room = (room - more * uses).clip(min=0)
        return reply

    def _cut(self, reply: Array) -> Rows:
        """The interdiction cut of `reply`, as a row of the master."""
        losses, row = self.loss * reply / self.unit, np.zeros(self.game.leader.size)
        closed, opened = (
            losses.clip(min=0) @ part for part in (self.structure.closing, self.structure.opening)
        )
        np.add.at(row, self.game.x, opened - closed)
        row[self.game.spare] = -1
        return Rows.at_most(row[None, :], np.array([opened.sum() - losses.sum()]))


def _if_violated(cut: Rows, x: Array, tolerance: float) -> Rows:
    return cut if (cut.matrix @ x - cut.limit)[0] > tolerance else Rows.stack([])
