"""Benders decomposition in one search tree, which SCIP keeps."""

import math
import time

import numpy as np

from robustsc._checks import Array
from robustsc.decomposition.oracle import Oracle
from robustsc.decomposition.root import Root
from robustsc.solvers.certificate import PRECISION
from robustsc.solvers.curves import Rows
from robustsc.solvers.lazy import search_lazily
from robustsc.solvers.program import Outcome, Settings


class Benders:
    """Minimise the first stage's cost plus the risk measure of the scenarios' recourse costs.

    Attributes
    ----------
    history
        Seconds, best value and bound, at each change.
    """

    def __init__(self, oracle: Oracle, settings: Settings) -> None:
        self.oracle, self.first, self.settings = oracle, oracle.first, settings
        self.bound, self._started = -math.inf, time.perf_counter()
        self.history: list[tuple[float, float, float]] = []
        self._root = Root(oracle, settings)
        self._inside = self._root.centre

    def run(self) -> Outcome:
        oracle, first, root = self.oracle, self.first, self._root
        if (first.lower == first.upper).all():
            self._try(first.lower)
            self.note(oracle.value)
        else:
            relaxed = root.converge(self.note)
            if relaxed.status in ("infeasible", "unbounded"):
                return Outcome(relaxed.status)
            self._inside = (root.centre + self._inside) / 2
            for rounded in (
                root.centre,
                root.centre + 0.499 * first.integer,
                self._inside + first.integer,
            ):
                if oracle.best is None and oracle.passes:
                    self._try(first.tidy(rounded))
            if (
                relaxed.status == "solved"
                and relaxed.x is not None
                and self.bound < self.cutoff
                and self.settings.seconds_left
            ):
                self.note(search_lazily(root.binding(relaxed.x), self, self.settings))
        if oracle.best is None:
            return (
                Outcome("infeasible")
                if self.bound == math.inf
                else Outcome("stopped", None, self.bound)
            )
        return Outcome("solved", oracle.best, min(self.bound, oracle.value))

    @property
    def cutoff(self) -> float:
        value = self.oracle.value
        return (
            value - 0.9 * max(self.settings.gap, PRECISION) * abs(value)
            if value < math.inf
            else value
        )

    def note(self, bound: float) -> None:
        self.bound = min(max(self.bound, bound), self.oracle.value)
        if not self.history or self.history[-1][1:] != (self.oracle.value, self.bound):
            self.history.append(
                (time.perf_counter() - self._started, self.oracle.value, self.bound)
            )
        self.settings.show(self.oracle.value, self.bound)

    def at_fraction(self, point: Array) -> Rows:
        # Solving the scenarios here as well saves nodes, but not time.
        return self.oracle.from_pool(point, 0.1)

    def at_candidate(self, point: Array) -> Rows:
        oracle, x = self.oracle, self.first.tidy(point[: self.first.size])
        rows = oracle.from_pool(point, 0.02)
        if len(rows) or x.tobytes() in oracle.judged:
            return rows if len(rows) else oracle.from_pool(point, 0.02, exact=True)
        # Just inside the region, multipliers are far less degenerate than at its corner.
        rows = _violated(oracle.learn(self._nudged(x))[0], point)
        if not len(rows) and oracle.estimate(x) < self.cutoff:
            rows = _violated(oracle.judge(x), point)
        return Rows.stack([rows, oracle.from_pool(point, 0.02, exact=True)])

    def _try(self, x: Array) -> None:
        if self.first.admits(x) and x.tobytes() not in self.oracle.judged:
            self.oracle.judge(x)
            self.note(self.bound)

    def _nudged(self, point: Array) -> Array:
        x = point[: self.first.size].clip(self.first.lower, self.first.upper)
        return x + 1e-4 * (self._inside - x)


def _violated(rows: Rows, point: Array) -> Rows:
    return rows[rows.matrix @ point > rows.limit + 2e-7 * (1 + np.abs(rows.limit))]
