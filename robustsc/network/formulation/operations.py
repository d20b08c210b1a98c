"""The second stage in cvxpy: the level of each activity in each scenario."""

import cvxpy as cp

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
        With a column for each activity, demand point and site.
    profit
        For each scenario, in the structure's unit of money and before spending.
    """

    def __init__(
        self, decisions: Decisions, conditions: Conditions, linearization: Tangents | Chords
    ) -> None:
        self.decisions, self.conditions = decisions, conditions
        self.structure, form = decisions.structure, decisions.form
        self.unit = self.structure.quantity_unit
        self.flow = cp.Variable((len(conditions.stated), form.activities), nonneg=True, name="flow")
        self.delivered = self.flow @ form.delivery
        sales = Sales(self.delivered, decisions, conditions, linearization)
        self.constraints = [self.flow @ form.balance == 0] if form.balance.shape[1] else []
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

    def _within(self, resources: Resources, capacity: cp.Expression, unit: float) -> cp.Constraint:
        used = self.flow @ (resources.use * (self.unit / unit))
        if (exposure := resources.exposure) is None:
            return used <= capacity[None, :]
        return used <= scaled(self.conditions.available(exposure)[:, exposure.group], capacity)
