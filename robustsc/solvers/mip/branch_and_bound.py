"""Branch and bound over rows that are found on the way, with every node's bound proven.

It is slower than SCIP's tree, but rests on no tolerance: where an integer is a hair from whole, or
a linear program cannot be solved, it branches further.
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

_ROUNDS_AT_FRACTION, _ROUNDS_AT_ROOT, _ROUNDS_AT_CANDIDATE = 5, 30, 2000
# Branchings on integers that were whole already. Beyond the most, such a node keeps its bound.
_MOST_BLIND, _FEW_BLIND = 2000, 3
_MOST_ROWS = 400
# What a column's cost says of its branching counts as so many trials.
_PRIOR = 0.3


@dataclass(order=True)
class _Node:
    """`step` is the last branching's column, side and distance, and `basis` the parent's."""

    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    step: tuple[int, int, float] | None = field(default=None, compare=False)
    depth: int = field(default=0, compare=False)
    basis: Any = field(default=None, compare=False)


def branch_and_bound(
    program: Program, separator: Separator, settings: Settings, is_large: bool = False
) -> float:
    """Search until nothing can beat the cutoff, and return the bound.

    Raises `TimeoutError` when the time is up. The separator has been told of each bound.

    A program that `is_large` has many sparse rows. They are all kept, with a basis for each node,
    and the search gives up soon after it has to branch on a column that is already integer.
    """
    return _BranchAndBound(program, separator, settings, is_large).run()


class _BranchAndBound:
    def __init__(
        self, program: Program, separator: Separator, settings: Settings, is_large: bool
    ) -> None:
        self.program, self.separator, self.settings = program, separator, settings
        self._model, self._most_rows = SafeLP(program), len(program.rows) + _MOST_ROWS
        # By side and column: how fast branching has raised bounds, and how often it was tried.
        self._gain, self._count = np.zeros((2, 2, program.size))
        # Until then, a dear integer is taken to matter more.
        dearness = np.abs(program.cost) * program.integer
        self._weight = 1e-3 + dearness / (dearness.max(initial=0) or 1.0)
        self._blind, self._is_large = 0, is_large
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
        waiting, closed = list[_Node](), math.inf
        node: _Node | None = _Node(-math.inf, lower, upper)
        while node is not None:
            least = min(closed, node.bound, waiting[0].bound if waiting else math.inf)
            separator.report_bound(min(least, separator.cutoff))
            if self._is_large and self._blind > _FEW_BLIND:
                return min(least, separator.cutoff)
            x = self._settle(node) if node.bound < separator.cutoff else None
            if node.bound < separator.cutoff and (children := self._children(node, x)):
                # Diving finds plans early, and keeps the basis close.
                node = children[0]
                children[1].basis = self._model.basis() if self._is_large else None
                heapq.heappush(waiting, children[1])
            else:
                closed = min(closed, node.bound)
                node = self._next(waiting) if waiting else None
        return min(closed, separator.cutoff)

    def _next(self, waiting: list[_Node]) -> _Node:
        """The one with the least bound, but the deepest until there is a plan."""
        if self.separator.cutoff < math.inf:
            return heapq.heappop(waiting)
        node = waiting.pop(int(np.argmax([each.depth for each in waiting])))
        heapq.heapify(waiting)
        return node

    def _settle(self, node: _Node) -> Array | None:
        """Raise the node's bound as far as rows will, and return its last point."""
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
        """The separator gives a row again if it is needed."""
        program, own = self._model.program, len(self.program.rows)
        if len(rows := program.rows) > self._most_rows:
            slack = (rows.limit - rows.matrix @ x) / (1 + np.abs(rows.limit))
            is_kept = (slack <= 1e-3) | (np.arange(len(rows)) < own)
            is_kept[-_MOST_ROWS // 4 :] = True
            self._model.keep_rows(is_kept)
            self._most_rows = max(self._most_rows + 10, int(is_kept.sum()) + _MOST_ROWS)

    def _fractions(self, x: Array) -> Array:
        return np.abs(x - x.round()) * self.program.integer

    def _children(self, node: _Node, x: Array | None) -> list[_Node]:
        """The one nearer to `x` is first."""
        is_open = self.program.integer & (node.lower < node.upper)
        x = (np.zeros(self.program.size) if x is None else x).clip(node.lower, node.upper)
        fractions = self._fractions(x)
        self._blind += fractions.max() <= INTEGRALITY_TOLERANCE
        if not is_open.any() or (
            fractions.max() <= INTEGRALITY_TOLERANCE and self._blind > _MOST_BLIND
        ):
            return []
        usual = self._gain.sum() / ((self._count @ self._weight).sum() or 1.0) or 1.0
        rates = (self._gain + _PRIOR * usual * self._weight) / (self._count + _PRIOR)
        promise = (rates.clip(min=1e-6 * usual) * [x % 1, -x % 1]).prod(axis=0)
        if fractions.max() > INTEGRALITY_TOLERANCE:
            is_open &= fractions > INTEGRALITY_TOLERANCE
        column = int(np.where(is_open, promise, -1).argmax())
        split = min(math.floor(x[column]), node.upper[column] - 1)
        below, above = node.upper.copy(), node.lower.copy()
        below[column], above[column] = split, split + 1
        depth = node.depth + 1
        children = [
            _Node(node.bound, node.lower, below, (column, 0, x[column] - split), depth),
            _Node(node.bound, above, node.upper, (column, 1, split + 1 - x[column]), depth),
        ]
        return children if x[column] < split + 0.5 else children[::-1]
