"""Interdiction: the leader blocks items of a follower whose profit is the leader's loss.

The follower is monotone: a reply stays feasible when it drops items. So what is left of any reply
ẑ is open to it whatever is blocked, and its profit w obeys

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
from robustsc.solvers.mip.lazy_constraints import branch_and_cut

# One tree is trusted only with numbers within this factor of each other.
_WIDEST = 1e4


@dataclass(frozen=True)
class Interdiction:
    """For each of the follower's columns.

    Attributes
    ----------
    closing, opening
        The leader's binaries that block it when they are one, and when they are zero.
    loss
        What it costs the leader.
    """

    closing: sp.csr_array
    opening: sp.csr_array
    loss: Array

    @property
    def is_item(self) -> Array:
        return (self.closing + self.opening).sum(axis=1) > 0

    def blocks(self, decision: Array) -> Array:
        """How many times each column is blocked."""
        return self.closing @ decision + self.opening @ (1 - decision)


def recognised(game: IntegerBilevel) -> Interdiction | None:
    """The game as one of interdiction; None if it is not."""
    leader, alone = game.leader, game.alone
    if not len(game.x) or game.cost[:, :-1].count_nonzero() or leader.products.size:
        return None
    is_binary = (leader.lower[game.x] >= 0).all() and (leader.upper[game.x] <= 1).all()
    is_involved = leader.is_nonlinear | (abs(leader.rows.matrix).sum(axis=0) > 0)
    profit, loss = -game.cost[:, [-1]].toarray().ravel(), leader.cost[game.z]
    if not is_binary or is_involved[game.z].any() or not loss @ profit > 0:
        return None
    if not np.allclose(loss, profit * (loss @ profit) / (profit @ profit), rtol=ROUNDING, atol=0):
        return None

    # Each row that the leader moves must be zⱼ ≤ u (1 − xₖ) or zⱼ ≤ u xₖ.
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
    settings = state.settings
    unblocked = game.run(_unblocked(game), settings)
    if unblocked.status != "solved" or unblocked.x is None:
        value_function.search(game, state)
        return
    cuts = _InterdictionCuts(game, structure, unblocked.x, state)
    if game.solver in (None, "SCIP") and (master := cuts.well_scaled()) is not None:
        game.label = "SCIP+" + game.label if game.solver is None else game.label
        bound = branch_and_cut(master, cuts, settings) * cuts.unit
        # That there is no plan at all is left for a checked solve to say.
        state.bound = min(bound, state.value) if bound < math.inf else -math.inf
    while not state.is_closed:
        found = game.run(cuts.master.with_rows(Rows.stack(cuts.pool)), settings)
        if found.status == "unbounded":
            state.value = -math.inf
        bound = math.inf if found.status == "infeasible" else found.bound
        state.bound = min(max(state.bound, bound), state.value)
        state.record()
        if found.x is None or not cuts.settle(found.x, is_checked=True):
            return


def _unblocked(game: IntegerBilevel) -> Program:
    """The follower's program with every item open, which no one decision need bring about."""
    off, on = (game.follower_at(np.full(len(game.x), value)) for value in (0.0, 1.0))
    return replace(off, rows=replace(off.rows, limit=np.maximum(off.rows.limit, on.rows.limit)))


class _InterdictionCuts:
    """The `master` has the leader's loss w in the game's spare column, counted in `unit`s."""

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
        """The master in ordinary units, if it has only small integers and numbers of like size."""
        master, game = self.master, self.game
        is_decided = ~np.isin(np.arange(master.size), [*game.z, game.spare])
        is_small = master.integer & (np.maximum(-master.lower, master.upper) <= _WIDEST)
        if not master.is_linear or master.curves or not is_small[is_decided].all():
            return None
        heights = abs(master.rows.matrix).max(axis=1).toarray().ravel() if len(master.rows) else 1
        factors = 1 / np.where(heights > 0, heights, 1.0)
        matrix = scaled(master.rows.matrix, factors, 1.0)
        costs = np.append(master.cost[is_decided], self.loss) / (128 * self.unit)
        sizes = np.abs(np.concatenate([matrix.data, costs, [1.0]]))
        if sizes.max() > _WIDEST * sizes[sizes > 0].min():
            return None
        rows = Rows(matrix, master.rows.limit * factors, master.rows.equal)
        cost, offset = master.cost / self.unit, master.offset / self.unit
        return replace(master, cost=cost, offset=offset, rows=Rows.stack([rows, *self.pool]))

    @property
    def cutoff(self) -> float:
        return self.state.cutoff / self.unit

    def report_bound(self, bound: float) -> None:
        self.settings.show(self.state.value, bound * self.unit)

    def separate_fractional(self, x: Array) -> Rows:
        """The cut of a greedy reply, to profits that are lowered as far as they are blocked."""
        left = (1 - self.structure.blocks(x[self.game.x])).clip(min=1e-6)
        return _if_broken(self._cut(self._filled(self.base, self.loss * left)), x, 1e-2)

    def separate_integer(self, x: Array) -> Rows:
        if len(rows := self.separate_fractional(x)):
            return rows
        point = self.master.tidy(x)
        self.settle(point, is_checked=False)
        reply = self.replies.get(point[self.game.x].tobytes())
        return Rows.stack([]) if reply is None else _if_broken(self._cut(reply), x, 1e-7)

    def settle(self, point: Array, is_checked: bool) -> bool:
        """Value a plan of the master by the follower's best reply. Tell whether a cut is new."""
        game, decision = self.game, point[self.game.x] + 0.0
        blocks = self.structure.blocks(decision)
        if is_new := (key := decision.tobytes()) not in self.replies:
            found = game.run(game.follower_at(decision), self.settings)
            if found.status != "solved" or found.x is None:
                return False
            # The cut takes off an item once for each block, so it is exact only with one.
            self.replies[key] = self._filled(found.x, self.loss * (blocks == 1))
            self.pool.append(self._cut(self.replies[key]))
        plan = point.copy()
        plan[game.z] = np.where(blocks > 0, 0, self.replies[key])
        plan[game.spare] = 0
        if is_checked or game.leader.rows.hold(plan, ROUNDING * np.abs(plan)):
            offer(self.state, game.leader, plan)
        return is_new

    def _filled(self, reply: Array, worth: Array) -> Array:
        """`reply` with as much more of each item as fits, the best for its use of room first."""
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
        losses, row = self.loss * reply / self.unit, np.zeros(self.game.leader.size)
        closed, opened = (
            losses.clip(min=0) @ part for part in (self.structure.closing, self.structure.opening)
        )
        np.add.at(row, self.game.x, opened - closed)
        row[self.game.spare] = -1
        return Rows.at_most(row[None, :], np.array([opened.sum() - losses.sum()]))


def _if_broken(cut: Rows, x: Array, tolerance: float) -> Rows:
    return cut if (cut.matrix @ x - cut.limit)[0] > tolerance else Rows.stack([])
