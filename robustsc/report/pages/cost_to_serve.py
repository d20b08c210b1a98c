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
    """By market that receives anything: units `shipped`, `fill_rate`, `variable` and `fixed` cost.

    With prices there is also `revenue`. What carries nothing, such as an idle site, is in no row.
    """
    return _Tracing(design, structure_of(design.model), scenario).by_market()


@dataclass(frozen=True)
class _Tracing:
    """A node is a product at a site. Costs have two columns: variable, and fixed."""

    design: Design
    structure: Structure
    scenario: str

    def by_market(self) -> pd.DataFrame:
        sold, flows, made = self._sold, self._flows, self._own(self.design.production)
        leg_costs, sale_costs = self._with_shares()
        at_sale, start, end = (
            self._at(table, column)
            for table, column in ((sold, "market"), (flows, "origin"), (flows, "destination"))
        )
        # Emergency stock is paid for as it is drawn, and takes nothing from its hub's balance.
        taken = sp.diags_array(flows.quantity.to_numpy() * (flows.stock == "").to_numpy()) @ start
        direct, inputs = end.T @ leg_costs, end.T @ taken
        if len(made):
            direct[:, 0] += self._at(made, "site").T @ self._making_costs(made)
            inputs += self._at(made, "site").T @ self._components(made)
        if len(held := self._own(self.design.inventory)):
            direct[:, 0] += self._at(held, "site").T @ held.cost.to_numpy()
        leaving = inputs.sum(axis=0) + at_sale.T @ sold.shipped.to_numpy()
        # Goods that only circle, to meet a least volume, would leave the system singular.
        system = sp.diags_array(np.where(leaving > 0, leaving * (1 + 1e-12), 1)) - inputs
        unit_costs = spsolve(sp.csc_array(system), direct).reshape(-1, 2)
        costs = sold.shipped.to_numpy()[:, None] * (at_sale @ unit_costs) + sale_costs
        table = sold.assign(variable=costs[:, 0], fixed=costs[:, 1], revenue=self._revenue())
        summed = ["shipped", "demand", "expected_sales", "variable", "fixed", "revenue"]
        table = table.groupby("market", sort=False)[summed].sum()
        table["fill_rate"] = (table.pop("expected_sales") / table.pop("demand")).fillna(1)
        table = table[table.shipped > 0]
        return table if self.design.sense == "profit" else table.drop(columns="revenue")

    def _own(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table.scenario == self.scenario] if len(table) else table

    @cached_property
    def _flows(self) -> pd.DataFrame:
        return self._own(self.design.flows)

    @cached_property
    def _sold(self) -> pd.DataFrame:
        """In the order of the structure's demand points."""
        return self._own(self.design.markets)

    def _product(self, table: pd.DataFrame) -> Array:
        return positions(table["product"], self.structure.products)

    def _node(self, site: Array, product: Array) -> Array:
        return site * len(self.structure.products) + product

    @property
    def _nodes(self) -> int:
        return len(self.structure.sites) * len(self.structure.products)

    def _at(self, table: pd.DataFrame, column: str) -> sp.csr_array:
        """Rows by nodes."""
        site = positions(table[column], self.structure.sites.name)
        return incidence(self._node(site, self._product(table)), self._nodes)

    def _making_costs(self, made: pd.DataFrame) -> Array:
        """Nothing where making is part of shipping, and so in the cost of the flows."""
        structure, arcs = self.structure, self.structure.arcs[self.structure.arcs.kind == MAKE]
        period = positions(made.period, structure.periods.name) if "period" in made else 0
        node = self._node(positions(made.site, structure.sites.name), self._product(made))
        known = self._node(arcs.origin, arcs.product) + arcs.period * self._nodes
        unit_cost = np.append(arcs.cost, 0)[positions(node + period * self._nodes, known)]
        return made.quantity.to_numpy() * unit_cost

    def _components(self, made: pd.DataFrame) -> sp.csr_array:
        """Rows by the nodes that they consume."""
        sites = self.structure.sites
        site = positions(made.site, sites.name)
        parts = self.structure.goods.recipes[self._product(made)].tocoo()
        used = parts.data * (made.quantity.to_numpy() * sites.has_role("plant")[site])[parts.row]
        where = parts.row, self._node(site[parts.row], parts.col)
        return sp.csr_array((used, where), (len(made), self._nodes))

    def _with_shares(self) -> tuple[Array, Array]:
        """The costs of the flows, and those of the sales, with their shares of sites and lanes."""
        flows, sold, sites = self._flows, self._sold, self.structure.sites
        weight, market = self.structure.goods.weight, self.structure.markets.site
        moved = flows.quantity.to_numpy() * weight[self._product(flows)]
        delivered = sold.shipped.to_numpy() * weight[self._product(sold)]
        stops = stops_of(flows.origin, flows.via, flows.destination, sites.name)
        stops[np.arange(len(stops)), (stops >= 0).sum(axis=1) - 1] = -1
        is_own = sites.role[market] == "market"
        users = [incidence(each, len(sites)) for each in (stops, np.where(is_own, market, -1))]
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
        """A market that holds stock pays for handling as it sells, and not as goods arrive."""
        sites, markets = self.structure.sites, self.structure.markets
        weight = self._sold.shipped.to_numpy() * self.structure.goods.weight[markets.product]
        pays = ((sites.role == "market") & sites.is_buffered)[markets.site]
        return weight * pays * sites.by_period["unit_cost"][markets.period, markets.site]

    def _site_costs(self) -> Array:
        """Tiers of cost by volume, as the variable part, and what is paid in advance."""
        table, sites = self.design.sites, self.structure.sites
        fixed = (table.fixed_cost + table.capacity_cost).to_numpy()
        return np.column_stack([self._tier_costs() if sites.has_tiers.any() else 0 * fixed, fixed])

    def _tier_costs(self) -> Array:
        """No table lists them, so they are what is left of the scenario's cost of flows."""
        design, sites = self.design, self.structure.sites
        made = self._own(design.production)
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
    """Each row's part of the `costs` of the columns that it `uses`."""
    total = uses.T @ weight
    return weight[:, None] * (uses @ (costs / np.where(total > 0, total, np.inf)[:, None]))
