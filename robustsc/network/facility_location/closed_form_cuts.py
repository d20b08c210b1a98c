"""Benders cuts without a solver, for an assignment in which nothing couples the points.

A point takes its lanes in order of cost. With u the cost of the last one that it needs, each
cheaper lane's binary is worth u less its cost (Fischetti, Ljubić and Sinnl, 2017).
"""

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.decomposition.benders.subproblems import SubproblemResult
from robustsc.decomposition.benders.workers import Request, SubproblemSolver
from robustsc.network.facility_location.assignment import Assignment
from robustsc.solvers.core.settings import Settings

# Entries at a time, so that the arrays stay in the cache.
_CHUNK = 100_000
# A share of a point's demand that counts as none, when binaries are fractions.
_TOLERANCE = 1e-5


class ClosedFormCuts(SubproblemSolver):
    """With fixed `weights` of the scenarios, each point gets cuts of its own, over all of them.

    Those are far stronger than cuts by scenario, which other risk measures need.
    """

    pass_cost = "negligible"
    most_bundles = 256

    def __init__(self, assignment: Assignment, width: int, weights: Array | None) -> None:
        """`width` is the number of the first stage's columns."""
        self._own, self._weights = assignment, weights
        scenarios, points = assignment.most.shape
        self.count = scenarios if weights is None else points
        # Points by their lanes in order of cost, with at least one -1 after them.
        order = np.lexsort((assignment.cost, assignment.point))
        point = assignment.point[order]
        rank = np.arange(len(order)) - point.searchsorted(point)
        self._lanes = np.full((points, rank.max(initial=-1) + 2), -1)
        self._lanes[point, rank] = order
        self._cost = np.append(assignment.cost, np.inf)[self._lanes]
        self._gate = np.append(assignment.gate, -1)[self._lanes]
        self._works = np.pad(assignment.works, ((0, 0), (0, 1)))[:, self._lanes]
        self._columns = incidence(
            np.column_stack([assignment.point_gate, self._gate]).ravel() % (width + 1), width + 1
        )
        with np.errstate(invalid="ignore"):
            self._owed = np.nan_to_num(assignment.least / assignment.most)
        size = max(_CHUNK // self._lanes.size, 1)
        self._chunks_of_scenarios = [slice(k, k + size) for k in range(0, scenarios, size)]

    def solve(self, request: Request, settings: Settings) -> list[SubproblemResult]:
        on, (points, depth) = np.append(request.x, 1), self._lanes.shape
        # By point: the slope in its own binary, and in that of each of its lanes.
        by_point, by_scenario, lacks = np.zeros((points, depth + 1)), [], []
        for rows in self._chunks_of_scenarios:
            if not settings.seconds_left:
                raise TimeoutError
            price, lacking = self._prices(rows, on)
            slopes = self._slopes(rows, price)
            lacks.append(lacking)
            if self._weights is None:
                by_scenario.append(slopes.reshape(len(slopes), -1) @ self._columns)
            else:
                by_point += np.tensordot(self._weights[rows], slopes, 1)
        slope = (
            np.vstack(by_scenario) if by_scenario else self._gathered(np.arange(points), by_point)
        )
        feasible = self._with_feasibility_cuts(slope, np.vstack(lacks))
        value, none = slope @ on, sp.csr_array((self.count, 0))
        every = np.arange(self.count)
        return [SubproblemResult(every, feasible, value, slope[:, :-1], value, every < 0, none)]

    def flows(self, x: Array) -> sp.csr_array:
        """Scenarios by lanes, for whole binaries."""
        own, on = self._own, np.append(x, 1) > 0.5
        is_usable = self._works & on[self._gate]
        place = np.arange(len(self._lanes)), is_usable.argmax(axis=2)
        amount = np.where(self._cost[place] < own.value, own.most, own.least)
        scenario, point = np.nonzero(amount * is_usable.any(axis=2) * on[own.point_gate])
        entries = amount[scenario, point], (scenario, self._lanes[place][scenario, point])
        return sp.csr_array(entries, own.works.shape)

    def _prices(self, rows: slice, on: Array) -> tuple[Array, Array]:
        """Scenarios by points: the multiplier, and the share that is owed and cannot be had."""
        own, points = self._own, np.arange(len(self._lanes))
        supplied = np.cumsum(self._works[rows] * on[self._gate].astype(np.float32), axis=2)
        wanted, value = on[own.point_gate], own.value[rows]

        def marginal(share: Array) -> Array:
            is_enough = supplied >= (share - _TOLERANCE).astype(np.float32)[..., None]
            return np.where(
                is_enough[..., -1], self._cost[points, is_enough.argmax(axis=2)], np.inf
            )

        price = np.minimum(marginal(wanted), value)
        owed = self._owed[rows]
        if not owed.any():
            return price, owed
        # However little is owed, it needs a lane.
        needed = marginal(np.where(owed > 0, owed.clip(min=100 * _TOLERANCE), 0) * wanted)
        is_met = np.isfinite(needed)
        forced = np.where(is_met & (owed > 0), needed, -np.inf)
        return np.maximum(price, forced), np.where(is_met, 0, wanted - supplied[..., -1])

    def _slopes(self, rows: slice, price: Array) -> Array:
        own = self._own
        slopes = np.empty((*price.shape, self._lanes.shape[1] + 1))
        taken = np.where(price < own.value[rows], own.most[rows], own.least[rows])
        slopes[..., 0] = own.charge[rows] + (price - own.value[rows]) * taken
        gains = np.minimum(self._cost - price[..., None], 0, out=slopes[..., 1:])
        gains *= self._works[rows]
        gains *= own.most[rows, :, None]
        return slopes

    def _gathered(self, point: Array, slopes: Array) -> Array:
        """From rows of slopes for one point each, to slopes in the first stage and a constant."""
        places = point[:, None] * slopes.shape[1] + np.arange(slopes.shape[1])
        starts = np.arange(len(point) + 1) * slopes.shape[1]
        spread = sp.csr_array(
            (slopes.ravel(), places.ravel(), starts), (len(point), self._columns.shape[0])
        )
        return (spread @ self._columns).toarray()

    def _with_feasibility_cuts(self, slope: Array, lacks: Array) -> Array:
        """Which rows of `slope` stay. The others come to say that a point needs a lane."""
        is_by_point = self._weights is not None
        lacks = lacks.T if is_by_point else lacks
        feasible = lacks.max(axis=1) == 0
        if (own := np.flatnonzero(~feasible)).size:
            worst = lacks[own].argmax(axis=1)
            scenario, point = (worst, own) if is_by_point else (own, worst)
            terms = np.column_stack([np.ones(len(own)), -1.0 * self._works[scenario, point]])
            slope[own] = self._gathered(point, terms)
        return feasible
