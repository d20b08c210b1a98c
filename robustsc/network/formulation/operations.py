"""The second stage in cvxpy: the level of each activity in each scenario."""

from typing import Any

import cvxpy as cp
import numpy as np

from robustsc._arrays import positions
from robustsc._checks import Array
from robustsc.demand import Chords, Tangents
from robustsc.network.data.form import Resources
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
        For each scenario, in the structure's unit of money and before spending.
    """

    def __init__(
        self, decisions: Decisions, conditions: Conditions, linearization: Tangents | Chords
    ) -> None:
        self.decisions, self.conditions = decisions, conditions
        self.structure, form = decisions.structure, decisions.form
        self.structure.goods.refuse_traces()
        self.unit = self.structure.quantity_unit
        histories = conditions.histories
        self._leaders = None if histories is None else leaders_of(histories)
        self.flow: cp.Expression
        self.users = np.zeros(0, dtype=int)
        if self._leaders is None:
            shape = len(conditions.stated), form.activities
            self.flow = self.levels = cp.Variable(shape, nonneg=True, name="flow")
        else:
            places = self._leaders[:, form.period] * form.activities + np.arange(form.activities)
            own, place, self.users = np.unique(places, return_inverse=True, return_counts=True)
            self.levels = cp.Variable(len(own), nonneg=True, name="flow")
            self.flow = cp.reshape(self.levels[place.ravel()], places.shape, order="C")
        self.delivered = self.flow @ form.delivery
        sales = Sales(self.delivered, decisions, conditions, linearization)
        self.constraints = []
        if form.balance.shape[1]:
            self.constraints.append(self._once(self.flow @ form.balance, form.balance_period) == 0)
        self.constraints += [
            self._within(resources, *capacity)
            for resources, capacity in zip(form.resources, decisions.capacities, strict=True)
        ]
        self.constraints += sales.constraints
        cost = sum(form.costs.values()) * self.unit / self.structure.money_unit
        self.profit = sales.income - self.flow @ cost - decisions.running_cost

    @property
    def throughput(self) -> cp.Expression:
        return self.flow @ self.structure.throughput

    def _within(
        self, resources: Resources, capacity: cp.Expression, spared: Any, unit: float
    ) -> cp.Constraint:
        used = self.flow @ (resources.use * (self.unit / unit))
        left = capacity[None, :]
        if (exposure := resources.exposure) is not None:
            share = self.conditions.available(exposure)[:, exposure.group]
            left = scaled(share, capacity)
            if spared is not None:
                left += scaled(1 - share, spared)
        return (
            used <= left
            if self._leaders is None
            else self._once(used - left, resources.period) <= 0
        )

    def _once(self, rows: cp.Expression, period: Array | None) -> cp.Expression:
        """Without the entries that repeat those of a scenario that has looked the same."""
        if self._leaders is None or period is None:
            return rows
        leads = self._leaders[:, period] == np.arange(len(self._leaders))[:, None]
        return cp.vec(rows, order="C")[np.flatnonzero(leads)]


def leaders_of(histories: Array) -> Array:
    """For each row and period, the first row with the same history."""
    return np.column_stack([positions(own, own) for own in histories.T])
