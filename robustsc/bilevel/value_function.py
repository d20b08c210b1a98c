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

import numpy as np

from robustsc._checks import Array
from robustsc.bilevel.integer_follower import IntegerBilevel
from robustsc.bilevel.replies import LeaderDecisions, Regions, value_cut
from robustsc.solvers.core.program import Outcome
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings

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
    ValueFunctionSearch(game, state).run(state.settings)


class ValueFunctionSearch:
    """A best-first search whose nodes are restrictions of the high-point relaxation.

    That relaxation optimises the leader's objective over both players' constraints, without
    requiring the follower's reply to be optimal.
    """

    def __init__(self, game: IntegerBilevel, state: SearchState[Array]) -> None:
        self.game, self.state = game, state
        self.decisions, self.regions = LeaderDecisions(game, state), Regions(game)
        self.ranges = game.ranges(state.settings)
        # The least dual bound of the nodes and decisions that were pruned or closed. The global
        # bound cannot exceed it.
        self.closed = math.inf
        # The entries of the leader's decision that change the follower's costs.
        self.priced = np.flatnonzero(abs(game.cost[:, :-1]).sum(axis=0))
        self._waiting, self._order = [(-math.inf, 0, _Box(*self.ranges))], itertools.count(1)

    def run(self, settings: Settings) -> None:
        """Search until the gap is closed. After a TimeoutError, another call carries on."""
        state, waiting = self.state, self._waiting
        while waiting and not state.is_closed:
            # The node stays in the heap until it has been explored, in case the time runs out.
            inherited, _, node = waiting[0]
            bound, children = self._explore(node, inherited, settings)
            heapq.heappop(waiting)
            for child in children:
                heapq.heappush(waiting, (bound, -next(self._order), child))
            state.update(min(waiting[0][0] if waiting else math.inf, self.closed))

    def _explore(self, node: _Box, bound: float, settings: Settings) -> tuple[float, list[_Box]]:
        """Solve a node whose parent had `bound`, and return its own dual bound and its children."""
        if self._prune(bound):
            return bound, []
        game, program = self.game, self.game.joint_within(node.low, node.high, *node.rows)
        outcome = game.run(program, settings)
        bound = max(bound, outcome.bound)
        if outcome.x is None and outcome.status != "infeasible":
            outcome = game.run(program.without_objective(), settings)
        if outcome.status == "infeasible" or self._prune(bound):
            return bound, []
        if outcome.x is None:
            self.closed = min(self.closed, bound)
            return bound, []
        decision = outcome.x[game.x].round() + 0.0
        settled = self.decisions.settle(decision, settings)
        self.closed = min(self.closed, max(bound, settled.bound))
        if self._prune(bound):
            return bound, []
        return bound, list(self._children(node, decision, settled.reply))

    def _prune(self, bound: float) -> bool:
        """Whether a node with `bound` can be pruned, in which case `closed` records the bound."""
        if is_pruned := bound >= self.state.cutoff:
            self.closed = min(self.closed, bound)
        return is_pruned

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
            # There is no new cut. This decision's best plan, if any, has been offered and its bound
            # recorded, so just this one decision is excluded.
            region = _fixing_inequalities(decision, np.arange(len(decision)))
        else:
            sides = zip(self.regions.slopes, self.regions.least(decision, reply.x), strict=True)
            region = [*_fixing_inequalities(decision, self.priced), *sides]
            cut = value_cut(self.game, self.game.follower_at(decision), reply.x)
        for slopes, least in region:
            if np.minimum(slopes * node.low, slopes * node.high).sum() < least:
                yield self._narrowed(node, -slopes, 1 - least)
                node = self._narrowed(node, slopes, least)
        if cut is not None:
            yield replace(node, rows=(*node.rows, cut), tried=node.tried | {key})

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
