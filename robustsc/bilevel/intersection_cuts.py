"""Branch and cut with intersection cuts, in one tree over the high-point relaxation.

A vertex whose reply is not optimal lies inside a bilevel-free set, and is removed by that set's
intersection cut (Fischetti, Ljubić, Monaci and Sinnl, 2017). Where the cut is weak, the search
branches on the leader's decision instead, and a node with a single decision is solved outright.

The bound needs only that the replies behind the sets are feasible, so they come from quick solves
whose optimality is not verified. Every plan comes from the verified solves of `LeaderDecisions`.
"""

import contextlib
import math
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from robustsc._arrays import power_of_two
from robustsc._checks import Array
from robustsc.bilevel.bilevel_free import BilevelFreeSets
from robustsc.bilevel.integer_follower import ROUNDING, IntegerBilevel
from robustsc.bilevel.replies import common_step
from robustsc.bilevel.scaling import largest
from robustsc.bilevel.value_function import ValueFunctionSearch
from robustsc.solvers.backends import OutOfRangeError
from robustsc.solvers.backends.highs import LEAN_SEARCH, Highs
from robustsc.solvers.core.presolve import implied_bounds
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows, scaled
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.mip.lazy_constraints import WIDEST_RANGE
from robustsc.solvers.mip.local_cuts import TreeNode, Verdict, branch_and_cut_locally

# The largest bound or scaled right-hand side, and the least range of a column, at which the tree's
# absolute tolerances are trusted.
_LARGEST_AMOUNT, _LEAST_RANGE = 1e5, 1e-2
# Facets and cones are dense, so a problem in which they could have more entries is too large.
_MOST_ENTRIES = 4_000_000
# The rounds of cuts at one node after which it is branched on, at fractional and integer points.
_ROUNDS_AT_FRACTION, _ROUNDS_AT_INTEGER = 3, 20
# A decision is solved outright once the tree has shown this many nodes at which it is fixed.
_MOST_VISITS = 5
# A bound on an integer objective is rounded up only if it exceeds an integer by more than this.
_BOUND_ERROR = 1e-2
# The value-function search gets its first turn after this many seconds, and another whenever the
# time has doubled. A turn lasts _TURN times the time so far.
_FIRST_TURN, _TURN = 0.5, 0.2


def search(game: IntegerBilevel, state: SearchState[Array]) -> None:
    """Leave the best plan and a bound in `state`, even if a TimeoutError ends the search.

    The value-function search does whatever the tree cannot be trusted with, or leaves open.
    """
    fallback = ValueFunctionSearch(game, state)
    # HiGHS may refuse a follower whose fixed columns have extreme coefficients.
    with contextlib.suppress(OutOfRangeError):
        if (program := _trusted_relaxation(game, fallback)) is not None:
            tree = _IntersectionCuts(program, fallback)
            game.method, game.label = "intersection-cuts", "SCIP+" + game.label
            tree.run()
    fallback.run(state.settings)


