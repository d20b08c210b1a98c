"""The exact value of a plan, from the data and without a solver."""

from functools import cached_property
from typing import Self

import numpy as np

from robustsc._checks import Array
from robustsc.demand.batch import Demands
from robustsc.network.data.arrays.markets import ROUNDING
from robustsc.network.data.plan import Plan
from robustsc.network.result.worst_demand import Loss, worst_sales

_COSTS = ("flow_cost", "shortage_cost", "holding_cost", "capacity_cost", "fixed_cost")


class Accounts(Plan):
    """Ambiguous demand has the distribution that is worst for each scenario's deliveries."""

    @classmethod
    def of(cls, plan: Plan) -> Self:
        return cls(plan.structure, plan.form, plan.choice, plan.flows)

    @cached_property
    def demand(self) -> Array:
        return np.where(self._is_ambiguous, self._worst.sum(axis=0), self._distributions.mean)

    @cached_property
    def sales(self) -> Array:
        unsold = self._distributions.expected_leftover(self.delivered)
        sales = np.where(self._is_ambiguous, self._worst[0], self.delivered - unsold)
        return sales * self.is_demanded

    @cached_property
    def unmet(self) -> Array:
        """Not as demand less sales, whose rounding a prohibitive cost would turn into money."""
        shortage = self._distributions.expected_shortage
        is_short = shortage(self.delivered * (1 + ROUNDING)) > 0
        unmet = np.where(self._is_ambiguous, self._worst[1], shortage(self.delivered) * is_short)
        return unmet * self.is_demanded

    @cached_property
    def breakdown(self) -> dict[str, Array]:
        """Each scenario's income and costs."""
        markets, pattern = self.structure.markets, self.structure.scenarios.pattern
        costs = {item: np.zeros(len(pattern)) for item in _COSTS}
        costs["shortage_cost"] = (markets.shortage_cost[pattern] * self.unmet).sum(axis=1)
        paid = [(item, self.flows @ cost) for item, cost in self.form.costs.items()]
        for decision in self.form.decisions:
            paid += [(item, self.choice[decision.kind] @ c) for item, c in decision.costs.items()]
        for item, amount in paid:
            costs[item] = costs.get(item, np.zeros(len(pattern))) + amount
        return {
            "revenue": (markets.price[pattern] * self.sales).sum(axis=1),
            "salvage": (markets.salvage[pattern] * (self.delivered - self.sales)).sum(axis=1),
            # A credit, as for stock that is drawn, may exceed its charge by a solver's rounding.
            **{item: amount.clip(min=0) for item, amount in costs.items()},
        }

    @cached_property
    def profit(self) -> Array:
        signed = [-v if name.endswith("_cost") else v for name, v in self.breakdown.items()]
        return np.sum(signed, axis=0)

    @cached_property
    def _worst(self) -> Array:
        """Expected sales and unmet demand, each as scenarios by points, where it is ambiguous."""
        markets, ambiguous = self.structure.markets, self.structure.ambiguous
        found = np.zeros((2, *self.delivered.shape))
        if ambiguous is None:
            return found
        pattern, counts = self.structure.scenarios.pattern, self._is_ambiguous * self.is_demanded
        margin, shortage_cost = markets.price - markets.salvage, markets.shortage_cost
        terms = self.delivered, margin[pattern] * counts, shortage_cost[pattern] * counts
        losses = np.stack(terms, axis=1)[..., ambiguous.points]
        distinct, which = np.unique(losses, axis=0, return_inverse=True)
        worst = np.stack([worst_sales(ambiguous, Loss(*each)) for each in distinct], axis=1)
        found[..., ambiguous.points] = worst[:, which.ravel()]
        return found

    @property
    def _is_ambiguous(self) -> Array:
        return self.structure.is_ambiguous[self.structure.scenarios.pattern]

    @property
    def _distributions(self) -> Demands:
        return self.structure.markets.demand[self.structure.scenarios.pattern]
