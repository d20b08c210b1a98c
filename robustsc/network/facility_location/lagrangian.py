"""Branch and bound for a capacitated assignment, with bounds from Lagrangian relaxation.

The demand constraints of the points are relaxed, with multipliers called prices. What is left is a
continuous knapsack for each capacity row, and a yes or no for each binary (Cornuéjols, Sridharan
and Thizy, 1991). Any prices give a valid dual bound.

The prices are improved by the volume algorithm (Barahona and Anbil, 2000). Its running mean of the
binaries stands in for the LP relaxation's solution, and says where to branch.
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

# `_ROUND` is the number of steps of the volume algorithm between two checks of its progress.
# A node goes on only while a round closes the share `_PROGRESS` of its distance to the cutoff.
# `_ROOT_PROGRESS` is that share at the root, where a strong bound is worth more steps.
_ROUND, _PROGRESS, _ROOT_PROGRESS = 15, 0.05, 0.002
# The most rounds of the volume algorithm in one attempt to raise a node's bound.
_MOST_ROUNDS = 100


@dataclass(order=True)
class _LagrangianNode:
    """A node of the search tree, with its dual bound and its bounds on the binaries.

    The volume algorithm resumes from the Lagrange multipliers `prices` and the step size `step`.
    """

    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    prices: Array = field(compare=False)
    step: float = field(default=0.5, compare=False)


@dataclass(frozen=True)
class Lanes:
    """The usable lanes of all scenarios, with an entry for each pair of a scenario and a lane.

    A lane's level is its flow as a share of its point's demand.

    Attributes
    ----------
    place
        The flat index of the pair in an array of scenarios by lanes.
    point, gate, row
        The lane's demand point, binary and capacity row. Points and rows are numbered across all
        scenarios, and lanes without a capacity share a last row that has no limit.
    cost, load
        The probability-weighted cost and the use of capacity, at a level of one.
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
    """The Lagrangian relaxation of an `Assignment`, over all scenarios at their probabilities.

    Vectors of binaries have an extra last entry that is always one.

    Attributes
    ----------
    size
        For each point in each scenario, its probability-weighted demand, which scales the steps of
        its price.
    importance
        For each binary, the usable capacity that it switches on, which weighs it in branching.
    """

    def __init__(self, assignment: Assignment, chances: Array, fixed_cost: Array) -> None:
        """Set up the relaxation of `assignment`, with `chances` as the scenarios' probabilities.

        `fixed_cost` holds the cost of each binary, followed by the objective's constant.
        """
        (count, points), width, self._assignment = (
            assignment.most.shape,
            len(fixed_cost),
            assignment,
        )
        is_wanted = (assignment.least[:, assignment.point] > 0) | (
            assignment.cost < assignment.value[:, assignment.point]
        )
        scenario, lane = np.nonzero(
            assignment.works & is_wanted & (assignment.most[:, assignment.point] > 0)
        )
        point, most = scenario * points + assignment.point[lane], assignment.most.ravel()
        self._capacity = np.append(assignment.capacity, np.inf)
        row = np.where(
            assignment.row[lane] < 0,
            assignment.capacity.size,
            scenario * assignment.capacity.shape[1] + assignment.row[lane],
        )
        cost, load = (
            chances[scenario] * assignment.cost[lane] * most[point],
            assignment.weight[lane] * most[point],
        )
        self.lanes = Lanes(
            scenario * len(assignment.cost) + lane,
            point,
            assignment.gate[lane] % width,
            row,
            cost,
            load,
        )
        self._row_gate = np.full(len(self._capacity), width - 1)
        self._row_gate[row] = self.lanes.gate
        self._point_gate = np.tile(assignment.point_gate % width, count)
        self._value = (chances[:, None] * assignment.value * assignment.most).ravel()
        self._most = 1.0 * (most > 0)
        self._least = assignment.least.ravel() / np.where(most > 0, most, 1)
        self._fixed_cost = fixed_cost + np.bincount(
            assignment.point_gate % width, chances @ assignment.charge, width
        )
        self.size = (chances.clip(min=0.01 / count)[:, None] * assignment.most).ravel()
        carried = np.minimum(np.bincount(row, load, len(self._capacity)), self._capacity)
        self.importance = 1e-9 + np.bincount(self._row_gate[:-1], carried[:-1], width)
        self.importance[self.importance == 1e-9] = self.importance.mean()
        # The prices (the demand constraints' multipliers) are kept between `_lowest` and
        # `_highest`, because moving one beyond that range cannot raise the dual bound.
        self._lowest = np.where(self._least == 1, -np.inf, np.minimum(self._value, 0))
        self._highest = np.where(self._least > 0, np.inf, self._value)

    def first_prices(self) -> Array:
        """The starting Lagrange multipliers: the cost of each demand point's cheapest lane."""
        prices = np.full(len(self.size), np.inf)
        np.minimum.at(prices, self.lanes.point, self.lanes.cost)
        return self.bounded(np.where(prices < np.inf, prices, self._value))

    def bounded(self, prices: Array) -> Array:
        return np.minimum(np.maximum(prices, self._lowest), self._highest)

    def relax(
        self, lanes: Lanes, prices: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array, Array]:
        """Solve the Lagrangian subproblem at `prices`, with binaries within `lower` and `upper`.

        Returns each binary's reduced cost, the binaries' optimal values, and each point's unmet
        share of demand. The product of the first two is the dual bound, and the third is a
        subgradient.
        """
        gains = lanes.cost - prices[lanes.point]
        used = np.flatnonzero(gains < 0)
        gain, row, load, gate = gains[used], lanes.row[used], lanes.load[used], lanes.gate[used]
        level, multiplier = self._fill(gain, row, load)
        width, sold = len(lower), np.where(prices <= self._value, self._most, self._least)
        # Each knapsack is valued by its dual objective, which is a valid bound even if rounding has
        # disturbed the order in which `_fill` sorted the lanes.
        reduced_cost = self._fixed_cost + np.bincount(
            gate, np.minimum(gain + multiplier[row] * load, 0), width
        )
        reduced_cost -= np.bincount(
            self._row_gate[:-1], multiplier[:-1] * self._capacity[:-1], width
        )
        reduced_cost += np.bincount(self._point_gate, (prices - self._value) * sold, width)
        on = np.where(reduced_cost < 0, upper, lower)
        served = np.bincount(lanes.point[used], level * on[gate], len(prices))
        unmet = sold * on[self._point_gate] - served
        return reduced_cost, on, np.where((prices >= self._highest) & (unmet > 0), 0, unmet)

    def _fill(self, gain: Array, row: Array, load: Array) -> tuple[Array, Array]:
        """Solve the continuous knapsacks, and return each lane's level and each row's multiplier.

        An overloaded row takes its lanes greedily, in order of gain per unit of load.
        """
        capacity, level = self._capacity, np.ones(len(gain))
        multiplier, total = np.zeros(len(capacity)), np.bincount(row, load, len(capacity))
        is_full = total > capacity
        if (competing := np.flatnonzero(is_full[row])).size:
            rate = gain[competing] / load[competing]
            # One sort orders the lanes by row and then by gain per unit of load (`rate`), because
            # the rate is scaled to lie between -1/2 and 0.
            order = np.argsort(row[competing] + rate / (-2 * rate.min()))
            competing, rate, total = competing[order], rate[order], total * is_full
            row, load = row[competing], load[competing]
            room = (capacity + np.cumsum(total) - total)[row] - np.cumsum(load)
            level[competing] = np.minimum(np.maximum(room / load + 1, 0), 1)
            is_last = (room < 0) & (room + load >= -1e-12)
            multiplier[row[is_last]] = -rate[is_last]
        return level, multiplier

    def operate(self, on: Array, settings: Settings) -> tuple[float, sp.csr_array] | None:
        """The exact total cost of the integer plan `on` and its flows, or None if it is infeasible.

        The LP weighs all scenarios equally, so that one with almost no probability gets its optimal
        flows too.
        """
        lanes, points, assignment = (
            self.lanes[on[self.lanes.gate] > 0],
            len(self.size),
            self._assignment,
        )
        scenario, lane = np.divmod(lanes.place, len(assignment.cost))
        most = assignment.most.ravel()[lanes.point]
        rows = np.where(lanes.row < len(self._capacity) - 1, lanes.row, -1)
        taken = sp.diags_array(lanes.load) @ incidence(rows, len(self._capacity) - 1)
        served, is_on = incidence(lanes.point, points), on[self._point_gate]
        matrix = sp.block_array([[served.T, -sp.eye_array(points)], [taken.T, None]], format="csr")
        limit, count = np.append(np.zeros(points), self._capacity[:-1]), len(lanes.cost)
        program = Program.linear(
            np.append(assignment.cost[lane] * most, -assignment.value * assignment.most),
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
        flows = sp.csr_array((outcome.x[:count] * most, (scenario, lane)), assignment.works.shape)
        return float(self._fixed_cost @ on + np.append(lanes.cost, -self._value) @ outcome.x), flows


class LagrangianSearch:
    """Best-first branch and bound on the binaries, with dual bounds from `Knapsacks`.

    The incumbent of its `state` is a pair: the binaries, followed by a one, and their flows.
    """

    def __init__(
        self, knapsacks: Knapsacks, lower: Array, upper: Array, settings: Settings
    ) -> None:
        self._knapsacks, self._settings = knapsacks, settings
        self._lower, self._upper = np.append(lower, 1), np.append(upper, 1)
        self.state = SearchState[tuple[Array, sp.csr_array]](settings)
        self._tried = set[bytes]()

    def run(self, start: Array | None = None) -> None:
        """Evaluate the plan with every binary on and the plan `start`, and then search the tree.

        The search needs an incumbent for its step sizes, so it does not run if both are infeasible.
        """
        with suppress(TimeoutError):
            self._evaluate(self._upper, self._settings.with_overtime())
            if start is not None:
                self._evaluate(np.append(start, 1), self._settings)
            if self.state.incumbent is not None:
                self._search()
        self.state.update()

    def _search(self) -> None:
        root = _LagrangianNode(-math.inf, self._lower, self._upper, self._knapsacks.first_prices())
        # The step sizes depend on the incumbent's value. So the root's bound is raised a second
        # time, once the first dive has had the chance to find a plan near the optimum.
        for _ in range(2):
            self._dive(root, self._raise_bound(root, _ROOT_PROGRESS))
        waiting = [root]
        while waiting and waiting[0].bound < self.state.cutoff:
            self._report_bound(waiting[0].bound)
            node = heapq.heappop(waiting)
            mean = self._raise_bound(node, _PROGRESS)
            if node.bound >= self.state.cutoff:
                continue
            self._try(node, mean.round())
            if (node.lower == node.upper).all():
                self._evaluate(node.lower, self._settings)
                continue
            for child in self._children(node, mean):
                heapq.heappush(waiting, child)
        self.state.raise_bound(self.state.cutoff)

    def _children(self, node: _LagrangianNode, mean: Array) -> list[_LagrangianNode]:
        """The two children from branching on the most fractional binary, weighted by `importance`.

        `mean` estimates the binaries' values in the LP relaxation, and `importance` is the capacity
        that each switches on. The child that is nearer to `mean` comes first.
        """
        fractionality = np.where(node.lower < node.upper, np.minimum(mean, 1 - mean) + 1e-3, 0)
        is_branched = np.arange(len(mean)) == (
            column := (fractionality * self._knapsacks.importance).argmax()
        )
        off = _LagrangianNode(
            node.bound, node.lower, node.upper * ~is_branched, node.prices, node.step
        )
        on = _LagrangianNode(
            node.bound, node.lower + is_branched, node.upper, node.prices, node.step
        )
        return [on, off] if mean[column] > 0.5 else [off, on]

    def _dive(self, node: _LagrangianNode, mean: Array) -> None:
        """Dive for a good plan, by repeatedly fixing to one the binaries with the highest `mean`.

        `mean` is the volume algorithm's running mean of the binaries, which estimates the LP
        relaxation's solution. The final mean is rounded at ever lower thresholds, until a plan is
        feasible.
        """
        self._report_bound(node.bound)
        while node.bound < self.state.cutoff and (is_free := node.lower < node.upper).any():
            if not (is_fractional := is_free & (mean > 0.1) & (mean < 0.9)).any():
                break
            lower = np.where(is_free & (mean >= mean[is_fractional].max()), 1, node.lower)
            node = _LagrangianNode(node.bound, lower, node.upper, node.prices, node.step)
            mean = self._raise_bound(node, _PROGRESS)
        for threshold in (0.5, 0.1, 0.01):
            if self._evaluate(np.clip(mean > threshold, node.lower, node.upper), self._settings):
                return

    def _raise_bound(self, node: _LagrangianNode, progress: float) -> Array:
        """Raise the node's dual bound by the volume algorithm, and return the binaries' mean.

        Binaries are fixed by their reduced costs on the way. The algorithm stops once a round
        closes less than the share `progress` of the distance to the cutoff.
        """
        knapsacks, size = self._knapsacks, self._knapsacks.size
        lanes = knapsacks.lanes[node.upper[knapsacks.lanes.gate] > 0]
        reduced_cost, mean, direction = knapsacks.relax(lanes, node.prices, node.lower, node.upper)
        best, step = reduced_cost @ mean, max(node.step, 0.1)
        for _ in range(_MOST_ROUNDS):
            if not self._settings.seconds_left:
                raise TimeoutError
            before, misses = best, 0
            for _ in range(_ROUND):
                scaled = size * direction
                if best >= self.state.cutoff or not (length := scaled @ direction):
                    break
                target = min(1.1 * (self.state.value - best), 0.05 * abs(self.state.value) + 1e-9)
                prices = knapsacks.bounded(node.prices + step * target / length * scaled)
                trial_cost, on, unmet = knapsacks.relax(lanes, prices, node.lower, node.upper)
                if (bound := trial_cost @ on) > best:
                    best, reduced_cost, node.prices = bound, trial_cost, prices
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
            can_be_fixed = (best + np.abs(reduced_cost) >= self.state.cutoff) & (
                node.lower < node.upper
            )
            if can_be_fixed.any():
                node.lower, node.upper = (
                    np.where(can_be_fixed, reduced_cost < 0, b) for b in (node.lower, node.upper)
                )
                lanes = lanes[node.upper[lanes.gate] > 0]
            if best - before < progress * (self.state.cutoff - best) and (
                best > before or step < 0.02
            ):
                break
        return mean.clip(node.lower, node.upper)

    def _try(self, node: _LagrangianNode, on: Array) -> None:
        """Evaluate the plan `on`, unless its Lagrangian bound already reaches the cutoff."""
        if on.tobytes() not in self._tried:
            alone = _LagrangianNode(node.bound, on, on, node.prices, node.step)
            self._raise_bound(alone, _PROGRESS)
            if alone.bound < self.state.cutoff:
                self._evaluate(on, self._settings)
            self._tried.add(on.tobytes())

    def _evaluate(self, on: Array, settings: Settings) -> bool:
        """Evaluate the plan `on` and offer it as incumbent. Returns whether it is feasible."""
        if (result := self._knapsacks.operate(on, settings)) and self.state.offer(
            (on, result[1]), result[0]
        ):
            self.state.update()
        return result is not None

    def _report_bound(self, bound: float) -> None:
        self.state.update(min(bound, self.state.cutoff))
