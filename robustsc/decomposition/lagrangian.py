"""Branch and bound on `Knapsacks`, whose prices are raised by the volume algorithm.

The algorithm is Barahona and Anbil's (2000). Its running mean of the binaries stands for the
relaxation's solution, and says where to branch.
"""

import heapq
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.knapsacks import Knapsacks
from robustsc.solvers.certificate import PRECISION
from robustsc.solvers.program import Settings

# Steps between two looks at progress, and the share of the node's gap that they must close.
_ROUND, _PROGRESS, _ROOT_PROGRESS = 15, 0.05, 0.002
_MOST_ROUNDS = 100


@dataclass(order=True)
class _Node:
    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    prices: Array = field(compare=False)
    step: float = field(default=0.5, compare=False)


class Lagrangian:
    """
    Attributes
    ----------
    value, best, flows
        Of the best plan; `best` is its binaries.
    history
        Seconds, best value and bound, at each change.
    """

    def __init__(
        self, knapsacks: Knapsacks, lower: Array, upper: Array, settings: Settings
    ) -> None:
        self._knapsacks, self._settings = knapsacks, settings
        self._lower, self._upper = np.append(lower, 1), np.append(upper, 1)
        self.value, self.bound, self.best = math.inf, -math.inf, self._upper
        self.flows: sp.csr_array | None = None
        self.history: list[tuple[float, float, float]] = []
        self._tried, self._started = set[bytes](), time.perf_counter()

    def run(self, start: Array | None = None) -> None:
        """Without a plan in which every binary is on, it finds none."""
        with suppress(TimeoutError):
            self._judge(self._upper, self._settings.unhurried())
            if start is not None:
                self._judge(np.append(start, 1), self._settings)
            if self.flows is not None:
                self._search()
        self._note(self.bound)

    @property
    def _cutoff(self) -> float:
        return self.value - 0.9 * max(self._settings.gap, PRECISION) * max(abs(self.value), 1e-3)

    def _search(self) -> None:
        root = _Node(-math.inf, self._lower, self._upper, self._knapsacks.first_prices())
        # A plan near the optimum gives the steps their length, so the root is raised twice.
        for _ in range(2):
            self._dive(root, self._raise(root, _ROOT_PROGRESS))
        waiting = [root]
        while waiting and waiting[0].bound < self._cutoff:
            self._note(waiting[0].bound)
            node = heapq.heappop(waiting)
            mean = self._raise(node, _PROGRESS)
            if node.bound >= self._cutoff:
                continue
            self._try(node, mean.round())
            if (node.lower == node.upper).all():
                self._judge(node.lower, self._settings)
                continue
            for child in self._children(node, mean):
                heapq.heappush(waiting, child)
        self.bound = max(self.bound, self._cutoff)

    def _children(self, node: _Node, mean: Array) -> list[_Node]:
        """The one nearer to `mean` is first."""
        doubt = np.where(node.lower < node.upper, np.minimum(mean, 1 - mean) + 1e-3, 0)
        is_own = np.arange(len(mean)) == (column := (doubt * self._knapsacks.importance).argmax())
        off = _Node(node.bound, node.lower, node.upper * ~is_own, node.prices, node.step)
        on = _Node(node.bound, node.lower + is_own, node.upper, node.prices, node.step)
        return [on, off] if mean[column] > 0.5 else [off, on]

    def _dive(self, node: _Node, mean: Array) -> None:
        """Switch on what is nearly on, a few at a time, for a good plan."""
        self._note(node.bound)
        while node.bound < self._cutoff and (is_free := node.lower < node.upper).any():
            if not (is_doubtful := is_free & (mean > 0.1) & (mean < 0.9)).any():
                break
            lower = np.where(is_free & (mean >= mean[is_doubtful].max()), 1, node.lower)
            node = _Node(node.bound, lower, node.upper, node.prices, node.step)
            mean = self._raise(node, _PROGRESS)
        for threshold in (0.5, 0.1, 0.01):
            if self._judge(np.clip(mean > threshold, node.lower, node.upper), self._settings):
                return

    def _raise(self, node: _Node, progress: float) -> Array:
        """Raise the node's bound, and fix the binaries that it settles. Returns their mean."""
        own, size = self._knapsacks, self._knapsacks.size
        lanes = own.lanes[node.upper[own.lanes.gate] > 0]
        worth, mean, direction = own.relax(lanes, node.prices, node.lower, node.upper)
        best, step = worth @ mean, max(node.step, 0.1)
        for _ in range(_MOST_ROUNDS):
            if not self._settings.seconds_left:
                raise TimeoutError
            before, misses = best, 0
            for _ in range(_ROUND):
                scaled = size * direction
                if best >= self._cutoff or not (length := scaled @ direction):
                    break
                target = min(1.1 * (self.value - best), 0.05 * abs(self.value) + 1e-9)
                prices = own.bounded(node.prices + step * target / length * scaled)
                tried, on, unmet = own.relax(lanes, prices, node.lower, node.upper)
                if (bound := tried @ on) > best:
                    best, worth, node.prices = bound, tried, prices
                    step = min(2.0, step * (1.1 if unmet @ scaled > 0 else 1))
                elif (misses := misses + 1) % 8 == 0:
                    step *= 0.66
                change = unmet - direction
                share = min(
                    max(-(scaled @ change) / max((size * change) @ change, 1e-300), 0.03), 0.2
                )
                direction, mean = direction + share * change, mean + share * (on - mean)
            node.bound, node.step = max(node.bound, float(best)), step
            if node.bound >= self._cutoff:
                break
            is_settled = (best + np.abs(worth) >= self._cutoff) & (node.lower < node.upper)
            if is_settled.any():
                node.lower, node.upper = (
                    np.where(is_settled, worth < 0, b) for b in (node.lower, node.upper)
                )
                lanes = lanes[node.upper[lanes.gate] > 0]
            if best - before < progress * (self._cutoff - best) and (best > before or step < 0.02):
                break
        return mean.clip(node.lower, node.upper)

    def _try(self, node: _Node, on: Array) -> None:
        """Judge a plan, unless its own bound already shows that it is no better."""
        if on.tobytes() not in self._tried:
            alone = _Node(node.bound, on, on, node.prices, node.step)
            self._raise(alone, _PROGRESS)
            if alone.bound < self._cutoff:
                self._judge(on, self._settings)
            self._tried.add(on.tobytes())

    def _judge(self, on: Array, settings: Settings) -> bool:
        """Keep the plan if it is the best. False if it is infeasible."""
        if (found := self._knapsacks.operate(on, settings)) and found[0] < self.value:
            self.value, self.best, self.flows = found[0], on, found[1]
            self._note(self.bound)
        return found is not None

    def _note(self, bound: float) -> None:
        self.bound = min(max(self.bound, min(bound, self._cutoff)), self.value)
        if not self.history or self.history[-1][1:] != (self.value, self.bound):
            self.history.append((time.perf_counter() - self._started, self.value, self.bound))
        self._settings.show(self.value, self.bound)
