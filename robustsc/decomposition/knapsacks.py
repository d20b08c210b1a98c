"""The Lagrangian relaxation of a capacitated assignment, with its points' demand priced.

What is left is a continuous knapsack for each row of capacity, and a yes or no for each binary
(Cornuéjols, Sridharan and Thizy, 1991). Any prices give a valid bound.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.decomposition.assignment import Assignment
from robustsc.solvers.cones import Cones
from robustsc.solvers.curves import Affine, Rows
from robustsc.solvers.highs import Highs
from robustsc.solvers.program import Program, Settings
from robustsc.solvers.repeated import StalledError


@dataclass(frozen=True)
class Lanes:
    """Each lane of each scenario. Its level is a share of its point's demand.

    `place` is its position in scenarios by lanes, and the last row of capacity has no limit.
    """

    place: Array
    point: Array
    gate: Array
    row: Array
    cost: Array
    load: Array

    def __getitem__(self, which: Array) -> Self:
        return replace(self, **{name: each[which] for name, each in vars(self).items()})


class Knapsacks:
    """All scenarios side by side, at their probabilities. The last binary is always on.

    Attributes
    ----------
    size
        Of each point, by which its price moves.
    importance
        Of each binary: the capacity that it brings.
    """

    def __init__(self, own: Assignment, chances: Array, fixed_cost: Array) -> None:
        """`fixed_cost` ends in the objective's constant."""
        (count, points), width, self._own = own.most.shape, len(fixed_cost), own
        is_wanted = (own.least[:, own.point] > 0) | (own.cost < own.value[:, own.point])
        scenario, lane = np.nonzero(own.works & is_wanted & (own.most[:, own.point] > 0))
        point, most = scenario * points + own.point[lane], own.most.ravel()
        self._capacity = np.append(own.capacity, np.inf)
        row = np.where(
            own.row[lane] < 0, own.capacity.size, scenario * own.capacity.shape[1] + own.row[lane]
        )
        cost, load = (
            chances[scenario] * own.cost[lane] * most[point],
            own.weight[lane] * most[point],
        )
        self.lanes = Lanes(
            scenario * len(own.cost) + lane, point, own.gate[lane] % width, row, cost, load
        )
        self._row_gate = np.full(len(self._capacity), width - 1)
        self._row_gate[row] = self.lanes.gate
        self._point_gate = np.tile(own.point_gate % width, count)
        self._value = (chances[:, None] * own.value * own.most).ravel()
        self._most = 1.0 * (most > 0)
        self._least = own.least.ravel() / np.where(most > 0, most, 1)
        self._fixed_cost = fixed_cost + np.bincount(
            own.point_gate % width, chances @ own.charge, width
        )
        self.size = (chances.clip(min=0.01 / count)[:, None] * own.most).ravel()
        carried = np.minimum(np.bincount(row, load, len(self._capacity)), self._capacity)
        self.importance = 1e-9 + np.bincount(self._row_gate[:-1], carried[:-1], width)
        self.importance[self.importance == 1e-9] = self.importance.mean()
        # Outside these, a price only lowers the bound.
        self._lowest = np.where(self._least == 1, -np.inf, np.minimum(self._value, 0))
        self._highest = np.where(self._least > 0, np.inf, self._value)

    def first_prices(self) -> Array:
        """The cost of each point's cheapest lane."""
        prices = np.full(len(self.size), np.inf)
        np.minimum.at(prices, self.lanes.point, self.lanes.cost)
        return self.bounded(np.where(prices < np.inf, prices, self._value))

    def bounded(self, prices: Array) -> Array:
        return np.minimum(np.maximum(prices, self._lowest), self._highest)

    def relax(
        self, lanes: Lanes, prices: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array, Array]:
        """What each binary costs at these prices, which are on, and each point's unmet share."""
        gains = lanes.cost - prices[lanes.point]
        used = np.flatnonzero(gains < 0)
        gain, row, load, gate = gains[used], lanes.row[used], lanes.load[used], lanes.gate[used]
        level, rent = self._fill(gain, row, load)
        width, sold = len(lower), np.where(prices <= self._value, self._most, self._least)
        # The knapsacks' dual values, which hold however the sorting was rounded.
        worth = self._fixed_cost + np.bincount(gate, np.minimum(gain + rent[row] * load, 0), width)
        worth -= np.bincount(self._row_gate[:-1], rent[:-1] * self._capacity[:-1], width)
        worth += np.bincount(self._point_gate, (prices - self._value) * sold, width)
        on = np.where(worth < 0, upper, lower)
        served = np.bincount(lanes.point[used], level * on[gate], len(prices))
        unmet = sold * on[self._point_gate] - served
        return worth, on, np.where((prices >= self._highest) & (unmet > 0), 0, unmet)

    def _fill(self, gain: Array, row: Array, load: Array) -> tuple[Array, Array]:
        """Each lane's level, the best by gain for its load first, and each row's multiplier."""
        capacity, level = self._capacity, np.ones(len(gain))
        rent, total = np.zeros(len(capacity)), np.bincount(row, load, len(capacity))
        is_full = total > capacity
        if (own := np.flatnonzero(is_full[row])).size:
            rate = gain[own] / load[own]
            order = np.argsort(row[own] + rate / (-2 * rate.min()))
            own, rate, total = own[order], rate[order], total * is_full
            row, load = row[own], load[own]
            room = (capacity + np.cumsum(total) - total)[row] - np.cumsum(load)
            level[own] = np.minimum(np.maximum(room / load + 1, 0), 1)
            is_last = (room < 0) & (room + load >= -1e-12)
            rent[row[is_last]] = -rate[is_last]
        return level, rent

    def operate(self, on: Array, settings: Settings) -> tuple[float, sp.csr_array] | None:
        """The exact cost of whole binaries, and its flows. None if it is infeasible.

        The program weighs the scenarios alike, so one that hardly counts gets its best flows too.
        """
        lanes, points, own = self.lanes[on[self.lanes.gate] > 0], len(self.size), self._own
        scenario, lane = np.divmod(lanes.place, len(own.cost))
        most = own.most.ravel()[lanes.point]
        rows = np.where(lanes.row < len(self._capacity) - 1, lanes.row, -1)
        taken = sp.diags_array(lanes.load) @ incidence(rows, len(self._capacity) - 1)
        served, is_on = incidence(lanes.point, points), on[self._point_gate]
        matrix = sp.block_array([[served.T, -sp.eye_array(points)], [taken.T, None]], format="csr")
        limit, count = np.append(np.zeros(points), self._capacity[:-1]), len(lanes.cost)
        program = Program(
            np.append(own.cost[lane] * most, -own.value * own.most),
            0.0,
            Rows(matrix, limit, np.arange(len(limit)) < points),
            np.append(np.zeros(count), self._least * is_on),
            np.append(np.full(count, np.inf), self._most * is_on),
            np.zeros(count + points, dtype=bool),
            Cones(Affine.constant(np.zeros(0), count + points)),
        )
        outcome = Highs(program).solve(replace(settings, options={"HIGHS": {"presolve": "off"}}))
        if outcome.status == "infeasible":
            return None
        if outcome.status != "solved" or outcome.x is None:
            raise (
                StalledError("HiGHS could not value a design")
                if settings.seconds_left
                else TimeoutError
            )
        flows = sp.csr_array((outcome.x[:count] * most, (scenario, lane)), own.works.shape)
        return float(self._fixed_cost @ on + np.append(lanes.cost, -self._value) @ outcome.x), flows
