"""The exact worth of given decisions and flows, from the data and without a solver."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from robustsc._checks import Array
from robustsc.network.formulation.decisions import Choice
from robustsc.network.data.structure import Structure

_ROUNDING = 1e-11


@dataclass(frozen=True)
class Accounts:
    """`flows` is scenarios by arcs. Other arrays of two dimensions are scenarios by points."""

    structure: Structure
    choice: Choice
    flows: sp.csr_array

    @cached_property
    def delivered(self) -> Array:
        return (self.flows @ self.structure.delivery).toarray()

    @cached_property
    def throughput(self) -> Array:
        """Scenarios by sites."""
        return (self.flows @ self.structure.throughput).toarray()

    @cached_property
    def is_demanded(self) -> Array:
        """For each point, whether its demand counts."""
        markets = self.structure.markets
        return self.choice.open[markets.site] if markets.has_prices else np.ones(len(markets))

    @cached_property
    def demand(self) -> Array:
        return self._by_scenario(self.structure.markets.demand.mean)

    @cached_property
    def sales(self) -> Array:
        demand = self.structure.markets.demand[self.structure.scenarios.pattern]
        return (self.delivered - demand.expected_leftover(self.delivered)) * self.is_demanded

    @cached_property
    def unmet(self) -> Array:
        """Not as demand less sales, whose rounding a prohibitive cost would turn into money."""
        demand = self.structure.markets.demand[self.structure.scenarios.pattern]
        is_short = demand.expected_shortage(self.delivered * (1 + _ROUNDING)) > 0
        return demand.expected_shortage(self.delivered) * is_short * self.is_demanded

    @cached_property
    def holding_cost(self) -> Array:
        """Scenarios by stocks."""
        unused = self.choice.stock - (self.flows @ self.structure.draw).toarray()
        return unused.clip(min=0) * self.structure.stocks.holding_cost

    def items(
        self, unmet: Array, sales: Array, rows: Array | slice = slice(None)
    ) -> dict[str, Array]:
        """Income and costs in the scenarios `rows`, given their unmet demand and sales."""
        structure, markets = self.structure, self.structure.markets
        pattern = structure.scenarios.pattern[rows]
        same = np.ones(len(pattern))
        return {
            "revenue": (markets.price[pattern] * sales).sum(axis=1),
            "salvage": (markets.salvage[pattern] * (self.delivered[rows] - sales)).sum(axis=1),
            "flow_cost": (self.flows @ structure.arcs.cost)[rows],
            "shortage_cost": (markets.shortage_cost[pattern] * unmet).sum(axis=1),
            "holding_cost": self.holding_cost.sum(axis=1)[rows],
            "capacity_cost": same * (self.choice.bought @ structure.sites.capacity_cost),
            "fixed_cost": same * self.choice.fixed_cost(structure).sum(),
        }

    @cached_property
    def breakdown(self) -> dict[str, Array]:
        return self.items(self.unmet, self.sales)

    @cached_property
    def profit(self) -> Array:
        return net(self.breakdown)

    def lead_time(self, gamma: float | None) -> Array:
        """For each scenario, the time of the slowest path in use."""
        fixed, per_unit = self.structure.times(gamma)
        times = self.flows.copy()
        times.data = fixed[times.indices] + per_unit[times.indices] * times.data
        return times.max(axis=1).toarray().ravel()

    def shortfall(self, closed_markets: bool) -> Array:
        """For each scenario, the most by which a delivery falls short of peak demand."""
        peak = self._by_scenario(self.structure.markets.peak)
        counted = 1 if closed_markets else self.choice.open[self.structure.markets.site]
        return (peak * counted - self.delivered).max(axis=1).clip(min=0)

    def _by_scenario(self, values: Array) -> Array:
        return values[self.structure.scenarios.pattern]


def beyond_rounding(unmet: Array, demand: Array) -> Array:
    return np.where(unmet > _ROUNDING * demand, unmet, 0)


def net(items: dict[str, Array]) -> Array:
    return np.sum([-v if name.endswith("_cost") else v for name, v in items.items()], axis=0)
