"""The cost to serve each market, traced along the flows of one scenario.

A unit that leaves a site carries the mean cost of the units of its product that were made there or
reached it, over all periods. What a site or lane costs in advance is shared by weight among the
flows that use it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from robustsc._arrays import incidence, positions
from robustsc._checks import Array
from robustsc.network import Design
from robustsc.network.data.arrays.routes import stops_of
from robustsc.network.data.graph.arcs import MAKE
from robustsc.network.data.graph.structure import Structure
from robustsc.network.data.tables import structure_of


def cost_to_serve(design: Design, scenario: str) -> pd.DataFrame:
    """A table of what it costs to serve each market that receives anything in `scenario`.

    The columns are the units `shipped`, the `fill_rate`, the `variable` and `fixed` costs and, if
    the network has prices, `revenue`. The cost of anything that carries no flow, such as an idle
    site, is in no row.
    """
    return _Tracing(design, structure_of(design.model), scenario).by_market()


@dataclass(frozen=True)
class _Tracing:
    """The allocation of one scenario's costs to the markets, along its flows.

    A node is a product at a site. An array of costs has two columns: variable and fixed.
    """

    design: Design
    structure: Structure
    scenario: str

    def by_market(self) -> pd.DataFrame:
        """The table that `cost_to_serve` returns.

        The unit costs at the nodes solve a linear system: the cost of all that leaves a node equals
        its direct costs plus the cost of the inputs that it takes from other nodes.
        """
        sold, flows, made = self._sold, self._flows, self._in_scenario(self.design.production)
        leg_costs, sale_costs = self._allocated_costs()
        at_sale, start, end = (
            self._node_incidence(table, column)
            for table, column in ((sold, "market"), (flows, "origin"), (flows, "destination"))
        )
        # A flow from emergency stock is paid for in its own cost and is no part of its hub's flow
        # balance, so it inherits no cost from upstream.
        taken = sp.diags_array(flows.quantity.to_numpy() * (flows.stock == "").to_numpy()) @ start
        direct, inputs = end.T @ leg_costs, end.T @ taken
        if len(made):
            direct[:, 0] += self._node_incidence(made, "site").T @ self._making_costs(made)
            inputs += self._node_incidence(made, "site").T @ self._components(made)
        if len(held := self._in_scenario(self.design.inventory)):
            direct[:, 0] += self._node_incidence(held, "site").T @ held.cost.to_numpy()
        leaving = inputs.sum(axis=0) + at_sale.T @ sold.shipped.to_numpy()
        # Goods that only go round a cycle, to meet a minimum volume, would make the system
        # singular. A slightly larger diagonal prevents that.
        system = sp.diags_array(np.where(leaving > 0, leaving * (1 + 1e-12), 1)) - inputs
        unit_costs = spsolve(sp.csc_array(system), direct).reshape(-1, 2)
        costs = sold.shipped.to_numpy()[:, None] * (at_sale @ unit_costs) + sale_costs
        table = sold.assign(variable=costs[:, 0], fixed=costs[:, 1], revenue=self._revenue())
        summed = ["shipped", "demand", "expected_sales", "variable", "fixed", "revenue"]
        table = table.groupby("market", sort=False)[summed].sum()
        table["fill_rate"] = (table.pop("expected_sales") / table.pop("demand")).fillna(1)
        table = table[table.shipped > 0]
        return table if self.design.sense == "profit" else table.drop(columns="revenue")

    def _in_scenario(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table.scenario == self.scenario] if len(table) else table

    @cached_property
    def _flows(self) -> pd.DataFrame:
        return self._in_scenario(self.design.flows)

    @cached_property
    def _sold(self) -> pd.DataFrame:
        """The scenario's rows of `design.markets`, ordered as the structure's demand points."""
        return self._in_scenario(self.design.markets)

    def _product(self, table: pd.DataFrame) -> Array:
        return positions(table["product"], self.structure.products)

    def _node(self, site: Array, product: Array) -> Array:
        return site * len(self.structure.products) + product

    @property
    def _node_count(self) -> int:
        return len(self.structure.sites) * len(self.structure.products)

    def _node_incidence(self, table: pd.DataFrame, column: str) -> sp.csr_array:
        """The 0/1 matrix that maps each row of `table` to its product at the site in `column`."""
        site = positions(table[column], self.structure.sites.name)
        return incidence(self._node(site, self._product(table)), self._node_count)

    def _making_costs(self, made: pd.DataFrame) -> Array:
        """The cost of each row of production.

        It is zero where the model treats making as part of shipping, since the cost of the flows
        then includes it.
        """
        structure, arcs = self.structure, self.structure.arcs[self.structure.arcs.kind == MAKE]
        period = positions(made.period, structure.periods.name) if "period" in made else 0
        node = self._node(positions(made.site, structure.sites.name), self._product(made))
        known = self._node(arcs.origin, arcs.product) + arcs.period * self._node_count
        unit_cost = np.append(arcs.cost, 0)[positions(node + period * self._node_count, known)]
        return made.quantity.to_numpy() * unit_cost

    def _components(self, made: pd.DataFrame) -> sp.csr_array:
        """The components consumed, with a row for each row of `made` and a column for each node."""
        sites = self.structure.sites
        site = positions(made.site, sites.name)
        parts = self.structure.goods.recipes[self._product(made)].tocoo()
        used = parts.data * (made.quantity.to_numpy() * sites.has_role("plant")[site])[parts.row]
        where = parts.row, self._node(site[parts.row], parts.col)
        return sp.csr_array((used, where), (len(made), self._node_count))

    def _allocated_costs(self) -> tuple[Array, Array]:
        """The costs of each flow and of each sale, as two arrays with columns variable and fixed.

        The costs of a site or lane are shared by weight among the flows and sales that use it.
        """
        flows, sold, sites = self._flows, self._sold, self.structure.sites
        weight, market = self.structure.goods.weight, self.structure.markets.site
        moved = flows.quantity.to_numpy() * weight[self._product(flows)]
        delivered = sold.shipped.to_numpy() * weight[self._product(sold)]
        stops = stops_of(flows.origin, flows.via, flows.destination, sites.name)
        # A flow shares the costs of its origin and its hubs, but not those of its destination.
        stops[np.arange(len(stops)), (stops >= 0).sum(axis=1) - 1] = -1
        is_pure_market = sites.role[market] == "market"
        users = [
            incidence(each, len(sites)) for each in (stops, np.where(is_pure_market, market, -1))
        ]
        costs = _shared(sp.vstack(users), np.append(moved, delivered), self._site_costs())
        leg_costs, sale_costs = costs[: len(flows)], costs[len(flows) :]
        leg_costs[:, 0] += flows.cost.to_numpy()
        sale_costs[:, 0] += self._handling_costs
        if len(lanes := self.design.lanes):
            paid = lanes.groupby(["origin", "destination"]).fixed_cost.sum()
            pair = paid.index.get_indexer(pd.MultiIndex.from_frame(flows[paid.index.names]))
            lane_costs = paid.to_numpy()[:, None] * [0, 1]
            leg_costs += _shared(incidence(pair, len(paid)), moved, lane_costs)
        return leg_costs, sale_costs

    @cached_property
    def _handling_costs(self) -> Array:
        """By demand point: the cost of handling at a market that holds stock.

        Such a market pays for handling as it sells, and not as goods arrive, so this cost is not
        among those of the flows.
        """
        sites, markets = self.structure.sites, self.structure.markets
        weight = self._sold.shipped.to_numpy() * self.structure.goods.weight[markets.product]
        pays = ((sites.role == "market") & sites.is_buffered)[markets.site]
        return weight * pays * sites.by_period["unit_cost"][markets.period, markets.site]

    def _site_costs(self) -> Array:
        """By site: its volume-tiered cost (variable), and what it costs in advance (fixed)."""
        table, sites = self.design.sites, self.structure.sites
        fixed = (table.fixed_cost + table.capacity_cost).to_numpy()
        return np.column_stack([self._tier_costs() if sites.has_tiers.any() else 0 * fixed, fixed])

    def _tier_costs(self) -> Array:
        """By site: its part of the costs that are tiered by volume.

        No table of the result lists these costs, so their total is the scenario's cost of flows
        less all that is listed. It is split in proportion to each site's unit cost times its mean
        throughput.
        """
        design, sites = self.design, self.structure.sites
        made = self._in_scenario(design.production)
        listed = self._flows.cost.sum() + (self._making_costs(made).sum() if len(made) else 0)
        listed += self._handling_costs.sum()
        rate = np.zeros(len(sites))
        is_taken = design.sites["size"].to_numpy(object)[sites.size_site] == sites.size_name
        has_one = np.isin(sites.size_site, sites.size_site[is_taken])
        np.maximum.at(rate, sites.size_site, sites.size_unit_cost * (is_taken | ~has_one))
        part = rate * design.sites.mean_throughput.to_numpy()
        return (design.scenarios.flow_cost[self.scenario] - listed) * part / (part.sum() or 1)

    def _revenue(self) -> Array:
        markets, sold = self.structure.markets, self._sold
        pattern, sales = markets.pattern.get(self.scenario, 0), sold.expected_sales.to_numpy()
        unsold = sold.shipped.to_numpy() - sales
        return markets.price[pattern] * sales + markets.salvage[pattern] * unsold


def _shared(uses: Any, weight: Array, costs: Array) -> Array:
    """Share the `costs` of each column of `uses` among the rows that use it, by `weight`."""
    total = uses.T @ weight
    return weight[:, None] * (uses @ (costs / np.where(total > 0, total, np.inf)[:, None]))
