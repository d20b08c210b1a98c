"""The second stage in cvxpy: the level of each activity in each scenario."""

from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc._views import counted_in
from robustsc.demand import Chords, Tangents
from robustsc.network.data.graph.arcs import HOLD, MAKE, SHIP
from robustsc.network.data.graph.general_form import Resources
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.sales import Sales, scaled
from robustsc.network.formulation.scenario_conditions import Conditions


class Operations:
    """The activities of some scenarios, a row for each, in multiples of `unit`.

    Attributes
    ----------
    flow, delivered, throughput
        Expressions with a column for each activity, demand point and site, respectively. Throughput
        is over all periods.
    levels
        The variable behind `flow`. For nonanticipativity, scenarios that have looked the same so
        far share its entries.
    users
        How many scenarios share each entry of `levels`; empty without nonanticipativity.
    profit
        Each scenario's expected profit over demand, in the structure's unit of money and before
        spending.
    cost, sales
        The two parts of `profit`: the cost, which does not depend on demand, and the `Sales`, whose
        income does.
    given_way
        Each scenario's weighted violation of required demand, minimum volumes and required stock.
        It is zero unless these are soft constraints (`has_soft_floors`).
    weighed
        The values to which the methods apply the problem's risk measure. They are `profit`, unless
        a requirement replaces them.
    """

    def __init__(
        self, decisions: Decisions, conditions: Conditions, linearization: Tangents | Chords
    ) -> None:
        self.decisions, self.conditions = decisions, conditions
        self.structure, form = decisions.structure, decisions.form
        if trace := self.structure.goods.trace:
            raise ValueError(f"recipes: {trace}")
        self.unit = self.structure.quantity_unit
        histories = conditions.histories
        self._leaders = None if histories is None else leaders_of(histories)
        self.flow: cp.Expression
        self.users, name = np.zeros(0, dtype=int), counted_in("flow", self.unit)
        if self._leaders is None:
            shape = len(conditions.stated), form.activities
            self.flow = self.levels = cp.Variable(shape, nonneg=True, name=name)
        else:
            places = self._leaders[:, form.period] * form.activities + np.arange(form.activities)
            distinct, place, self.users = np.unique(places, return_inverse=True, return_counts=True)
            self.levels = cp.Variable(len(distinct), nonneg=True, name=name)
            self.flow = cp.reshape(self.levels[place.ravel()], places.shape, order="C")
        self.delivered = self.flow @ form.delivery
        self.sales = sales = Sales(self.delivered, decisions, conditions, linearization)
        self.constraints: list[cp.Constraint] = []
        self.given_way: Any = 0
        if form.balance.shape[1]:
            self.constraints.append(
                self._without_repeats(self.flow @ form.balance, form.balance_period) == 0
            )
        self.constraints += [
            self._within(resources, *capacity)
            for resources, capacity in zip(form.resources, decisions.capacities, strict=True)
        ]
        self.constraints += sales.constraints + self._as_planned() + self._sourced()
        cost = sum(form.costs.values()) * self.unit / self.structure.money_unit
        self.cost = self.flow @ cost + decisions.running_cost
        self.given_way += sales.given_way
        self.weighed = self.profit = sales.income - self.cost

    @property
    def throughput(self) -> cp.Expression:
        return self.flow @ self.structure.throughput

    def _within(
        self, resources: Resources, capacity: cp.Expression, spared: Any, unit: float
    ) -> cp.Constraint:
        """The constraint that keeps the use of one family of `resources` within its capacity.

        `capacity` is that before any disruption, and `spared` is what fortification protects, or
        None. Both are in multiples of `unit`.
        """
        used = self.flow @ (resources.use * (self.unit / unit))
        available, conditions, span = (
            capacity[None, :],
            self.conditions,
            self.structure.scenarios.span,
        )
        factor = 1 / span[conditions.rows, None] if resources.is_stock and span is not None else 1.0
        if (exposure := resources.exposure) is not None:
            share = conditions.available(exposure, factor)[:, exposure.group]
            available = scaled(share, capacity)
            if spared is not None:
                available += scaled(self._by_scenario(factor) - share, spared)
        elif np.ndim(factor):
            available = scaled(self._by_scenario(factor), capacity)
        for excuses in resources.excuses:
            counts = self.decisions.value_of(excuses.counts)
            available += scaled(conditions.available(excuses.exposure), counts) @ (
                excuses.lifts.T / unit
            )
        if resources.is_floor and self.structure.has_soft_floors:
            short = cp.Variable(used.shape, nonneg=True)
            available, self.given_way = (
                available + short,
                self.given_way + short @ (unit * resources.urgency),
            )
        return (
            used <= available
            if self._leaders is None
            else self._without_repeats(used - available, resources.period) <= 0
        )

    def _sourced(self) -> list[cp.Constraint]:
        """The linking rows of the towns' markets; see `Sourcing`."""
        sourcing = self.decisions.form.sourcing
        # Without a decision to open or close a site, the rows would only slow the solver.
        if sourcing is None or not self.decisions.open.attributes["boolean"]:
            return []
        shape = self.flow.shape[0], len(sourcing.suppliers)
        sold = cp.Variable(shape, nonneg=True, name=counted_in("sold on arrival", self.unit))
        return [
            sold <= self.flow[:, sourcing.suppliers],
            sold <= self.decisions.value_of(sourcing.limit, self.unit)[None, :],
            self.flow @ sourcing.drawn <= sold @ sourcing.market,
        ]

    def _by_scenario(self, factor: Array | float) -> Any:
        """`factor` as data of the model if it differs by scenario, and unchanged if a scalar."""
        return self.conditions.data(np.asarray(factor)) if np.ndim(factor) else factor

    def _as_planned(self) -> list[cp.Constraint]:
        """Constraints that fix the periods that are already past at their planned values.

        Where no goods carry over between periods, it is enough to fix the deliveries.
        """
        structure, rows = self.structure, self.conditions.rows
        if (past := structure.scenarios.past) is None:
            return []
        until, arcs, markets = past.until[rows, None], structure.arcs, structure.markets
        point = np.flatnonzero(markets.period < until.max())
        most = structure.most.max(axis=0)[point]
        to_fix = [(self.delivered, point, past.delivered[rows][:, point], most, markets.period)]
        if structure.carries_over:
            past_arcs = np.flatnonzero(
                np.isin(arcs.kind, (SHIP, MAKE, HOLD)) & (arcs.period < until.max())
            )
            levels = past.levels[rows][:, arcs.number[past_arcs]].toarray()
            to_fix.append(
                (self.flow, past_arcs, levels, structure.most_flow[past_arcs], arcs.period)
            )
        fixed = []
        for amounts, columns, planned, most, period in to_fix:
            if len(columns):
                is_past = period[columns] < until
                low = np.where(is_past, planned, 0) / self.unit
                high = np.where(is_past, planned, most) / self.unit
                above_low = amounts[:, columns] - self.conditions.data(low)
                below_high = self.conditions.data(high) - amounts[:, columns]
                fixed += [
                    self._without_repeats(each, period[columns]) >= 0
                    for each in (above_low, below_high)
                ]
        return fixed

    def _without_repeats(self, rows: cp.Expression, period: Array | None) -> cp.Expression:
        """The entries of `rows`, keeping only the first of the scenarios with each history.

        Scenarios that have looked the same so far share their variables, so their constraints would
        be duplicates. `rows` is scenarios by constraints, and `period` has the period of each
        constraint.
        """
        if self._leaders is None or period is None:
            return rows
        leads = self._leaders[:, period] == np.arange(len(self._leaders))[:, None]
        return cp.vec(rows, order="C")[np.flatnonzero(leads)]


def leaders_of(histories: Array) -> Array:
    """For each scenario and period, the first scenario at the same node of the scenario tree.

    `histories` has the label of each scenario's node in each period.
    """
    return np.column_stack([positions(labels, labels) for labels in histories.T])