def _trusted_relaxation(game: IntegerBilevel, fallback: ValueFunctionSearch) -> Program | None:
    """The high-point relaxation with scaled rows, or None if it is not safe to solve in one tree.

    It is safe if it is linear and bounded, the follower's costs are constant, and the numbers are
    of ordinary size.
    """
    joint = game.joint_within(*fallback.ranges)
    is_linear = joint.is_linear and not joint.curves and not joint.needs_scip
    height = len(fallback.regions.slopes) + min(len(joint.rows), joint.size)
    is_small = height * joint.size <= _MOST_ENTRIES
    if game.solver or game.cost[:, :-1].count_nonzero() or not is_linear or not is_small:
        return None
    rows = joint.with_fixed_as_constants().rows
    rows = rows[rows.limit < math.inf]
    sizes = largest(rows.matrix)
    factors = 1 / np.where(sizes > 0, sizes, 1.0)
    rows = Rows(scaled(rows.matrix, factors, 1.0), rows.limit * factors, rows.equal)
    program, is_free = replace(joint, rows=rows), joint.lower < joint.upper
    costs = joint.cost * is_free, game.cost[:, [-1]].toarray().ravel() * is_free[game.z]
    if not is_free.any() or not all(map(_is_narrow, (rows.matrix.data, *costs))):
        return None
    lower, upper = implied_bounds(program)
    amounts = np.abs(np.concatenate([lower, upper, rows.limit]))
    is_tiny = ~joint.integer & is_free & (upper - lower < _LEAST_RANGE)
    if amounts[amounts < math.inf].max(initial=0) > _LARGEST_AMOUNT or is_tiny.any():
        return None
    unit = np.abs(costs[0]).max() or 1.0
    relaxed = Highs(replace(program.relaxed(), cost=costs[0] / unit))
    if relaxed.solve(fallback.state.settings.quiet()).status != "solved":
        return None
    lower = np.where(joint.integer, np.ceil(lower - PRECISION), joint.lower)
    upper = np.where(joint.integer, np.floor(upper + PRECISION), joint.upper)
    has_choice = (lower < upper).any() and (lower <= upper).all()
    return replace(program, lower=lower, upper=upper) if has_choice else None


def _is_narrow(numbers: Array) -> bool:
    sizes = np.abs(numbers[numbers != 0])
    return bool(sizes.max(initial=0) <= WIDEST_RANGE * sizes.min(initial=math.inf))


