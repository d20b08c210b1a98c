"""Benders cuts in closed form, for an assignment without capacities to couple the points.

A demand point takes its lanes in order of cost. With u the cost of the last lane that it needs, the
binary of each cheaper lane saves u less that lane's cost on each unit of demand (Fischetti, Ljubić
and Sinnl, 2017).
"""

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.decomposition.benders.subproblems import SubproblemResult
from robustsc.decomposition.benders.workers import Request, SubproblemSolver
from robustsc.network.facility_location.assignment import Assignment
from robustsc.solvers.core.settings import Settings

# Scenarios are processed in chunks of about this many array entries, so that the arrays stay in the
# processor's cache.
_CHUNK = 100_000
# The cuts of a pass are a dense array of subproblems by first-stage columns, and every market has
# a column. Demand points are grouped so that it has about `_MOST_SLOPES` entries at most, as long
# as that leaves `_FEWEST_GROUPS`.
_MOST_SLOPES, _FEWEST_GROUPS = 2_000_000, 32
# At fractional binaries, a point counts as fully supplied if it lacks at most this share of its
# demand.
_TOLERANCE = 1e-5


class ClosedFormCuts(SubproblemSolver):
    """A source of Benders cuts for an uncapacitated `Assignment`, which needs no LP solver.

    With fixed scenario `weights`, each demand point (or group, if they are very many) is a
    subproblem, whose cuts sum over all scenarios. Those cuts are far stronger than one for each
    scenario. A risk measure whose weights depend on the costs needs a cut for each scenario, and
    `weights` is then None.
    """

    pass_cost = "negligible"
    most_bundles = 256

    def __init__(self, assignment: Assignment, width: int, weights: Array | None) -> None:
        """Sort each point's lanes by cost. `width` is the number of the first stage's columns."""
        self._assignment, self._weights = assignment, weights
        scenarios, points = assignment.most.shape
        groups = min(points, max(_MOST_SLOPES // width, _FEWEST_GROUPS))
        self.count = scenarios if weights is None else groups
        self._group = np.arange(points) % groups
        # `_lanes` has a row for each point, with its lanes in order of cost. Each row is padded
        # with at least one -1, which stands for an unavailable lane of infinite cost.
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
        # `by_point` has a row for each point: the cut's slope in the point's own binary, and then
        # in the binary of each of its lanes.
        by_point, by_scenario, shortfalls = np.zeros((points, depth + 1)), [], []
        for rows in self._chunks_of_scenarios:
            if not settings.seconds_left:
                raise TimeoutError
            price, shortfall = self._prices(rows, on)
            slopes = self._slopes(rows, price)
            shortfalls.append(shortfall)
            if self._weights is None:
                by_scenario.append(slopes.reshape(len(slopes), -1) @ self._columns)
            else:
                by_point += np.tensordot(self._weights[rows], slopes, 1)
        slope = (
            np.vstack(by_scenario)
            if by_scenario
            else self._gathered(np.arange(points), by_point, self._group)
        )
        feasible = self._with_feasibility_cuts(slope, np.vstack(shortfalls))
        value, none = slope @ on, sp.csr_array((self.count, 0))
        every = np.arange(self.count)
        return [SubproblemResult(every, feasible, value, slope[:, :-1], value, every < 0, none)]

    def flows(self, x: Array) -> sp.csr_array:
        """The optimal flow in each scenario (row) and lane (column), for an integer plan `x`."""
        assignment, on = self._assignment, np.append(x, 1) > 0.5
        is_usable = self._works & on[self._gate]
        place = np.arange(len(self._lanes)), is_usable.argmax(axis=2)
        amount = np.where(self._cost[place] < assignment.value, assignment.most, assignment.least)
        scenario, point = np.nonzero(amount * is_usable.any(axis=2) * on[assignment.point_gate])
        entries = amount[scenario, point], (scenario, self._lanes[place][scenario, point])
        return sp.csr_array(entries, assignment.works.shape)

    def _prices(self, rows: slice, on: Array) -> tuple[Array, Array]:
        """The dual price of each point's demand, and the share that it lacks if it is infeasible.

        Both arrays have a row for each scenario in `rows` and a column for each point. `on` holds
        the first stage's values, followed by a one.
        """
        assignment, points = self._assignment, np.arange(len(self._lanes))
        supplied = np.cumsum(self._works[rows] * on[self._gate].astype(np.float32), axis=2)
        wanted, value = on[assignment.point_gate], assignment.value[rows]

        def marginal(share: Array) -> Array:
            is_enough = supplied >= (share - _TOLERANCE).astype(np.float32)[..., None]
            return np.where(
                is_enough[..., -1], self._cost[points, is_enough.argmax(axis=2)], np.inf
            )

        price = np.minimum(marginal(wanted), value)
        owed = self._owed[rows]
        if not owed.any():
            return price, owed
        # Any compulsory delivery needs an open lane, however small it is. So its share is raised
        # well above `_TOLERANCE`, below which it would count as delivered even with every lane
        # closed.
        needed = marginal(np.where(owed > 0, owed.clip(min=100 * _TOLERANCE), 0) * wanted)
        is_met = np.isfinite(needed)
        forced = np.where(is_met & (owed > 0), needed, -np.inf)
        return np.maximum(price, forced), np.where(is_met, 0, wanted - supplied[..., -1])

    def _slopes(self, rows: slice, price: Array) -> Array:
        """The cuts' coefficients, by scenario in `rows` and by demand point, for the duals `price`.

        The last axis holds the coefficient of the point's own binary, then those of its lanes'.
        """
        assignment = self._assignment
        slopes = np.empty((*price.shape, self._lanes.shape[1] + 1))
        taken = np.where(
            price < assignment.value[rows], assignment.most[rows], assignment.least[rows]
        )
        slopes[..., 0] = assignment.charge[rows] + (price - assignment.value[rows]) * taken
        gains = np.minimum(self._cost - price[..., None], 0, out=slopes[..., 1:])
        gains *= self._works[rows]
        gains *= assignment.most[rows, :, None]
        return slopes

    def _gathered(self, point: Array, slopes: Array, cut: Array) -> Array:
        """Convert rows of `slopes`, each over the binaries of one `point`, to first-stage columns.

        Each row is added to the row `cut` of the result, whose extra last column holds the cut's
        constant term.
        """
        places = point[:, None] * slopes.shape[1] + np.arange(slopes.shape[1])
        starts = np.arange(len(point) + 1) * slopes.shape[1]
        spread = sp.csr_array(
            (slopes.ravel(), places.ravel(), starts), (len(point), self._columns.shape[0])
        )
        return (incidence(cut, cut.max() + 1).T @ (spread @ self._columns)).toarray(order="C")

    def _with_feasibility_cuts(self, slope: Array, shortfalls: Array) -> Array:
        """Overwrite the rows of `slope` for infeasible subproblems, and return which are feasible.

        The feasibility cut is for the largest shortfall in the subproblem. It says that the point,
        if it is on, needs an open lane that works in that scenario.
        """
        feasible = np.ones(self.count, dtype=bool)
        if not shortfalls.any():
            return feasible
        if self._weights is None:
            scenario, point = np.arange(self.count), shortfalls.argmax(axis=1)
        else:
            order = np.argsort(-shortfalls.max(axis=0), kind="stable")
            point = order[np.unique(self._group[order], return_index=True)[1]]
            scenario = shortfalls[:, point].argmax(axis=0)
        feasible = shortfalls[scenario, point] == 0
        scenario, point = scenario[~feasible], point[~feasible]
        terms = np.column_stack([np.ones(len(point)), -1.0 * self._works[scenario, point]])
        slope[~feasible] = self._gathered(point, terms, np.arange(len(point)))
        return feasible
