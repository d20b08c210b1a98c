"""Branch and bound with value-function cuts, for any linear follower with integers.

An optimal reply ẑ to one decision stays feasible for the follower on a region R of decisions. So
throughout R, the follower's optimal reply z satisfies

    cost·z ≤ cost·ẑ.

One branch takes R with this cut, and the others each violate one row of R (Xu and Wang, 2014). The
rows and the decisions are integer, so a violated row is off by at least one: there is no ε, and no
big-M.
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

# The largest integer coefficient allowed in a branching inequality on the leader's decision. With
# larger ones, a solver's integrality tolerance could hide a violation by one.
_LARGEST_COEFFICIENT = 10_000

# One inequality a·x ≥ b on the leader's decision x, as the pair (a, b) of integers. A list of them
# describes a region of decisions.
Side = tuple[Array, float]


@dataclass(frozen=True)
class _Box:
    """A node of the search: bounds on the leader's decision, and its branching rows and cuts."""

    low: Array
    high: Array
    rows: tuple[Rows, ...] = ()
    # The decisions, as bytes, whose value-function cuts are among `rows`.
    tried: frozenset[bytes] = frozenset()


def search(game: IntegerBilevel, state: SearchState[Array]) -> None:
    """Leave the best plan and a bound in `state`, even if a TimeoutError ends the search."""
    _ValueFunctionSearch(game, state).run()


class _ValueFunctionSearch:
    """A best-first search whose nodes are restrictions of the high-point relaxation.

    That relaxation optimises the leader's objective over both players' constraints, without
    requiring the follower's reply to be optimal.
    """

    def __init__(self, game: IntegerBilevel, state: SearchState[Array]) -> None:
        self.game, self.state, self.settings = game, state, state.settings
        self.replies: dict[bytes, Outcome] = {}
        # The least dual bound of the nodes and decisions that were pruned or closed. The global
        # bound cannot exceed it.
        self.closed = math.inf
        # Only the follower's rows whose right-hand side depends on the leader's decision can make a
        # reply infeasible at another decision, so only those are kept for branching. An equality
        # counts as two inequalities.
        equal = game.follower_program.rows.equal
        matrix, limit = (sp.vstack([m, -m[equal]], format="csr") for m in (game.matrix, game.limit))
        moved = np.flatnonzero(abs(limit[:, :-1]).sum(axis=1))
        self.matrix, self.limit = matrix[moved], limit[moved].toarray()
        self.steps = [_common_step(row[:-1]) for row in self.limit]
        # The entries of the leader's decision that change the follower's costs.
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
        """Solve a node whose parent had `bound`, and return its own dual bound and its children."""
        if self._prune(bound):
            return bound, []
        game, program = self.game, self._program(node)
        outcome = game.run(program, self.settings)
        bound = max(bound, outcome.bound)
        if outcome.x is None and outcome.status != "infeasible":
            outcome = game.run(program.without_objective(), self.settings)
        if outcome.status == "infeasible" or self._prune(bound):
            return bound, []
        if outcome.x is None:
            self.closed = min(self.closed, bound)
            return bound, []
        decision = outcome.x[game.x].round() + 0.0
        if (key := decision.tobytes()) not in self.replies:
            self.replies[key] = self._settle(decision, bound)
        if self._prune(bound):
            return bound, []
        return bound, list(self._children(node, decision, self.replies[key]))

    def _prune(self, bound: float) -> bool:
        """Whether a node with `bound` can be pruned, in which case `closed` records the bound."""
        if is_pruned := bound >= self.state.cutoff:
            self.closed = min(self.closed, bound)
        return is_pruned

    def _program(self, node: _Box) -> Program:
        joint = self.game.joint
        lower, upper = joint.lower.copy(), joint.upper.copy()
        lower[self.game.x], upper[self.game.x] = node.low, node.high
        return replace(joint, lower=lower, upper=upper, rows=Rows.stack([joint.rows, *node.rows]))

    def _settle(self, decision: Array, bound: float) -> Outcome:
        """Solve the follower at `decision`, and return its outcome.

        Of the follower's optimal replies, the best for the leader is offered as an incumbent. If
        looking for it reveals a better reply for the follower, the step is repeated with that one.
        """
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
        """Solve `program` with the follower's columns fixed at `reply`.

        This is the fallback when the reply that the leader prefers is optimal for the follower only
        within the solver's tolerance.
        """
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[self.game.z] = upper[self.game.z] = reply
        return self.game.run(replace(program, lower=lower, upper=upper), self.settings)

    def _cut(self, follower: Program, reply: Array) -> Rows:
        """The value-function cut: the follower pays no more than for `reply`, up to rounding."""
        most = follower.value(reply) + ROUNDING * follower.turnover(reply)
        return Rows.at_most(self.game.placed(follower.cost[None, :], self.game.z), np.array([most]))

    def _children(self, node: _Box, decision: Array, reply: Outcome) -> Iterator[_Box]:
        """Split `node` around the region of decisions to which the follower's `reply` applies.

        Each child outside the region violates one of its inequalities and meets the earlier ones.
        The region itself is a child only if there is a new cut for it, and is otherwise discarded.
        """
        key, cut = decision.tobytes(), None
        if reply.status == "unbounded":
            # The follower's improving ray exists at every decision that gives it the same costs, so
            # it has no optimal reply to any of them.
            region = _fixing_inequalities(decision, self.priced)
        elif reply.x is None or key in node.tried:
            # There is no new cut. `_settle` has already offered this decision's best plan, if any,
            # and recorded its bound, so just this one decision is excluded.
            region = _fixing_inequalities(decision, np.arange(len(decision)))
        else:
            region = _fixing_inequalities(decision, self.priced) + self._region(decision, reply.x)
            cut = self._cut(self.game.follower_at(decision), reply.x)
        for slopes, least in region:
            if np.minimum(slopes * node.low, slopes * node.high).sum() < least:
                yield self._narrowed(node, -slopes, 1 - least)
                node = self._narrowed(node, slopes, least)
        if cut is not None:
            yield replace(node, rows=(*node.rows, cut), tried=node.tried | {key})

    def _region(self, decision: Array, reply: Array) -> list[Side]:
        """Inequalities that `decision` meets, and within which `reply` stays feasible.

        A row is divided by a common divisor (`step`) of the leader's coefficients, which makes them
        small integers. If there is no such divisor, each of its variables is instead barred from
        moving in the direction that tightens the row.
        """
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
        """`node` with the inequality slopes·x ≥ least, as a bound if it has only one variable."""
        if np.count_nonzero(slopes) > 1:
            row = Rows.at_most(self.game.placed(-slopes[None, :], self.game.x), np.array([-least]))
            return replace(node, rows=(*node.rows, row))
        low = np.where(slopes > 0, np.maximum(node.low, least), node.low)
        high = np.where(slopes < 0, np.minimum(node.high, -least), node.high)
        return replace(node, low=low, high=high)


