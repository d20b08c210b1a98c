"""Branch and bound on where a reply stays feasible, for any linear follower with integers.

A best reply ẑ to one decision is open to the follower on a region R of decisions, so there

    cost·z ≤ cost·ẑ.

One branch takes R with this cut, and the others each break one row of R (Xu and Wang, 2014). The
rows have whole coefficients, so to break one is to miss it by one: there is no ε, and no big-M.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.bilevel.integer_follower import ROUNDING, IntegerBilevel, offer
from robustsc.solvers.core.program import Outcome, Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.search_state import SearchState

# With larger whole coefficients, a solver's tolerance on integers could hide a miss by one.
_LARGEST_STEP = 10_000

# a·x ≥ b, in whole numbers.
Side = tuple[Array, float]


@dataclass(frozen=True)
class _Box:
    """A box of decisions, with further `rows` and cuts."""

    low: Array
    high: Array
    rows: tuple[Rows, ...] = ()
    # The decisions whose cut it holds.
    tried: frozenset[bytes] = frozenset()


def search(game: IntegerBilevel, state: SearchState[Array]) -> None:
    """Leave the best plan and a bound in `state`, even if a TimeoutError ends the search."""
    _ValueFunctionSearch(game, state).run()


class _ValueFunctionSearch:
    def __init__(self, game: IntegerBilevel, state: SearchState[Array]) -> None:
        self.game, self.state, self.settings = game, state, state.settings
        self.replies: dict[bytes, Outcome] = {}
        # The least bound of all that has been set aside.
        self.closed = math.inf
        equal = game.alone.rows.equal
        matrix, limit = (sp.vstack([m, -m[equal]], format="csr") for m in (game.matrix, game.limit))
        moved = np.flatnonzero(abs(limit[:, :-1]).sum(axis=1))
        self.matrix, self.limit = matrix[moved], limit[moved].toarray()
        self.steps = [_common_step(row[:-1]) for row in self.limit]
        self.priced = np.flatnonzero(abs(game.cost[:, :-1]).sum(axis=0))

    def run(self) -> None:
        state, order = self.state, itertools.count()
        waiting = [(-math.inf, 0, _Box(*self.game.ranges(self.settings)))]
        while waiting and state.value > -math.inf:
            state.bound = min(waiting[0][0], self.closed, state.value)
            state.record()
            inherited, _, node = heapq.heappop(waiting)
            bound, children = self._explore(node, inherited)
            for child in children:
                heapq.heappush(waiting, (bound, -1 - next(order), child))
        state.bound = min(self.closed, state.value)

    def _explore(self, node: _Box, bound: float) -> tuple[float, list[_Box]]:
        if self._is_set_aside(bound):
            return bound, []
        game, program = self.game, self._program(node)
        found = game.run(program, self.settings)
        bound = max(bound, found.bound)
        if found.x is None and found.status != "infeasible":
            found = game.run(program.without_objective(), self.settings)
        if found.status == "infeasible" or self._is_set_aside(bound):
            return bound, []
        if found.x is None:
            self.closed = min(self.closed, bound)
            return bound, []
        decision = found.x[game.x].round() + 0.0
        if (key := decision.tobytes()) not in self.replies:
            self.replies[key] = self._settle(decision, bound)
        if self._is_set_aside(bound):
            return bound, []
        return bound, list(self._children(node, decision, self.replies[key]))

    def _is_set_aside(self, bound: float) -> bool:
        if is_aside := bound >= self.state.cutoff:
            self.closed = min(self.closed, bound)
        return is_aside

    def _program(self, node: _Box) -> Program:
        joint = self.game.joint
        lower, upper = joint.lower.copy(), joint.upper.copy()
        lower[self.game.x], upper[self.game.x] = node.low, node.high
        return replace(joint, lower=lower, upper=upper, rows=Rows.stack([joint.rows, *node.rows]))

    def _settle(self, decision: Array, bound: float) -> Outcome:
        """Find a best reply to `decision`, and of all such, the one that the leader likes best."""
        game, follower = self.game, self.game.follower_at(decision)
        reply = game.run(follower, self.settings)
        if reply.status == "stopped":
            self.closed = min(self.closed, bound)
        while reply.status == "solved" and (best := reply.x) is not None:
            node = _Box(decision, decision, (self._cut(follower, best),))
            program = self._program(node).with_fixed_as_constants(game.joint.integer)
            tie = game.run(program, self.settings)
            if tie.status == "unbounded":
                self.state.value = -math.inf
            if tie.x is not None:
                excess = _excess(follower, tie.x[game.z], reply)
                if excess < 0:
                    reply = replace(reply, x=tie.x[game.z])
                    continue
                plan = tie if excess == 0 else self._with_reply(program, best)
                if plan.x is not None:
                    offer(self.state, game.joint, plan.x, plan.unit)
            if tie.status != "infeasible":
                self.closed = min(self.closed, max(bound, tie.bound))
            break
        return reply

    def _with_reply(self, program: Program, reply: Array) -> Outcome:
        """For a tie that was one only within the solver's tolerance."""
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[self.game.z] = upper[self.game.z] = reply
        return self.game.run(replace(program, lower=lower, upper=upper), self.settings)

    def _cut(self, follower: Program, reply: Array) -> Rows:
        most = follower.value(reply) + ROUNDING * follower.turnover(reply)
        return Rows.at_most(self.game.placed(follower.cost[None, :], self.game.z), np.array([most]))

    def _children(self, node: _Box, decision: Array, reply: Outcome) -> Iterator[_Box]:
        key, cut = decision.tobytes(), None
        if reply.status == "unbounded":
            # Its ray is open to the follower wherever the costs are the same.
            region = _held(decision, self.priced)
        elif reply.x is None or key in node.tried:
            # The decision is settled, and only it is left out.
            region = _held(decision, np.arange(len(decision)))
        else:
            region = _held(decision, self.priced) + self._region(decision, reply.x)
            cut = self._cut(self.game.follower_at(decision), reply.x)
        for slopes, least in region:
            if np.minimum(slopes * node.low, slopes * node.high).sum() < least:
                yield self._narrowed(node, -slopes, 1 - least)
                node = self._narrowed(node, slopes, least)
        if cut is not None:
            yield replace(node, rows=(*node.rows, cut), tried=node.tried | {key})

    def _region(self, decision: Array, reply: Array) -> list[Side]:
        """Rows that `decision` meets, and within which `reply` is feasible."""
        needs = self.matrix @ reply - self.limit[:, -1]
        needs -= ROUNDING * (abs(self.matrix) @ np.abs(reply) + np.abs(self.limit[:, -1]))
        sides: list[Side] = []
        for row, need, step in zip(self.limit[:, :-1], needs, self.steps, strict=True):
            if step:
                slopes = np.round(row / step)
                sides.append((slopes, min(np.ceil(need / step), slopes @ decision)))
            else:
                signs = [np.sign(row) * (np.arange(len(row)) == k) for k in np.flatnonzero(row)]
                sides += [(sign, sign @ decision) for sign in signs]
        return sides

    def _narrowed(self, node: _Box, slopes: Array, least: float) -> _Box:
        if np.count_nonzero(slopes) > 1:
            row = Rows.at_most(self.game.placed(-slopes[None, :], self.game.x), np.array([-least]))
            return replace(node, rows=(*node.rows, row))
        low = np.where(slopes > 0, np.maximum(node.low, least), node.low)
        high = np.where(slopes < 0, np.minimum(node.high, -least), node.high)
        return replace(node, low=low, high=high)


