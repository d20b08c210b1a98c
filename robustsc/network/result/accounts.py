"""The exact value of a plan, computed from the data without a solver.

`Accounts` itemises a plan's income and costs. `Outcomes` keeps what the plan delivers and pays in
each scenario, which is all that a risk measure depends on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from robustsc._arrays import incidence
from robustsc._checks import Array
from robustsc.demand.batch import Demands
from robustsc.network.data.arrays.markets import ROUNDING
from robustsc.network.data.arrays.scenarios import Past, Scenarios
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.plan import Plan
from robustsc.network.result.worst_demand import Loss, worst_sales

# The cost items that every breakdown has, in the order in which they are shown.
_COSTS = ("flow_cost", "shortage_cost", "holding_cost", "capacity_cost", "fixed_cost")

# The cost items that the plan fixes, whatever demand turns out to be.
SETTLED = ("flow_cost", "holding_cost", "capacity_cost", "fixed_cost")


class Accounts(Plan):
    """A plan with its expected sales, income and costs in each scenario.

    Ambiguous demand is given the distribution that is worst for each scenario's deliveries.
    """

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
        """The expected unmet demand, as scenarios by points.

        It is computed directly and not as demand less sales, because a prohibitive shortage cost
        would turn the rounding error of that difference into a noticeable amount of money.
        """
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
            # Costs are clipped at zero, because a credit, such as the holding cost saved on drawn
            # stock, may exceed its charge by a solver's rounding.
            **{item: amount.clip(min=0) for item, amount in costs.items()},
        }

    @cached_property
    def profit(self) -> Array:
        signed = [-v if name.endswith("_cost") else v for name, v in self.breakdown.items()]
        return np.sum(signed, axis=0)

    @cached_property
    def _worst(self) -> Array:
        """Expected sales and unmet demand under the worst distribution, where demand is ambiguous.

        The two are stacked, each as scenarios by points.
        """
        markets, ambiguous = self.structure.markets, self.structure.ambiguous
        expected = np.zeros((2, *self.delivered.shape))
        if ambiguous is None:
            return expected
        pattern, counts = self.structure.scenarios.pattern, self._is_ambiguous * self.is_demanded
        margin, shortage_cost = markets.price - markets.salvage, markets.shortage_cost
        terms = self.delivered, margin[pattern] * counts, shortage_cost[pattern] * counts
        losses = np.stack(terms, axis=1)[..., ambiguous.points]
        distinct, which = np.unique(losses, axis=0, return_inverse=True)
        worst = np.stack([worst_sales(ambiguous, Loss(*each)) for each in distinct], axis=1)
        expected[..., ambiguous.points] = worst[:, which.ravel()]
        return expected

    @property
    def _is_ambiguous(self) -> Array:
        return self.structure.is_ambiguous[self.structure.scenarios.pattern]

    @property
    def _distributions(self) -> Demands:
        return self.structure.markets.demand[self.structure.scenarios.pattern]


@dataclass(frozen=True)
class Outcomes:
    """What a plan does, delivers and pays, with a row for each scenario of `network`.

    Attributes
    ----------
    levels
        The level of each of the network's own activities, as `Arcs.number` numbers them.
    is_demanded
        For each demand point, whether its demand counts. With prices, that of a closed market does
        not.
    cost, profit
        The costs that do not depend on demand, and the expected profit net of them.
    is_broken
        Whether required demand, closing stock or a minimum volume is violated.
    """

    network: Structure
    levels: sp.csr_array
    delivered: Array
    is_demanded: Array
    cost: Array
    profit: Array
    is_broken: Array

    @classmethod
    def of(cls, accounts: Accounts, network: Structure) -> Self:
        scenarios = replace(accounts.structure.scenarios, past=None)
        return cls(
            replace(network, scenarios=scenarios),
            accounts.flows @ incidence(accounts.structure.arcs.number, len(network.arcs)),
            accounts.delivered,
            accounts.is_demanded,
            np.sum([accounts.breakdown[item] for item in SETTLED], axis=0),
            accounts.profit,
            accounts.given_way(tolerance=1e-5) > 0,
        )

    @classmethod
    def stack(cls, parts: Sequence["Outcomes"]) -> Self:
        scenarios = Scenarios.stack([each.network.scenarios for each in parts])
        return cls(
            replace(parts[0].network, scenarios=scenarios),
            sp.vstack([each.levels for each in parts], format="csr"),
            np.vstack([each.delivered for each in parts]),
            parts[0].is_demanded,
            np.concatenate([each.cost for each in parts]),
            np.concatenate([each.profit for each in parts]),
            np.concatenate([each.is_broken for each in parts]),
        )

    def taken(self, rows: Array, scenarios: Scenarios) -> Self:
        """The given `rows`, relabelled as the outcomes of `scenarios`."""
        return replace(
            self,
            network=replace(self.network, scenarios=scenarios),
            levels=self.levels[rows],
            delivered=self.delivered[rows],
            cost=self.cost[rows],
            profit=self.profit[rows],
            is_broken=self.is_broken[rows],
        )

    def closest(self, network: Structure) -> tuple[Array, Array]:
        """Match each scenario of `network` to the row whose history agrees with it for longest.

        Returns that row for each scenario, and the number of periods for which the two agree.
        """
        planned, other, count = self.network, network.scenarios, len(self.cost)
        other = replace(other, pattern=other.pattern + len(planned.markets.signature))
        histories = network.histories_of(
            Scenarios.stack([planned.scenarios, other]),
            np.vstack([planned.markets.signature, network.markets.signature]),
        )
        row, until = np.zeros((2, len(other)), dtype=int)
        for period, numbers in enumerate(histories.T):
            first = np.unique(numbers, return_index=True)[1][numbers[count:]]
            row[first < count], until[first < count] = first[first < count], period + 1
        return row, until

    def lists_all(self, network: Structure) -> bool:
        """Whether every scenario of `network` agrees with some row over the whole horizon."""
        return bool((self.closest(network)[1] == len(network.periods)).all())

    def followed_in(self, network: Structure, latest: Array | float = np.inf) -> Structure:
        """`network`, with each scenario's early periods fixed to what this plan does in them.

        A scenario follows the plan for as long as it agrees with one of the plan's own scenarios,
        and at most until the period `latest`.
        """
        row, until = self.closest(network)
        if not (until := np.minimum(until, latest).astype(int)).any():
            return network
        is_past = network.markets.period < until[:, None]
        past = Past(until, self.levels[row], self.delivered[row] * is_past)
        made = self.levels @ (network.arcs.weight * (network.arcs.maker(network.sites) >= 0))
        return replace(
            network,
            scenarios=replace(network.scenarios, past=past),
            forced_weight=max(network.forced_weight, made.max()),
        )

    @property
    def demand(self) -> Demands:
        return self.network.markets.demand[self.network.scenarios.pattern]

    @cached_property
    def sales(self) -> Array:
        """The expected sales over demand, as scenarios by points."""
        return (self.delivered - self.demand.expected_leftover(self.delivered)) * self.is_demanded

    @cached_property
    def income(self) -> Array:
        """Expected revenue plus salvage less shortage cost, as scenarios by points."""
        markets, pattern = self.network.markets, self.network.scenarios.pattern
        is_short = self.demand.expected_shortage(self.delivered * (1 + ROUNDING)) > 0
        unmet = self.demand.expected_shortage(self.delivered) * is_short * self.is_demanded
        return (
            markets.price[pattern] * self.sales
            + markets.salvage[pattern] * (self.delivered - self.sales)
            - markets.shortage_cost[pattern] * unmet
        )

    @cached_property
    def owed(self) -> Array:
        """The required demand that is not delivered, as scenarios by points."""
        least = self.network.markets.least[self.network.scenarios.pattern] * self.is_demanded
        return np.where(self.delivered < least * (1 - 1e-6), least - self.delivered, 0)

    @property
    def unpriced(self) -> Array:
        """For each scenario, the unmet required demand that has no price and no shortage cost."""
        is_free = self.network.markets.unit_value[self.network.scenarios.pattern] == 0
        return (self.owed * is_free).sum(axis=1)

    def realised(self, rows: Array, demand: Array) -> Array:
        """The profit of each scenario in `rows`, at the demand in the matching row of `demand`."""
        pattern, wanted = self.network.scenarios.pattern[rows], demand * self.is_demanded
        income = self.network.markets.income(pattern, self.delivered[rows], wanted)
        return income.sum(axis=1) - self.cost[rows]
