"""Branch and bound on `Knapsacks`, whose prices are raised by the volume algorithm.

The algorithm is Barahona and Anbil's (2000). Its running mean of the binaries stands for the
relaxation's solution, and says where to branch.

The Lagrangian relaxation of a capacitated assignment, with its points' demand priced.

What is left is a continuous knapsack for each row of capacity, and a yes or no for each binary
(Cornuéjols, Sridharan and Thizy, 1991). Any prices give a valid bound.
"""

import heapq
import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.network.facility_location.assignment import Assignment
from robustsc.solvers.backends.highs import Highs
from robustsc.solvers.core.program import Program
from robustsc.solvers.core.rows import Rows
from robustsc.solvers.core.search_state import SearchState
from robustsc.solvers.core.settings import Settings
from robustsc.solvers.lp.warm_started import StalledError

# Steps between two looks at progress, and the share of the node's gap that they must close.
_ROUND, _PROGRESS, _ROOT_PROGRESS = 15, 0.05, 0.002
_MOST_ROUNDS = 100


@dataclass(order=True)
class _LagrangianNode:
    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    prices: Array = field(compare=False)
    step: float = field(default=0.5, compare=False)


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
        program = Program.linear(
            np.append(own.cost[lane] * most, -own.value * own.most),
            Rows(matrix, limit, np.arange(len(limit)) < points),
            np.append(np.zeros(count), self._least * is_on),
            np.append(np.full(count, np.inf), self._most * is_on),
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


class LagrangianSearch:
    """The incumbent of its `state` is the binaries, ending in a one, and their flows."""

    def __init__(
        self, knapsacks: Knapsacks, lower: Array, upper: Array, settings: Settings
    ) -> None:
        self._knapsacks, self._settings = knapsacks, settings
        self._lower, self._upper = np.append(lower, 1), np.append(upper, 1)
        self.state = SearchState[tuple[Array, sp.csr_array]](settings)
        self._tried = set[bytes]()

    def run(self, start: Array | None = None) -> None:
        """Without a plan in which every binary is on, it finds none."""
        with suppress(TimeoutError):
            self._judge(self._upper, self._settings.with_overtime())
            if start is not None:
                self._judge(np.append(start, 1), self._settings)
            if self.state.incumbent is not None:
                self._search()
        self.state.update()

    def _search(self) -> None:
        root = _LagrangianNode(-math.inf, self._lower, self._upper, self._knapsacks.first_prices())
        # A plan near the optimum gives the steps their length, so the root is raised twice.
        for _ in range(2):
            self._dive(root, self._raise(root, _ROOT_PROGRESS))
        waiting = [root]
        while waiting and waiting[0].bound < self.state.cutoff:
            self._note(waiting[0].bound)
            node = heapq.heappop(waiting)
            mean = self._raise(node, _PROGRESS)
            if node.bound >= self.state.cutoff:
                continue
            self._try(node, mean.round())
            if (node.lower == node.upper).all():
                self._judge(node.lower, self._settings)
                continue
            for child in self._children(node, mean):
                heapq.heappush(waiting, child)
        self.state.raise_bound(self.state.cutoff)

    def _children(self, node: _LagrangianNode, mean: Array) -> list[_LagrangianNode]:
        """The one nearer to `mean` is first."""
        doubt = np.where(node.lower < node.upper, np.minimum(mean, 1 - mean) + 1e-3, 0)
        is_own = np.arange(len(mean)) == (column := (doubt * self._knapsacks.importance).argmax())
        off = _LagrangianNode(node.bound, node.lower, node.upper * ~is_own, node.prices, node.step)
        on = _LagrangianNode(node.bound, node.lower + is_own, node.upper, node.prices, node.step)
        return [on, off] if mean[column] > 0.5 else [off, on]

    def _dive(self, node: _LagrangianNode, mean: Array) -> None:
        """Switch on what is nearly on, a few at a time, for a good plan."""
        self._note(node.bound)
        while node.bound < self.state.cutoff and (is_free := node.lower < node.upper).any():
            if not (is_doubtful := is_free & (mean > 0.1) & (mean < 0.9)).any():
                break
            lower = np.where(is_free & (mean >= mean[is_doubtful].max()), 1, node.lower)
            node = _LagrangianNode(node.bound, lower, node.upper, node.prices, node.step)
            mean = self._raise(node, _PROGRESS)
        for threshold in (0.5, 0.1, 0.01):
            if self._judge(np.clip(mean > threshold, node.lower, node.upper), self._settings):
                return

    def _raise(self, node: _LagrangianNode, progress: float) -> Array:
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
                if best >= self.state.cutoff or not (length := scaled @ direction):
                    break
                target = min(1.1 * (self.state.value - best), 0.05 * abs(self.state.value) + 1e-9)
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
            if node.bound >= self.state.cutoff:
                break
            is_settled = (best + np.abs(worth) >= self.state.cutoff) & (node.lower < node.upper)
            if is_settled.any():
                node.lower, node.upper = (
                    np.where(is_settled, worth < 0, b) for b in (node.lower, node.upper)
                )
                lanes = lanes[node.upper[lanes.gate] > 0]
            if best - before < progress * (self.state.cutoff - best) and (
                best > before or step < 0.02
            ):
                break
        return mean.clip(node.lower, node.upper)

    def _try(self, node: _LagrangianNode, on: Array) -> None:
        """Judge a plan, unless its own bound already shows that it is no better."""
        if on.tobytes() not in self._tried:
            alone = _LagrangianNode(node.bound, on, on, node.prices, node.step)
            self._raise(alone, _PROGRESS)
            if alone.bound < self.state.cutoff:
                self._judge(on, self._settings)
            self._tried.add(on.tobytes())

    def _judge(self, on: Array, settings: Settings) -> bool:
        """Keep the plan if it is the best. False if it is infeasible."""
        if (found := self._knapsacks.operate(on, settings)) and self.state.offer(
            (on, found[1]), found[0]
        ):
            self.state.update()
        return found is not None

    def _note(self, bound: float) -> None:
        self.state.update(min(bound, self.state.cutoff))
