"""The income from deliveries at the demand points, and the bounds on each delivery.

Ambiguous demand earns its worst-case expected income, by the counterparts of `robustsc.robust`.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.demand import Chords, Tangents
from robustsc.demand.batch import Bands, Demands, band_limits
from robustsc.demand.linearization import linearize
from robustsc.network.data.graph.structure import Structure
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.scenario_conditions import Conditions
from robustsc.robust import counterpart


class Sales:
    """The income of each scenario: V q + (P − V) E[D] − (P + C − V) E[(D − q)⁺] at each point.

    q is delivered and D demanded; P is the price, C the shortage cost and V the salvage value. The
    expected shortage E[(D − q)⁺] equals E[D] − q + E[(q − D)⁺], and that is substituted for it.
    Where C is prohibitive (huge beside the price and the costs) the shortage is a variable instead,
    since the income would otherwise be a small difference of huge terms. Demand with an ambiguity
    set earns its worst-case expected income (`least_income`).

    Attributes
    ----------
    demanded
        For each demand point, whether its demand counts: with prices, only if its market is open.
    given_way
        For each scenario, the required demand that is not delivered. It is zero unless required
        demand is a soft constraint (`has_soft_floors`).
    """

    def __init__(
        self,
        delivered: cp.Expression,
        decisions: Decisions,
        conditions: Conditions,
        linearization: Tangents | Chords,
    ) -> None:
        self.delivered, self.conditions, self.linearization = delivered, conditions, linearization
        self.structure = structure = decisions.structure
        self.markets, self.unit = structure.markets, structure.quantity_unit
        self._patterns = structure.scenarios.pattern[conditions.stated]
        is_open = structure.of_markets(decisions.open)
        # Without prices, demand stands whether its market is open or not.
        self.demanded = is_open if self.markets.has_prices else np.ones(len(self.markets))
        most = conditions.demand(structure.most / self.unit)
        self.given_way: Any = 0
        # The nonlinear terms that are subtracted from the income, for unsold goods and shortages.
        # Each item has three vectors: the model's rows, the demand points, and the loss at each
        # such row and point.
        self._curves: list[tuple[Array, Array, cp.Expression]] = []
        self.constraints = [delivered <= scaled(most, is_open), *self._fill_rates(decisions)]
        self.income = self._income()

    def _fill_rates(self, decisions: Decisions) -> list[cp.Constraint]:
        """The constraints that each delivery is at least what its fill rate requires."""
        least, conditions = self.markets.least, self.conditions
        if not (required := np.flatnonzero(least.any(axis=0))).size:
            return []
        names, stated = (
            self.structure.point_names[required],
            least[conditions.patterns][:, required],
        )
        room = decisions.limits.room("demand to be met", names, stated, self.unit, rises=False)
        wanted = scaled(conditions.demand(least / self.unit)[:, required], self.demanded[required])
        if self.structure.has_soft_floors:
            room = cp.Variable((len(self._patterns), len(required)), nonneg=True)
            self.given_way = cp.sum(room, axis=1)
        return [self.delivered[:, required] >= wanted - room]

    def by_point(self) -> cp.Expression:
        """The expected income as scenarios by demand points, without any ambiguous demand."""
        income = cp.multiply(self._earned, self.delivered) - scaled(self._owed, self.demanded)
        for row, point, lost in self._curves:
            spread = incidence(row * len(self.markets) + point, income.size).T @ lost
            income -= cp.reshape(spread, income.shape, order="C")
        return income

    def _income(self) -> cp.Expression:
        """Each scenario's expected income. The constraints that it needs are added on the way."""
        structure, markets, conditions = self.structure, self.markets, self.conditions
        per_unit, mean = self.unit / structure.money_unit, markets.demand.mean / self.unit
        is_prohibitive, is_curved = structure.is_shortage_prohibitive, structure.is_curved
        loss = (markets.unit_value - markets.salvage) * per_unit
        earned = np.where(is_prohibitive, markets.salvage, markets.unit_value) * per_unit
        owed = (
            np.where(is_prohibitive, markets.salvage - markets.price, markets.shortage_cost)
            * per_unit
        )
        earned, owed = (np.where(structure.is_ambiguous, 0, each) for each in (earned, owed))
        self._earned, self._owed = conditions.by_pattern(earned), conditions.demand(owed * mean)
        row, point = np.nonzero((is_curved & ~is_prohibitive)[self._patterns])
        if len(row):
            unsold = self._unsold(row, point, markets.demand[self._patterns[row], point])
            self._curves.append((row, point, cp.multiply(loss[self._patterns[row], point], unsold)))
        if (is_curved & is_prohibitive).any():
            self._add_curved_shortage_cost(loss * (is_curved & is_prohibitive))
        if (has_linear_shortage := is_prohibitive & ~is_curved.all(axis=0)).any():
            short = cp.Variable(
                (len(self._patterns), has_linear_shortage.sum()), nonneg=True, name="shortage"
            )
            lacking = scaled(conditions.demand(mean * ~is_curved), self.demanded) - self.delivered
            self.constraints.append(short >= lacking[:, has_linear_shortage])
            lost = cp.multiply(conditions.by_pattern(loss[:, has_linear_shortage]), short)
            row, point = np.nonzero(np.tile(has_linear_shortage, (len(self._patterns), 1)))
            self._curves.append((row, point, cp.vec(lost, order="C")))
        income = cp.sum(cp.multiply(self._earned, self.delivered), axis=1)
        income -= self._owed @ self.demanded
        for row, _, lost in self._curves:
            income -= incidence(row, len(self._patterns)).T @ lost
        if structure.ambiguous is not None:
            least, rows = least_income(structure, self._patterns, self.delivered, self.demanded)
            self.constraints += rows
            income += least
        return income

    def _add_curved_shortage_cost(self, loss: Array) -> None:
        """Charge `loss` times the expected shortage, where a prohibitive cost meets random demand.

        `loss` is the loss on a unit short, as demand patterns by demand points, and zero at other
        points. With a linearisation by tangents, demand is split into ever rarer bands of its upper
        tail. Each has its own shortage variable, whose cost is weighted by the band's probability.
        """
        row, point = np.nonzero(loss[self._patterns])
        pattern = self._patterns[row]
        demands, price = self.markets.demand[pattern, point], loss[pattern, point]
        if isinstance(self.linearization, Tangents):
            entry, likely, rare = band_limits(self.structure.steepness[pattern, point])
            row, point, price = row[entry], point[entry], price[entry] * (likely - rare)
            demands = Bands(demands[entry], likely, rare)
        if not len(row):
            return
        short = cp.Variable(len(row), nonneg=True, name="shortage")
        wanted = cp.multiply(demands.mean / self.unit, self.demanded[point])
        unsold = self._unsold(row, point, demands)
        self.constraints.append(short >= wanted - self._delivered_at(row, point) + unsold)
        self._curves.append((row, point, cp.multiply(price, short)))

    def _unsold(self, row: Array, point: Array, demands: Demands) -> cp.Expression:
        """The linearised expected leftover E[(delivery − demand)⁺], in the model's unit.

        The result has an entry for each pair of a scenario's `row` and a demand `point`.
        """
        most = self.structure.most[self._patterns[row], point]
        quantity = self.unit * self._delivered_at(row, point)
        is_open = cp.Constant(0) + self.demanded[point]
        return linearize(demands, quantity, is_open, self.linearization, most) / self.unit

    def _delivered_at(self, row: Array, point: Array) -> cp.Expression:
        return cp.vec(self.delivered, order="C")[row * len(self.markets) + point]


