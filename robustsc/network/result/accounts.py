"""The exact value of a plan, from the data and without a solver."""

from functools import cached_property
from typing import Self

import numpy as np

from robustsc._checks import Array
from robustsc.demand.batch import Demands
from robustsc.network.data.plan import Plan

_ROUNDING = 1e-11
_COSTS = ("flow_cost", "shortage_cost", "holding_cost", "capacity_cost", "fixed_cost")


class Accounts(Plan):
    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(plan.structure, plan.form, plan.choice, plan.flows)

    @cached_property
    def demand(self) -> Array:
        return self.structure.markets.demand.mean[self.structure.scenarios.pattern]

    @cached_property
    def sales(self) -> Array:
        unsold = self._distributions.expected_leftover(self.delivered)
        return (self.delivered - unsold) * self.is_demanded

    @cached_property
    def unmet(self) -> Array:
        """Not as demand less sales, whose rounding a prohibitive cost would turn into money."""
        shortage = self._distributions.expected_shortage
        is_short = shortage(self.delivered * (1 + _ROUNDING)) > 0
        return shortage(self.delivered) * is_short * self.is_demanded

    def items(
        self, unmet: Array, sales: Array, rows: Array | slice = slice(None)
    ) -> dict[str, Array]:
        """Income and costs in the scenarios `rows`, given their unmet demand and sales."""
        markets, pattern = self.structure.markets, self.structure.scenarios.pattern[rows]
        costs = {item: np.zeros(len(pattern)) for item in _COSTS}
        costs["shortage_cost"] = (markets.shortage_cost[pattern] * unmet).sum(axis=1)
        paid = [(item, (self.flows @ cost)[rows]) for item, cost in self.form.costs.items()]
        for decision in self.form.decisions:
            paid += [(item, self.choice[decision.kind] @ c) for item, c in decision.costs.items()]
        for item, amount in paid:
            costs[item] = costs.get(item, np.zeros(len(pattern))) + amount
        return {
            "revenue": (markets.price[pattern] * sales).sum(axis=1),
            "salvage": (markets.salvage[pattern] * (self.delivered[rows] - sales)).sum(axis=1),
            # A credit, as for stock that is drawn, may exceed its charge by a solver's rounding.
            **{item: amount.clip(min=0) for item, amount in costs.items()},
        }

    @cached_property
    def breakdown(self) -> dict[str, Array]:
        return self.items(self.unmet, self.sales)

    @cached_property
    def profit(self) -> Array:
        return net(self.breakdown)

    @property
    def _distributions(self) -> Demands:
        return self.structure.markets.demand[self.structure.scenarios.pattern]


def beyond_rounding(unmet: Array, demand: Array) -> Array:
    return np.where(unmet > _ROUNDING * demand, unmet, 0)


def net(items: dict[str, Array]) -> Array:
    return np.sum([-v if name.endswith("_cost") else v for name, v in items.items()], axis=0)
