"""The integer L-shaped method, for a binary first stage (Laporte and Louveaux, 1993).

Cuts come from the scenarios' LP relaxations. Only a plan that those cuts do not rule out has its
integer scenarios solved (Angulo, Ahmed and Dey, 2016), and only until it is seen to be no better
than the incumbent.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.decomposition.benders.cut_pool import CutPool
from robustsc.decomposition.benders.oracle import Oracle
from robustsc.decomposition.benders.subproblems import SubproblemResult, Subproblems
from robustsc.decomposition.benders.workers import Workers
from robustsc.solvers.backends.highs import LEAN_SEARCH
from robustsc.solvers.core.presolve import with_rows_as_bounds
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.core.thresholds import PRECISION
from robustsc.solvers.dispatch import choose_solvers

# The number of integer scenarios that each worker solves between two checks of whether the plan can
# still beat the incumbent. That holds for node-limited solves; without a node limit, a worker
# solves a quarter as many.
_BATCH = 20
# HiGHS's options for the first, node-limited search of each integer scenario.
_BRIEF = LEAN_SEARCH | {"mip_max_nodes": 200}


def is_binary_where(first: Program, is_linked: Array) -> bool:
    """Whether each column marked in `is_linked` is fixed, or an integer with two values."""
    first = with_rows_as_bounds(first)[0]
    span = first.upper - first.lower
    return bool(((span == 0) | (first.integer & (span == 1)))[is_linked].all())


class LiftedPool:
    """A pool's cuts, raised to the integer recourse cost at each plan where that is known.

    Let d be the number of binaries that differ from such a plan's, and δ the amount by which a cut
    falls short at the plan. Then cut + δ (1 − d) is exact at the plan, and no higher than the cut
    at any other. So the method needs no global lower bound on the recourse cost.
    """

    def __init__(self, pool: CutPool, lower: Array, is_linked: Array) -> None:
        self._pool, self._lower, self._is_linked = pool, lower, is_linked
        self._known: dict[bytes, Array] = {}
        self.add = pool.add

    def lift(self, x: Array, bounds: Array) -> None:
        """Record a dual bound on each scenario's integer recourse cost at the plan `x`."""
        key = self._is_high(x).tobytes()
        self._known[key] = np.maximum(self._known.get(key, -np.inf), bounds)

    def distance(self, x: Array) -> tuple[float, Array]:
        """The Hamming distance from `x` as an affine function: its intercept and its slope.

        Only the linked binaries count, which are those that occur in the recourse.
        """
        slope = np.where(self._is_high(x), -1.0, 1.0) * self._is_linked
        return -slope @ np.where(self._is_linked, x.round(), 0), slope

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, intercept and slope of each scenario's highest cut at `x`.

        If `x` is at a Hamming distance below one from a plan at which `lift` has recorded bounds on
        the integer recourse cost, the cuts are raised to meet those bounds at that plan.
        """
        value, height, slope = self._pool.at(x)
        bounds, (start, step) = self._known.get(self._is_high(x).tobytes()), self.distance(x)
        if bounds is None or (near := 1 - start - step @ x) <= 0 or np.isinf(value).any():
            return value, height, slope
        # The shortfall is how far each cut lies below its recorded bound at the nearby plan. Only
        # the linked columns are rounded to get that plan. The recourse does not depend on the other
        # columns, so neither do its cuts.
        shortfall = (bounds - height - slope @ np.where(self._is_linked, x.round(), x)).clip(min=0)
        return (
            value + shortfall * near,
            height + shortfall * (1 - start),
            slope - np.outer(shortfall, step),
        )

    def _is_high(self, x: Array) -> Array:
        return (x > self._lower + 0.5) & self._is_linked


class IntegerOracle(Oracle):
    """An oracle for integer recourse, which starts with the cuts that `relaxed` has gathered."""

    def __init__(
        self, relaxed: Oracle, workers: Workers, is_linked: Array, settings: Settings
    ) -> None:
        super().__init__(relaxed.first, workers, relaxed.weights, settings)
        self.levels, self.size, self.batches = relaxed.levels, relaxed.size, relaxed.batches
        self._workers, self._infeasible = workers, set[bytes]()
        self._is_linked, free = is_linked, self._free
        self._lifted = LiftedPool(relaxed._pool, self.first.lower[free], is_linked[free])
        self._pool = self._lifted  # type: ignore[assignment]

    def evaluate(self, x: Array, settings: Settings, error: float | None = None) -> Rows:
        if x.tobytes() in self.evaluated:
            return self._no_rows
        if x[self._is_linked].tobytes() in self._infeasible:
            return self._no_good_cut(x)
        if len(rows := self.generate_cuts(x, settings)):
            return rows
        if not self._solve_integer_scenarios(x, settings):
            self._infeasible.add(x[self._is_linked].tobytes())
            return self._no_good_cut(x)
        self.evaluated[x.tobytes()] = np.zeros(0, dtype=int)
        return self._no_rows

    def _solve_integer_scenarios(self, x: Array, settings: Settings) -> bool:
        """Solve the integer scenarios at `x` until the plan is ruled out or its cost is proven.

        Returns False if a scenario is infeasible, and True otherwise.

        A few scenarios are usually far harder than the rest, and the total may not need their last
        digits. So each gets a brief search, and then those with the widest gaps get a full one.
        """
        count, points = self.workers.count, dict[int, sp.csr_array]()
        bounds, costs = np.full(count, -np.inf), np.full(count, np.inf)
        # The last round has a gap of zero, because costs of opposite signs may cancel: a small
        # relative gap in each scenario can then be a large one in the total.
        for options, gap in ((_BRIEF, self._gap / 10), ({}, self._gap / 10), ({}, 0.0)):
            round_settings = replace(settings, gap=gap, is_quiet=True, options={"HIGHS": options})
            widest = np.argsort(bounds - costs, kind="stable")[: (bounds < costs).sum()]
            size = self._workers.width * (_BATCH if options else _BATCH // 4)
            for batch in np.split(widest, np.arange(size, len(widest), size)):
                if (
                    not batch.size
                    or self.estimate(x) >= self.state.value - self._gap / 2 * self.size
                ):
                    return True
                for part in self._workers.apply(
                    partial(_solve_integer, x=x), batch, round_settings
                ):
                    if part.cost is None or part.points is None:
                        return False
                    bounds[part.scenarios] = np.maximum(bounds[part.scenarios], part.value)
                    for k in np.flatnonzero(part.cost < costs[part.scenarios]):
                        scenario = part.scenarios[k]
                        costs[scenario], points[scenario] = part.cost[k], part.points[[k]]
                self._lifted.lift(x[self._free], bounds)
                if len(points) == count:
                    self._keep(x, costs.copy(), [points[k] for k in range(count)], np.arange(count))
        return True

    def _no_good_cut(self, x: Array) -> Rows:
        """The no-good cut that makes some binary that occurs in the recourse differ from `x`."""
        start, step = self._lifted.distance(x[self._free])
        row = np.zeros((1, self.width))
        row[0, self._free] = -step
        return Rows.at_most(sp.csr_array(row), np.array([start - 1]))


def _solve_integer(
    subproblems: Subproblems, *, which: Array, x: Array, keep: Array, settings: Settings
) -> SubproblemResult:
    """Solve the scenarios `which` with integer recourse, for each one's dual bound, cost and point.

    The rounded LP solution is used where it is feasible and within the gap. If any scenario is
    infeasible, the result's `cost` is None.
    """
    block, recourse_program = subproblems.block, subproblems.block.recourse.program
    relaxed = subproblems.solve(which, x, 0, np.arange(recourse_program.size), settings)
    if relaxed.cost is None or relaxed.points is None:
        return relaxed
    bounds, costs, points = relaxed.value.copy(), relaxed.cost.copy(), relaxed.points.toarray()
    for k, data in enumerate(block.data[which]):
        program = block.recourse.at(x, data)
        y: Any = recourse_program.tidy(points[k])
        allowed_gap = max(settings.gap, PRECISION / 1000) * abs(bounds[k])
        if (
            recourse_program.curves
            or not program.admits(y, 1e-3)
            or program.value(y) > bounds[k] + allowed_gap
        ):
            outcome = choose_solvers(program).run(program, settings)
            if outcome.status == "infeasible":
                return replace(relaxed, cost=None)
            if outcome.x is None and not settings.seconds_left:
                raise TimeoutError
            y, bounds[k] = outcome.x, max(bounds[k], outcome.bound)
        points[k], costs[k] = (0, np.inf) if y is None else (y, program.value(y))
    return replace(relaxed, value=bounds, cost=costs, points=sp.csr_array(points[:, keep]))
