"""The recourse as the master sees it: asked about a point, it answers with rows.

Which scenarios to solve next, where a few will do (Blanchot, Clautiaux, Detienne, Froger and
Ruiz, 2023).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import sparse_of
from robustsc._checks import Array
from robustsc.decomposition.benders.cut_pool import CutDomain, CutPool, RiskWeights, heights
from robustsc.decomposition.benders.subproblems import SubproblemResult
from robustsc.decomposition.benders.warm_start import pool_for
from robustsc.decomposition.benders.workers import Request, SubproblemSolver
from robustsc.solvers.core.presolve import with_rows_as_bounds, without_redundant_rows
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings

_MOST_FEASIBILITY_CUTS = 20
# A master is wide with more columns to choose than this, and than so many times the square root of
# the scenarios' columns. Each bundle adds a dense row to it in each round.
_WIDE, _WIDER, _BUNDLES_IF_WIDE = 300, 2, 3
# In a node, each column to choose costs about as much as so many columns of a scenario.
_NODE = 25

# A pass is cut into this many batches, if each then has at least so many scenarios.
_FEW_BATCHES, _LEAST_SIZE = 4, 5
# Or into more, as long as each has twice those scenarios and enough columns to outweigh the master.
_MOST_BATCHES, _LEAST_COLUMNS = 16, 100_000
# The weight that every scenario has beside its own, as a share of the mean.
_PATIENCE = 0.2


@dataclass(frozen=True)
class EvaluatedPlan:
    """A first stage, with each scenario's recourse `costs` and the kept variables' `points`."""

    x: Array
    costs: Array
    points: sp.csr_array


class Oracle:
    """A point of the master is the first stage's x, then the cost of each bundle of scenarios.

    A pass over the scenarios raises `TimeoutError` once its settings have no time left.

    Attributes
    ----------
    state
        Its incumbent is the best plan that has been judged, at its true costs.
    evaluated
        For each feasible x that has been, the scenarios in which it uses a capped cost.
    size
        About how large the optimum is.
    is_wide
        Whether a solve of the master costs more than a batch of scenarios.
    nodes_a_pass
        About how many solves of a node take as long as a pass.
    levels
        Each scenario's level of `Ceilings`, or None for no ceilings.
    """

    def __init__(
        self, first: Program, workers: SubproblemSolver, weights: RiskWeights, settings: Settings
    ) -> None:
        first = without_redundant_rows(with_rows_as_bounds(first)[0])
        self.first, self.workers, self.weights, self._gap = first, workers, weights, settings.gap
        self.state = SearchState[EvaluatedPlan](settings)
        self.passes, self.evaluated = 0.0, dict[bytes, Array]()
        self._free, count = np.flatnonzero(first.lower < first.upper), workers.count
        self._region = CutDomain(
            *(a[self._free] for a in (first.lower, first.upper, first.integer))
        )
        fresh = CutPool(count, len(self._free), self._region)
        self._pool, self.size = pool_for(first, workers.blocks, fresh), 0.0
        self.levels: Array | None = np.zeros(count, dtype=int)
        columns = sum(len(each.scenarios) * each.recourse.program.size for each in workers.blocks)
        self.is_wide = (
            len(self._free) > max(_WIDE, _WIDER * columns**0.5)
            and workers.pass_cost != "negligible"
        )
        self.batches = Batches(
            count, 0 if workers.pass_cost == "negligible" else columns, self.is_wide
        )
        self.nodes_a_pass = (
            math.inf if workers.pass_cost == "large" else columns / (_NODE * len(self._free) + 1)
        )
        # Only with fixed weights does the cost split into bundles, each with its own cuts.
        most = _BUNDLES_IF_WIDE if self.is_wide else workers.most_bundles
        bundles = min(most, count) if weights.is_fixed else 1
        self._bundles = 1.0 * (np.arange(count) * bundles // count == np.arange(bundles)[:, None])
        self.width = first.size + bundles
        self._no_rows, self.guess = Rows.stack([], self.width), math.inf

    @property
    def precision(self) -> float:
        """How much a scenario's cost may be understated by the tangents of its curves."""
        return 0.04 * self._gap * self.size

    def master(self) -> Program:
        first, free = self.first, np.full(len(self._bundles), np.inf)
        return Program.linear(
            np.append(first.cost, np.ones(len(free))),
            Rows.stack([first.rows], self.width),
            np.append(first.lower, -free),
            np.append(first.upper, free),
            np.append(first.integer, free == 0),
            offset=first.offset,
        )

    def generate_cuts(
        self,
        x: Array,
        settings: Settings,
        error: float = 0,
        enough: float = math.inf,
        design: Array | None = None,
    ) -> Rows:
        """Solve the scenarios at `x`. Returns the feasibility cuts, if there are any.

        A cut may miss by `error`, or by as little as the gap calls for. It stops after any batch
        that shows `x` to cost `enough`, and leaves its `guess` at what all would have shown.
        Scenarios that are identical at a `design` next to `x` share one solve.
        """
        request = Request(x, max(error, self.precision), enough=enough, design=design)
        before = self._pool.at(x[self._free])[0]
        if enough == math.inf or self.batches.count < 2 or not np.isfinite(before).all():
            rows = self._take(x, self._pass(request, settings))
            self.guess = self.estimate(x)
            return rows
        weights, is_solved = self.weights.good(before), np.zeros(len(before), dtype=bool)
        eldest = self.workers.representatives(x if design is None else design)
        for batch in self.batches.in_order(weights, eldest):
            rows = self._take(x, self._pass(replace(request, scenarios=batch), settings))
            is_solved[batch] = True
            if len(rows) or self.estimate(x) >= enough:
                break
        rise = (self._pool.at(x[self._free])[0] - before)[is_solved].mean()
        self.guess = self.estimate(x) + rise * weights[~is_solved].sum()
        return rows

    def evaluate(self, x: Array, settings: Settings, error: float | None = None) -> Rows:
        """Like `learn`, and keep the plan if it is the best. Its flows may miss by `error`."""
        error = self.precision if error is None else error
        is_exact = error <= self.precision or not self.workers.has_curves
        enough = math.inf if self._is_best(x) else self.state.value
        parts = self._pass(Request(x, error, with_points=True, enough=enough), settings)
        if len(rows := self._take(x, parts)):
            # Only the pool remembers, so an infeasible plan must be asked about again for its cuts.
            return rows
        is_capped = np.zeros(self.workers.count, dtype=bool)
        for part in parts:
            is_capped[part.scenarios] = part.is_capped
        if is_exact or is_capped.any():
            self.evaluated[x.tobytes()] = np.flatnonzero(is_capped)
        order = np.argsort(np.concatenate([part.scenarios for part in parts]))
        costs = np.concatenate([part.cost for part in parts])[order]
        self._keep(x, costs, [part.points for part in parts], order)
        return rows

    def roughness(self, x: Array) -> float | None:
        """An error that will do for a plan that is only there to prune the search."""
        if self.state.incumbent is None or not self.workers.has_only_priced_curves:
            return None
        promise = min(self.state.value - self.estimate(x), self.size)
        return max(self.precision, self.workers.root_gap * self.size, 0.05 * promise)

    def uses_capped_costs(self, x: Array) -> bool:
        return len(self.evaluated.get(x.tobytes(), ())) > 0

    def raise_caps(self, x: Array) -> bool:
        """In the scenarios where a judged plan uses a capped cost. False if there are none."""
        if self.levels is None or not self.uses_capped_costs(x):
            return False
        self.levels[self.evaluated.pop(x.tobytes())] += 1
        return True

    def remove_caps(self) -> bool:
        """False if there were none."""
        levels, self.levels = self.levels, None
        self.evaluated.clear()
        return levels is not None

    def generate_cuts_at_lowest_caps(self, x: Array, settings: Settings) -> None:
        """Under the lowest ceilings, where no ordinary cost is lost beside a prohibitive one."""
        if self.levels is None or self.levels.any():
            levels = np.zeros(self.workers.count, dtype=int)
            self._take(x, self.workers.solve(Request(x, self.precision, levels), settings))

    def estimate(self, x: Array) -> float:
        costs = self._pool.at(x[self._free])[0]
        return (
            self.first.value(x) + self.weights.exact(costs) @ costs
            if np.isfinite(costs).all()
            else -math.inf
        )

    def from_pool(
        self,
        point: Array,
        share: float,
        exact: bool = False,
        tolerance: float = 3e-7,
        least: float = 0,
    ) -> Rows:
        """The weighted sums of known cuts that `point` breaks by more than a `share` of the gap,
        and by more than their part of `least`.

        Nor does a solver heed a row that is broken by less than its relative `tolerance`.
        """
        size = self.first.size
        costs, each_height, slopes = self._pool.at(point[self._free])
        if not np.isfinite(costs).all():
            return self._no_rows
        weights = self._bundles * (self.weights.exact if exact else self.weights.good)(costs)
        height, slope = weights @ each_height, weights @ slopes
        least = max(least, share * self._gap * self.size)
        room = max(least / len(weights), tolerance * (1 + np.abs(height).max()))
        broken = np.flatnonzero(weights @ costs > point[size:] + room)
        if not broken.size:
            return self._no_rows
        matrix = np.zeros((len(broken), len(point)))
        matrix[:, self._free], matrix[np.arange(len(broken)), size + broken] = slope[broken], -1
        return _at_most(matrix, -height[broken])

    def _keep(self, x: Array, costs: Array, parts: list[Any], order: Array) -> None:
        """The plan, if it is the best. The rows of `parts`, in that order, are its points."""
        if not np.isfinite(costs).all():
            return
        value = self.first.value(x) + self.weights.exact(costs) @ costs
        # A finer look at the best plan may improve flows that the risk measure gives no weight.
        if value < self.state.value + (slack := self._is_best(x) * 1e-9 * abs(value)):
            points = sp.vstack(parts, format="csr")[order]
            self.state.offer(EvaluatedPlan(x, costs, points), value, slack)
            self.size = abs(value)

    def _is_best(self, x: Array) -> bool:
        return self.state.incumbent is not None and np.array_equal(x, self.state.incumbent.x)

    def _pass(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        """Under the ceilings as they stand. What is `enough` includes the first stage's cost."""
        some, enough = request.scenarios, request.enough - self.first.value(request.x)
        parts = self.workers.solve(replace(request, levels=self.levels, enough=enough), settings)
        self.passes += 1 if some is None else len(some) / self.workers.count
        self.batches.solved(np.arange(self.workers.count) if some is None else some)
        return parts

    def _take(self, x: Array, parts: list[SubproblemResult]) -> Rows:
        """Put the cuts on costs into the pool, and return the deepest of the others."""
        x, broken = x[self._free], []
        for solved in parts:
            good, slope = solved.feasible, solved.slope[:, self._free]
            self._pool.add(solved.scenarios[good], x, solved.value[good], slope[good])
            broken += list(zip(solved.value[~good], slope[~good], strict=True))
        if not broken:
            return self._no_rows
        broken.sort(key=lambda cut: -cut[0])
        excess, slope = map(np.array, zip(*broken[:_MOST_FEASIBILITY_CUTS], strict=True))
        matrix = np.zeros((len(slope), self.width))
        height, matrix[:, self._free] = self._region.clipped(heights(x, excess, slope), slope, 0)
        return _at_most(matrix, -height)


def _at_most(dense: Array, limit: Array) -> Rows:
    return Rows(sparse_of(dense), limit, np.zeros(len(limit), dtype=bool))


class Batches:
    """Those come first that weigh most and have waited longest."""

    def __init__(self, scenarios: int, columns: int, is_wide: bool) -> None:
        """`columns` are those of all scenarios together, and none if no solver is needed.

        A master that `is_wide` is worth solving only after much has been learnt.
        """
        few = 1 if is_wide else min(_FEW_BATCHES, scenarios // _LEAST_SIZE)
        many = min(_MOST_BATCHES, scenarios // (2 * _LEAST_SIZE), columns // _LEAST_COLUMNS)
        self.count = max(few, many) if columns else 1
        self._waited = np.zeros(scenarios)

    def in_order(self, weights: Array, eldest: Array) -> list[Array]:
        """Twins stay together and count as one. `eldest` is the first of each scenario's."""
        self._waited += weights + _PATIENCE / len(weights)
        size = math.ceil(len(weights) / max(self.count, 1))
        leaders, group = np.unique(eldest, return_inverse=True)
        rank = np.argsort(np.argsort(-np.bincount(group, self._waited), kind="stable"))[group]
        order = np.argsort(rank, kind="stable")
        return np.split(order, rank[order].searchsorted(np.arange(size, len(leaders), size)))

    def solved(self, scenarios: Array) -> None:
        self._waited[scenarios] = 0