def scaled(rows: Any, vector: Any) -> cp.Expression:
    """Each of `rows` times `vector`, entry by entry."""
    return cp.multiply(rows, vector[None, :])


def least_income(
    structure: Structure, patterns: Array, delivered: cp.Expression, is_demanded: Any
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """For each row of `delivered`, the least E[Σ min(V q + (P − V) D, (P + C) q − C D)].

    This is the worst-case expected income over the ambiguity set. q is delivered and D demanded; P
    is the price, C the shortage cost and V the salvage value. D is zero at a demand point where
    `is_demanded` is zero. Each scenario has its own worst distribution, and so its own counterpart.
    Returns the vector of incomes and the counterparts' constraints.
    """
    markets, ambiguous, unit = structure.markets, structure.ambiguous, structure.quantity_unit
    assert ambiguous is not None
    points, within = ambiguous.points, ambiguous.in_units(unit)
    price, shortage_cost, salvage = (
        (each * structure.is_ambiguous * unit / structure.money_unit)[:, points]
        for each in (markets.price, markets.shortage_cost, markets.salvage)
    )
    demand, counts = cp.Parameter(len(points)), cp.Variable(len(points), nonneg=True)
    wanted = cp.multiply(counts, demand)

    def worst(quantity: cp.Variable, k: int) -> cp.Problem:
        if_surplus = cp.multiply(salvage[k], quantity) + cp.multiply(price[k] - salvage[k], wanted)
        if_shortage = cp.multiply(price[k], quantity) - cp.multiply(
            shortage_cost[k], wanted - quantity
        )
        income = cp.sum(cp.minimum(if_surplus, if_shortage))
        return counterpart(cp.Problem(cp.Maximize(income)), {demand: within})

    quantities = [cp.Variable(len(points), nonneg=True) for _ in patterns]
    problems = list(map(worst, quantities, patterns))
    constraints = [cp.vstack(quantities) == delivered[:, points], counts == is_demanded[points]]
    constraints += [row for each in problems for row in each.constraints]
    return cp.hstack([each.objective.expr for each in problems]), constraints