def _held(decision: Array, entries: Array) -> list[Side]:
    axes = [sign * (np.arange(len(decision)) == k) for k in entries for sign in (1.0, -1.0)]
    return [(axis, axis @ decision) for axis in axes]


def _excess(follower: Program, other: Array, reply: Outcome) -> float:
    """How much more `other` costs the follower than `reply`; zero if that may be rounding."""
    assert reply.x is not None
    sizes = np.abs(other) + np.abs(reply.x)
    play = np.where(follower.integer, 10 * ROUNDING * sizes, 1e-9 * sizes + reply.noise)
    excess = float(follower.cost @ (other - reply.x))
    return excess if abs(excess) > np.abs(follower.cost) @ (play * (other != reply.x)) else 0.0


def _common_step(row: Array) -> float:
    """A number of which all entries are small whole multiples; zero if there is none."""
    sizes = np.unique(np.abs(row[row != 0]))
    ratios = [Fraction(size / sizes[0]).limit_denominator(_LARGEST_STEP) for size in sizes]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    if parts * ratios[-1] > _LARGEST_STEP:
        return 0.0
    multiples = sizes * parts / sizes[0]
    is_whole = np.allclose(multiples, multiples.round(), rtol=ROUNDING / 10, atol=0)
    return float(sizes[0] / parts) if is_whole else 0.0
