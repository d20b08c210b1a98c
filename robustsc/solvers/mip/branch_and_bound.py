"""Branch and bound with lazy constraints and safe bounds: each node's bound is proven by duals.

This search is slower than SCIP's tree, but its bound depends on no tolerance. Where a column is
integer only within the tolerance, or a linear program cannot be solved, it branches further.
"""

import heapq
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustsc._checks import Array
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import INTEGRALITY_TOLERANCE
from robustsc.solvers.lp.dual_bounds import SafeLP
from robustsc.solvers.mip.lazy_constraints import Separator

# Limits on the rounds of separation at one node. Fractional points are separated in the first
# _ROUNDS_AT_FRACTION rounds, or _ROUNDS_AT_ROOT at the root. Integer points must be separated until
# no row is violated, so they have the far higher limit _ROUNDS_AT_CANDIDATE.
_ROUNDS_AT_FRACTION, _ROUNDS_AT_ROOT, _ROUNDS_AT_CANDIDATE = 5, 30, 2000
# A branching is blind if the node cannot be pruned, yet has no fractional column to branch on.
# After _MOST_BLIND of them, further such nodes are closed with the bound that they have.
# After _FEW_BLIND of them, the search of a large program gives up.
_MOST_BLIND, _FEW_BLIND = 2000, 3
# The number of added rows that may accumulate before the slack ones are dropped.
_MOST_ROWS = 400
# Each pseudocost starts from a prior that grows with the column's cost. The prior has the weight of
# this many observed branchings.
_PRIOR = 0.3


@dataclass(order=True)
class _Node:
    """A node of the tree, ordered by its dual bound.

    Attributes
    ----------
    step
        The branching that made the node: the column, the side (0 for down, 1 for up), and the
        distance by which it moves the column from the parent's solution.
    basis
        The parent's simplex basis, if it was saved.
    """

    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    step: tuple[int, int, float] | None = field(default=None, compare=False)
    depth: int = field(default=0, compare=False)
    basis: Any = field(default=None, compare=False)


def branch_and_bound(
    program: Program, separator: Separator, settings: Settings, is_large: bool = False
) -> float:
    """Search until nothing can beat the separator's cutoff, and return the dual bound.

    Raises `TimeoutError` when the time is up. No bound is lost then, since each has been reported
    to the separator.

    `is_large` is for a program with many sparse rows. All added rows are then kept, each waiting
    node saves a basis, and the search gives up soon after it has to branch on a column that is
    already integer.
    """
    return _BranchAndBound(program, separator, settings, is_large).run()


