"""The separation oracle of Benders decomposition: given a point of the master, it returns cuts.

The oracle solves the scenarios, keeps their cuts in a pool, and tracks the incumbent. Where a few
scenarios are enough to cut off a point, it solves them in batches (Blanchot, Clautiaux, Detienne,
Froger and Ruiz, 2023).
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

# One pass adds at most this many feasibility cuts to the master, the most violated first.
_MOST_FEASIBILITY_CUTS = 20
# A master is "wide" if its free first-stage columns number more than `_WIDE`, and also more than
# `_WIDER` times the square root of the number of columns in all scenarios.
# A wide master gets at most `_BUNDLES_IF_WIDE` bundles of scenarios, because each bundle adds a
# dense row to it in each round.
_WIDE, _WIDER, _BUNDLES_IF_WIDE = 300, 2, 3
# In the solve of a master node, each free first-stage column takes about as long as this many
# columns of a scenario subproblem.
_NODE = 25

# A pass over the scenarios is split into up to `_FEW_BATCHES` batches, so that it can stop as soon
# as the master's point is cut off.
# `_LEAST_SIZE` is the fewest scenarios that each of those batches must have.
_FEW_BATCHES, _LEAST_SIZE = 4, 5
# A large pass is split into more batches, up to `_MOST_BATCHES`. Each must then have twice
# `_LEAST_SIZE` scenarios, and `_LEAST_COLUMNS` columns so that it outweighs a solve of the master.
_MOST_BATCHES, _LEAST_COLUMNS = 16, 100_000
# Batches take the scenarios in order of priority. In each round, an unsolved scenario's priority
# grows by its weight in the objective plus this share of the mean weight. The extra share ensures
# that scenarios without weight are solved eventually.
_PATIENCE = 0.2


@dataclass(frozen=True)
class EvaluatedPlan:
    """A first-stage plan `x`, with each scenario's recourse cost and solution.

    `points` has a row for each scenario, with the recourse columns that the caller asked to keep.
    """

    x: Array
    costs: Array
    points: sp.csr_array


class Oracle:
    """Generates cuts for the master, and evaluates plans, by solving the scenarios.

    The master's columns are the first stage's x, followed by an epigraph variable for the weighted
    cost of each bundle of scenarios. A pass over the scenarios raises `TimeoutError` once its
    settings have no time left.

    Attributes
    ----------
    state
        The search's state. Its incumbent is the best plan evaluated so far, at its true costs.
    evaluated
        By the bytes of each feasible plan that has been evaluated, the scenarios in which it uses a
        column whose prohibitive cost is capped.
    size
        An estimate of the optimum's magnitude, which turns relative gaps into absolute ones.
    is_wide
        Whether a solve of the master costs more than a batch of scenarios.
    passes
        The number of passes made so far, in which a batch counts as a fraction.
    nodes_a_pass
        About how many nodes of the master can be solved in the time of one pass.
    levels
        For each scenario, how often the cap on its prohibitive costs has been raised. None once the
        caps are removed.
    extrapolated_value
        The objective at the last point of `generate_cuts`, extrapolated to any unsolved scenarios.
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
        # The objective splits into a sum over bundles (groups of scenarios with one epigraph
        # variable each) only if the scenarios' weights are fixed. Otherwise the weights depend on
        # all costs at once, and a single epigraph variable covers all scenarios.
        most = _BUNDLES_IF_WIDE if self.is_wide else workers.most_bundles
        bundles = min(most, count) if weights.is_fixed else 1
        self._bundles = 1.0 * (np.arange(count) * bundles // count == np.arange(bundles)[:, None])
        self.width = first.size + bundles
        self._no_rows, self.extrapolated_value = Rows.stack([], self.width), math.inf

    @property
    def precision(self) -> float:
        """How much a scenario's cost may be understated where tangents stand for convex terms."""
        return 0.04 * self._gap * self.size

    def master(self) -> Program:
        """The master without cuts: the first stage, and a free epigraph column per bundle."""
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
        """Solve scenarios at `x`, pool their optimality cuts, and return any feasibility cuts.

        A cut may understate the cost by `error` or by `self.precision`, whichever is larger. The
        pass stops after any batch that proves the objective at `x` to be at least `enough`, and
        `extrapolated_value` is then set to an estimate of what a full pass would have given.
        Scenarios whose subproblems are identical at `design`, a point close to `x`, share one
        solve.
        """
        request = Request(x, max(error, self.precision), enough=enough, design=design)
        before = self._pool.at(x[self._free])[0]
        if enough == math.inf or self.batches.count < 2 or not np.isfinite(before).all():
            rows = self._store_cuts(x, self._pass(request, settings))
            self.extrapolated_value = self.estimate(x)
            return rows
        weights, is_solved = self.weights.good(before), np.zeros(len(before), dtype=bool)
        representatives = self.workers.representatives(x if design is None else design)
        for batch in self.batches.in_order(weights, representatives):
            rows = self._store_cuts(x, self._pass(replace(request, scenarios=batch), settings))
            is_solved[batch] = True
            if len(rows) or self.estimate(x) >= enough:
                break
        rise = (self._pool.at(x[self._free])[0] - before)[is_solved].mean()
        self.extrapolated_value = self.estimate(x) + rise * weights[~is_solved].sum()
        return rows

    def evaluate(self, x: Array, settings: Settings, error: float | None = None) -> Rows:
        """Solve all scenarios for the plan `x`, and make it the incumbent if it is the best.

        As in `generate_cuts`, optimality cuts go to the pool and feasibility cuts are returned. The
        recourse solutions may be suboptimal by `error`, which is `precision` by default.
        """
        error = self.precision if error is None else error
        is_exact = error <= self.precision or not self.workers.has_curves
        enough = math.inf if self._is_incumbent(x) else self.state.value
        parts = self._pass(Request(x, error, with_points=True, enough=enough), settings)
        if len(rows := self._store_cuts(x, parts)):
            # Feasibility cuts are not stored here. An infeasible plan is therefore not marked as
            # evaluated, so that it is solved again if its cuts are needed again.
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
        """The error to allow in evaluating a heuristic plan, which serves only to prune the search.

        It grows with the improvement on the incumbent that the cuts predict for `x`. None asks
        `evaluate` for its full precision.
        """
        if self.state.incumbent is None or not self.workers.has_only_priced_curves:
            return None
        predicted_gain = min(self.state.value - self.estimate(x), self.size)
        return max(self.precision, self.workers.root_gap * self.size, 0.05 * predicted_gain)

    def uses_capped_costs(self, x: Array) -> bool:
        return len(self.evaluated.get(x.tobytes(), ())) > 0

    def raise_caps(self, x: Array) -> bool:
        """Raise the cap in each scenario where the evaluated plan `x` pays a capped cost.

        Returns whether any cap rose, in which case `x` has to be evaluated again.
        """
        if self.levels is None or not self.uses_capped_costs(x):
            return False
        self.levels[self.evaluated.pop(x.tobytes())] += 1
        return True

    def remove_caps(self) -> bool:
        """Use the true costs from here on. Returns whether caps were in force until this call."""
        levels, self.levels = self.levels, None
        self.evaluated.clear()
        return levels is not None

    def generate_cuts_at_lowest_caps(self, x: Array, settings: Settings) -> None:
        """Pool the cuts at `x` under the lowest cost caps, unless those are the caps in force.

        Under the lowest caps, no ordinary cost is lost in rounding beside a prohibitive one.
        """
        if self.levels is None or self.levels.any():
            levels = np.zeros(self.workers.count, dtype=int)
            self._store_cuts(x, self.workers.solve(Request(x, self.precision, levels), settings))

    def estimate(self, x: Array) -> float:
        """The pool's lower bound on the objective at `x`, or −∞ while some scenario has no cut."""
        costs = self._pool.at(x[self._free])[0]
        return (
            self.first.value(x) + self.weights.exact(costs) @ costs
            if np.isfinite(costs).all()
            else -math.inf
        )

    def total_cut(self, x: Array) -> tuple[float, Array]:
        """The height and slope of the pool's best cut at `x` on the objective of both stages."""
        costs, each_height, slopes = self._pool.at(x[self._free])
        weights, slope = self.weights.exact(costs), self.first.cost.copy()
        slope[self._free] += weights @ slopes
        return float(self.first.offset + weights @ each_height), slope

    def from_pool(
        self,
        point: Array,
        share: float,
        exact: bool = False,
        tolerance: float = 3e-7,
        least: float = 0,
    ) -> Rows:
        """The optimality cuts that the master's `point` violates, at most one for each bundle.

        Each is the weighted sum of the best pooled cut of each scenario in the bundle.

        Parameters
        ----------
        share, least
            A violation must exceed the bundle's equal part of the larger of two amounts: `share`
            times the absolute gap that is sought, and `least`.
        exact
            Whether to find the risk measure's exact weights, instead of the best known ones.
        tolerance
            The master solver's relative feasibility tolerance. Smaller violations are ignored,
            because the solver would ignore the cut.
        """
        size = self.first.size
        costs, each_height, slopes = self._pool.at(point[self._free])
        if not np.isfinite(costs).all():
            return self._no_rows
        weights = self._bundles * (self.weights.exact if exact else self.weights.good)(costs)
        height, slope = weights @ each_height, weights @ slopes
        least = max(least, share * self._gap * self.size)
        least_violation = max(least / len(weights), tolerance * (1 + np.abs(height).max()))
        violated = np.flatnonzero(weights @ costs > point[size:] + least_violation)
        if not violated.size:
            return self._no_rows
        matrix = np.zeros((len(violated), len(point)))
        matrix[:, self._free], matrix[np.arange(len(violated)), size + violated] = (
            slope[violated],
            -1,
        )
        return _at_most(matrix, -height[violated])

    def _keep(self, x: Array, costs: Array, parts: list[Any], order: Array) -> None:
        """Make `x` the incumbent if its recourse `costs` make it the best plan.

        The matrices in `parts`, stacked and indexed by `order`, hold each scenario's recourse.
        """
        if not np.isfinite(costs).all():
            return
        value = self.first.value(x) + self.weights.exact(costs) @ costs
        # The incumbent may replace itself at the same value, because a more precise evaluation can
        # improve the recourse in scenarios to which the risk measure gives no weight.
        if value < self.state.value + (slack := self._is_incumbent(x) * 1e-9 * abs(value)):
            points = sp.vstack(parts, format="csr")[order]
            self.state.offer(EvaluatedPlan(x, costs, points), value, slack)
            self.size = abs(value)

    def _is_incumbent(self, x: Array) -> bool:
        return self.state.incumbent is not None and np.array_equal(x, self.state.incumbent.x)

    def _pass(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        """Solve the requested scenarios under the current cost caps, and count the work.

        `request.enough` is a total cost, so the first stage's cost is deducted for the workers.
        """
        some, enough = request.scenarios, request.enough - self.first.value(request.x)
        parts = self.workers.solve(replace(request, levels=self.levels, enough=enough), settings)
        self.passes += 1 if some is None else len(some) / self.workers.count
        self.batches.solved(np.arange(self.workers.count) if some is None else some)
        return parts

    def _store_cuts(self, x: Array, parts: list[SubproblemResult]) -> Rows:
        """Put the optimality cuts into the pool, and return the most violated feasibility cuts."""
        x, feasibility_cuts = x[self._free], []
        for solved in parts:
            is_feasible, slope = solved.feasible, solved.slope[:, self._free]
            self._pool.add(
                solved.scenarios[is_feasible], x, solved.value[is_feasible], slope[is_feasible]
            )
            feasibility_cuts += list(
                zip(solved.value[~is_feasible], slope[~is_feasible], strict=True)
            )
        if not feasibility_cuts:
            return self._no_rows
        feasibility_cuts.sort(key=lambda cut: -cut[0])
        excess, slope = map(np.array, zip(*feasibility_cuts[:_MOST_FEASIBILITY_CUTS], strict=True))
        matrix = np.zeros((len(slope), self.width))
        height, matrix[:, self._free] = self._region.clipped(heights(x, excess, slope), slope, 0)
        return _at_most(matrix, -height)


def _at_most(dense: Array, limit: Array) -> Rows:
    return Rows(sparse_of(dense), limit, np.zeros(len(limit), dtype=bool))


class Batches:
    """Splits a pass into batches. Scenarios that weigh most and have waited longest go first."""

    def __init__(self, scenarios: int, columns: int, is_wide: bool) -> None:
        """Choose the number of batches in a pass.

        `columns` is the number of columns in all scenarios together, or zero if they need no
        solver. A master that `is_wide` is expensive to solve, so it gets fewer and larger batches.
        """
        few = 1 if is_wide else min(_FEW_BATCHES, scenarios // _LEAST_SIZE)
        many = min(_MOST_BATCHES, scenarios // (2 * _LEAST_SIZE), columns // _LEAST_COLUMNS)
        self.count = max(few, many) if columns else 1
        self._waited = np.zeros(scenarios)

    def in_order(self, weights: Array, representatives: Array) -> list[Array]:
        """The scenarios of each batch, in order of priority.

        `representatives` gives each scenario's representative: the first scenario of which it is a
        duplicate. Duplicates stay in one batch and count as one scenario, since they share a solve.
        """
        self._waited += weights + _PATIENCE / len(weights)
        size = math.ceil(len(weights) / max(self.count, 1))
        leaders, group = np.unique(representatives, return_inverse=True)
        rank = np.argsort(np.argsort(-np.bincount(group, self._waited), kind="stable"))[group]
        order = np.argsort(rank, kind="stable")
        return np.split(order, rank[order].searchsorted(np.arange(size, len(leaders), size)))

    def solved(self, scenarios: Array) -> None:
        self._waited[scenarios] = 0