class _IntersectionCuts:
    """The `LocalSeparator` of the tree.

    Attributes
    ----------
    program, unit
        The high-point relaxation, whose objective is in multiples of `unit`.
    closed
        The least dual bound of the nodes that were closed here and not by SCIP.
    """

    def __init__(self, program: Program, fallback: ValueFunctionSearch) -> None:
        self.game, self.state = game, state = fallback.game, fallback.state
        self.fallback, self.settings, self.closed = fallback, state.settings, math.inf
        is_free = program.lower < program.upper
        cost, self._offset = (
            program.cost * is_free,
            program.value(np.where(is_free, 0, program.lower)),
        )
        step = 0.0 if cost[~program.integer].any() else common_step(cost)
        # SCIP prunes far more where it sees that the objective takes only integer values.
        self._is_integer = step > 0
        self.unit = step or np.abs(cost[cost != 0]).min(initial=np.abs(cost).max() or 1.0)
        cost = (cost / step).round() if step else cost / self.unit
        self.program = replace(program, cost=cost, offset=0.0)

        follower = game.follower_at(np.zeros(len(game.x)))
        own_cost = follower.cost * (follower.lower < follower.upper)
        # The quick solves are not scaled by the verification, so their rows are scaled here.
        self._row_units = power_of_two(largest(game.matrix).clip(min=1.0))
        self._follower = replace(follower, cost=own_cost).in_units(
            self._row_units, np.ones(follower.size), 1.0
        )
        self._model = Highs(self._follower)
        self._quick = replace(self.settings.quiet(gap=0.0), options={"HIGHS": LEAN_SEARCH})
        self._sets = BilevelFreeSets(game, fallback.regions, own_cost)
        self._quick_replies: dict[bytes, Array | None] = {}
        self._visits = Counter[bytes]()
        self._started, self._next_turn = time.perf_counter(), _FIRST_TURN

    def run(self) -> None:
        self.report_bound(branch_and_cut_locally(self.program, self, self.settings, self.game.x))

    @property
    def cutoff(self) -> float:
        return (self.state.relative_cutoff - self._offset) / self.unit

    def report_bound(self, bound: float) -> None:
        if self._is_integer and math.isfinite(bound):
            bound = math.ceil(bound - _BOUND_ERROR * max(1.0, PRECISION * abs(bound)))
        bound = min(self._offset + self.unit * bound, self.closed)
        # An infinite bound claims infeasibility, which is left for verified solves to confirm.
        self.state.update(bound if bound < math.inf else -math.inf)

    def at_fractional(self, node: TreeNode) -> Verdict:
        if verdict := self._if_settled(node):
            return verdict
        # The root's decision, rounded, often gives a plan long before the tree finds one. A fixed
        # decision's reply gives the value-function cut, which holds throughout the node.
        if node.depth == node.rounds == 0 or (node.lower == node.upper)[self.game.x].all():
            self._learn(self.program.tidy(node.x))
        return Verdict(self._sets.cut(node) if node.rounds < _ROUNDS_AT_FRACTION else None)

    def at_integer(self, node: TreeNode) -> Verdict:
        if verdict := self._if_settled(node):
            return verdict
        may_cut, point = node.rounds < _ROUNDS_AT_INTEGER, self.program.tidy(node.x)
        if may_cut and self.state.incumbent is not None and (cut := self._sets.cut(node)):
            return Verdict(cut)
        self._learn(point)
        if (value := self.program.value(node.x)) >= self.cutoff:
            return self._close(self._offset + self.unit * value)
        if may_cut and (cut := self._sets.cut(node)):
            return Verdict(cut)
        widths = (node.upper - node.lower)[self.game.x]
        if widths.any():
            return Verdict(column=int(self.game.x[widths.argmax()]))
        return self._close_decision(point[self.game.x], value)

    def _if_settled(self, node: TreeNode) -> Verdict | None:
        """Close the node if its one decision is due to be solved outright; else None."""
        self._give_turn()
        decision = node.lower[self.game.x].round() + 0.0
        if (decision < node.upper[self.game.x]).any():
            return None
        self._visits[key := decision.tobytes()] += 1
        if key in self.fallback.decisions.settled or self._visits[key] > _MOST_VISITS:
            return self._close_decision(decision, self.program.value(node.x))
        return None

    def _give_turn(self) -> None:
        """Let the value-function search run for a while, if its turn has come.

        That search solves each node with presolve and cutting planes. It wins where there are few
        decisions and the integer programs are hard, which cannot be told in advance. If it closes
        the gap, the tree is stopped by a TimeoutError.
        """
        if (elapsed := time.perf_counter() - self._started) >= self._next_turn:
            self._next_turn = 2 * elapsed
            with contextlib.suppress(TimeoutError):
                self.fallback.run(self.settings.within(_TURN * elapsed))
            if self.state.is_closed:
                raise TimeoutError

    def _close(self, bound: float) -> Verdict:
        self.closed = min(self.closed, bound)
        return Verdict(is_closed=True)

    def _close_decision(self, decision: Array, value: float) -> Verdict:
        """Close a node that holds only `decision`, and whose relaxation has `value`."""
        settled = self.fallback.decisions.settle(decision, self.settings)
        return self._close(max(settled.bound, self._offset + self.unit * value))

    def _learn(self, point: Array) -> None:
        """Find a reply to the decision in `point`, and settle that decision if it is promising."""
        game, decision = self.game, point[self.game.x]
        if (key := decision.tobytes()) not in self._quick_replies:
            self._quick_replies[key] = self._quick_reply(decision)
        if (reply := self._quick_replies[key]) is None:
            return
        plan = point.copy()
        plan[game.z] = reply
        is_tie = self._follower.value(point[game.z] - reply) <= PRECISION
        is_better = self.program.value(plan) < self.cutoff
        if is_tie or self.state.incumbent is None or (is_better and self.program.admits(plan)):
            self.fallback.decisions.settle(decision, self.settings)

    def _quick_reply(self, decision: Array) -> Array | None:
        """A feasible and probably optimal reply, whose set is stored; None if there is none."""
        limit = self.game.limit @ np.append(decision, 1.0) / self._row_units
        rows = replace(self._follower.rows, limit=limit)
        self._model.set_row_bounds(np.arange(len(rows)), rows.floor, rows.limit)
        if (x := self._model.solve(self._quick).x) is None:
            return None
        reply = self._follower.tidy(x)
        play = np.where(self._follower.integer, ROUNDING, 10 * ROUNDING) * (1 + np.abs(reply))
        if not rows.hold(reply, play):
            return None
        self._sets.add(decision, reply)
        return reply