def _fixing_inequalities(decision: Array, entries: Array) -> list[Side]:
    """Pairs of inequalities that fix the given `entries` at their values in `decision`."""
    axes = [sign * (np.arange(len(decision)) == k) for k in entries for sign in (1.0, -1.0)]
    return [(axis, axis @ decision) for axis in axes]


def _excess(follower: Program, other: Array, reply: Outcome) -> float:
    """How much more `other` costs the follower than `reply`; zero if that may be rounding."""
    assert reply.x is not None
    sizes = np.abs(other) + np.abs(reply.x)
    error = np.where(follower.integer, 10 * ROUNDING * sizes, 1e-9 * sizes + reply.noise)
    excess = float(follower.cost @ (other - reply.x))
    return excess if abs(excess) > np.abs(follower.cost) @ (error * (other != reply.x)) else 0.0


def _common_step(row: Array) -> float:
    """A number of which all entries are small integer multiples; zero if there is none."""
    sizes = np.unique(np.abs(row[row != 0]))
    ratios = [Fraction(size / sizes[0]).limit_denominator(_LARGEST_COEFFICIENT) for size in sizes]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    if parts * ratios[-1] > _LARGEST_COEFFICIENT:
        return 0.0
    multiples = sizes * parts / sizes[0]
    is_integer = np.allclose(multiples, multiples.round(), rtol=ROUNDING / 10, atol=0)
    return float(sizes[0] / parts) if is_integer else 0.0