class _BranchAndBound:
    """One search, with pseudocost branching, and dives that start from the best-bound node."""

    def __init__(
        self, program: Program, separator: Separator, settings: Settings, is_large: bool
    ) -> None:
        self.program, self.separator, self.settings = program, separator, settings
        self._model, self._most_rows = SafeLP(program), len(program.rows) + _MOST_ROWS
        # The pseudocosts' data, by side (down, up) and column: the summed gain in bound per unit of
        # distance, and the number of branchings.
        self._gain, self._count = np.zeros((2, 2, program.size))
        # The pseudocosts' prior: until it has been branched on, an expensive integer column is
        # assumed to move the bound more than a cheap one.
        integer_costs = np.abs(program.cost) * program.integer
        self._weight = 1e-3 + integer_costs / (integer_costs.max(initial=0) or 1.0)
        self._blind_branchings, self._is_large = 0, is_large
        if is_large:
            self._model.tune_for_large_nodes()

    def run(self) -> float:
        program, separator = self.program, self.separator
        lower = np.where(
            program.integer, np.ceil(program.lower - INTEGRALITY_TOLERANCE), program.lower
        )
        upper = np.where(
            program.integer, np.floor(program.upper + INTEGRALITY_TOLERANCE), program.upper
        )
        waiting, closed_bound = list[_Node](), math.inf
        node: _Node | None = _Node(-math.inf, lower, upper)
        while node is not None:
            global_bound = min(closed_bound, node.bound, waiting[0].bound if waiting else math.inf)
            separator.report_bound(min(global_bound, separator.cutoff))
            if self._is_large and self._blind_branchings > _FEW_BLIND:
                return min(global_bound, separator.cutoff)
            x = self._solve_node(node) if node.bound < separator.cutoff else None
            if node.bound < separator.cutoff and (children := self._children(node, x)):
                # Dive into the nearer child. This finds incumbents early, and the parent's basis is
                # a good warm start for it.
                node = children[0]
                children[1].basis = self._model.basis() if self._is_large else None
                heapq.heappush(waiting, children[1])
            else:
                closed_bound = min(closed_bound, node.bound)
                node = self._next(waiting) if waiting else None
        return min(closed_bound, separator.cutoff)

    def _next(self, waiting: list[_Node]) -> _Node:
        """Remove and return the node with the least bound, or the deepest if there is no cutoff."""
        if self.separator.cutoff < math.inf:
            return heapq.heappop(waiting)
        node = waiting.pop(int(np.argmax([each.depth for each in waiting])))
        heapq.heapify(waiting)
        return node

    def _solve_node(self, node: _Node) -> Array | None:
        """Solve the node's relaxation with rounds of separation, and return its last point, if any.

        This increases `node.bound`, and updates the pseudocost of the branching that made the node.
        """
        separator, x, before = self.separator, None, node.bound
        self._model.restrict(node.lower, node.upper)
        if node.basis is not None:
            self._model.start_from(node.basis)
        rounds = _ROUNDS_AT_ROOT if node.depth == 0 else _ROUNDS_AT_FRACTION
        for turn in range(_ROUNDS_AT_CANDIDATE):
            outcome = self._model.solve_up_to(separator.cutoff, self.settings)
            if not self.settings.seconds_left:
                raise TimeoutError
            if outcome.status == "infeasible":
                node.bound = math.inf
            elif outcome.x is None and self._model.rules_out(separator.cutoff, self.settings):
                node.bound = separator.cutoff
            if outcome.x is None:
                return x
            node.bound = max(node.bound, self._model.bound_of(outcome))
            if node.depth == 0:
                separator.report_bound(min(node.bound, separator.cutoff))
            if not self._is_large:
                self._forget_slack_rows(outcome.x)
            is_stuck, x = np.array_equal(outcome.x, x), outcome.x  # type: ignore[arg-type]
            if node.bound >= separator.cutoff or is_stuck:
                break
            if self._fractions(x).max() <= INTEGRALITY_TOLERANCE:
                rows = separator.separate_integer(x)
            else:
                rows = separator.separate_fractional(x) if turn < rounds else Rows.stack([])
            if not len(rows):
                break
            self._model.add_rows(rows)
        if node.step is not None and math.isfinite(gain := node.bound - before):
            column, side, distance = node.step
            self._gain[side, column] += gain / max(distance, 1e-3)
            self._count[side, column] += 1
        return x

    def _forget_slack_rows(self, x: Array) -> None:
        """Drop the added rows that are slack at `x`, once there are too many, but keep the newest.

        Nothing is lost, since the separator gives a row again if it is violated.
        """
        program, original_count = self._model.program, len(self.program.rows)
        if len(rows := program.rows) > self._most_rows:
            slack = (rows.limit - rows.matrix @ x) / (1 + np.abs(rows.limit))
            is_kept = (slack <= 1e-3) | (np.arange(len(rows)) < original_count)
            is_kept[-_MOST_ROWS // 4 :] = True
            self._model.keep_rows(is_kept)
            self._most_rows = max(self._most_rows + 10, int(is_kept.sum()) + _MOST_ROWS)

    def _fractions(self, x: Array) -> Array:
        return np.abs(x - x.round()) * self.program.integer

    def _children(self, node: _Node, x: Array | None) -> list[_Node]:
        """The node's two children, with the one nearer to `x` first, or none if it cannot branch.

        The column is chosen by the product of its pseudocost estimates for the two sides.
        """
        is_open = self.program.integer & (node.lower < node.upper)
        x = (np.zeros(self.program.size) if x is None else x).clip(node.lower, node.upper)
        fractions = self._fractions(x)
        self._blind_branchings += fractions.max() <= INTEGRALITY_TOLERANCE
        if not is_open.any() or (
            fractions.max() <= INTEGRALITY_TOLERANCE and self._blind_branchings > _MOST_BLIND
        ):
            return []
        mean_gain = self._gain.sum() / ((self._count @ self._weight).sum() or 1.0) or 1.0
        pseudocosts = (self._gain + _PRIOR * mean_gain * self._weight) / (self._count + _PRIOR)
        score = (pseudocosts.clip(min=1e-6 * mean_gain) * [x % 1, -x % 1]).prod(axis=0)
        if fractions.max() > INTEGRALITY_TOLERANCE:
            is_open &= fractions > INTEGRALITY_TOLERANCE
        column = int(np.where(is_open, score, -1).argmax())
        split = min(math.floor(x[column]), node.upper[column] - 1)
        below, above = node.upper.copy(), node.lower.copy()
        below[column], above[column] = split, split + 1
        depth = node.depth + 1
        children = [
            _Node(node.bound, node.lower, below, (column, 0, x[column] - split), depth),
            _Node(node.bound, above, node.upper, (column, 1, split + 1 - x[column]), depth),
        ]
        return children if x[column] < split + 0.5 else children[::-1]
