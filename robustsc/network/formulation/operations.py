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
from robustsc.network.formulation.conditions import Conditions
from robustsc.network.formulation.decisions import Decisions
from robustsc.network.formulation.sales import Sales, scaled


class Operations:
    """The activities of some scenarios, a row for each, in multiples of `unit`.

    Attributes
    ----------
    flow, delivered, throughput
        With a column for each activity, demand point and site. Throughput is over all periods.
    levels, users
        The variable behind `flow`, and how many scenarios share each entry, having looked the same.
    profit
        For each scenario, in the structure's unit of money and before spending. Demand is at its
        expectation.
    cost, sales
        What `profit` is made of: all that does not turn on demand, and all that does.
    given_way
        For each scenario, as `Plan.given_way`.
    weighed
        What the methods weigh by the problem's measure. Unless a formulation says otherwise, it is
        `profit`.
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
            own, place, self.users = np.unique(places, return_inverse=True, return_counts=True)
            self.levels = cp.Variable(len(own), nonneg=True, name=name)
            self.flow = cp.reshape(self.levels[place.ravel()], places.shape, order="C")
        self.delivered = self.flow @ form.delivery
        self.sales = sales = Sales(self.delivered, decisions, conditions, linearization)
        self.constraints: list[cp.Constraint] = []
        self.given_way: Any = 0
        if form.balance.shape[1]:
            self.constraints.append(self._once(self.flow @ form.balance, form.balance_period) == 0)
        self.constraints += [
            self._within(resources, *capacity)
            for resources, capacity in zip(form.resources, decisions.capacities, strict=True)
        ]
        self.constraints += sales.constraints + self._as_planned()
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
        used = self.flow @ (resources.use * (self.unit / unit))
        left, conditions, span = capacity[None, :], self.conditions, self.structure.scenarios.span
        factor = 1 / span[conditions.rows, None] if resources.is_stock and span is not None else 1.0
        if (exposure := resources.exposure) is not None:
            share = conditions.available(exposure, factor)[:, exposure.group]
            left = scaled(share, capacity)
            if spared is not None:
                left += scaled(self._each(factor) - share, spared)
        elif np.ndim(factor):
            left = scaled(self._each(factor), capacity)
        for excuses in resources.excuses:
            counts = self.decisions.value_of(excuses.counts)
            left += scaled(conditions.available(excuses.exposure), counts) @ (
                excuses.lifts.T / unit
            )
        if resources.is_floor and self.structure.gives_way:
            short = cp.Variable(used.shape, nonneg=True)
            left, self.given_way = left + short, self.given_way + short @ (unit * resources.urgency)
        return (
            used <= left
            if self._leaders is None
            else self._once(used - left, resources.period) <= 0
        )

    def _each(self, factor: Array | float) -> Any:
        return self.conditions.data(np.asarray(factor)) if np.ndim(factor) else factor

    def _as_planned(self) -> list[cp.Constraint]:
        """What is past stays as it was. Where nothing carries over, only its deliveries matter."""
        structure, rows = self.structure, self.conditions.rows
        if (past := structure.scenarios.past) is None:
            return []
        until, arcs, markets = past.until[rows, None], structure.arcs, structure.markets
        point = np.flatnonzero(markets.period < until.max())
        most = structure.most.max(axis=0)[point]
        done = [(self.delivered, point, past.delivered[rows][:, point], most, markets.period)]
        if structure.carries_over:
            own = np.flatnonzero(
                np.isin(arcs.kind, (SHIP, MAKE, HOLD)) & (arcs.period < until.max())
            )
            levels = past.levels[rows][:, arcs.number[own]].toarray()
            done.append((self.flow, own, levels, structure.most_flow[own], arcs.period))
        fixed = []
        for amounts, columns, planned, most, period in done:
            if len(columns):
                is_past = period[columns] < until
                low = np.where(is_past, planned, 0) / self.unit
                high = np.where(is_past, planned, most) / self.unit
                rises = amounts[:, columns] - self.conditions.data(low)
                falls = self.conditions.data(high) - amounts[:, columns]
                fixed += [self._once(each, period[columns]) >= 0 for each in (rises, falls)]
        return fixed

    def _once(self, rows: cp.Expression, period: Array | None) -> cp.Expression:
        """Without the entries that repeat those of a scenario that has looked the same."""
        if self._leaders is None or period is None:
            return rows
        leads = self._leaders[:, period] == np.arange(len(self._leaders))[:, None]
        return cp.vec(rows, order="C")[np.flatnonzero(leads)]


def leaders_of(histories: Array) -> Array:
    """For each row and period, the first row with the same history."""
    return np.column_stack([positions(own, own) for own in histories.T])
